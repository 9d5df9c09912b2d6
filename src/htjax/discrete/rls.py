"""Recursive least squares in square-root form."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp

from htjax import checks
from htjax.discrete.base import AbstractTuner, dot
from htjax.errors import InputError
from htjax.shapes import Features, Matrix, Numbers, Scalar, Vector

_MOST_GROWTH = 1e4


class State(NamedTuple):
    """The estimate, and a root S of its covariance P = SSᵀ."""

    theta: Vector
    root: Matrix


class RLS(AbstractTuner):
    """Least squares with exponential forgetting, by Potter's update of a root of the covariance.

    θ ← θ - P φ (θᵀφ - y) / (λ + φᵀPφ),   P ← (P - P φ φᵀ P / (λ + φᵀPφ)) / λ

    P = SSᵀ cannot lose its symmetry or turn indefinite through rounding. In a direction that the
    features do not excite, forgetting would make P overflow, so it pauses while the trace of P is
    above 10⁴ times the first.

    Args:
        forgetting: λ, above 0 and at most 1. With 1, the estimate is that of least squares.
        p0: The first covariance is p₀ I. A large one means little trust in the first estimate.
    """

    forgetting: Scalar
    p0: Scalar
    largest_rescaling: ClassVar[float] = 1e6

    def __init__(self, forgetting: Numbers = 1, *, p0: Numbers = 1e8) -> None:
        self.forgetting = checks.positive("forgetting", forgetting)
        self.p0 = checks.positive("p0", p0)
        if not checks.is_traced(self.forgetting) and self.forgetting > 1:
            raise InputError(
                f"forgetting must be at most 1, such as 0.99, but it is {self.forgetting:g}."
            )

    def initial_state(self, theta0: Vector) -> State:
        return State(theta0, jnp.sqrt(self.p0) * jnp.eye(len(theta0)))

    def update(self, state: State, features: Features, target: Scalar) -> State:
        theta, root = state
        is_wound_up = jnp.sum(root * root) > _MOST_GROWTH * len(theta) * self.p0
        forgetting = jnp.where(is_wound_up, 1, self.forgetting)
        projected = dot(root.T, features)
        variance = forgetting + dot(projected, projected)
        direction = dot(root, projected)
        shrink = jnp.outer(direction, projected) / (variance + jnp.sqrt(variance * forgetting))
        return State(
            theta - direction * (dot(theta, features) - target) / variance,
            (root - shrink) / jnp.sqrt(forgetting),
        )
