"""The ready-made faults, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax import Bias, Jam, LossOfEffectiveness
from tests.hybrid import loop_of, states
from tests.loops import Fixed

TS = np.linspace(0, 4, 17)


def wires(effects):
    """Two integrators of t and of 2t."""
    return loop_of(
        lambda t, x, u, p: u, [0, 0], command=lambda t: t * np.array([1, 2]), effects=effects
    )


@pytest.mark.parametrize(
    ("fault", "after"),
    [
        (LossOfEffectiveness(1, [0.25, 1]), lambda t, when: (0.75 * t, 0 * t)),
        (Bias(1, 3, channel=1), lambda t, when: (t, 2 * t + 3)),
        (Jam(1, channel=0), lambda t, when: (when + 0 * t, 2 * t)),
        (Jam(1, -1), lambda t, when: (0 * t - 1, 0 * t - 1)),
    ],
)
def test_an_actuator_fault_acts_from_each_draws_time_on(fault, after):
    times = np.array([-1, 0, 1, 2.6, 5])
    loop = wires(ht.Effects(faults={"it": fault}))
    run = states(loop, TS, vary={"it.time": times}, save="applied")
    for when, applied in zip(np.maximum(times, 0), run.applied, strict=True):
        assert_allclose(applied.T, np.where(when <= TS, after(TS, when), [TS, 2 * TS]), atol=1e-13)
    assert_allclose(run.events["it"].time, [0, 0, 1, 2.6, np.inf])


def test_the_time_of_a_jam_has_a_derivative(engine):
    def end(time):
        return states(wires(ht.Effects(faults={"it": Jam(time)})), TS).state[-1, 0]

    # x = when²/2 + when (4 - when)
    assert jax.grad(end)(1.5) == pytest.approx(2.5)


def test_a_digital_controller_meets_a_sensor_fault_at_its_next_sample(engine):
    effects = ht.Effects(sample_period=0.5, faults={"it": Bias(1.1, 0.2, on="sensor")})
    controller = Fixed(jnp.asarray(2.0))
    loop = loop_of(lambda t, x, u, p: u, 0.0, command=2.0, controller=controller, effects=effects)
    run = states(loop, TS, save=["state", "control"])
    assert_allclose(run.state, np.interp(TS, [0, 0.5, 1.5, 2], [0, 1, 1, 0.8]), atol=1e-12)
    assert_allclose(run.control[2:6], 0, atol=1e-12)


def test_an_mrac_takes_faults_like_an_input_gain_from_the_start():
    def regret(**effects):
        model = ht.MRAC(-1, 1, b_command=1, command=1.0, effects=ht.Effects(**effects))
        return ht.simulate(model, ht.Gradient(1), [0.5], TS).regret

    assert_allclose(
        regret(faults={"it": LossOfEffectiveness(0, 0.6)}), regret(input_gain=0.4), 1e-6
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: wires(ht.Effects(faults={"it": Jam(1, channel=2)})), "channel 2, counted from 0"),
        (lambda: wires(ht.Effects(faults={"it": Bias(1, [1, 2, 3])})), r"has shape \(3,\)"),
        (lambda: Bias(1, 1, on="senser"), "sensor"),
        (lambda: ht.Effects(faults={"a.b": Jam(1)}), "without a dot"),
        (lambda: ht.Identification(-1, 1, effects=ht.Effects(faults={"it": Jam(1)})), "a Loop or"),
    ],
)
def test_a_fault_that_does_not_fit_is_refused(make, message):
    with pytest.raises(ht.InputError, match=message):
        ht.simulate(model := make(), None, None if isinstance(model, ht.Loop) else [0.0], TS)
