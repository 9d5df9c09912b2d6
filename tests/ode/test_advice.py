"""A run that is out of steps is told the cause, and a remedy that works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import htjax as ht

TS = np.linspace(0, 10, 51)


def with_friction(features, **options):
    command = ht.signals.Sinusoid(2, 1)
    model = ht.MRAC(
        [[0, 1], [-2, -2]], [0, 1], b_command=[0, 1], command=command, features=features
    )
    return ht.simulate(model, ht.Gradient(1.0), [-0.2], TS, **options)


def coulomb(t, x):
    return jnp.sign(x[1])


ruled_sign = jax.custom_jvp(lambda v: jnp.sign(v))
ruled_sign.defjvps(lambda dv, value, v: 0 * dv)


def hidden_coulomb(t, x):
    """The solver holds no switch that has a rule for its derivative."""
    return ruled_sign(x[1])


def test_friction_that_cannot_slide_is_called_chattering_and_smoothing_mends_it(engine):
    message = with_friction(hidden_coulomb).message
    assert "chattering" in message
    assert "implicit" not in message
    # SciPy's Radau gives this, with the sign as tanh(v / 1e-7).
    smooth = with_friction(lambda t, x: jnp.tanh(x[1] / 1e-3))
    assert smooth.regret[-1] == pytest.approx(0.0199965, rel=1e-5)
    assert with_friction(hidden_coulomb, max_steps=10**7).regret[-1] == pytest.approx(
        0.0199965, rel=1e-5
    )
    assert with_friction(coulomb).regret[-1] == pytest.approx(0.0199965, rel=1e-5)


def test_an_unstable_plant_behind_a_weak_actuator_is_called_diverging():
    model = ht.MRAC(-1, 1, b_command=1, command=1.0, effects=ht.Effects(actuator_limit=0.5))
    message = ht.simulate(model, ht.HighOrder(1, 2), [3.0], 3 * TS, solver="Tsit5").message
    assert "while diverging" in message
    assert "implicit" not in message


def test_stiffness_is_called_that_and_an_implicit_solver_mends_it():
    arguments = ht.Regression([1.0]), ht.Gradient(1e7), [1.0], TS
    assert (
        "stiff equations (use an implicit solver" in ht.simulate(*arguments, solver="Tsit5").message
    )
    assert ht.simulate(*arguments, solver="Kvaerno5").regret[-1] == pytest.approx(5e-8, rel=1e-5)


def test_fast_motion_that_crosses_a_switch_is_neither_and_more_steps_mend_it():
    model = ht.MRAC([[0, 1], [-1e8, -1]], [0, 1], x0=[1, 0], features=coulomb)
    arguments = model, ht.Gradient(1e-12), [-1e3], TS
    assert "fast for so long a run (raise max_steps" in ht.simulate(*arguments).message
    assert ht.simulate(*arguments, max_steps=10**7).ok


def test_a_study_and_a_sweep_count_each_cause():
    problem = ht.Problem(
        ht.Regression([1.0]), ht.Gradient(1e7), ht.Normal([1], 0.1), TS, draws=3, solver="Tsit5"
    )
    assert "3 ran out of steps on stiff" in ht.compare(problem)["gradient"].message
    message = ht.sweep(problem, {"gamma": [1, 1e7]}).attrs["message"]
    assert message.startswith("3 of 6 draws failed: 3 ran out of steps on stiff")
