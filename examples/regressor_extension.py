"""Dynamic regressor extension and mixing, after Aranovskiy, Bobtsov, Ortega and Pyrkin."""

from typing import NamedTuple

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import htjax as ht


class State(NamedTuple):
    theta: jnp.ndarray
    omega: jnp.ndarray
    y: jnp.ndarray


class Mixing(ht.AbstractTuner):
    """adj(Ω) Y = det(Ω) θ* is one equation for each parameter, so each error falls on its own."""

    gamma: float

    def initial_state(self, theta0):
        return State(theta0, jnp.zeros((2, 2)), jnp.zeros(2))

    def rate(self, t, state, feedback):
        (theta, omega, y), (phi, e, _) = state, feedback
        det, adjugate = jnp.linalg.det(omega), jnp.trace(omega) * jnp.eye(2) - omega
        extended = jnp.outer(phi, phi) - 0.95 * omega, phi * (theta @ phi - e) - 0.95 * y
        return State(self.gamma * det * (adjugate @ y - det * theta), *extended)


def simulate(ts, tuner=None, **options):
    model = ht.Regression(lambda t: jnp.array([jnp.sin(t), jnp.cos(t)]))
    return ht.simulate(model, tuner or Mixing(10.0), [1, 2], ts, **options)


if __name__ == "__main__":
    ht.configure()
    ts = np.linspace(0, 15, 301)
    plt.plot(ts, simulate(ts).theta, label=["mixing, $θ_1$", "mixing, $θ_2$"])
    plt.gca().set_prop_cycle(None)
    plt.plot(
        ts, simulate(ts, ht.Gradient(10)).theta, ":", label=["gradient, $θ_1$", "gradient, $θ_2$"]
    )
    plt.legend()
    plt.gca().set(xlabel="time (s)", ylabel="estimate")
    plt.savefig("regressor_extension.png")
