"""The C, the Python step and `simulate` are one controller."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from examples.helicopter import helicopter
from tests.compiled import assert_all_agree, replay

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

GAMMA, NOISE = [600, 600, 0.8], ht.signals.Sinusoid(1e-3, 77)
HIGH_ORDER = ht.HighOrder(GAMMA, 20, 1)
TUNERS = [
    ht.Gradient(GAMMA),
    HIGH_ORDER,
    ht.NormalizedGradient([[600, 100, 0], [100, 600, 1], [0, 1, 0.8]]),
    ht.NormalizedHighOrder(GAMMA, 20),
    ht.LeastSquares(2, 0.1),
    ht.Wibisono(0.5, 3),
    ht.Lagrangian(
        alpha_bar=lambda t, phi, beta: jnp.log(beta * (1 + phi @ phi)),
        beta_bar=lambda t, phi, beta: -jnp.log(beta * (1 + phi @ phi)),
        h=ht.PNorm(1.5),
        gains={"beta": 5},
    ),
]
MODIFICATIONS = [
    ht.SigmaModification(1e-4),
    ht.EModification(0.01),
    ht.DeadZone(0.005),
    ht.Projection([0.2, 0.2, 0.1], center=[0, -0.05, 0], layer=0.3),
]
MEMORY = ht.Memory(2, 0.5)


def named(x):
    return type(x).__name__


def test_every_built_in_tuner_and_modification_is_listed_here():
    exported = [x for x in map(ht.__getattr__, ht.__all__) if isinstance(x, type)]
    kinds = {x for x in exported if x.__module__.startswith("htjax.tuners")}
    listed = {type(x) for x in [*TUNERS, *MODIFICATIONS, MEMORY]}
    assert kinds - listed == {ht.AbstractTuner, ht.Modified, ht.PNorm}


@pytest.mark.parametrize("tuner", TUNERS, ids=named)
def test_a_tuner_is_the_same_everywhere(tmp_path, tuner):
    loop = helicopter(sample_period=0.01, delay=0.025, noise=NOISE, actuator_limit=0.02)
    assert_all_agree(tmp_path, loop, tuner)


@pytest.mark.parametrize("modification", MODIFICATIONS, ids=named)
def test_a_modification_acts_and_is_the_same_everywhere(tmp_path, modification):
    loop = helicopter(sample_period=0.01, delay=0.025, noise=NOISE, actuator_limit=0.02)
    live = assert_all_agree(tmp_path, loop, ht.Modified(HIGH_ORDER, modification))
    inputs = np.zeros(100), np.full(100, 0.05)
    plain = replay(ht.digital(loop, HIGH_ORDER), *inputs)[1]
    assert not np.allclose(replay(live, *inputs)[1], plain, 1e-4, 0)


def test_all_modifications_at_once_on_a_covariance_are_too(tmp_path):
    tuner = ht.Modified(ht.LeastSquares(5), *MODIFICATIONS)
    assert_all_agree(tmp_path, helicopter(sample_period=0.01), tuner, theta0=[0, -0.22, 0])


def test_a_memory_is_too_with_its_states_by_name(tmp_path):
    effects = ht.Effects(sample_period=0.02, noise=NOISE)
    model = ht.MRAC([[0, 1], [-1, -1.4]], [0, 1], x0=[1, 0], effects=effects)
    live = assert_all_agree(tmp_path, model, ht.Modified(ht.Gradient(1), MEMORY), [0.5, -1])
    assert live.init()._fields[:4] == ("theta", "information", "correlation", "window")


def test_the_helicopter_is_the_law_as_written_out_in_numpy():
    rng, live = np.random.default_rng(0), ht.digital(helicopter(sample_period=0.01), HIGH_ORDER)
    measurements, commands = 0.05 * rng.normal(size=(2, 200))
    theta, vartheta, q_ref, wanted = np.zeros(3), np.zeros(3), 0.0, []
    for q, c in zip(measurements, commands, strict=True):
        phi = np.array([q, c, -np.tanh(360 * q / np.pi)])
        wanted.append(theta @ phi)
        theta = theta - 0.01 * 20 * (1 + phi @ phi) * (theta - vartheta)
        vartheta = vartheta + 0.01 * np.multiply(GAMMA, phi) * (q - q_ref)
        q_ref += 0.01 * 4 * (c - q_ref)
    state, found = replay(live, measurements, commands)
    assert_allclose(found, wanted, 0, 1e-14)
    assert_allclose([*state.theta, *state.vartheta, state.q_ref], [*theta, *vartheta, q_ref], 1e-12)


def test_an_mrac_with_two_inputs_a_baseline_and_a_derived_mu_is_the_same_everywhere(tmp_path):
    rng = np.random.default_rng(1)
    closed = ht.state_feedback(
        rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), output=np.eye(3)[:2]
    )
    model = closed.mrac(
        command=ht.signals.Sinusoid([1, 0.5], [1, 2]),
        features=lambda t, x: jnp.append(x, jnp.sin(t)),
        q=[1, 2, 3],
        x0=[0.1, 0, -0.2],
        reference_gain=2,
        learn_feedforward=True,
        effects=ht.Effects(sample_period=0.02, noise=NOISE, input_gain=0.8, actuator_rate_limit=9),
    )
    star, theta0 = 0.2 * rng.normal(size=(2, 6, 2))
    tuner = ht.HighOrder(np.eye(6) + 0.1, 3)
    live = assert_all_agree(tmp_path, model, tuner, star, t0=7.5, theta0=theta0)
    assert live.init()._fields[:3] == ("theta", "vartheta", "reference")
    code = (tmp_path / "controller.c").read_text()
    assert all(f"static const double k_{x}" in code for x in ("mu =", "beta =", "pb[3][2]", "a_m"))
    assert "for (" not in code.partition("controller_law(")[2].partition("controller_step")[0]


def test_a_jump_of_a_feature_on_a_sample_is_read_after_it_everywhere(tmp_path):
    features = [ht.signals.Square(1, 0.6), ht.signals.Steps(0.1 * np.arange(40), np.arange(40) / 9)]
    model = ht.MRAC(-1, 1, features=features, effects=ht.Effects(sample_period=0.1))
    assert_all_agree(tmp_path, model, ht.Gradient(0.2), [1, -1], samples=60)


class Scaled(ht.AbstractTuner):
    """θ is not its state, and needs the gain to be joined."""

    gamma: dict

    def estimate(self, state):
        return self.gamma * state

    def rate(self, t, state, feedback):
        return -feedback.gradient


class Filters(NamedTuple):
    slow: jax.Array
    fast: jax.Array


class Network(ht.AbstractController):
    """θ in parts, a tree of states, and a matrix of measurements."""

    parameter_shape = {"w": (4,), "v": (4, 4)}  # noqa: RUF012

    def initial_state(self):
        return Filters(0.5, jnp.arange(4.0).reshape(2, 2))

    def act(self, t, state, theta, y, r):
        def output(theta):
            return theta["w"] @ jax.nn.sigmoid(theta["v"] @ (y + state.fast).ravel())

        error, phi = y.sum() - state.slow, jax.grad(output)(theta)
        feedback = ht.Feedback(phi, error, jax.tree.map(lambda x: x * error, phi))
        return ht.Action(output(theta), feedback, Filters(r - state.slow, 5 * (y - state.fast)))


def test_a_theta_in_parts_and_a_tree_of_states_have_their_names(tmp_path):
    plant = ht.Plant(lambda t, x, u, p: u - x * np.array([[1, 2], [3, 4]]), np.eye(2))
    loop = ht.Loop(plant, Network(), command=1, effects=ht.Effects(sample_period=0.02))
    theta0 = {"w": np.arange(4) / 9, "v": np.eye(4)}
    live = assert_all_agree(tmp_path, loop, ht.HighOrder({"w": 1, "v": 3}, 9, 1), theta0=theta0)
    first = live.init()
    assert first._fields[:6] == ("theta_v", "theta_w", "vartheta_v", "vartheta_w", "slow", "fast")
    assert_allclose(first.theta_w, theta0["w"])
    assert_allclose(first.fast, [[0, 1], [2, 3]])
    own = assert_all_agree(tmp_path, loop, Scaled({"w": 0.5, "v": 2.0}), theta0=theta0)
    assert own.init()._fields[:2] == ("tuner_v", "tuner_w")
