"""A plant and a controller, and the wires between them."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from htjax import checks
from htjax.errors import InputError
from htjax.models import actuator
from htjax.models.base import AbstractModel
from htjax.models.controller import AbstractController
from htjax.models.effects import Effects, plus
from htjax.models.events import Event, Record
from htjax.models.functions import call, evaluate, given, match
from htjax.models.plant import AbstractPlant
from htjax.seam import Action, Feedback, Response
from htjax.shapes import Scalar
from htjax.signals.base import AbstractSignal

_WIRES = "state", "measurement", "control", "applied", "command"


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


class AbstractLoop(AbstractWired):
    """A closed loop. Its controller can be taken out, to run live or as C.

    The sensor's noise is added to the plant's output. The controller reads that and the command.
    Its control passes the actuator, and reaches the plant with the disturbance.
    """

    command: eqx.AbstractVar[AbstractSignal | None]

    @abc.abstractmethod
    def _plant(self, theta_star: PyTree) -> AbstractPlant:
        """The plant, for a draw with this θ*."""

    @abc.abstractmethod
    def _controller(self) -> AbstractController:
        """The controller as it runs."""

    def _events(self) -> Mapping[str, Event]:
        """Those of the plant."""
        return {}

    def _with_records(self, records: Sequence[Record]) -> Self:
        """The loop whose faults act as these records say. They follow those of its events."""
        if not (faults := self.effects.faults):
            return self
        return eqx.tree_at(
            lambda loop: [x._record for x in loop.effects.faults.values()],
            self,
            list(records[-len(faults) :]),
            is_leaf=lambda x: x is None,
        )

    def _command(self, t: Scalar) -> Array:
        return jnp.zeros(()) if self.command is None else evaluate("command", self.command, t=t)

    def respond(self, t: Scalar, state: PyTree, theta: PyTree, theta_star: PyTree) -> Response:
        (x, _, wire), plant, u = state, self._plant(theta_star), None
        if plant._feeds_through():
            u = self.effects.input(t, x, actuator.effective(self.effects, wire.position))
        measurement = self.effects.faulty(
            "sensor", self.effects.measured(t, plant._output(t, x, u))
        )
        return self._respond_to(t, state, theta, theta_star, measurement, self._command(t))

    def _respond_to(
        self, t: Scalar, state: PyTree, theta: PyTree, theta_star: PyTree, y: Array, r: Array
    ) -> Response:
        """The same, where the controller reads the measurement y and the command r."""
        (x, own, wire), controller = state, self._controller()
        action = checked_action(controller, t, own, theta, y, r)
        applied, wire_rate = actuator.actuate(self.effects, t, action.control, wire)
        to_input, to_rate = self.effects.pushes(t, x, applied.shape)
        x_rate = self._plant(theta_star)._rate(t, x, plus(applied, to_input))
        wires = dict(zip(_WIRES, (x, y, action.control, applied, r), strict=True))
        feedback = action.feedback or Feedback(jnp.zeros(0), self._tracking_error(y, r), None)  # type: ignore[arg-type]
        rate = plus(x_rate, to_rate), action.rate, wire_rate
        return Response(
            feedback, rate, {**wires, **action.outputs}, controller.lyapunov_term(feedback)
        )

    def _tracking_error(self, y: Array, r: Array) -> Array:
        """r - y. It is empty if the command does not say what each measurement should be."""
        if self.command is None:
            return -y
        return r.reshape(y.shape) - y if r.size == y.size else jnp.zeros(0)


def checked_action(
    controller: AbstractController, t: Scalar, state: PyTree, theta: PyTree, y: Array, r: Array
) -> Action:
    """What the controller's `act` gives, if that is well formed."""
    arguments = {"t": t, "state": state, "theta": theta, "measurement": y, "command": r}
    sizes = f"the measurement has shape {y.shape} and the command {r.shape}"
    with given("The controller's act", sizes):
        action = call("the controller's act", controller.act, **arguments)
    checks.instance("What act gives", action, Action, "an Action(control, feedback)")
    if theta is not None:
        example = "a Feedback(features, error, gradient)"
        checks.instance("The Action's feedback", action.feedback, Feedback, example)
    elif action.feedback is not None:
        raise InputError(
            f"The Action has a feedback, but {type(controller).__name__} has no parameter_shape. "
            "Give it one, or if it does not adapt write Action(control, rate=...)."
        )
    match("The controller's rate", action.rate, "its state", state)
    if taken := set(_WIRES).intersection(action.outputs):
        raise InputError(f"The loop has its own output {min(taken)!r}. Rename the Action's.")
    return action._replace(control=jnp.asarray(action.control, float))
