"""What a controller is."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, PyTree

from htjax.models.base import supplied
from htjax.parts import Part
from htjax.seam import Action, Feedback, Passivity, Premise, Relation
from htjax.shapes import Matrix, Parameters, Scalar, Vector


class System(NamedTuple):
    """ẋ = a x + b u and y = c x. With no c, y is x."""

    a: Matrix
    b: Matrix
    c: Matrix | None


class Ideal(NamedTuple):
    """The θ* of a controller on a linear plant. Where a premise fails, it is only the nearest θ.

    Attributes:
        theta: Its first rows. The others are zero.
        effectiveness: Λ, for a controller that the proofs cover.
        counted: How many entries count in `parameter_error`, if not all.
    """

    theta: Parameters
    premises: list[Premise]
    effectiveness: Vector | None = None
    counted: int | None = None


class AbstractController(Part):
    """An adaptive controller, written for one draw in ordinary `jax.numpy`.

    It sees only the measurement and the command, so it fits any plant with such wires. Keep its
    numbers in fields: they can then be differentiated and varied by draw.
    """

    #: The fields that no draw may make zero or negative.
    _positive_fields: ClassVar[tuple[str, ...]] = ()

    @property
    @abc.abstractmethod
    def parameter_shape(self) -> Any:
        """The shape of θ, or for a θ in parts a dict of shapes: `{"w": (9,), "v": (3, 8)}`."""

    def initial_state(self) -> PyTree:
        """The controller's own state at the start, such as a reference model's: any tree."""
        return ()

    @abc.abstractmethod
    def act(
        self, t: Scalar, state: PyTree, theta: PyTree, measurement: Array, command: Array
    ) -> Action:
        """The control, the feedback for the tuner and the rate of the state."""

    def _check_plant(self, plant: System) -> None:
        """Refuse a linear plant that the design does not fit, or warn of it."""

    def _ideal_on(self, plant: System) -> Ideal | str:
        """What can be worked out on a linear plant, or why nothing can, if it is worth saying."""
        return ""

    def _passivity(self, effectiveness: Vector | None) -> Passivity | None:
        """The constants of its error model, from which tuners derive gains."""
        return None

    def _lyapunov_part(self, feedback: Feedback) -> Scalar | None:
        """Its part W of a Lyapunov function."""
        return None

    def _caveats(self) -> list[str]:
        """Its parts that the proofs do not cover."""
        return []

    def _designed(self) -> dict[str, Array]:
        """Numbers that it computes once, by the names they go by."""
        return {}

    def _relation(self, feedback: Feedback, outputs: Mapping[str, Array]) -> Relation:
        """The regression for `Memory`. The outputs include the measurement and the control."""
        return supplied("controller", outputs)
