"""The wire to the plant: the Padé delay, the rate limit and the matrix gain."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import htjax as ht
from examples.helicopter import helicopter
from tests.loops import FAST, Fixed, wire
from tests.support import TIGHT, by_scipy

TUNER, TS = ht.Gradient(1), np.linspace(0, 4, 81)


def applied(loop, ts=TS, **options):
    return np.asarray(
        ht.simulate(loop, TUNER, None, ts, save="applied", **TIGHT, **options).applied
    )


@pytest.mark.parametrize("order", [1, 2, 6, 9])
def test_pade_order_gives_python_controls_pade_approximant(order):
    found = applied(wire(1, delay=1, pade_order=order), vary={"delay": [0.7, 2, 0]})
    for row, delay in zip(found, [0.7, 2], strict=False):
        wanted = control.step_response(control.tf(*control.pade(delay, order)), TS).outputs
        assert_allclose(row, wanted, 0, 1e-8)
    assert (found[2] == 1).all()


def test_the_highest_order_is_as_good_as_a_history():
    def smooth(t):
        return jnp.exp(-4 * (t - 2) ** 2)

    assert_allclose(applied(wire(smooth, delay=0.8, pade_order=20)), smooth(TS - 0.8), 0, 1e-6)


def test_the_helicopter_bears_a_delay_of_31_ms_and_not_32(engine):
    ts, vary = np.linspace(0, 40, 401), {"delay": [0.031, 0.032]}
    run = ht.simulate(helicopter(delay=0.03), FAST, None, ts, vary=vary, max_steps=10**5)
    assert run.ok[0]
    assert run.error_norm[0, -50:].max() < 1e-3
    assert not run.error_norm[1, -50:].max() < 1


@pytest.mark.parametrize("delay", [None, 0.25])
def test_a_digital_rate_limit_ramps_exactly(engine, delay):
    command = ht.signals.Steps([0, 1.5, 2], [1, -3, 0.5])
    loop = wire(command, sample_period=0.1, delay=delay, actuator_rate_limit=2, actuator_limit=2)
    ts = TS - (delay or 0)
    wanted = np.interp(ts, [0, 0.5, 1.5, 2, 2.25], [0, 1, 1, 0, 0.5])
    run = ht.simulate(loop, TUNER, None, TS, save=["applied", "state"], **TIGHT)
    assert_allclose(run.applied, wanted, 0, 1e-13)
    assert run.state[-1] == pytest.approx(np.trapezoid(wanted, TS), rel=1e-9)


def test_a_continuous_rate_limit_adds_no_lag_where_it_does_not_bind():
    found = applied(wire(lambda t: jnp.sin(3 * t), actuator_rate_limit=3.1))
    assert_allclose(found, np.sin(3 * TS), 0, 1e-9)
    found = applied(wire(lambda t: jax.lax.stop_gradient(jnp.sin(3 * t)), actuator_rate_limit=3.1))
    assert_allclose(found, np.sin(3 * TS), 0, 1e-9)
    loop, ts = helicopter(actuator_rate_limit=50), [0, 1, 5]
    assert_allclose(
        ht.simulate(loop, FAST, None, ts, save="state").state[1:], [0.045457509, 0.049997369], 1e-6
    )


def test_a_continuous_rate_limit_ramps_after_a_jump():
    found = applied(wire(ht.signals.Steps([0, 2], [1.03, -1]), actuator_rate_limit=2))
    assert_allclose(found, np.interp(TS, [0, 0.515, 2, 3.015], [0, 1.03, 1.03, -1]), 0, 1e-8)


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_that_limit_is_the_same_in_any_unit_of_time(unit, engine):
    """x' = u - x under u = 2 - 2x. The actuator ramps at 5 until it meets u, and then follows."""
    plant = ht.Plant(lambda t, x, u, p: (u - x) / p["unit"], 0, parameters={"unit": unit})
    effects = ht.Effects(actuator_rate_limit=5 / unit)
    loop = ht.Loop(plant, Fixed(jnp.asarray(2.0)), command=2.0, effects=effects)

    def ramped(t):
        return 5 * (t - 1 + np.exp(-t))

    meets = scipy.optimize.brentq(lambda t: 2 - 2 * ramped(t) - 5 * t, 0, 1)
    exact = np.where(
        meets > TS, ramped(TS), 2 / 3 + (ramped(meets) - 2 / 3) * np.exp(3 * (meets - TS))
    )
    assert_allclose(ht.simulate(loop, None, None, unit * TS, save="state").state, exact, 0, 1e-6)


def test_each_input_leaves_its_control_when_that_outruns_the_limit():
    command = ht.signals.Sinusoid(1, [2, 0.5])
    plant, effects = ht.Plant(lambda t, x, u, p: u, [0, 0]), ht.Effects(actuator_rate_limit=1.5)
    loop = ht.Loop(plant, Fixed(jnp.zeros((2, 2))), command=command, effects=effects)
    fine, position = np.linspace(0, 4, 400_001), [0.0]
    for demand in np.sin(2 * fine[1:]).tolist():
        position.append(min(max(demand, position[-1] - 1.5e-5), position[-1] + 1.5e-5))
    found = ht.simulate(loop, None, None, TS, vary={"x0": np.zeros((2, 2))}, save="applied").applied
    assert_allclose(found[0].T, [position[::5000], np.sin(TS / 2)], 0, 1e-6)


def by_argmax(t):
    return jnp.array([1.0, -1.0])[jnp.argmax(jnp.stack([2 - t, t - 2]))]


@jax.custom_jvp
def by_own_rule(t):
    return jnp.sign(2 - t)


by_own_rule.defjvps(lambda dt, value, t: 0 * dt)


@pytest.mark.parametrize("command", [by_argmax, by_own_rule, lambda t: jnp.copysign(1.0, 2 - t)])
def test_the_limit_ramps_after_a_jump_that_the_solver_cannot_look_into(command):
    found = applied(wire(lambda t: command(t), actuator_rate_limit=2), ts := np.linspace(0, 4, 24))
    assert_allclose(found, np.interp(ts, [0, 0.5, 2, 3], [0, 1, 1, -1]), 0, 1e-8)


def test_the_limit_has_a_derivative():
    def area(limit):
        loop = wire(1, actuator_rate_limit=limit)
        return ht.simulate(loop, None, None, [0, 4], save="state").state[-1]

    # The ramp loses 1 / (2 limit).
    assert jax.grad(area)(2.0) == pytest.approx(1 / 8)


@pytest.mark.parametrize("period", [None, 0.5])
def test_a_rate_limit_bounds_the_rate_of_a_lag(period):
    command = ht.signals.Steps([0, 2], [3, -1])
    limits = {"actuator_limit": 2, "actuator_rate_limit": 1.5, "actuator_lag": 0.2}
    wanted = by_scipy(
        lambda t, a: np.clip(((2 if t < 2 else -1) - a) / 0.2, -1.5, 1.5), [0], TS, [2]
    )
    found = applied(wire(command, sample_period=period, input_gain=0.5, **limits))
    assert_allclose(found, 0.5 * wanted[:, 0], 0, 1e-8)


def test_a_matrix_gain_mixes_the_inputs_and_moves_the_ideal_theta():
    gain, star = np.array([[0.8, 0.3], [-0.1, 1.2]]), np.array([[0.5, -1], [0.2, 0.3]])
    design = ht.state_feedback([[0, 1], [1, 0]], np.eye(2))
    model = design.mrac(x0=[1, -2], effects=ht.Effects(input_gain=gain))
    save = "control", "applied", "ideal_theta", "error_norm"
    run = ht.simulate(model, TUNER, star, TS, save=save)
    assert_allclose(run.applied, run.control @ gain.T, 1e-12)
    assert run.error_norm.max() > 0.01
    matched = ht.simulate(model, TUNER, star, TS, theta0=run.ideal_theta[0])
    assert matched.error_norm.max() < 1e-12


@pytest.mark.parametrize(
    ("effects", "message"),
    [
        ({"delay": -0.1}, "delay must be zero or positive"),
        ({"sample_period": 0}, "sample_period must be positive"),
        ({"actuator_rate_limit": [1, 2]}, r"shape \(2,\), but the plant's input has shape \(\)"),
        ({"input_gain": np.eye(2)}, r"shape \(2, 2\), but the plant's input has shape \(\)"),
        ({"pade_order": 3}, "for a delay with no sample_period"),
        ({"delay": 1, "pade_order": 21}, "The limit is 20"),
        ({"drift": 1}, "which a Loop lacks"),
    ],
)
def test_effects_that_do_not_fit_are_refused(effects, message):
    with pytest.raises(ht.InputError, match=message):
        wire(1, **effects)


def test_a_ramp_in_every_sample_is_landed_on(engine):
    loop = wire(ht.signals.Square(1, 0.02), sample_period=0.01, actuator_rate_limit=500)
    vary = {"actuator_rate_limit": [500, 250, 1e5]}
    run = ht.simulate(loop, TUNER, None, [0, 10], vary=vary, save="state", max_steps=100)
    # Up and down cancel, but for the first ramp, which starts from 0.
    assert_allclose(run.state[:, -1], 1.5 / np.array(*vary.values()), 0, 1e-11)


def test_so_its_derivative_is_exact(engine):
    def area(rate, size):
        loop = wire(size, sample_period=0.1, delay=0.03, actuator_rate_limit=rate)
        return ht.simulate(loop, TUNER, None, [0, 1.03], save="state").state[-1]

    # It is size - size² / (2 rate).
    assert_allclose(jax.grad(area, (0, 1))(4.0, 1.5), [1.5**2 / 32, 1 - 1.5 / 4], 1e-10)


def test_two_inputs_each_keep_their_own_limit_through_a_delay(engine):
    plant, gain = ht.LinearPlant(np.zeros((2, 2)), np.eye(2)), np.zeros((2, 2))
    for period, error in (0.1, 1e-12), (None, 5e-3):
        effects = ht.Effects(sample_period=period, delay=0.01, actuator_rate_limit=[0.5, 2])
        found = applied(ht.Loop(plant, Fixed(gain), command=[1, -3], effects=effects))
        ramps = np.outer(np.maximum(TS - 0.01, 0), [0.5, -2]).clip([0, -3], [1, 0])
        assert_allclose(found, ramps, 0, error)  # The approximant rings for one delay.
