"""Normalised least mean squares."""

import warnings
from typing import NamedTuple

from htjax import checks
from htjax.discrete.base import AbstractTuner, dot
from htjax.errors import ProofWarning
from htjax.shapes import Features, Numbers, Scalar, Vector


class State(NamedTuple):
    """The estimate."""

    theta: Vector


class NLMS(AbstractTuner):
    """A gradient step, normalised by the features.

    θ ← θ - γ φ (θᵀφ - y) / (1 + ‖φ‖²)

    Args:
        gamma: The step γ. It is stable between 0 and 2.
    """

    gamma: Scalar

    def __init__(self, gamma: Numbers = 0.5) -> None:
        self.gamma = checks.positive("gamma", gamma)
        if not checks.is_traced(self.gamma) and self.gamma >= 2:
            warnings.warn(
                f"NLMS is stable for gamma < 2, not {self.gamma:g}.", ProofWarning, stacklevel=4
            )

    def initial_state(self, theta0: Vector) -> State:
        return State(theta0)

    def update(self, state: State, features: Features, target: Scalar) -> State:
        error = dot(state.theta, features) - target
        return State(state.theta - self.gamma / (1 + dot(features, features)) * error * features)
