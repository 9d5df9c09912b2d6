"""What a controller is."""

import abc
from typing import Any

from jaxtyping import Array, PyTree

from htjax.parts import Part
from htjax.seam import Action
from htjax.shapes import Scalar


class AbstractController(Part):
    """An adaptive controller, written for one draw in ordinary `jax.numpy`.

    It sees only the measurement and the command, so it fits any plant with such wires. Keep its
    numbers in fields: they can then be differentiated and varied by draw.
    """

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
