"""What an error model is."""

import abc
from collections.abc import Collection
from typing import Any, Self

from jaxtyping import PyTree

from htjax.parts import Part
from htjax.seam import Passivity, Response
from htjax.shapes import Parameters, Scalar


class AbstractModel(Part):
    """An error model, written for one draw in ordinary `jax.numpy`.

    Keep numbers and signals in fields: the numbers can then be differentiated and varied by
    draw, and the solver lands on the signals' jumps.
    """

    @property
    @abc.abstractmethod
    def parameter_shape(self) -> Any:
        """The shape of θ and θ*, or for a θ in parts a dict of shapes."""

    def initial_state(self) -> PyTree:
        """The model's own state at the start: any tree of arrays."""
        return ()

    @abc.abstractmethod
    def respond(
        self, t: Scalar, state: PyTree, theta: Parameters, theta_star: Parameters
    ) -> Response:
        """The feedback for the tuner and the rate of the state."""

    def passivity(self) -> Passivity | None:
        """The constants that the proofs need, or `None` if the model has no such property."""
        return None

    def caveats(self) -> list[str]:
        """The parts of this model that the proofs do not cover."""
        return []

    def _has_theta_star(self) -> bool:
        """Whether its runs have a θ*. If not, `respond` is given zeros."""
        return True

    def _told(self, has_theta_star: bool) -> Self:
        """This model, for runs that are given a θ* or are not. Most need one in any case."""
        return self

    def _entries(self) -> dict[str, tuple[str, int]]:
        """The user's own names for entries of outputs, each with its output and its place."""
        return {}

    def _doubt(self, outputs: Collection[str]) -> str:
        """A warning, if one of these outputs does not mean here what it usually does."""
        return ""
