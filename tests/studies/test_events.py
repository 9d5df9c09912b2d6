"""Events in metrics and in studies, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from htjax.studies.problem.definition import runs
from htjax.studies.problem.scoring import Scorecard
from tests.hybrid import ball, loop_of, on_a_spring

G, FIRST = 9.81, (20 / 9.81) ** 0.5


def taken(loop, ts, formulas, **values):
    """Each formula's value on the one draw with these numbers."""
    problem = ht.Problem(loop, None, None, np.asarray(ts, float), draws=1)
    own = runs(problem, "fixed", 0)
    own = type(own)(own.design, own.draws, own.ts, own.solving, values)
    measured = own.measured(Scorecard.of(problem, "fixed", formulas).measures)[1]
    return jnp.stack([measured[f"metric/{x}"] for x in formulas])


def of_ball(e, g):
    """Up to t = 4, where it has bounced twice."""
    first = jnp.sqrt(20 / g)
    speed, flight = e * g * first, 2 * e * first
    late = 4 - first - flight
    return {
        "time_of(bounce)": first,
        "at(x2, bounce)": -g * first,
        "peak(x2)": speed,
        "peak(x1, bounce)": 10 * e**2,
        "integral(x1, bounce, time_of(bounce) + 0.001)": speed * 1e-6 / 2 - g * 1e-9 / 6,
        "mean(x2, time_of(bounce) - 1, bounce)": -g * (first - 0.5),
        "final(x2, end=time_of(bounce) + 0.5)": speed - g / 2,
        "integral(x2^2, end=3)": g**2 * first**3 / 3
        + (speed**3 - (speed - g * (3 - first)) ** 3) / (3 * g),
        "variation(x2)": 4 * g + (1 + e) * (g * first + speed),
        "time_above(x2, 0)": flight / 2 + late,
        "recovery_time(x1, 3, bounce)": flight / 2 + jnp.sqrt(2 * (10 * e**2 - 3) / g),
    }


def test_metrics_read_events_and_take_windows_from_them(engine):
    exact = of_ball(0.7, G) | {
        "count(bounce)": 2,
        "peak(where(t > time_of(bounce), x1, 0))": 4.9,
        "where(count(bounce) > 5, 1, 7) + final(0*x1)": 7,
    }
    assert_allclose(taken(ball(e=0.7), [0, 4], [*exact]), np.array([*exact.values()]), rtol=1e-6)


def test_a_comparison_in_a_metric_sees_a_pulse_between_the_solvers_points():
    found = taken(
        ball(e=0.7), [0, 4], ["integral(x1 > 4.8999, bounce)", "lowest(sign(4.8999 - x1), 2)"]
    )
    assert_allclose(found, [2 * (2e-4 / G) ** 0.5, -1], atol=200 * 1e-7)


def test_their_derivatives_follow_the_events_times(engine):
    def found(x):
        return taken(ball(), [0, 4], [*of_ball(0.7, G)], e=x[0], g=x[1])

    exact = jax.jacfwd(lambda x: jnp.stack([*of_ball(*x).values()]))(numbers := jnp.array([0.7, G]))
    assert_allclose(jax.jacfwd(found)(numbers), exact, rtol=1e-6, atol=1e-9)


def test_a_window_from_an_event_that_never_fires_has_no_value():
    formulas = ["at(x1, bounce)", "peak(x1, bounce)", "mean(x1, bounce)", "initial(x1, bounce)"]
    formulas += ["recovery_time(x1, 1, bounce)", "time_of(bounce)", "integral(x1, bounce)"]
    assert_array_equal(taken(ball(), [0, 1], formulas), [*[np.nan] * 5, np.inf, 0])


def test_metrics_end_with_a_terminal_event(engine):
    exact = {
        "mean(x1)": lambda g: 20 / 3 + 0 * g,
        "integral(x1)": lambda g: 20 / 3 * jnp.sqrt(20 / g),
        "final(x2)": lambda g: 0.8 * jnp.sqrt(20 * g),
        "peak(x2, 3)": lambda g: 0.8 * jnp.sqrt(20 * g),
        "final(x2 + t, end=2)": lambda g: 0.8 * jnp.sqrt(20 * g) + jnp.sqrt(20 / g),
    }
    found = jax.jvp(lambda g: taken(ball(terminal=True), [0, 4], [*exact], g=g), (G,), (1.0,))
    wanted = jax.jvp(lambda g: jnp.stack([f(g) for f in exact.values()]), (G,), (1.0,))
    assert_allclose(found, wanted, rtol=1e-7, atol=1e-9)


def test_metrics_of_a_block_that_sticks_have_their_derivatives():
    def found(friction):
        loop = loop_of(on_a_spring, [2, 0], friction=0.3)
        return taken(
            loop, [0, 30], ["variation(x1)", "integral(abs(x2))", "lowest(x1)"], friction=friction
        )

    assert_allclose(jax.jvp(found, (0.3,), (1.0,)), [[6.6, 6.6, -1.4], [-18, -18, 2]], rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("time_of(bonce)", "Unknown event 'bonce'.*bounce"),
        ("at(x1)", r"not of the form at\(x, event\)"),
        ("peak(x1, g)", r"plain number, or follow from time_of\(event\)"),
    ],
)
def test_a_formula_that_misreads_an_event_is_refused(formula, message):
    with pytest.raises(ht.InputError, match=message):
        taken(ball(), [0, 4], [formula])


@pytest.fixture(scope="module")
def faulty():
    """x = t until the fault, and then it gains only the share that is left."""
    effects = ht.Effects(faults={"loss": ht.LossOfEffectiveness(1, 0.5)})
    loop = loop_of(lambda t, x, u, p: u, 0.0, command=1.0, effects=effects)
    vary = {"loss.time": ht.Uniform(1, 3), "loss.size": ht.Uniform(0.49, 0.51)}
    metrics = {"end": "final(x)"}
    return ht.Problem(loop, None, None, np.linspace(0, 4, 9), vary=vary, metrics=metrics, draws=256)


def test_the_questions_take_a_faults_time_like_any_number(faulty):
    assert ht.drivers(faulty, "end").total_order["loss.time"] == pytest.approx(1, abs=0.05)
    assert ht.worst_case(faulty, "end").value == pytest.approx(3.51, abs=1e-3)
    slopes = ht.sensitivity(faulty, "end", gains="loss.time")
    assert slopes.gains["loss.time"].gradient == pytest.approx(0.5, abs=2e-3)


def test_a_python_metric_reads_the_runs_events(faulty):
    problem = faulty.replace(metrics={"late": lambda run: 2 * run.events["loss"].time}, draws=8)
    assert ht.compare(problem)["fixed"].mean("late") == pytest.approx(
        2 * problem.sample(range(8)).vary["loss.time"].mean()
    )
    assert ht.sensitivity(problem, "late", gains="loss.time").gains[
        "loss.time"
    ].gradient == pytest.approx(2)
