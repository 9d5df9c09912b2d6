"""Published examples that several tests share."""

import jax.numpy as jnp
import numpy as np
import scipy.signal
from numpy.testing import assert_allclose

import htjax as ht
from htjax.signals import Sinusoid, Square, Steps

A_M, B = np.array([[0, 1], [-1, -1.4]]), np.array([0.0, 1])
RICH = Sinusoid(1, 0.5) + Sinusoid(1, 1.3) + Sinusoid(1, 2.9)


def assert_matches(found, table):
    """The tables are by SciPy's DOP853 at rtol 1e-12, with a row for each time."""
    assert_allclose(np.column_stack(found), table[:, 1:], rtol=1e-6, atol=1e-9)


def rows(text):
    table = np.loadtxt(text.splitlines())
    return np.append(0, table[:, 0]), table


def wing_features(t, x):
    return jnp.array([jnp.abs(x[0]) * x[1], jnp.abs(x[1]) * x[1], x[0] ** 3])


def delta_wing(effects=None, **options):
    def roll(t, x, u, p):
        moment = jnp.array([-0.018, 0.015, -0.062, 0.009, 0.021]) @ jnp.append(
            x, wing_features(t, x)
        )
        return jnp.array([x[1], moment + p["power"] * u])

    plant = ht.Plant(roll, [np.radians(12), 0], parameters={"power": 0.75})
    controller = ht.DirectMRAC(A_M, B, B, features=wing_features, q=1, **options)
    return ht.Loop(plant, controller, command=Square(np.radians(15), 40), effects=effects)


CARTS_A = np.array([[0, 1, 0, 0], [-0.4, -0.4, 0.2, 0.2], [0, 0, 0, 1], [1, 1, -1, -2]])
CARTS_B = np.array([[0, 0], [0.2, 0], [0, 0], [0, 1]])


def two_carts(effects=None, **options):
    a_m, b_m, b = (np.kron(np.eye(2), x) for x in ([[0, 1], [-25, -10]], [[0], [25]], [[0], [0.5]]))
    command = ht.signals.Stack(
        [Sinusoid(1, 1) + Sinusoid(0.5, 2.3), Sinusoid(1, 0.7, phase=np.pi / 2)]
    )
    controller = ht.IndirectMRAC(a_m, b_m, b, q=1, **options)
    return ht.Loop(ht.LinearPlant(CARTS_A, CARTS_B), controller, command=command, effects=effects)


def pendulum(effects=None, **options):
    def swing(t, x, u, p):
        angle, speed = x
        rest = -jnp.sin(jnp.pi * angle) + jnp.abs(speed) * speed + 0.5 * jnp.exp(-angle * speed)
        return jnp.array([speed, u + rest])

    controller = ht.NeuralMRAC([[0, 1], [-0.25, -1]], 0.25 * B, B, gain=[2.1, 2.2], q=1, **options)
    command = Steps([10, 30], [1, 0])
    return ht.Loop(ht.Plant(swing, [0, 0]), controller, command=command, effects=effects)


def linear(numerator, denominator):
    return ht.LinearPlant(scipy.signal.lti(numerator, denominator))
