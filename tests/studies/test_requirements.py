"""A problem's own metrics and limits, in a Monte Carlo study."""

import csv
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import htjax as ht
from htjax.studies.problem.scoring import Scorecard
from tests.lags import TS, end, lag
from tests.loops import wire
from tests.support import EXCITING, F16, F16_PRIOR, GRADIENT, THETA_STAR

FORMULAS = {
    "last": "final(x1)",
    "tau": "integral(k - x) / k + tau * exp(-4 / tau)",
    "early": "peak(x, 0, 1)",
    "rise": "rise_time(x, k)",
    "settling": "settling_time(x, k, band=0.05)",
    "slope": "initial(x_rate)",
    "way": "peak(abs(x - final(x)), 1)",
    "root": "peak(sqrt(1.5 - x))",
}


def test_formulas_have_their_closed_forms_on_every_engine(engine):
    check_closed_forms()


@pytest.mark.filterwarnings("error:XLA takes over")
def test_and_in_a_gpus_kernel(as_on_a_gpu):
    check_closed_forms()


def check_closed_forms():
    problem = lag(metrics=FORMULAS, draws=40)
    found, (k, tau) = ht.compare(problem)["gradient"], problem.sample().vary.values()
    for name, wanted, error in [
        ("last", end(problem), 1e-6),
        ("tau", tau, 1e-6),
        ("early", end(problem, 1), 1e-6),
        ("rise", tau * np.log(9), 1e-6),
        ("settling", tau * np.log(20), 1e-6),
        ("slope", k / tau, 1e-6),
        ("way", end(problem) - end(problem, 1), 1e-5),
        ("root", np.where(end(problem) > 1.5, np.inf, 1.5**0.5), 1e-6),
    ]:
        assert_allclose(found.metrics[name].samples, wanted, error, err_msg=name)
    assert found.nan == {"root": (end(problem) > 1.5).sum()}
    assert f"root is NaN on {found.nan['root']}" in found.message


def test_formulas_work_for_each_tuners_own_gain():
    ts, prior = np.linspace(0, 9, 19), ht.Normal(THETA_STAR, 1)
    tuners = {"slow": GRADIENT, "fast": ht.Gradient(0.3)}
    metrics = {"m": "gamma * rms(theta2 - theta_star[1], 3) + final(norm(theta))"}
    problem = ht.Problem(EXCITING, tuners, prior, ts, draws=400, metrics=metrics)
    for name, summary in ht.compare(problem).items():
        fine = np.linspace(0, 9, 3001)
        run = problem.replace(ts=fine).simulate(name, save=["theta", "theta_star"])
        squares = np.asarray(run.theta - run.theta_star)[:, 1000:, 1] ** 2
        wanted = tuners[name].gamma * np.sqrt(np.trapezoid(squares, fine[1000:]) / 6)
        wanted += np.linalg.norm(run.theta[:, -1], axis=1)
        assert_allclose(summary.metrics["m"].samples, wanted, 1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda run: run.state[:, -1],
        lambda run: np.asarray(run.outputs["state"]).max(1),
        lambda run: [float(x[-1]) for x in run.state],
        jax.jit(lambda run: jnp.max(run.state, axis=1)),
        lambda run: run.outputs.get("state", 0)[..., -1] + 0 * ht.metrics(run, "regret")["regret"],
    ],
)
@pytest.mark.parametrize("most", [10**6, 1])
def test_a_function_gets_just_the_outputs_that_it_reads(function, most, monkeypatch):
    monkeypatch.setattr("htjax.analysis.functions._MOST_MADE_UP", most)
    problem = lag(metrics={"last": function}, limits={"last": 1.8})
    assert {"state"} <= set(Scorecard.of(problem, "gradient").saved) <= {"state", "regret"}
    assert ht.compare(problem)["gradient"].risk("last").count == (end(problem) > 1.8).sum()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda run: run.state, r"one number for each draw.*\(3, 41\)"),
        (lambda run: run.state.max(), "one number for each draw"),
        (lambda run: run.state.max(0), "one number for each draw"),
        (lambda run: None, "one number for each draw, not None"),
        (lambda run: run.stat[:, -1], "Did you mean 'state'"),
        (lambda run: run.state[:, -1] / run.state.mean(), "mixes the draws"),
        (lambda run, p: 0, r"a function of \(run\)"),
    ],
)
def test_a_bad_function_is_refused_before_any_run(function, message, monkeypatch):
    monkeypatch.delattr("htjax.ode.integrate")
    with pytest.raises(ht.InputError, match=message):
        ht.compare(lag(metrics={"mine": function}))


@pytest.mark.parametrize(
    ("limit", "low", "high"),
    [(1.8, -math.inf, 1.8), ((1.1, None), 1.1, math.inf), ({"low": 1.05, "high": 1.9}, 1.05, 1.9)],
)
def test_a_limit_counts_and_ranks_draws_across_blocks(limit, low, high, small_blocks, tmp_path):
    problem = lag(metrics={"last": "final(x)"}, limits={"last": limit})
    ht.compare(problem, out=tmp_path)
    summary, excess = (
        ht.load(tmp_path)["gradient"],
        np.maximum(low - end(problem), end(problem) - high),
    )
    verdict, count = summary.limits["last"], (excess > 0).sum()
    assert (verdict.count, summary.risk("last").count, summary.passed) == (count, count, False)
    assert_allclose(verdict.share[1:], scipy.stats.binomtest(count, 200).proportion_ci())
    assert verdict.worst_draws == np.argsort(-excess)[:10].tolist()
    assert_allclose(verdict.worst_values, end(problem)[verdict.worst_draws], 1e-6)
    replayed = summary._replays.runs[verdict.worst_draws[0]]
    assert replayed.state[-1] == pytest.approx(verdict.worst_values[0], 1e-6)


def test_a_draw_that_fails_runs_away_or_gives_nan_breaks_even_a_lower_limit(tmp_path):
    # With a negative tau the lag grows: past the bound, or to overflow.
    metrics = {"first": "initial(x)", "root": "sqrt(tau - 0.1)"}
    options = {"metrics": metrics, "limits": dict.fromkeys(metrics, (-1, None))}
    problem = lag(vary={"tau": ht.Uniform(-0.2, 0.2)}, **options)
    summary = ht.compare(problem, out=tmp_path, per_draw=True)["gradient"]
    tau, failed = problem.sample().vary["tau"], ~np.asarray(problem.simulate().ok)
    with np.errstate(over="ignore", invalid="ignore"):
        ran_away = (end(problem) / end(problem, 0.4) > 1e10) & ~failed
    assert (summary.failed, summary.runaway) == (failed.sum(), ran_away.sum())
    assert min(summary.failed, summary.runaway) > 0
    assert f"{summary.runaway} ran away" in summary.message
    assert summary.limits["first"].count == (failed | ran_away).sum()
    assert summary.limits["root"].count == (tau < 0.1).sum()
    assert summary.limits["root"].nan == ((tau < 0.1) & ~failed).sum()
    assert summary.runaway_draws[0] == np.where(ran_away, tau, -1).argmax()
    with (tmp_path / "draws.csv").open() as file:
        assert [x["status"] == "runaway" for x in csv.DictReader(file)] == ran_away.tolist()
    assert ht.compare(problem.replace(runaway=math.inf))["gradient"].runaway == 0


def test_the_bound_on_growth_can_be_set_and_counts_without_limits():
    problem = lag(runaway=1.8)
    result = ht.compare(problem)
    assert (result["gradient"].runaway, result.passed) == ((end(problem) > 1.8).sum(), False)
    assert ht.compare(lag()).passed


def test_a_limit_that_is_broken_only_between_the_save_times_is_broken():
    loop = wire(ht.signals.Sinusoid(np.pi, np.pi))
    options = {"draws": 2, "metrics": {"top": "peak(x)"}, "limits": {"top": 1.999}}
    problem = ht.Problem(loop, GRADIENT, None, [0, 2, 4], **options)
    assert not ht.compare(problem).passed
    assert ht.compare(problem, limits={"top": 2.001}).passed


def test_time_in_saturation_is_that_of_any_input_at_its_own_limit():
    command = ht.signals.Sinusoid([2, 1], np.pi / 2, phase=[0, np.pi / 2])
    plant = ht.Plant(lambda t, x, u, p: u.sum(), 0)
    effects = ht.Effects(actuator_limit=[3**0.5, 0.5**0.5])
    loop = ht.Loop(plant, wire(0).controller, command=command, effects=effects)
    found = ht.monte_carlo(loop, GRADIENT, None, [0, 4], draws=2, metrics="time_in_saturation")
    assert found.mean("time_in_saturation") == pytest.approx(4 / 3 + 2, 1e-6)


def test_the_call_adds_metrics_and_limits_and_another_definition_is_another_study(tmp_path):
    def study(metric, limit=1.8):
        options = {"metrics": {"last": metric}, "limits": {"last": limit}, "out": tmp_path}
        return ht.compare(lag(limits={"peak_error": 9}), **options)["gradient"]

    assert list(study(lambda run: run.state[:, -1]).limits) == ["peak_error", "last"]
    for other, message in [
        ((lambda run: run.state[:, -2],), "its equations"),
        (("final(x)",), "definitions"),
        ((lambda run: run.state[:, -1], 1.7), "limits"),
    ]:
        with pytest.raises(ht.InputError, match=f"differs in {message}"):
            study(*other)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"lats": 1}}, "Did you mean 'last'"),
        ({"limits": {"last": (2, 1)}}, "Swap them"),
        ({"limits": {"last": math.nan}}, "must be finite"),
        ({"limits": {"last": (None, math.inf)}}, "would check nothing"),
        ({"limits": {"last": {"max": 1}}}, "choices are: low, high"),
        ({"limits": {"last": [1, 2, 3]}}, "a low and a high"),
        ({"limits": {"last": "1"}}, "real numbers"),
        ({"limits": {"time_in_saturation": 1}}, "no actuator_limit"),
        ({"metrics": {"regret": "final(x)"}}, "another name"),
        ({"metrics": {"a\nb": "final(x)"}}, "a line of"),
        ({"metrics": ["final(x)"]}, "must be a dict"),
        ({"runaway": 0}, "must be positive"),
        ({"runaway": math.nan}, "must be finite"),
    ],
)
def test_a_bad_requirement_is_refused(options, message):
    with pytest.raises(ht.InputError, match=message):
        lag(**{"metrics": {"last": "final(x)"}} | options)


def test_a_function_that_raises_is_named():
    with pytest.raises(ht.InputError, match=r"mine failed with IndexError.*'state': \(4, 41\)"):
        ht.compare(lag(metrics={"mine": lambda run: run.state[:, -1, 0]}, draws=4))


def test_a_step_metric_is_not_guessed_for_several_states():
    with pytest.raises(ht.InputError, match=r"overshoot = \"overshoot\(x1, r\)\""):
        ht.Problem(F16, GRADIENT, F16_PRIOR, TS, limits={"overshoot": 20})


@pytest.mark.parametrize("gamma", [0, [0.1, 0, 0.1]])
def test_a_gain_of_zero_holds_theta_and_has_no_certificate(gamma):
    tuner, ts = ht.Gradient(gamma), np.linspace(0, 9, 19)
    run = ht.simulate(EXCITING, tuner, THETA_STAR, ts, theta0=[3, 2, 1])
    assert run.ok
    assert (np.asarray(run.theta)[:, 1] == 2).all()
    assert not np.isnan(run.lyapunov).any()
    problem = ht.Problem(EXCITING, [tuner, ht.HighOrder(0.1, 1)], ht.Normal(THETA_STAR, 1), ts)
    result = ht.compare(problem.replace(draws=8), certify=True)
    assert (result["gradient"].certificate.holds, result["high-order"].certificate.holds) == (
        None,
        True,
    )
    assert "a gamma of zero" in result["gradient"].certificate.reasons[0]
    with pytest.raises(ht.InputError, match="gamma must be positive"):
        ht.HighOrder(gamma, 1)


def test_the_regret_has_its_derivative_at_a_gain_of_zero():
    def regret(gamma):  # With φ = 1 it is (1 - exp(-2γt)) / 2γ, whose slope there is -t².
        model = ht.Regression(ht.signals.Constant([1]))
        return ht.simulate(model, ht.Gradient(gamma), [1], [0, 3]).regret[-1]

    assert jax.grad(regret)(0.0) == pytest.approx(-9, 1e-6)


def test_a_problem_with_metrics_can_be_made_and_run_under_jit():
    def regret(gamma):
        model, prior = ht.Regression(ht.signals.Constant([1])), ht.Uniform([1], [1])
        problem = ht.Problem(model, ht.Gradient(gamma), prior, [0, 30], metrics={"m": "rms(e)"})
        return problem.simulate(index=0).regret[-1]

    assert jax.jit(regret)(0.5) == pytest.approx(1, 1e-6)
