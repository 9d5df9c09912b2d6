"""A θ that is a matrix or in parts, and features that are a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import TIGHT

TS = np.linspace(0, 3, 7)
SLOPES = np.tan(np.arctan(0.01) + (np.arctan(5) - np.arctan(0.01)) * np.arange(1, 9) / 8)
PB = scipy.linalg.solve_continuous_lyapunov(np.array([[0, -2.1], [1, -2.2]]), -np.eye(2))[1]


class Network(ht.AbstractController):
    """A single hidden layer, after Chowdhary."""

    @property
    def parameter_shape(self):
        return {"w": (9,), "v": (3, 8)}

    def initial_state(self):
        return jnp.zeros(2)

    def act(self, t, x_m, theta, x, c):
        def layer(z):
            return jnp.append(1, jax.nn.sigmoid(SLOPES * z))

        w, v, inputs, e = theta["w"], theta["v"], jnp.append(1, x), x_m - x
        z, rho, push = inputs @ v, e @ PB, 0.25 * (c - x_m[0]) - x_m[1]
        sigma, slope = layer(z), jax.jacfwd(layer)(z)
        gradient = {
            "w": (sigma - slope @ z) * rho + 0.1 * abs(rho) * w,
            "v": jnp.outer(inputs * rho, w @ slope) + 0.1 * abs(rho) * v,
        }
        u = push + 2.1 * e[0] + 2.2 * e[1] - w @ sigma
        return ht.Action(u, ht.Feedback(sigma, e, gradient), jnp.array([x_m[1], push]))


def pendulum(t, x, u, p):
    return [x[1], u - jnp.sin(jnp.pi * x[0]) + abs(x[1]) * x[1] + 0.5 * jnp.exp(-x[0] * x[1])]


def test_a_network_with_a_gain_for_each_layer_gives_the_published_values():
    loop = ht.Loop(
        ht.Plant(pendulum, [0, 0]), Network(), command=ht.signals.Steps([10, 30], [1, 0])
    )
    tuner = ht.Gradient({"w": 50, "v": 20})
    run = ht.simulate(loop, tuner, None, [0, 1, 12, 40], save=["state", "theta"], rtol=1e-9)
    wanted = [
        [0.0029945262, 0.02589419, 0.11846509, 0.059232544, 7.3271921e-05],
        [0.25594308, 0.18183829, -0.063843784, -0.031921892, 3.7687748e-05],
        [0.042925745, -0.017501051, 0.12049793, 0.060248963, 9.1466255e-05],
    ]
    found = np.c_[run.state, run.theta["w"][:, :2], run.theta["v"][:, 0, 0]]
    assert_allclose(found[1:], wanted, 0, 1e-6)


class Bowl(ht.AbstractModel):
    """g = θ - θ*, so that θ(t) = θ* + exp(-Γt)(θ₀ - θ*)."""

    shapes: object

    @property
    def parameter_shape(self):
        return self.shapes

    def respond(self, t, state, theta, theta_star):
        miss = jax.tree.map(jnp.subtract, theta, theta_star)
        features = jax.tree.map(jnp.ones_like, theta)
        return ht.Response(ht.Feedback(features, sum(map(jnp.sum, jax.tree.leaves(miss))), miss))


BOWL, MIX = Bowl({"b": (), "a": (2, 3)}), np.array([[2, 0.5], [0.5, 1]])
STAR = {"a": np.arange(6.0).reshape(2, 3), "b": 7.0}


@pytest.mark.parametrize(
    ("gamma", "of_a", "of_b"),
    [
        (2, 2 * np.eye(2), 2),
        ({"a": [1, 3], "b": 2}, np.diag([1, 3]), 2),
        ({"a": MIX, "b": 0.5}, MIX, 0.5),
        ([1, 1, 1, 2, 2, 2, 3], np.diag([1, 2]), 3),
    ],
)
def test_each_part_learns_at_its_own_gain(gamma, of_a, of_b):
    start = {"a": np.ones((2, 3)), "b": [0, 1]}
    run = ht.simulate(BOWL, ht.Gradient(gamma), STAR, [0, 1], theta0=start, **TIGHT)
    wanted = STAR["a"] + scipy.linalg.expm(-of_a) @ (1 - STAR["a"])
    assert_allclose(run.theta["a"][:, 1], [wanted] * 2, 1e-9)
    assert_allclose(run.theta["b"][:, 1], 7 - np.exp(-of_b) * np.array([7, 6]), 1e-9)
    moved = np.abs(wanted - 1).sum() + (1 - np.exp(-of_b)) * np.array([7, 6])
    assert_allclose(ht.metrics(run)["parameter_activity"], moved, 1e-9)


def test_layers_in_a_list_take_a_list_of_gains():
    model, star = Bowl([(2,), {"x": (1, 2), "y": (3,)}]), np.ones(7)
    for gamma in [1, 2], [1, {"x": 2, "y": 2}]:
        first, second = ht.simulate(model, ht.Gradient(gamma), star, [0, 1]).theta
        found = [first[1, 0], second["x"][1, 0, 1], second["y"][1, 2]]
        assert_allclose(found, 1 - np.exp([-1, -2, -2]), 1e-6)


def test_a_parts_gain_can_vary_and_be_studied():
    tuner = ht.Modified(ht.HighOrder({"a": 1, "b": 2}, 3, 0.1), ht.Projection(50))
    run = ht.simulate(BOWL, tuner, STAR, TS, vary={"gamma.b": [2, 5]}, save="vartheta")
    flat = ht.simulate(BOWL, ht.HighOrder([1] * 6 + [5], 3, 0.1), STAR, TS, save="vartheta")
    assert_allclose(run.vartheta["b"][1], flat.vartheta["b"], 1e-6)
    problem = ht.Problem(BOWL, tuner, ht.Normal(np.zeros(7), 1), TS, draws=8, theta0=STAR)
    assert problem.simulate().theta["a"].shape == (8, 7, 2, 3)
    slope = ht.sensitivity(problem, gains="b").gains["b"].gradient
    low, high = ht.sweep(problem, {"b": [1.999, 2.001]}).regret.to_numpy()
    assert slope == pytest.approx((high - low) / 0.002, rel=1e-3)


@pytest.mark.parametrize(
    ("model", "gamma", "star", "message"),
    [
        (BOWL, {"a": 1}, STAR, r"gamma has the shape \{'a': \(\)\} where θ has \{'a': \(2, 3\)"),
        (BOWL, {"a": [1, 2, 3], "b": 1}, STAR, r"shape \(3,\) where θ has \(2, 3\)"),
        (BOWL, {"a": -1, "b": 1}, STAR, "gamma.a must be positive"),
        (Bowl((2,)), {"a": 1}, [1, 2], r"where θ has \(2,\)"),
        (BOWL, 1, {"a": np.ones((3, 2)), "b": 1}, r"theta_star has the shape \{'a': \(3, 2\)"),
        (Bowl("three"), 1, STAR, "parameter_shape must be a shape"),
    ],
)
def test_parts_that_do_not_match_are_refused(model, gamma, star, message):
    with pytest.raises(ht.InputError, match=message):
        ht.simulate(model, ht.Gradient(gamma), star, TS)


def arm(t):
    """The Y of two outputs Y θ. It never shows θ along (1, 0, -1)."""
    return jnp.array([[jnp.sin(t), 1, jnp.sin(t)], [t, jnp.cos(2 * t), t]])


class Arm(ht.AbstractModel):
    is_transposed: bool
    parameter_shape = (3,)

    def respond(self, t, state, theta, theta_star):
        y = arm(t)
        error = y @ (theta - theta_star)
        return ht.Response(ht.Feedback(y.T if self.is_transposed else y, error, y.T @ error))


@pytest.mark.parametrize("is_transposed", [False, True])
def test_a_matrix_regressor_gives_the_batch_least_squares_and_its_excitation(is_transposed):
    ts, star = np.linspace(0, 3, 1001), np.array([1, -2, 0.5])
    gram = scipy.integrate.quad_vec(lambda t: np.asarray(arm(t).T @ arm(t)), 0, 3)[0]
    save = "theta", "gram", "features"
    run = ht.simulate(Arm(is_transposed), ht.LeastSquares(4), star, ts, save=save, **TIGHT)
    assert_allclose(run.theta[-1], np.linalg.solve(gram + np.eye(3) / 4, gram @ star), 1e-8)
    assert_allclose(run.gram[-1], gram, 1e-9)
    only = ht.Run(ts, {"features": run.features}, run.status)
    signal = (lambda t: arm(t).T) if is_transposed else arm
    for found in ht.excitation(run), ht.excitation(only), ht.excitation(signal, ts):
        assert_allclose(found.unexcited, [[0.5**0.5, 0, -(0.5**0.5)]], atol=1e-6)
