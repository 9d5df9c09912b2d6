"""The accelerated flow of Wibisono, Wilson and Jordan."""

import jax.numpy as jnp

from htjax import checks
from htjax.seam import Feedback
from htjax.shapes import Numbers, Parameters, Scalar
from htjax.tuners.base import AbstractTuner, Pair


class Wibisono(AbstractTuner):
    """Nesterov's method in continuous time. It can go unstable when the features move.

    θ̈ + (p + 1)/t θ̇ = -C p² tᵖ⁻² g

    It is integrated in ϑ = θ + t θ̇/p, as ϑ̇ = -C p tᵖ⁻¹ g and θ̇ = p (ϑ - θ)/t. Starting from
    ϑ = θ gives the solution that is regular at t = 0, or θ̇ = 0 for a later start.

    Args:
        c: The gain C > 0. The paper takes γβ/p².
        p: The order p > 0. With 2 the law is Nesterov's.
    """

    c: Scalar
    p: Scalar

    def __init__(self, c: Numbers, p: Numbers = 2) -> None:
        self.c = checks.positive("c", c)
        self.p = checks.positive("p", p)

    def earliest_time(self) -> float:
        return 0.0

    def initial_state(self, theta0: Parameters) -> Pair:
        return Pair(theta0, theta0)

    def rate(self, t: Scalar, state: Pair, feedback: Feedback) -> Pair:
        # Both rates vanish at t = 0 for p > 1. For other p, one instant adds nothing to the
        # integral, and error control shortens the first step until it cannot matter.
        per_time = jnp.where(t > 0, self.p, 0) / (time := jnp.where(t > 0, t, 1))
        return Pair(
            theta=per_time * (state.vartheta - state.theta),
            vartheta=-per_time * self.c * time**self.p * feedback.gradient,
        )
