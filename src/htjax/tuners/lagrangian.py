"""A tuner derived from a Bregman Lagrangian by automatic differentiation."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.linalg import squared_norm
from htjax.parts import Part
from htjax.seam import Feedback
from htjax.shapes import Numbers, Parameters, Scalar
from htjax.tuners.base import AbstractTuner, Pair

#: (t, features, **gains) -> scalar
Scaling: TypeAlias = Callable[..., Scalar]


def _euclidean(x: Parameters) -> Scalar:
    return squared_norm(x) / 2


class PNorm(Part):
    """h(x) = Σ (xᵢ² + ε²)^(p/2) / p, which is ‖x‖ₚᵖ/p made smooth and strictly convex at zero.

    Args:
        p: The exponent, above 1. Below 2 it favours estimates with few large entries.
        smoothing: ε.
    """

    p: Scalar
    smoothing: Scalar

    def __init__(self, p: Numbers, *, smoothing: Numbers = 0.1) -> None:
        self.p = checks.positive("p", p)
        self.smoothing = checks.positive("smoothing", smoothing)
        if not checks.is_traced(self.p) and self.p <= 1:
            raise InputError(
                f"p must be above 1 for h to be strictly convex, but it is {self.p:g}."
            )

    def __call__(self, x: Parameters) -> Scalar:
        return jnp.sum((x**2 + self.smoothing**2) ** (self.p / 2)) / self.p


class Lagrangian(AbstractTuner):
    """The Euler-Lagrange equation of a Bregman Lagrangian. It comes with no guarantee.

    ℒ = exp(ᾱ + γ̄) (D_h(θ + exp(-ᾱ) θ̇, θ) - exp(β̄) L(θ)),   ∇L = g

    The state is θ and ϑ = θ + exp(-ᾱ) θ̇, which fixes the momentum. The momentum is continuous
    where the features jump, and with exp(γ̄) divided out nothing overflows.

    Args:
        alpha_bar: ᾱ, as a function `(t, features, **gains)`.
        beta_bar: β̄, likewise.
        gamma_bar: γ̄, as a function `(t, **gains)` of time alone.
        gamma_bar_rate: dγ̄/dt, as a function `(t, features, **gains)`, for a γ̄ that integrates
            the features. With neither, it is exp(ᾱ), the ideal scaling.
        h: A function of θ with a finite, positive definite Hessian. By default ‖θ‖²/2.
        gains: Named numbers for the scalings. Studies can then vary them by name.
    """

    alpha_bar: Scaling
    beta_bar: Scaling
    gamma_bar: Scaling | None
    gamma_bar_rate: Scaling | None
    h: Callable[[Parameters], Scalar]
    gains: dict[str, Array]

    def __init__(
        self,
        *,
        alpha_bar: Scaling,
        beta_bar: Scaling,
        gamma_bar: Scaling | None = None,
        gamma_bar_rate: Scaling | None = None,
        h: Callable[[Parameters], Scalar] = _euclidean,
        gains: Mapping[str, Numbers] | None = None,
    ) -> None:
        if gamma_bar is not None and gamma_bar_rate is not None:
            raise InputError("Give gamma_bar or gamma_bar_rate, not both.")
        self.alpha_bar, self.beta_bar, self.h = alpha_bar, beta_bar, h
        self.gamma_bar, self.gamma_bar_rate = gamma_bar, gamma_bar_rate
        self.gains = {name: checks.array(name, value) for name, value in (gains or {}).items()}

    def initial_state(self, theta0: Parameters) -> Pair:
        return Pair(theta0, theta0)

    def rate(self, t: Scalar, state: Pair, feedback: Feedback) -> Pair:
        theta, vartheta = state
        speed = jnp.exp(self.alpha_bar(t, feedback.features, **self.gains))
        weight = jnp.exp(self.beta_bar(t, feedback.features, **self.gains))

        def lagrangian(theta: Parameters, velocity: Parameters) -> Scalar:
            """ℒ / exp(γ̄), with the loss to first order, which is all that the equation reads."""
            step = velocity / speed
            divergence = self.h(theta + step) - sum(jax.jvp(self.h, (theta,), (step,)))
            return speed * (divergence - weight * jnp.vdot(feedback.gradient, theta))

        velocity = speed * (vartheta - theta)
        force, momentum = jax.grad(lagrangian, (0, 1))(theta, velocity)
        momentum_rate = force - self._damping(t, feedback, speed) * momentum

        # The momentum is ∇h(ϑ) - ∇h(θ), so its rate gives ϑ̇.
        pull = momentum_rate + jax.jvp(jax.grad(self.h), (theta,), (velocity,))[1]
        hessian = jax.hessian(self.h)(vartheta).reshape(theta.size, theta.size)
        rate = Pair(velocity, (jnp.linalg.inv(hessian) @ pull.ravel()).reshape(theta.shape))
        # A scaling such as ᾱ = ln(p/t) is singular at t = 0, where the regular solution rests.
        return jax.tree.map(lambda x: jnp.where((t == 0) & jnp.isinf(speed), 0, x), rate)

    def _damping(self, t: Scalar, feedback: Feedback, ideal: Scalar) -> Scalar:
        if self.gamma_bar is not None:
            return jax.grad(self.gamma_bar)(t, **self.gains)
        if self.gamma_bar_rate is not None:
            return self.gamma_bar_rate(t, feedback.features, **self.gains)
        return ideal
