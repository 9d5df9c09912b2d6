"""The algebraic error model."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from htjax.models.base import AbstractModel
from htjax.models.effects import Effects, for_regression
from htjax.models.functions import feature_vector
from htjax.seam import Feedback, Passivity, Relation, Response
from htjax.shapes import Parameters, Scalar
from htjax.signals.base import AbstractSignal, SignalLike, as_signal


class Regression(AbstractModel):
    """Linear regression on features that vary in time.

    y = θ*ᵀφ,   ŷ = θᵀφ,   e = ŷ - y,   g = φ e

    A run can also save `output` (y) and `prediction` (ŷ).

    Args:
        features: φ, as a signal or any `jax.numpy` function t -> (N,).
        effects: Noise and a disturbance on y, and drift of θ*. The run's `error` leaves out the
            first two, which only the tuner sees.
    """

    features: AbstractSignal
    effects: Effects

    def __init__(self, features: SignalLike, *, effects: Effects | None = None) -> None:
        self.features = as_signal("features", features)
        self.effects = for_regression(effects)

    @property
    def parameter_shape(self) -> tuple[int, ...]:
        return feature_vector(self.features, t=jnp.zeros(())).shape

    def respond(
        self, t: Scalar, state: PyTree, theta: Parameters, theta_star: Parameters
    ) -> Response:
        phi = feature_vector(self.features, t=t)
        theta_star = self.effects.drifted(t, theta_star)
        error = (theta - theta_star) @ phi
        measured = error - self.effects.output_offset(t)
        outputs = {"output": theta_star @ phi, "prediction": theta @ phi}
        return Response(
            Feedback(phi, measured, gradient=phi * measured),
            outputs=outputs | {"error": error, "theta_star": theta_star},
        )

    def caveats(self) -> list[str]:
        return self.effects.caveats()

    def passivity(self) -> Passivity:
        return Passivity(dissipation=2.0, coupling=1.0)

    def _relation(
        self, theta: Parameters, feedback: Feedback, outputs: Mapping[str, Array]
    ) -> Relation:
        return Relation(feedback.features, feedback.features @ theta - feedback.error)
