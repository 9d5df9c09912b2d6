"""A continuous controller's delay, against closed forms and SciPy's method of steps."""

import math

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

import htjax as ht
from tests.loops import Fixed, wire

OFF, TS = ht.Gradient(0), np.linspace(0, 6, 25)


def integrator(command=1.0, gain=1.0, **effects):
    """x' = r(t - delay) - gain x(t - delay)."""
    plant = ht.Plant(lambda t, x, u, p: u, 0)
    effects = ht.Effects(**{"delay": 1.0} | effects)
    return ht.Loop(plant, Fixed(jnp.asarray(gain)), command=command, effects=effects)


def step_response(t, delay, gain=1.0):
    """That of `integrator`: a series with one more term for each delay that has passed."""
    if not delay:
        return (1 - np.exp(-gain * t)) / gain
    late = (np.maximum(t - k * delay, 0) ** k / float(math.factorial(k)) for k in range(1, 60))
    return sum((-gain) ** k * x for k, x in enumerate(late))


def state(loop, ts=TS, **options):
    return ht.simulate(loop, OFF, None, ts, save="state", **options).state


DELAYS = np.array([1.0, 0.37, 1.5, 7, 0.05, 1e-3, 1e-6, 1e-12, 0])
WANTED = np.array([step_response(TS, x) for x in DELAYS])


def test_a_delay_of_any_length_has_its_closed_form(engine):
    assert_allclose(state(integrator(), vary={"delay": DELAYS}), WANTED, 0, 1e-6)


def test_in_each_layout(layout):
    found = state(integrator(), vary={"delay": DELAYS}, rtol=1e-11)
    assert_allclose(found, WANTED, 0, 3e-10)


@pytest.mark.parametrize("solver", ["Dopri8", "Kvaerno5", diffrax.HalfSolver(diffrax.Bosh3())])
def test_with_each_kind_of_solver(solver):
    assert_allclose(
        state(integrator(), vary={"delay": DELAYS[:5]}, solver=solver), WANTED[:5], 0, 2e-5
    )


@pytest.mark.parametrize(
    ("tick", "unit", "start", "allowed"),
    [(1e4, 1e-10, 0, 1e-6), (1e-6, 1e10, -2e-6, 1e-6), (1, 1, 1.7e9, 1e-4)],
)
def test_in_any_units_and_at_any_start(tick, unit, start, allowed):
    loop = integrator(unit / tick, 1 / tick)
    found = state(loop, start + tick * TS, vary={"delay": tick * DELAYS})
    assert_allclose(found / unit, WANTED, 0, allowed)


def test_in_float32_and_under_jit():
    with jax.enable_x64(False):
        found = jax.jit(lambda x: state(integrator(), vary={"delay": x}))(DELAYS)
    assert_allclose(found, WANTED, 0, 2e-4)


def test_a_traced_delay_that_is_negative_fails_its_draw():
    found = jax.jit(lambda x: state(integrator(), vary={"delay": x}))(np.array([1, -1, np.nan]))
    assert np.isfinite(found[:, -1]).tolist() == [True, False, False]


def test_the_input_is_zero_until_it_arrives_and_then_is_the_control():
    command = ht.signals.Sinusoid(1, 20, phase=1) + ht.signals.Steps([2], [3])
    run = ht.simulate(wire(command, delay=1), OFF, None, TS, save=["applied", "applied_rate"])
    t = TS - 1
    assert_allclose(run.applied, np.where(t >= 0, np.sin(20 * t + 1) + 3 * (t >= 2), 0), 0, 1e-6)
    assert_allclose(run.applied_rate, np.where(t >= 0, 20 * np.cos(20 * t + 1), 0), 0, 2e-3)


@pytest.mark.parametrize("delay", [0.7, 1e-4])
def test_jumps_and_pulses_that_were_not_declared_come_back_whole(delay):
    def command(t):
        return jnp.where(t > 1.1, 2.0, -1.0) + jnp.where(abs(t - 3) < 1e-3, 500.0, 0)

    loop = wire(ht.signals.Function(command), delay=delay)
    metrics = {"top": "peak(applied)", "way": "variation(applied)", "x": "final(x)"}
    found = ht.monte_carlo(loop, OFF, None, [0, 6], draws=2, metrics=metrics)
    wanted = 502, 1004, -1.1 + 2 * (4.9 - delay) + 1
    assert_allclose([found.mean(x) for x in metrics], wanted, 2e-5)


def by_steps(rate, control, y0, delay, ts):
    """The method of steps. Each stretch of one delay reads the dense output of the last."""
    last, rows = None, [y0]

    def whole(t, y):
        return rate(t, y, control(t - delay, last.sol(t - delay)) if last else 0.0)

    for start in np.arange(0, ts[-1], delay):
        span, options = (start, start + delay), {"rtol": 1e-12, "atol": 1e-14, "dense_output": True}
        first = last.y[:, -1] if last else y0
        last = scipy.integrate.solve_ivp(whole, span, first, "DOP853", **options)
        rows += [last.sol(t) for t in ts if span[0] < t <= span[1]]
    return np.array(rows)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_adaptive_loop_with_a_saturation_and_a_lag_is_scipys(seed):
    rng = np.random.default_rng(seed)
    star, delays, limit = rng.normal(size=2), rng.choice([0.125, 0.25, 1], 2), rng.uniform(0.2, 0.6)
    a, b = np.array([[0, 1], [-2.0, -3]]), np.array([0, 1.0])
    effects = ht.Effects(delay=1, actuator_limit=limit, actuator_lag=0.1)
    model = ht.MRAC(a, b, b_command=2 * b, command=ht.signals.Sinusoid(1, 2), effects=effects)
    run = ht.simulate(
        model, ht.Gradient(3), star, TS, vary={"delay": delays}, save=["state", "theta"]
    )
    pb = scipy.linalg.solve_continuous_lyapunov(a.T, -2 * np.eye(2)) @ b

    def rate(t, y, u):
        x, x_m, push = y[:2], y[2:4], 2 * b * np.sin(2 * t)
        plant, descent = a @ x + b * (y[6] + star @ x) + push, 3 * x * ((x - x_m) @ pb)
        return np.r_[plant, a @ x_m + push, descent, (np.clip(u, -limit, limit) - y[6]) / 0.1]

    for i, delay in enumerate(delays):
        wanted = by_steps(rate, lambda t, y: -y[4:6] @ y[:2], np.zeros(7), delay, TS)
        assert_allclose(np.hstack([run.state[i], run.theta[i]]), wanted[:, [0, 1, 4, 5]], 0, 5e-6)


def test_more_steps_within_the_delay_than_the_first_history_holds(engine):
    def last(frequency):
        loop = wire(ht.signals.Sinusoid(1, 1), delay=2)
        return state(loop, [0, 5], vary={"frequency": frequency})[:, -1]

    frequencies = np.array([1, 300.0])
    for found in last(frequencies), jax.jit(last)(frequencies):
        assert_allclose(found * frequencies, 1 - np.cos(3 * frequencies), 0, 2e-5)


def test_derivatives_in_a_gain_and_in_the_delay_are_those_of_the_closed_form(engine):
    def wanted(delay, gain):
        return step_response(TS, delay, gain) - 2 * step_response(TS - 1.3, delay, gain)

    command, point = ht.signals.Steps([0, 1.3], [1, -1]), np.array([0.61, 0.8])
    found = jax.jacfwd(lambda x: state(integrator(command, x[1], delay=x[0])))(point)
    slopes = [(wanted(*point + h) - wanted(*point - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert_allclose(found.T, slopes, 0, 2e-5)


def test_a_derivative_that_it_cannot_give_is_refused():
    def last(delay, gain=1.0):
        return state(integrator(gain=gain, delay=delay))[-1]

    with pytest.raises(ht.InputError, match="no second derivative with a delay"):
        jax.hessian(last)(0.5)
    with pytest.raises(ht.InputError, match="cannot be differentiated"):
        jax.grad(last)(0.0)
    bent = np.diff([step_response(6.0, 0.5, x) for x in (0.999, 1, 1.001)], 2) / 1e-6
    assert jax.hessian(last, 1)(0.5, 1.0) == pytest.approx(bent.item(), rel=1e-4)


def test_a_relay_behind_a_delay_has_its_limit_cycle_and_no_derivative():
    class Relay(Fixed):
        def act(self, t, state, theta, y, r):
            return super().act(t, state, theta, y, r)._replace(control=jnp.sign(r - y))

    def run(command):
        return state(
            ht.Loop(wire(0).plant, Relay(0.0), command=command, effects=ht.Effects(delay=0.4))
        )

    corners = [0.4, 1.8, 2.6, 3.4, 4.2, 5, 5.8, 6.6], [0, 1.4, 0.6, 1.4, 0.6, 1.4, 0.6, 1.4]
    assert_allclose(run(1.0), np.interp(TS, *corners), 0, 1e-5)
    with pytest.raises(ht.InputError, match="a jump comes back through a delay"):
        jax.grad(lambda x: run(x)[-1])(1.0)


def test_a_rate_limit_follows_what_has_arrived():
    loop = wire(ht.signals.Sinusoid(1, 3), delay=0.6, actuator_rate_limit=3.1)
    found = ht.simulate(loop, OFF, None, TS, save="applied").applied
    assert_allclose(found, np.sin(3 * np.maximum(TS - 0.6, 0)), 0, 1e-6)


def test_a_stiff_plant_is_finished_implicitly():
    plant = ht.Plant(lambda t, x, u, p: 1e7 * (u - x), 0)
    loop = ht.Loop(plant, Fixed(np.array(0.5)), command=1, effects=ht.Effects(delay=1))
    run = ht.simulate(loop, OFF, None, [0, 1.5, 2.5, 3.5], save="state")
    assert run.stiff
    assert_allclose(run.state, [0, 1, 0.5, 0.75], 1e-6)


def test_the_margin_of_an_integrator_is_a_quarter_of_its_period():
    problem = ht.Problem(
        integrator(), OFF, None, [0, 100], vary={"gain": ht.Uniform(1, 2)}, draws=8
    )
    found = ht.margin(problem, "delay", (0, 3), progress=False)
    assert_allclose(found.values, np.pi / 2 / problem.sample().vary["gain"], 0.01)


def test_studies_differentiate_a_final_value_in_the_delay_and_search_without_a_derivative():
    problem = ht.Problem(integrator(), OFF, None, [0, 6], draws=2)
    found = ht.sensitivity(problem, "final(x)", gains="delay", progress=False)
    wanted = (step_response(6.0, 1.0001) - step_response(6.0, 0.9999)) / 2e-4
    assert found.gains["delay"].gradient == pytest.approx(wanted, rel=1e-4)
    with pytest.raises(ht.InputError, match="Only a final value"):
        ht.sensitivity(problem, "peak(x)", gains="delay", progress=False)
    drawn = problem.replace(vary={"delay": ht.Uniform(0, 1)})
    worst = ht.worst_case(drawn, "peak(x)", draws=16, progress=False)
    assert worst.value == pytest.approx(1.5, 1e-2)
