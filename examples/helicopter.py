"""The pitch rate of a hovering helicopter, after Lavretsky and Wise: continuous, then digital."""

import jax.numpy as jnp
import numpy as np

import htjax as ht


def pitch(t, q, delta, p):
    return p["damping"] * q + p["power"] * (delta + p["bias"] * jnp.tanh(360 * q / jnp.pi))


class Adaptive(ht.AbstractController):
    """δ = θᵀφ makes q follow the reference model q̇_ref = 4 (c - q_ref)."""

    parameter_shape = (3,)

    def initial_state(self):
        return 0.0

    def act(self, t, q_ref, theta, q, c):
        phi, e = jnp.array([q, c, -jnp.tanh(360 * q / jnp.pi)]), q - q_ref
        feedback = ht.Feedback(phi, e, gradient=-phi * e)
        return ht.Action(theta @ phi, feedback, rate=4 * (c - q_ref), outputs={"reference": q_ref})


def helicopter(**effects):
    plant = ht.Plant(pitch, 0, parameters={"damping": -0.61, "power": -6.65, "bias": -0.01})
    command = ht.signals.Square(0.05, 20)
    return ht.Loop(plant, Adaptive(), command=command, effects=ht.Effects(**effects))


if __name__ == "__main__":
    ht.configure()
    for name, loop, gamma in [
        ("continuous", helicopter(), [6000, 6000, 8]),
        ("digital", helicopter(sample_period=0.01, delay=0.02), [600, 600, 0.8]),
    ]:
        run = ht.simulate(loop, ht.Gradient(gamma), None, np.arange(41), save=["state", "theta"])
        print(f"{name}: q(1) = {run.state[1]:.6f}, θ(40) = {run.theta[-1]}")
