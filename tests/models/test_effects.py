import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from numpy.testing import assert_allclose

import htjax as ht
from htjax.signals import Noise, Sinusoid, Steps
from tests.support import TIGHT, TS, by_scipy

A, B = np.array([[0, 1], [-2, -0.8]]), np.array([0, 1.0])
A_ERROR, THETA_STAR = np.array([[0, 0.1], [0.2, -0.1]]), np.array([0.3, -0.4, 0.2])


def test_a_loop_with_every_effect_agrees_with_python_control():
    loop, ts = ht.state_feedback(A, B, output=[1, 0], q=[10, 1]), TS / 5
    pb = scipy.linalg.solve_continuous_lyapunov((loop.a_m - 2 * np.eye(2)).T, -2 * np.eye(2)) @ B

    def plant(t, state, u, _):
        x, lagged, r = state[:2], state[2], np.sin(t)
        force = 0.7 * lagged + (THETA_STAR + 0.02 * t) @ np.r_[x, r] + 0.2 * np.cos(3 * t)
        return np.r_[(A + A_ERROR) @ x + B * force, (np.clip(u[0], -1.5, 1.5) - lagged) / 0.1]

    def seen(t, x):
        return x + np.array([0.02, 0.05]) * np.sin(9 * t)

    def adapt(t, state, x, _):
        x_m, theta, vartheta, x = state[:2], state[2:5], state[5:], seen(t, x)
        phi, follow = (
            np.r_[x, np.sin(t)],
            loop.a_m @ x_m + loop.b_command * np.sin(t) + 2 * (x - x_m),
        )
        return np.r_[
            follow,
            3 * (vartheta - theta) * (1 + 4 / 3 * (pb @ pb) * (phi @ phi)),
            -2 * phi * ((x_m - x) @ pb),
        ]

    def command(t, state, x, _):
        return (
            loop.feedforward * np.sin(t)
            - loop.gain @ seen(t, x)
            - state[2:5] @ np.r_[seen(t, x), np.sin(t)]
        )

    parts = [
        control.nlsys(
            plant, lambda t, state, u, _: state[:2], inputs="u", outputs=["a", "b"], states=3
        ),
        control.nlsys(adapt, command, inputs=["a", "b"], outputs="u", states=8),
    ]
    whole = control.interconnect(parts, inplist=[], outlist=["a", "b", "u"])
    wanted = control.input_output_response(
        whole, ts, 0, solve_ivp_kwargs={"rtol": 1e-8, "atol": 1e-10}
    ).outputs

    effects = ht.Effects(
        noise=Sinusoid([0.02, 0.05], 9),
        disturbance=Sinusoid(0.2, 3, phase=np.pi / 2),
        drift=lambda t: 0.02 * t,
        a_error=A_ERROR,
        input_gain=0.7,
        actuator_limit=1.5,
        actuator_lag=0.1,
    )
    model = loop.mrac(
        command=Sinusoid(1, 1), reference_gain=2, learn_feedforward=True, effects=effects
    )
    run = ht.simulate(model, ht.HighOrder(2, 3), THETA_STAR, ts, save=["state", "control"], **TIGHT)
    assert np.abs(wanted[2]).max() > 1.5  # It does saturate.
    assert_allclose(np.c_[run.state, run.control], wanted.T, atol=2e-5)


def test_noise_is_white_normal_and_independent_between_channels_seeds_and_draws():
    def samples(noise):
        return np.asarray(jax.jit(jax.vmap(noise))(0.1 * np.arange(-5000, 15_000) + 0.05))

    first, other = samples(Noise([1, 3], 0.1)), samples(Noise([1, 3], 0.1, seed=1))
    assert scipy.stats.kstest(first[:, 1] / 3, "norm").pvalue > 0.01
    next_draw = samples(
        jax.tree.map(lambda x: x + 1 if x.dtype == np.uint32 else x, Noise([1, 3], 0.1))
    )
    series = [
        *first.T,
        other[:, 0],
        next_draw[:, 0],
        np.roll(first[:, 0], 1),
        np.roll(first[:, 1], 2),
    ]
    assert np.abs(np.corrcoef(series) - np.eye(6)).max() < 0.03


def test_a_noisy_run_is_exact_whatever_the_steps_and_sees_a_jump_in_theta_star():
    noise = Noise(0.5, 0.25)
    model = ht.Regression([1.0], effects=ht.Effects(noise=noise, drift=Steps([5], [2])))
    values, theta = np.asarray(jax.vmap(noise)(0.25 * np.arange(40) + 0.1)), 0
    for k, value in enumerate(values):
        goal = 1 + 2 * (k >= 20) + value
        theta = goal + (theta - goal) * np.exp(-0.25)
    for ts, rtol in ([0, 3.33, 10], 1e-6), ([0, 7, 10], 1e-11):
        run = ht.simulate(
            model, ht.Gradient(1), [1], ts, rtol=rtol, save=["theta", "error", "parameter_error"]
        )
        assert run.theta[-1, 0] == pytest.approx(theta, abs=5 * rtol + 1e-7)
    assert_allclose(
        [run.error[-1], run.parameter_error[-1]], [theta - 3, abs(theta - 3)], atol=1e-7
    )


def test_each_draw_of_a_study_has_its_own_noise_and_effects_and_replays_alone():
    effects = ht.Effects(noise=Noise(0.1, 0.5), a_error=0 * A, input_gain=1, actuator_lag=0.2)
    model = ht.Identification([[-1, 1], [0, -2]], B, input=1, effects=effects)
    vary = {
        "a_error": ht.Normal(0 * A, 0.1),
        "input_gain": ht.Uniform(0.5, 1),
        "actuator_lag": ht.Uniform(0.1, 0.3),
    }
    problem = ht.Problem(model, ht.Gradient(1), ht.Uniform([0, 0], 0), TS / 5, vary=vary, draws=8)
    run, drawn = problem.simulate(save=["state", "theta"]), problem.sample(5).vary

    def rate(t, y):
        return np.r_[
            (model.a + drawn["a_error"]) @ y[:2] + B * drawn["input_gain"] * y[2],
            (1 - y[2]) / drawn["actuator_lag"],
        ]

    assert_allclose(run.state[5], by_scipy(rate, np.zeros(3), TS / 5)[:, :2], atol=1e-6)
    assert_allclose(problem.simulate(index=5, save="theta").theta, run.theta[5], atol=1e-6)
    assert len(set(problem.sample().vary["model.effects.noise.stream"])) == 8
    assert model.effects.noise(jnp.zeros(())).shape == (2,)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ht.Regression([1], effects=ht.Effects(input_gain=2)), "cannot have input_gain"),
        (
            lambda: ht.MRAC(-np.eye(2), B, effects=ht.Effects(a_error=np.eye(3))),
            "a_error has shape",
        ),
        (
            lambda: ht.MRAC(-np.eye(2), B, effects=ht.Effects(input_gain=[1, 2])),
            "one for each input",
        ),
        (
            lambda: ht.simulate(
                ht.MRAC(-np.eye(2), B, effects=ht.Effects(noise=[1, 2, 3])), ht.Gradient(1), B, TS
            ),
            r"noise gives shape \(3,\)",
        ),
    ],
)
def test_effects_that_do_not_fit_are_refused(build, message):
    with pytest.raises(ht.InputError, match=message):
        build()
