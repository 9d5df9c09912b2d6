"""Laws that divide the gradient by the size of the features. Their proofs cover regression."""

from jaxtyping import Array

from htjax import checks
from htjax.linalg import squared_norm
from htjax.seam import Condition, Feedback, Passivity, Proof
from htjax.shapes import Numbers, Parameters, Scalar
from htjax.tuners import gain
from htjax.tuners.base import AbstractTuner, Pair


def _normalizer(feedback: Feedback) -> Scalar:
    return 1 + squared_norm(feedback.features)


def _proof(lyapunov: Scalar, feedback: Feedback) -> Proof:
    loss = squared_norm(feedback.error) / _normalizer(feedback)
    return Proof(lyapunov, -loss, {"normalized_regret": (1.0, loss)})


class NormalizedGradient(AbstractTuner):
    """Gradient flow whose speed does not grow with the features.

    θ̇ = -γ g / (1 + φᵀφ)

    Args:
        gamma: The learning rate γ > 0, one for each feature, or a positive definite matrix Γ.
    """

    gamma: Array

    def __init__(self, gamma: Numbers) -> None:
        self.gamma = gain.checked(gamma)

    def rate(self, t: Scalar, state: Parameters, feedback: Feedback) -> Parameters:
        return -gain.times(self.gamma, feedback.gradient) / _normalizer(feedback)

    def proof(
        self,
        state: Parameters,
        feedback: Feedback,
        theta_star: Parameters,
        storage: Scalar | None,
        passivity: Passivity,
    ) -> Proof | None:
        if storage is not None:
            return None
        return _proof(gain.distance(self.gamma, state - theta_star) / 2, feedback)


class NormalizedHighOrder(AbstractTuner):
    """The continuous form of the discrete high-order tuner (Gaudio et al., L4DC 2021).

    ϑ̇ = -γ g / (1 + φᵀφ),   θ̇ = -β (θ - ϑ)

    Args:
        gamma: The learning rate γ > 0, one for each feature, or a positive definite matrix Γ.
        beta: The friction. The proof needs β ≥ 2γ.
    """

    gamma: Array
    beta: Scalar

    def __init__(self, gamma: Numbers, beta: Numbers) -> None:
        self.gamma = gain.checked(gamma)
        self.beta = checks.positive("beta", beta)

    def initial_state(self, theta0: Parameters) -> Pair:
        return Pair(theta0, theta0)

    def rate(self, t: Scalar, state: Pair, feedback: Feedback) -> Pair:
        return Pair(
            theta=-self.beta * (state.theta - state.vartheta),
            vartheta=-gain.times(self.gamma, feedback.gradient) / _normalizer(feedback),
        )

    def proof(
        self,
        state: Pair,
        feedback: Feedback,
        theta_star: Parameters,
        storage: Scalar | None,
        passivity: Passivity,
    ) -> Proof | None:
        if storage is not None:
            return None
        miss, gap = state.vartheta - theta_star, state.theta - state.vartheta
        return _proof(gain.distance(self.gamma, miss) + gain.distance(self.gamma, gap), feedback)

    def conditions(self, passivity: Passivity) -> list[Condition]:
        return [Condition("beta", self.beta, 2 * gain.largest(self.gamma), "β ≥ 2γ")]
