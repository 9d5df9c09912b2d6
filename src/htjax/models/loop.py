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
from htjax.models.controller import AbstractController, Ideal, defines
from htjax.models.effects import Effects, for_plant, or_none
from htjax.models.events import Event
from htjax.models.linear import LinearPlant
from htjax.models.plant import AbstractPlant, Plant
from htjax.models.wired import AbstractLoop, checked_action
from htjax.partition import Partition
from htjax.parts import aside
from htjax.seam import Feedback, Passivity, Premise, Relation, Response
from htjax.shapes import Parameters, Scalar
from htjax.signals.base import AbstractSignal, SignalLike, as_signal


class Loop(AbstractLoop):
    """A plant under a controller. It is a model like any other, and needs no θ*.

    A run can also save `state` (the plant's), `measurement` (with its noise), `control`, `applied`
    (the control after the actuator), `command`, and the outputs of the controller's `Action`. A run
    that is given a θ* takes it as the ideal θ, for `parameter_error`. With none, a ready controller
    on a `LinearPlant` works out each draw's `ideal_theta`.

    If the controller has no θ, the run's `error` is the Action's output of that name, or else the
    command minus the measurement. Where those differ in size, the run has no error.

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
        if (period := controller.design_period()) is not None:
            vars(timed := copy.copy(self.effects))["sample_period"] = np.array(period)
            self.effects = timed if self.effects.sample_period is None else self.effects
            self._check_period("sample_period", self.effects.sample_period)
        if self.effects.drift is not None:
            raise InputError("drift moves θ*, which a Loop lacks. Let the plant's rate read t.")
        if plant._feeds_through() and self.effects.actuator_lag is None:
            raise InputError(
                "The plant's feedthrough D makes an algebraic loop: the measurement would depend "
                "on the control that is computed from it. Give the Effects an actuator_lag, or the "
                "plant a state for its sensor."
            )
        if both := self._events().keys() & (self.effects.faults or {}).keys():
            raise InputError(f"An event and a fault are both named {min(both)!r}. Rename one.")
        measurement, control = self._wires()
        self.effects = for_plant(self.effects, plant.x0.shape, control, measurement)
        if isinstance(plant, LinearPlant):
            plant._fitted(np.zeros(control))
        self._mismatch = ideal.mismatch(plant, self.effects, controller)

    @property
    def parameter_shape(self) -> Any:
        return self.controller.parameter_shape

    def initial_state(self) -> tuple[Array, PyTree, actuator.Wire | None]:
        _, control = self._wires()
        return (
            self.plant.x0,
            self.controller.initial_state(),
            actuator.at_rest(self.effects, control),
        )

    def passivity(self) -> Passivity | None:
        return self.controller.passivity(None)

    def _true_passivity(self) -> Passivity | None:
        return self.controller.passivity(self._proof_weights())

    def caveats(self) -> list[str]:
        covered = ideal.LINEAR_EFFECTS * (self._is_proven() and self._proof_weights() is not None)
        found = [x for x in super().caveats() if x not in covered] + self.controller.caveats()
        return found + ["events"] * any(x.action for x in self._events().values())

    def _events(self) -> Mapping[str, Event]:
        return getattr(self.plant, "events", None) or {}

    def _plant(self, theta_star: PyTree) -> AbstractPlant:
        return self.plant

    def _controller(self) -> AbstractController:
        period = self.effects.sample_period
        return self.controller if period is None else self.controller.sampled_at(period)

    def _respond_to(
        self, t: Scalar, state: PyTree, theta: PyTree, theta_star: PyTree, y: Array, r: Array
    ) -> Response:
        found = super()._respond_to(t, state, theta, theta_star, y, r)
        return found._replace(outputs={**found.outputs, **self._from_ideal(theta)})

    def _check_period(self, name: str, value: Any, ndim: Any = None) -> Array:
        """The sample periods, if the controller works at them."""
        periods, own = checks.positive(name, value, ndim), self.controller.design_period()
        if own is None or checks.is_traced(periods) or np.allclose(periods, own, 1e-6, 0):
            return periods
        raise InputError(
            f"The controller was designed in discrete time, for a sample_period of {own:g}, so it "
            "cannot run at another. To study other periods, give it in continuous time."
        )

    def _wires(self) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes of the measurement and of the control."""

        def first(t: Scalar, loop: Loop) -> tuple[Array, Array]:
            controller, y = loop._controller(), loop.plant._output(t, loop.plant.x0, None)
            state = jax.tree.map(lambda x: jnp.asarray(x, float), controller.initial_state())
            parts = Partition.of(controller.parameter_shape)
            theta = parts.split(jnp.zeros(parts.shape))
            return y, checked_action(controller, t, state, theta, y, loop._command(t)).control

        # They see their numbers as they will in a run: traced.
        arguments = jax.tree.map(lambda x: np.array(x) if isinstance(x, float) else x, (0.0, self))
        y, u = eqx.filter_eval_shape(first, *arguments)
        return y.shape, u.shape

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
        if not defines(self.controller, "ideal_on"):
            return self._is_told and defines(self.controller, "lyapunov_term")
        return not self._why_no_ideal() and self._proof_weights() is not None

    def _proof_weights(self) -> Array | None:
        return getattr(self._ideal(), "effectiveness", None)

    def _relation(
        self, theta: Parameters, feedback: Feedback, outputs: Mapping[str, Array]
    ) -> Relation:
        return self.controller.regression(feedback, outputs)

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
        if has_theta_star == self._is_told or self.parameter_shape is None:
            return self
        vars(told := copy.copy(self))["_is_told"] = has_theta_star
        return told
