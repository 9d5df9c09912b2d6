"""What the engine needs of a model to run its controller at samples."""

from typing import Any, ClassVar

import equinox as eqx

from htjax.models.base import AbstractModel
from htjax.models.effects import Effects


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
