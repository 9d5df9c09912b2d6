"""Changes that make a law robust. Each alters the gradient, and so works with any tuner."""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar, Self, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from htjax import checks
from htjax.errors import InputError
from htjax.linalg import norm, squared_norm
from htjax.parts import Part
from htjax.seam import Condition, Feedback, Passivity, Proof
from htjax.shapes import Numbers, Parameters, Scalar
from htjax.tuners.base import AbstractTuner

#: From a gradient to the rate that it gives the tuner's integrator: θ, or ϑ in a high-order law.
Motion: TypeAlias = Callable[[Parameters], Parameters]


class AbstractModification(Part):
    """A change to the gradient that a tuner sees."""

    name: ClassVar[str]

    @abc.abstractmethod
    def gradient(self, estimate: Parameters, feedback: Feedback, motion: Motion) -> Parameters:
        """The changed gradient, given the state of the tuner's integrator."""


class SigmaModification(AbstractModification):
    """Leakage towards zero: g + σ θ. It bounds the estimate, at the price of a bias."""

    name = "σ-modification"
    sigma: Scalar

    def __init__(self, sigma: Numbers) -> None:
        self.sigma = checks.positive("sigma", sigma)

    def gradient(self, estimate: Parameters, feedback: Feedback, motion: Motion) -> Parameters:
        return feedback.gradient + self.sigma * estimate


class EModification(AbstractModification):
    """Leakage that fades with the error: g + σ ‖e‖ θ."""

    name = "e-modification"
    sigma: Scalar

    def __init__(self, sigma: Numbers) -> None:
        self.sigma = checks.positive("sigma", sigma)

    def gradient(self, estimate: Parameters, feedback: Feedback, motion: Motion) -> Parameters:
        return feedback.gradient + self.sigma * norm(feedback.error) * estimate


class DeadZone(AbstractModification):
    """No learning while ‖e‖ ≤ width: g · max(0, 1 - width/‖e‖), which is continuous."""

    name = "a dead zone"
    width: Scalar

    def __init__(self, width: Numbers) -> None:
        self.width = checks.positive("width", width)

    def gradient(self, estimate: Parameters, feedback: Feedback, motion: Motion) -> Parameters:
        return feedback.gradient * (1 - self.width / jnp.maximum(norm(feedback.error), self.width))


class Projection(AbstractModification):
    """Keeps an estimate that starts in the ellipsoid ‖(θ - center)/radius‖ ≤ 1 inside it.

    Across the outer `layer` of the ellipsoid, outward motion fades smoothly to nothing.

    Args:
        radius: One number for a ball, or one for each entry of θ.
        center: One number, or one for each entry of θ.
        layer: The thickness of that layer, as a share of the radius.
    """

    name = "projection"
    radius: Array
    center: Array
    layer: Scalar

    def __init__(self, radius: Numbers, *, center: Numbers = 0, layer: Numbers = 0.1) -> None:
        self.radius = checks.positive("radius", radius, None)
        self.center = checks.array("center", center)
        self.layer = checks.positive("layer", layer)
        if not checks.is_traced(self.layer) and self.layer >= 1:
            raise InputError(f"layer is a share of the radius, below 1, but it is {self.layer:g}.")

    def gradient(self, estimate: Parameters, feedback: Feedback, motion: Motion) -> Parameters:
        if {self.radius.shape, self.center.shape} - {(), estimate.shape}:
            raise InputError(
                f"radius and center must be single numbers, or have θ's shape {estimate.shape}."
            )
        scaled, inner = (estimate - self.center) / self.radius, (1 - self.layer) ** 2
        depth, normal = (squared_norm(scaled) - inner) / (1 - inner), scaled / self.radius
        # Asking the tuner how it would move makes this right for any Γ or covariance.
        velocity, response = jax.jvp(motion, (feedback.gradient,), (normal,))
        outward, leverage = jnp.sum(normal * velocity), jnp.sum(normal * response)
        is_active = (depth > 0) & (outward > 0) & (leverage < 0)
        correction = jnp.where(is_active, depth * outward / jnp.where(is_active, leverage, 1), 0)
        return feedback.gradient - correction * normal


class Modified(AbstractTuner):
    """A tuner with modifications: `Modified(HighOrder(0.1, 1), DeadZone(0.01), Projection(5))`.

    They apply in the order given, except that a projection comes last. The paper's theorems do
    not cover the result.
    """

    tuner: AbstractTuner
    modifications: tuple[AbstractModification, ...]

    def __init__(self, tuner: AbstractTuner, *modifications: AbstractModification) -> None:
        if not isinstance(tuner, AbstractTuner) or not all(
            isinstance(x, AbstractModification) for x in modifications
        ):
            raise InputError(
                "Modified takes a tuner and then modifications, such as Projection(5)."
            )
        if isinstance(tuner, Modified):
            modifications, tuner = (*tuner.modifications, *modifications), tuner.tuner
        self.tuner = tuner
        self.modifications = tuple(sorted(modifications, key=lambda x: isinstance(x, Projection)))

    def rate(self, t: Scalar, state: PyTree, feedback: Feedback) -> PyTree:
        def motion(gradient: Parameters) -> Parameters:
            return self.integrator(self.tuner.rate(t, state, feedback._replace(gradient=gradient)))

        for modification in self.modifications:
            changed = modification.gradient(self.integrator(state), feedback, motion)
            feedback = feedback._replace(gradient=changed)
        return self.tuner.rate(t, state, feedback)

    def caveats(self) -> list[str]:
        return [*self.tuner.caveats(), *(modification.name for modification in self.modifications)]

    def complete(self, passivity: Passivity | None) -> Self:
        return type(self)(self.tuner.complete(passivity), *self.modifications)

    def earliest_time(self) -> float:
        return self.tuner.earliest_time()

    def initial_state(self, theta0: Parameters) -> PyTree:
        return self.tuner.initial_state(theta0)

    def estimate(self, state: PyTree) -> Parameters:
        return self.tuner.estimate(state)

    def integrator(self, state: PyTree) -> Parameters:
        return self.tuner.integrator(state)

    def outputs(
        self, state: PyTree, feedback: Feedback, theta_star: Parameters
    ) -> Mapping[str, Array]:
        return self.tuner.outputs(state, feedback, theta_star)

    def proof(
        self,
        state: PyTree,
        feedback: Feedback,
        theta_star: Parameters,
        storage: Scalar | None,
        passivity: Passivity,
    ) -> Proof | None:
        return self.tuner.proof(state, feedback, theta_star, storage, passivity)

    def conditions(self, passivity: Passivity) -> list[Condition]:
        return self.tuner.conditions(passivity)
