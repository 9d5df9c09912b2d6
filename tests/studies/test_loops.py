"""Every study on a loop with no θ*, against runs of the same draws by hand."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from examples.helicopter import helicopter
from tests.loops import SLOW, helicopter_by_scipy, wire

TS = np.linspace(0, 2, 21)
TUNERS = {"gradient": SLOW, "high-order": ht.HighOrder(SLOW.gamma, 30, 1)}
VARY = {"power": ht.Uniform(-8, -5), "delay": ht.Uniform(0, 0.03)}
PROBLEM = ht.Problem(
    helicopter(sample_period=0.01, delay=0.02), TUNERS, None, TS, vary=VARY, draws=24
)


def regret_by_scipy(period, delay, power):
    return list(helicopter_by_scipy(period, delay, [0, 2], power=power))[1][-1, 4]


def test_a_comparison_leaves_out_what_needs_theta_star_and_is_stored(tmp_path):
    result = ht.compare(PROBLEM, certify=True, out=tmp_path, per_draw=True)
    summary = ht.load(tmp_path)["gradient"]
    assert "parameter_error" not in summary.metrics
    assert "control_activity" in summary.metrics
    assert summary.certificate.reasons == ("it does not cover sample_period, delay.",)
    worst, drawn = summary.metrics["regret"].worst_draws[0], PROBLEM.sample()
    assert drawn.theta_star is None
    wanted = regret_by_scipy(0.01, drawn.vary["delay"][worst], drawn.vary["power"][worst])
    assert summary.metrics["regret"].max == pytest.approx(wanted, rel=1e-6)
    assert result.examples["gradient"].state.shape == (21,)
    with pytest.raises(ht.InputError, match="needs the output 'parameter_error'"):
        ht.compare(PROBLEM, metrics="parameter_error")


@pytest.mark.parametrize("sampling", ["random", "sobol"])
@pytest.mark.parametrize("vary", [{}, {"beta": ht.Uniform(10, 20)}])
def test_draws_that_do_not_differ_are_all_counted(vary, sampling):
    problem = PROBLEM.replace(vary=vary, draws=16, sampling=sampling)
    regret = ht.compare(problem)["gradient"].metrics["regret"]
    assert regret.draws == 16
    assert regret.mean() == pytest.approx(regret_by_scipy(0.01, 0.02, -6.65), rel=1e-6)


def test_noise_alone_makes_draws_differ():
    loop = wire(0, noise=ht.signals.Noise(2, 0.1), sample_period=0.1)
    found = ht.monte_carlo(loop, ht.Gradient(1), None, TS, draws=4000, save="measurement")
    assert_allclose(found["measurement"].std(), 2, 0.05)


def test_a_sweep_sets_effects_and_parameters_beside_gains():
    problem = ht.Problem(helicopter(), SLOW, None, TS, draws=2)
    grid = {"delay": [0, 0.015], "sample_period": [0.02, 0.04], "power": [-5]}
    found = ht.sweep(problem, grid).regret.to_numpy()[..., 0]
    wanted = [[regret_by_scipy(h, d, -5) for h in grid["sample_period"]] for d in grid["delay"]]
    assert_allclose(found, wanted, 1e-6)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"sample_perod": [1]}, "Did you mean 'sample_period'"),
        ({"sample_period": [0, 1]}, "must be positive"),
        ({"delay": [0.1]}, "varies by draw"),
        ({"noise": [1]}, "not a single number"),
        ({"bias": [1], "parameters.bias": [2]}, "one number twice"),
    ],
)
def test_a_bad_grid_is_refused(grid, message):
    with pytest.raises(ht.InputError, match=message):
        ht.sweep(PROBLEM, grid)


def test_the_worst_case_climbs_in_the_plant_and_in_the_delay():
    found = ht.worst_case(PROBLEM, tuner="gradient", draws=32, steps=12)
    assert found.theta_star is None
    assert found.vary["power"] in (-8, -5)
    assert found.vary["delay"] == 0.03
    assert found.value == pytest.approx(regret_by_scipy(0.01, **found.vary), rel=1e-6)
    assert found.value > found.sampled_value
    with pytest.raises(ht.InputError, match="nothing to search"):
        ht.worst_case(PROBLEM.replace(vary={}))


def test_sensitivity_is_the_slope_of_a_sweep_and_tuning_goes_down_it():
    slope = ht.sensitivity(PROBLEM, gains="beta").gains["beta"].gradient
    low, high = ht.sweep(PROBLEM, {"beta": [29.99, 30.01]}).regret.to_numpy()
    assert slope == pytest.approx((high - low) / 0.02, rel=1e-4)
    tuned = ht.tune(PROBLEM, gains="beta", steps=3)
    assert (tuned.gains["beta"] - 30) * slope < 0


def test_a_prior_that_draws_a_negative_delay_is_refused_before_the_run():
    with pytest.raises(ht.InputError, match="delay must be zero or positive"):
        PROBLEM.replace(vary={"delay": ht.Normal(0.01, 0.01)})
