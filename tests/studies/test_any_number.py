"""Sensitivity, sweeps, tuning and the worst case in any number, with a problem's own metrics."""

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.lags import end, lag
from tests.loops import wire
from tests.support import F16, F16_PRIOR, GRADIENT, TS, constant_features

LAST = {"last": "final(x)"}
PHI, GAMMA = np.array([1.0, 2, 3]), np.array([0.3, 0.2, 0.1])
PRIOR = ht.Uniform([-1, 0, 2], [1, 1, 3])
SQUARES = (PRIOR.sample(32) @ PHI) ** 2


def regression(gamma, **options):
    """Its regret is the first error's square over 2 φᵀΓφ."""
    return ht.Problem(constant_features(PHI), ht.Gradient(gamma), PRIOR, TS, draws=32, **options)


@pytest.mark.parametrize(
    ("gamma", "names"),
    [(GAMMA, ["[0]", "[1]", "[2]"]), (np.diag(GAMMA), ["[0, 0]", "[1, 1]", "[2, 2]"])],
)
def test_the_entries_of_gamma_are_gains(gamma, names):
    problem, names, pace = regression(gamma), [f"gamma{x}" for x in names], GAMMA @ PHI**2
    found = ht.sensitivity(problem).gains
    assert list(found) == names
    assert_allclose(
        [x.gradient for x in found.values()], -SQUARES.mean() * PHI**2 / 2 / pace**2, 1e-5
    )
    swept = ht.sweep(problem, {names[1]: [0.2, 1.2]}, metrics="regret")
    assert_allclose(swept["regret"], SQUARES.mean() / 2 / (pace + np.array([0, 4])), 1e-5)
    tuned = ht.tune(problem, "regret", gains=names[2], bounds={names[2]: (0.05, 0.2)}, steps=8)
    assert tuned.gains == pytest.approx({names[2]: 0.2})
    assert_allclose(tuned.tuner.gamma, gamma * np.where(gamma == 0.1, 2, 1))


def test_a_learning_rate_in_parts_has_a_gain_for_each():
    class Parts(ht.AbstractModel):
        parameter_shape = {"a": (1,), "b": (2,)}  # noqa: RUF012

        def respond(self, t, state, theta, theta_star):
            e = (theta["a"] - theta_star["a"]) @ PHI[:1] + (theta["b"] - theta_star["b"]) @ PHI[1:]
            return ht.Response(ht.Feedback(PHI, e, {"a": PHI[:1] * e, "b": PHI[1:] * e}), ())

    problem = regression(1).replace(model=Parts(), tuners=ht.Gradient({"a": 0.3, "b": [0.2, 0.1]}))
    found = ht.sensitivity(
        problem, lambda run: run.regret[:, -1] + 0 * run.theta["a"][:, 0, 0], gains="gamma"
    )
    assert list(found.gains) == ["a", "b[0]", "b[1]"]
    assert_allclose(
        [x.elasticity for x in found.gains.values()], -GAMMA * PHI**2 / (GAMMA @ PHI**2), 1e-5
    )


def test_sensitivity_takes_the_plants_numbers_drawn_or_not():
    problem = lag(metrics=LAST, effects=ht.Effects(input_gain=1), draws=64)
    found = ht.sensitivity(problem, "last", gains=["k", "tau", "input_gain", "command.value"]).gains
    k, tau = problem.sample().vary.values()
    slopes = end(problem) / k, -4 * k / tau**2 * np.exp(-4 / tau), end(problem), end(problem)
    assert_allclose([x.gradient for x in found.values()], np.mean(slopes, axis=1), 1e-5)
    assert found["k"].value == pytest.approx(k.mean())
    assert (found["k"].elasticity_low, found["k"].elasticity_high) == pytest.approx((1, 1), 1e-5)


def test_mu_follows_a_number_of_the_model_while_its_own_slope_is_taken():
    problem = ht.Problem(F16, ht.HighOrder(0.1, 1), F16_PRIOR, TS[:11], draws=8)
    found = ht.sensitivity(problem, gains=["b[1]", "mu"]).gains["b[1]"]
    low, high = ht.sweep(problem, {"b[1]": found.value + np.array([-1e-3, 1e-3])}).regret.to_numpy()
    assert found.gradient == pytest.approx((high - low) / 2e-3, 1e-3)


def test_sensitivity_counts_the_draws_whose_metric_is_nan():
    problem = lag(draws=64)
    k, found = problem.sample().vary["k"], ht.sensitivity(problem, "sqrt(k - 1.5)", gains="k")
    assert found.failed == (k < 1.5).sum()
    assert f"NaN or infinite on {found.failed}" in found.message
    assert found.gains["k"].gradient == pytest.approx(np.mean(0.5 / np.sqrt(k[k > 1.5] - 1.5)))


DIGITAL = lag(effects=ht.Effects(sample_period=0.1, delay=0.05), draws=8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ht.sensitivity(DIGITAL, gains="sample_period"), "no derivative in sample_period"),
        (lambda: ht.sensitivity(DIGITAL, gains="delay"), "no derivative in delay"),
        (lambda: ht.sensitivity(DIGITAL, gains="actuator_lag"), "not set"),
        (lambda: ht.sensitivity(DIGITAL, gains="tua"), "Did you mean 'tau'"),
        (lambda: ht.sensitivity(DIGITAL, "settling_time(x)"), "has no derivative"),
        (lambda: ht.sensitivity(DIGITAL, lambda r: np.asarray(r.state)[:, -1]), "jax.numpy"),
        (lambda: ht.sensitivity(DIGITAL, lambda r: (r.state > 1).sum(1)), "has no derivative"),
        (lambda: ht.sweep(regression(GAMMA), {"gamma": [1]}), r"from gamma\[0\] to gamma\[2\]"),
        (lambda: ht.sweep(regression(GAMMA), {"gamma[3]": [1]}), "count from 0"),
        (lambda: ht.sweep(regression(GAMMA), {"gamma[0]": [-1]}), "must be positive"),
        (lambda: ht.sweep(regression(np.eye(3)), {"gamma[0,1]": [1]}), "only its diagonal"),
        (lambda: ht.sweep(regression(np.eye(3) + 1), {"gamma[0,0]": [0.1]}), "positive definite"),
        (lambda: ht.sweep(lag(metrics={"failed": "final(x)"})), "its own failed"),
        (lambda: ht.tune(DIGITAL, gains="k"), "varies by draw"),
        (lambda: ht.tune(DIGITAL, gains="gain"), "Give it bounds"),
        (lambda: ht.tune(regression(0)), "gains are zero"),
        (lambda: ht.tune(DIGITAL, gains="delay", optimizer=optax.sgd(1)), "leave it out"),
        (lambda: ht.tune(regression(1), optimizer=optax.adam), "such as optax.adam"),
        (lambda: ht.tune(regression(1), optimizer=optax.contrib.sophia(1)), "fails with: obj_fn"),
    ],
)
def test_what_cannot_be_studied_is_refused_by_name(call, message):
    with pytest.raises(ht.InputError, match=message):
        call()


def test_a_sweep_counts_the_draws_that_break_each_limit_from_a_gain_of_zero():
    problem = regression(0.1, metrics={"my metric": "final(regret)"}, limits={"my metric": 25})
    found = ht.sweep(problem, {"gamma": [0, 0.1, 1]})
    regrets = np.outer([50, 1 / 2.8, 1 / 28], SQUARES)
    assert_allclose(found["my metric"], regrets.mean(1), 1e-5)
    assert_allclose(found["my metric_max"], regrets.max(1), 1e-5)
    assert found["my metric_broken"].values.tolist() == (regrets > 25).mean(1).tolist()
    assert found["proven"].values.tolist() == [False, True, True]


def test_a_baseline_stays_at_zero_while_its_rivals_gain_is_swept():
    problem = regression(1).replace(tuners={"off": ht.Gradient(0), "on": ht.Gradient(1)})
    found = ht.sweep(problem, {"gamma": [0.1, 1]}, against="off")
    assert_allclose(found["regret_against"], 50 * SQUARES.mean(), 1e-5)
    assert_allclose(found["regret"], SQUARES.mean() / np.array([2.8, 28]), 1e-5)


@pytest.mark.parametrize(
    ("name", "bounds", "target", "wanted"),
    [("k", {}, 3, 3), ("k", {"k": (-4, 4)}, -1, -1), ("k", {"k": (-4, -2)}, -1, -2)],
)
def test_descent_tunes_a_number_of_the_plant_of_either_sign(name, bounds, target, wanted):
    problem = lag(vary={}, draws=2)
    found = ht.tune(problem, f"(final(x) - {target})^2", gains=name, bounds=bounds)
    assert found.gains[name] == pytest.approx(wanted, 0.02)
    assert found.on_bounds == ({name: "upper"} if wanted != target else {})
    assert found.problem.simulate(index=0, save="state").state[-1] == pytest.approx(wanted, 0.02)


def test_tuning_stops_at_a_limit_with_room_for_fresh_draws():
    problem = lag(metrics=LAST, limits={"last": 3}, effects=ht.Effects(input_gain=2), draws=128)
    found = ht.tune(problem, "-final(x)", gains="input_gain")
    edge = 3 / (2 * (1 - np.exp(-8)))
    assert 0.95 * edge < found.gains["input_gain"] < edge
    fresh = end(problem.replace(draws=2560))[2048:]
    assert found.limits_before["last"].count == (2 * fresh > 3).sum() > 0
    verdict = found.limits["last"]
    assert (verdict.count, verdict.draws, verdict.worst_draws[0]) == (0, 512, 2048 + fresh.argmax())
    assert ht.compare(found.problem).passed


def test_the_search_leaves_a_start_that_runs_away_and_needs_no_derivative():
    plant = ht.Plant(lambda t, x, u, p: u, 1)
    loop = ht.Loop(
        plant, type(wire(0).controller)(np.array(30.0)), effects=ht.Effects(sample_period=0.2)
    )
    problem = ht.Problem(loop, ht.Gradient(0), None, np.linspace(0, 4, 41), draws=2)
    # The period 1/30 reaches zero in one sample, and no period settles sooner.
    found = ht.tune(problem, "integral(abs(x)) - sample_period / 1000", gains="sample_period")
    assert found.before.value > 1e10
    assert found.gains["sample_period"] < 2 / 30
    assert found.after.value == pytest.approx(1 / 60 - 1 / 30_000, abs=1e-5)


def test_the_search_looks_over_its_whole_box_while_every_point_fails():
    # x = 1 / (1 - (g - 1) t) escapes within the run unless g < 1.25.
    plant = ht.Plant(lambda t, x, u, p: (p["g"] - 1) * x**2, 1, parameters={"g": 500})
    loop, options = ht.Loop(plant, wire(0).controller), {"metrics": LAST, "limits": {"last": 2}}
    problem = ht.Problem(loop, ht.Gradient(0), None, [0, 4], draws=2, **options)
    found = ht.tune(problem, "-final(x)", gains="g", bounds={"g": (0.5, 1000)})
    assert found.gains["g"] == pytest.approx(1.125, 0.01)


def test_limits_that_cannot_be_met_are_reported():
    problem = lag(
        metrics=LAST, limits={"last": (1.4, 1.5)}, effects=ht.Effects(input_gain=3), draws=32
    )
    with pytest.warns(UserWarning, match="still break last"):
        found = ht.tune(problem, gains="input_gain", steps=12)
    assert 0 < found.limits["last"].count < found.limits_before["last"].count
    assert "BROKEN" in repr(found)


def test_the_worst_case_moves_theta_star_and_all_else_that_varies():
    vary = {"gamma": ht.Uniform(0.1, 0.3)}
    problem = regression(0.2, vary=vary, theta0=ht.Uniform([-1, -1, -1], [0, 0, 0]))
    found = ht.worst_case(problem, draws=64)
    assert_allclose(
        [*found.theta_star, found.vary["gamma"], *found.vary["theta0"]], [1, 1, 3, 0.1, -1, -1, -1]
    )
    assert found.value == pytest.approx(18**2 / 2.8, 1e-6)


@pytest.mark.parametrize("metric", ["final(x)", lambda run: np.asarray(run.state)[:, -1]])
def test_the_worst_case_searches_a_delay_and_goes_down_for_a_lower_limit(metric):
    vary = {"k": ht.Uniform(1, 2), "delay": ht.Uniform(0, 1)}
    effects = ht.Effects(sample_period=0.1, delay=0)
    problem = lag(vary=vary, effects=effects, metrics={"m": metric}, limits={"m": (1, None)})
    found = ht.worst_case(problem, "m", draws=32, steps=12)
    assert found.vary == {"k": 1, "delay": 1}
    assert found.value == pytest.approx(1 - np.exp(-3 / 0.7), 1e-6)
    assert found.value < found.sampled_value


def test_a_disturbance_and_the_time_of_a_command_differ_by_draw():
    loop = wire(ht.signals.Steps([1], [1]), disturbance=ht.signals.Sinusoid(1, np.pi / 4))
    vary = {"command.times": ht.Uniform([0.5], [2]), "amplitude": ht.Uniform(0, 1)}
    problem = ht.Problem(loop, GRADIENT, None, [0, 4], vary=vary, draws=16, metrics=LAST)
    drawn = problem.sample().vary
    wanted = 4 - drawn["command.times"][:, 0] + 8 / np.pi * drawn["amplitude"]
    assert_allclose(ht.compare(problem)["gradient"].metrics["last"].samples, wanted, 1e-6)
    assert ht.worst_case(problem, "last", draws=16).value == pytest.approx(3.5 + 8 / np.pi, 1e-6)
