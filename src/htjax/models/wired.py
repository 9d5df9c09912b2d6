"""What it takes of a model to run its controller at samples, or without its plant."""

import abc
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, PyTree

from htjax.models.base import AbstractModel
from htjax.models.effects import Effects
from htjax.seam import Action
from htjax.shapes import Scalar


class AbstractWired(AbstractModel):
    """A plant and a controller, with the `effects` on the wires between them.

    Its state is the plant's, the controller's and the actuator's `Wire`, in a tuple.
    """

    effects: eqx.AbstractVar[Effects]
    #: The output that goes down the wire.
    _control: ClassVar[str] = "control"

    def caveats(self) -> list[str]:
        return self.effects.caveats()

    def _plant_side(self) -> Any:
        """The parts whose signals reach the plant other than through the controller."""
        parts = [x for name, x in vars(self).items() if name != "effects"]
        return parts, self.effects.disturbance, self.effects.drift


class AbstractControlled(AbstractWired):
    """One whose controller can be taken out. Its runs can save `measurement` and `command`."""

    @abc.abstractmethod
    def _act(
        self, t: Scalar, state: PyTree, theta: PyTree, measurement: Array, command: Array
    ) -> Action:
        """What the controller does, given its own state."""

    def _designed(self) -> dict[str, Array]:
        """Numbers that the controller computes once from the model's, by the names they go by."""
        return {}
