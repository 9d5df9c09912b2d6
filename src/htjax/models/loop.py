"""A plant and a controller in a closed loop."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from htjax import checks
from htjax.errors import InputError
from htjax.linalg import norm
from htjax.models import actuator, ideal
from htjax.models.controller import AbstractController, Ideal
from htjax.models.effects import Effects, for_plant, or_none, plus
from htjax.models.functions import call, evaluate, given, match
from htjax.models.linear import LinearPlant
from htjax.models.plant import AbstractPlant, Plant
from htjax.models.wired import AbstractControlled
from htjax.partition import Partition
from htjax.parts import aside
from htjax.seam import Action, Feedback, Passivity, Premise, Relation, Response
from htjax.shapes import Parameters, Scalar
from htjax.signals.base import AbstractSignal, SignalLike, as_signal

_OWN_OUTPUTS = "state", "measurement", "control", "applied", "command"


class Loop(AbstractControlled):
    """A plant under a controller. It is a model like any other, and needs no θ*.

    A run can also save `state` (the plant's), `measurement` (with its noise), `control`, `applied`
    (the control after the actuator), `command`, and the outputs of the controller's `Action`. A run
    that is given a θ* takes it as the ideal θ, for `parameter_error`. With none, a ready controller
    on a `LinearPlant` works out each draw's `ideal_theta`.

    Args:
        plant: A `Plant` or a `LinearPlant`.
        controller: An `AbstractController`.
        command: A signal, a function of t or numbers. By default the number 0.
        effects: What happens on the wires: noise, sampling, delay and the actuator.
    """

    plant: AbstractPlant
    controller: AbstractController
    command: AbstractSignal | None
    effects: Effects
    _is_told: bool = eqx.field(static=True)
    _mismatch: str = aside()

    def __init__(
        self,
        plant: AbstractPlant,
        controller: AbstractController,
        *,
        command: SignalLike | None = None,
        effects: Effects | None = None,
    ) -> None:
        self.plant = checks.instance("plant", plant, AbstractPlant, "a Plant or a LinearPlant")
        self.controller = checks.instance(
            "controller", controller, AbstractController, "an AbstractController"
        )
        self.command = checks.optional(as_signal, "command", command)
        self.effects, self._is_told, self._mismatch = or_none(effects), False, ""
        if self.effects.drift is not None:
            raise InputError("drift moves θ*, which a Loop lacks. Let the plant's rate read t.")
        if plant._feeds_through() and self.effects.actuator_lag is None:
            raise InputError(
                "The plant's feedthrough D makes an algebraic loop: the measurement would depend "
                "on the control that is computed from it. Give the Effects an actuator_lag, or the "
                "plant a state for its sensor."
            )
        measurement, control = _wires(plant, controller, self.command)
        self.effects = for_plant(effects, plant.x0.shape, control, measurement)
        if isinstance(plant, LinearPlant):
            plant._fitted(np.zeros(control))
        self._mismatch = ideal.mismatch(plant, self.effects, controller)

    @property
    def parameter_shape(self) -> Any:
        return self.controller.parameter_shape

    def initial_state(self) -> tuple[Array, PyTree, actuator.Wire | None]:
        _, control = _wires(self.plant, self.controller, self.command)
        return (
            self.plant.x0,
            self.controller.initial_state(),
            actuator.at_rest(self.effects, control),
        )

    def respond(self, t: Scalar, state: PyTree, theta: PyTree, theta_star: PyTree) -> Response:
        x, own, wire = state
        measurement = self.effects.measured(t, self._output(t, x, wire))
        command = _command(self.command, t)
        action = self._act(t, own, theta, measurement, command)
        applied, wire_rate = actuator.actuate(self.effects, t, action.control, wire)
        to_input, to_rate = self.effects.pushes(t, x, applied.shape)
        x_rate = self.plant._rate(t, x, plus(applied, to_input))
        wires = zip(_OWN_OUTPUTS, (x, measurement, action.control, applied, command), strict=True)
        rate = plus(x_rate, to_rate), action.rate, wire_rate
        outputs = {**dict(wires), **action.outputs, **self._from_ideal(theta)}
        storage = self.controller._lyapunov_part(action.feedback)
        return Response(action.feedback, rate, outputs, storage)

    def passivity(self) -> Passivity | None:
        return self.controller._passivity(self._proof_weights())

    def caveats(self) -> list[str]:
        covered = ideal.LINEAR_EFFECTS if self._is_proven() else ()
        return [x for x in super().caveats() if x not in covered] + self.controller._caveats()

    def _act(
        self, t: Scalar, state: PyTree, theta: PyTree, measurement: Array, command: Array
    ) -> Action:
        return _action(self.controller, t, state, theta, measurement, command)

    def _output(self, t: Scalar, x: Array, wire: Any) -> Array:
        if not self.plant._feeds_through():
            return self.plant._output(t, x, None)
        u = actuator.effective(self.effects, wire.position)
        return self.plant._output(t, x, plus(u, self.effects.pushes(t, x, u.shape)[0]))

    def _ideal(self) -> Ideal | str:
        return ideal.of(self.plant, self.effects, self.controller)

    def _from_ideal(self, theta: Parameters) -> dict[str, Array]:
        if self._why_no_ideal() or isinstance(found := self._ideal(), str):
            return {}
        star = jnp.concatenate([found.theta, jnp.zeros_like(theta[len(found.theta) :])])
        return {"ideal_theta": star, "parameter_error": norm((theta - star)[: found.counted])}

    def _why_no_ideal(self) -> str:
        if self._is_told and not self._mismatch and not isinstance(self._ideal(), str):
            return "the run is given a θ*. Pass None, and it works out its own"
        return self._mismatch

    def _premises(self) -> list[Premise]:
        return getattr(self._ideal(), "premises", [])

    def _is_proven(self) -> bool:
        return not self._why_no_ideal() and self._proof_weights() is not None

    def _proof_weights(self) -> Array | None:
        return getattr(self._ideal(), "effectiveness", None)

    def _relation(
        self, theta: Parameters, feedback: Feedback, outputs: Mapping[str, Array]
    ) -> Relation:
        return self.controller._relation(feedback, outputs)

    def _designed(self) -> dict[str, Array]:
        return self.controller._designed()

    def _plant_side(self) -> Any:
        return self.plant, self.effects.disturbance

    def _entries(self) -> dict[str, tuple[str, int]]:
        lists = list(self._names().items())
        if not isinstance(self.plant, Plant):  # Its x1 is the state, although it is measured too.
            lists = [pair for pair in lists if pair[0] != "measurement"]
        return {name: (output, i) for output, names in lists for i, name in enumerate(names)}

    def _names(self) -> dict[str, Sequence[str]]:
        """For some outputs, the names that a study file gives to their entries."""
        rate, measure = (getattr(self.plant, name, None) for name in ("rate", "measure"))
        owners: Any = (
            getattr(x, "_named_entries", dict)() for x in (measure, self.controller, rate)
        )
        return {output: names for owner in owners for output, names in owner.items()}

    def _has_theta_star(self) -> bool:
        return self._is_told

    def _told(self, has_theta_star: bool) -> Self:
        if has_theta_star == self._is_told:
            return self
        vars(told := copy.copy(self))["_is_told"] = has_theta_star
        return told


def _command(command: AbstractSignal | None, t: Scalar) -> Array:
    return jnp.zeros(()) if command is None else evaluate("command", command, t=t)


def _action(
    controller: AbstractController, t: Scalar, state: PyTree, theta: PyTree, y: Array, r: Array
) -> Action:
    arguments = {"t": t, "state": state, "theta": theta, "measurement": y, "command": r}
    sizes = f"the measurement has shape {y.shape} and the command {r.shape}"
    with given("The controller's act", sizes):
        action = call("the controller's act", controller.act, **arguments)
    checks.instance("What act gives", action, Action, "an Action(control, feedback)")
    example = "a Feedback(features, error, gradient)"
    checks.instance("The Action's feedback", action.feedback, Feedback, example)
    match("The controller's rate", action.rate, "its state", state)
    if taken := set(_OWN_OUTPUTS).intersection(action.outputs):
        raise InputError(f"The loop has its own output {min(taken)!r}. Rename the Action's.")
    return action._replace(control=jnp.asarray(action.control, float))


def _wires(*parts: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The shapes of the measurement and of the control, for a plant, a controller and a command."""

    def first(t: Scalar, plant: Any, controller: Any, command: Any) -> tuple[Array, Array]:
        state = jax.tree.map(lambda x: jnp.asarray(x, float), controller.initial_state())
        y, of_theta = plant._output(t, plant.x0, None), Partition.of(controller.parameter_shape)
        theta = of_theta.split(jnp.zeros(of_theta.shape))
        return y, _action(controller, t, state, theta, y, _command(command, t)).control

    # They see their numbers as they will in a run: traced.
    arguments = jax.tree.map(lambda x: np.array(x) if isinstance(x, float) else x, (0.0, *parts))
    y, u = eqx.filter_eval_shape(first, *arguments)
    return y.shape, u.shape
