"""A plant under a controller, against published values, python-control and the same MRAC."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import htjax as ht
from examples.helicopter import helicopter
from tests.loops import FAST, Fixed
from tests.support import F16_A_M, F16_B, F16_GAIN, HIGH_ORDER, TIGHT

TS, TUNER = np.linspace(0, 5, 26), ht.Gradient(1)


def test_the_helicopter_gives_the_published_values(engine):
    save = "state", "reference", "theta"
    run = ht.simulate(helicopter(), FAST, None, [0, 1, 5, 12, 25, 40], save=save)
    wanted = [
        [0.045457509, 0.049084218, 0.28719387, -0.34137875, 0.0016413026],
        [0.049997369, 0.05, 0.3809135, -0.27546606, -0.00011651753],
        [-0.050018637, -0.049966454, 0.65184234, -0.80027884, -0.012767267],
        [0.050000156, 0.05, 0.55479458, -0.58567882, -0.0069574924],
        [-0.05, -0.05, 0.56662061, -0.62034827, -0.0080998766],
    ]
    assert_allclose(np.c_[run.state, run.reference, run.theta][1:], wanted, 0, 1e-6)
    assert run.engine == engine


class Reference(ht.AbstractController):
    """MRAC's controller."""

    pb: np.ndarray
    parameter_shape = (3,)

    def initial_state(self):
        return jnp.zeros(3)

    def act(self, t, x_m, theta, x, r):
        feedback = ht.Feedback(x, x_m - x, x * ((x_m - x) @ self.pb))
        return ht.Action(-theta @ x, feedback, F16_A_M @ x_m + jnp.array([0, 0, -r]))


NOISY = {"noise": ht.signals.Noise(0.01, 0.1), "disturbance": jnp.sin, "a_error": np.eye(3) / 50}


@pytest.mark.parametrize(
    "effects",
    [
        NOISY | {"delay": 0.05, "actuator_limit": 0.3, "actuator_rate_limit": 0.4},
        NOISY | {"sample_period": 0.1, "delay": 0.13, "actuator_lag": 0.1, "input_gain": 0.7},
        {"disturbance": [0.1, 0, 0.2], "sample_period": 0.07, "actuator_rate_limit": 0.1},
    ],
)
def test_a_loop_and_an_mrac_of_the_same_equations_agree(effects):
    def rate(t, x, u, p):
        return F16_A_M @ x + F16_B * (u + p["k"] @ x) + jnp.array([0, 0, -1])

    shared, tuner = {"command": 1, "effects": ht.Effects(**effects)}, ht.HighOrder(0.1, 1, 2)
    mrac = ht.MRAC(F16_A_M, F16_B, b_command=[0, 0, -1], **shared)
    plant = ht.Plant(rate, np.zeros(3), parameters={"k": np.zeros(3)})
    loop = ht.Loop(plant, Reference(np.asarray(mrac.p) @ F16_B), **shared)
    draws, save = np.outer([0.3, 0.5], F16_GAIN), ["state", "theta", "applied"]
    found = ht.simulate(loop, tuner, None, TS, vary={"k": draws}, save=save, rtol=1e-10)
    wanted = ht.simulate(mrac, tuner, draws, TS, save=save, rtol=1e-10)
    assert found.engine == wanted.engine == "kernel"
    jax.tree.map(lambda x, y: assert_allclose(x, y, 0, 1e-7), found.outputs, wanted.outputs)


@pytest.mark.parametrize(
    "tuner",
    [
        ht.HighOrder(1, 2, 3),
        ht.Wibisono(0.1),
        ht.NormalizedGradient(1),
        ht.NormalizedHighOrder(1, 3),
        ht.LeastSquares(2, 0.1),
        ht.Lagrangian(alpha_bar=lambda t, phi: 0.0, beta_bar=lambda t, phi: 0.0),
        ht.Modified(TUNER, ht.SigmaModification(0.1), ht.EModification(1), ht.DeadZone(1e-3)),
        ht.Modified(ht.HighOrder(9, 2, 3), ht.Projection(0.02)),
    ],
    ids=lambda x: type(x).__name__,
)
def test_under_each_tuner_a_digital_loop_tends_to_the_continuous_one(tuner):
    wanted = ht.simulate(helicopter(), tuner, None, [0, 2], **TIGHT).theta[-1]
    coarse, fine = (
        ht.simulate(helicopter(sample_period=h), tuner, None, [0, 2]).theta[-1] - wanted
        for h in (2e-4, 1e-4)
    )
    assert np.abs(2 * fine - coarse).max() < 0.02 * np.abs(fine).max()  # Euler's order is 1.


def step_of(plant, command=1, gain=None, **effects):
    outputs = np.shape(plant.c)[:-1]
    gain = np.zeros((*np.shape(command), *outputs)) if gain is None else np.array(gain)
    loop = ht.Loop(plant, Fixed(gain), command=command, effects=ht.Effects(**effects))
    return ht.simulate(loop, TUNER, None, TS, save="measurement", **TIGHT).measurement


ZEROS, POLES = [-3], [-1, -2 + 5j, -2 - 5j]
RATIO = control.tf(2 * np.poly(ZEROS), np.poly(POLES))


@pytest.mark.parametrize(
    "system",
    [
        RATIO,
        control.ss(RATIO),
        control.tf([0, 0, 0, 6, 18], 3 * np.poly(POLES)),
        scipy.signal.lti(ZEROS, POLES, 2),
        scipy.signal.lti(ZEROS, POLES, 2).to_tf(),
        scipy.signal.lti(ZEROS, POLES, 2).to_ss(),
    ],
    ids=lambda x: type(x).__name__,
)
def test_a_system_in_any_form_has_its_step_response(system):
    wanted = control.step_response(RATIO, TS).outputs
    assert_allclose(step_of(ht.LinearPlant(system))[:, 0], wanted, 0, 1e-10)


def test_a_matrix_of_transfer_functions_keeps_one_copy_of_a_shared_pole():
    s = control.tf("s")
    entries = [[1 / (s - 1), 2 / (s - 1) + 1 / (s + 2)], [3 / (s - 1), 6 / (s - 1)]]
    plant = ht.LinearPlant(control.combine_tf(entries))
    assert_allclose(np.sort(np.linalg.eigvals(plant.a)), [-2, 1])
    for point in 0.3j, 2 + 1j:
        found = plant.c @ np.linalg.solve(point * np.eye(2) - plant.a, plant.b)
        assert_allclose(found, [[x(point) for x in row] for row in entries])


def test_feedthrough_needs_a_lag_to_break_its_loop():
    system = control.tf([1, 3], [2, 1])
    with pytest.raises(ht.InputError, match="feedthrough D makes an algebraic loop"):
        step_of(ht.LinearPlant(system))
    closed = control.feedback(system * control.tf(0.8, [0.1, 1]), 2)
    found = step_of(ht.LinearPlant(system), 1, [2.0], actuator_lag=0.1, input_gain=0.8)
    assert_allclose(found[:, 0], control.step_response(closed, TS).outputs, 0, 1e-9)


def test_what_needs_theta_star_is_there_only_if_it_is_given():
    star, tuner = np.array([3.39, -4, -0.0665]) / 6.65, ht.HighOrder(FAST.gamma, 50, 1)
    for name in "parameter_error", "theta_star", "wibisono_candidate", "lyapunov":
        with pytest.raises(ht.InputError, match=name):
            ht.simulate(helicopter(), tuner, None, TS, save=name)
    save = "parameter_error", "error_norm"
    run = ht.simulate(helicopter(), tuner, [star, 0 * star], TS, theta0=star, save=save)
    assert_allclose(run.parameter_error[:, -1], [0, np.linalg.norm(star)], atol=1e-12)
    assert "no proof of stability on Loop" in repr(ht.certify(helicopter(), tuner, None, TS))
    with pytest.raises(ht.InputError, match="theta_star must be numbers"):
        ht.simulate(ht.MRAC(-1, 1), HIGH_ORDER, None, TS)


def test_a_parameter_may_have_the_name_of_an_effect_that_is_not_set():
    plant = ht.Plant(
        lambda t, x, u, p: p["drift"] + p["delay"], 0, parameters={"drift": 1, "delay": 0}
    )
    run = ht.simulate(
        ht.Loop(plant, Fixed(0.0)),
        TUNER,
        None,
        [0, 1],
        vary={"drift": [2, 3], "delay": [1, 1]},
        save="state",
    )
    assert_allclose(run.state[:, 1], [3, 4])


class Giving(ht.AbstractController):
    changes: dict
    parameter_shape = (1,)

    def act(self, t, state, theta, y, command):
        return ht.Action(0.0, ht.Feedback(theta, 0.0, theta))._replace(**self.changes)


def drifting(rate=lambda t, x, u, p: p["mass"] * x + u, **options):
    return ht.Plant(rate, [1, 2], parameters={"mass": 1}, **options)


@pytest.mark.parametrize(
    ("plant", "changes", "message"),
    [
        (
            drifting(lambda t, x, u, p: x[0]),
            {},
            r"rate has shape \(\), but the state has shape \(2,\)",
        ),
        (drifting(), {"control": np.ones(3)}, r"state has shape \(2,\) and the control \(3,\)"),
        (
            ht.LinearPlant(-np.eye(2), [0, 1]),
            {"control": np.ones(2)},
            r"control has shape \(2,\), but the plant's b has shape \(2,\). It takes one",
        ),
        (drifting(lambda t, x, u, p: p["mas"] * x), {}, "'mas'. Did you mean 'mass'"),
        (drifting(measure=lambda t, x, p: p["Mass"]), {}, "Did you mean 'mass'"),
        (drifting(lambda t, x, u, p: np.sin(x)), {}, "JAX cannot trace the plant's rate"),
        (drifting(lambda t, x, u, p: x * x[2]), {}, "index"),
        (
            drifting(),
            {"rate": np.ones(2)},
            r"controller's rate has the shape \(2,\), but its state has \(\)",
        ),
        (
            drifting(),
            {"feedback": ht.Feedback(1.0, 0.0, np.ones(2))},
            r"controller's gradient has the shape \(2,\), but θ has \(1,\)",
        ),
        (drifting(), {"feedback": 1.0}, "must be a Feedback"),
        (drifting(), {"outputs": {"state": 1.0}}, "its own output 'state'"),
    ],
)
def test_parts_that_do_not_fit_are_refused_with_both_sizes(plant, changes, message):
    with pytest.raises(ht.InputError, match=message):
        ht.simulate(ht.Loop(plant, Giving(changes)), TUNER, None, TS)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: drifting(lambda t, x: x), r"rate must be a function of \(t, x, u, p\)"),
        (lambda: ht.Loop(Fixed(1.0), drifting()), "plant must be a Plant"),
        (
            lambda: ht.Loop(drifting(), Fixed(np.ones(3))),
            r"act fails where the measurement has shape \(2,\)",
        ),
        (
            lambda: ht.LinearPlant(-np.eye(2), [0, 1], [1, 0, 0]),
            r"c has shape \(3,\), but it needs \(2,\)",
        ),
        (lambda: ht.LinearPlant(control.c2d(RATIO, 0.1)), "discrete time"),
        (lambda: ht.LinearPlant(scipy.signal.dlti([1], [1, 0.5])), "discrete time"),
        (lambda: ht.LinearPlant(1 / RATIO), "degree 3, above its denominator's 1"),
        (lambda: ht.LinearPlant(control.tf(2, 1)), "has no state"),
        (
            lambda: ht.simulate(helicopter(), FAST, None, TS, vary={"powr": [1]}),
            "Did you mean 'power'",
        ),
    ],
)
def test_a_bad_plant_is_refused(make, message):
    with pytest.raises(ht.InputError, match=message):
        make()
