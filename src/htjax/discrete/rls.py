"""Recursive least squares in square-root form."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from htjax import checks
from htjax.discrete.base import AbstractTuner, dot
from htjax.errors import InputError
from htjax.shapes import Features, Matrix, Numbers, Scalar, Vector

_LEAST_GROWTH, _MOST_GROWTH = 4, 1e4
#: Beyond this variance times its feature's square, rounding moves the weights of twin features.
_MOST_LEVERAGE = 1e8


class State(NamedTuple):
    """The estimate, and a root S of its covariance P = SSᵀ."""

    theta: Vector
    root: Matrix


class RLS(AbstractTuner):
    """Least squares with exponential forgetting, by Potter's update of a root of the covariance.

    θ ← θ - P φ (θᵀφ - y) / (λ + φᵀPφ),   P ← (P - P φ φᵀ P / (λ + φᵀPφ)) / λ

    P = SSᵀ cannot lose its symmetry or turn indefinite through rounding. In a direction that the
    features do not excite, forgetting would make P overflow, so once a variance is above 10⁴ p₀,
    that direction alone is brought back to p₀. The others go on forgetting. Between twin features
    that happens sooner, so that rounding does not shift weight from one to the other.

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
        variances = jnp.sum(root * root, axis=1)
        leverage = jnp.minimum(features**2 / _MOST_LEVERAGE, 1 / (_LEAST_GROWTH * self.p0))
        excess = variances * jnp.maximum(leverage, 1 / (_MOST_GROWTH * self.p0))
        root = jax.lax.cond(excess.max() > 1, _unwind, lambda root, *_: root, root, excess, self.p0)
        # With far more idle directions than samples remembered, unwinding cannot keep up.
        forgetting = jnp.where(variances.max() > _MOST_GROWTH**2 * self.p0, 1, self.forgetting)
        root, gain = _measure(root, features, forgetting)
        return State(theta - gain * (dot(theta, features) - target), root / jnp.sqrt(forgetting))


def _unwind(root: Matrix, excess: Vector, p0: Scalar) -> Matrix:
    """Bring the most excessive variance back to p₀, as if θ had been measured in its direction."""
    widest = dot(root, root[jnp.argmax(excess)])
    widest /= jnp.abs(widest).max()
    return _measure(root, widest / jnp.sqrt(dot(widest, widest)), p0)[0]


def _measure(root: Matrix, features: Features, noise: Scalar) -> tuple[Matrix, Vector]:
    """The root after a measurement with this variance, and the gain for its error."""
    projected = dot(root.T, features)
    variance = noise + dot(projected, projected)
    direction = dot(root, projected)
    shrink = jnp.outer(direction, projected) / (variance + jnp.sqrt(variance) * jnp.sqrt(noise))
    return root - shrink, direction / variance
