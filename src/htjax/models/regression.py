"""The algebraic error model."""

import jax.numpy as jnp
from jaxtyping import PyTree

from htjax.models.base import AbstractModel
from htjax.models.functions import feature_vector
from htjax.seam import Feedback, Passivity, Response
from htjax.shapes import Parameters, Scalar
from htjax.signals.base import AbstractSignal, SignalLike, as_signal


class Regression(AbstractModel):
    """Linear regression on features that vary in time.

    y = θ*ᵀφ,   ŷ = θᵀφ,   e = ŷ - y,   g = φ e

    A run can also save `output` (y) and `prediction` (ŷ).

    Args:
        features: φ, as a signal or any `jax.numpy` function t -> (N,).
    """

    features: AbstractSignal

    def __init__(self, features: SignalLike) -> None:
        self.features = as_signal("features", features)

    @property
    def parameter_shape(self) -> tuple[int, ...]:
        return feature_vector(self.features, t=jnp.zeros(())).shape

    def respond(
        self, t: Scalar, state: PyTree, theta: Parameters, theta_star: Parameters
    ) -> Response:
        phi = feature_vector(self.features, t=t)
        error = (theta - theta_star) @ phi
        return Response(
            Feedback(phi, error, gradient=phi * error),
            outputs={"output": theta_star @ phi, "prediction": theta @ phi},
        )

    def passivity(self) -> Passivity:
        return Passivity(dissipation=2.0, coupling=1.0)
