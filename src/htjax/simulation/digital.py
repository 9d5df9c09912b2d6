"""A closed loop whose controller and tuner run at samples, while its plant moves on."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from htjax.errors import InputError
from htjax.models import actuator
from htjax.models.actuator import Order, Wire
from htjax.models.base import AbstractModel
from htjax.models.effects import Effects
from htjax.models.events import Event, Record
from htjax.models.wired import AbstractLoop, AbstractWired
from htjax.ode import Role
from htjax.shapes import Scalar
from htjax.simulation import events
from htjax.simulation.closed_loop import ROUNDING, ClosedLoop, Instant, LoopState

#: The outputs that move between samples. The others are as the controller last had them.
_OF_THE_PLANT = "state", "applied"


class DigitalState(NamedTuple):
    """Where such a loop stands between two samples.

    Attributes:
        flowing: The states of the plant and of the actuator.
        arrived: The order that the actuator obeys. A newer one that was `sent` may be on its way.
        time: That of the last sample.
        last: The whole loop then.
        ahead: The controller's state, the tuner's and the integrals, for the next sample.
        records: Those of the events, as they are now.
    """

    flowing: tuple[PyTree, Array | None]
    arrived: Order
    sent: Order
    time: Scalar
    last: LoopState
    ahead: LoopState
    records: tuple[Record, ...] | None


class Digital:
    """Such a loop at one time and state."""

    def __init__(self, loop: ClosedLoop, t: Scalar, state: DigitalState) -> None:
        self._loop, self._t, self._state = loop, t, state
        self._model: Any = loop.model

    @staticmethod
    def first(loop: ClosedLoop, save: Sequence[str]) -> DigitalState:
        """The state just before the first sample."""
        start = loop.initial_state(save)
        plant, controller, (position, order) = start.model
        ahead = start._replace(model=controller, records=None)
        return DigitalState((plant, position), order, order, loop.t0, start, ahead, start.records)

    def rate(self) -> DigitalState:
        """The rate of what flows. For the rest, what a sample at this time makes of it."""
        effects, state = self._model.effects, self._state
        plant, _, wire = self.now.rate().model
        control, _, ahead = sample(now := self._with(state.ahead))
        order = actuator.order(effects, self._t, control, state.sent)
        flowing, still = (plant, wire.position), jax.tree.map(jnp.zeros_like, state.records)
        return DigitalState(flowing, order, order, self._t, now.state, ahead, still)

    def observe(self, save: Sequence[str]) -> list[Array]:
        """The outputs with these names. An integral goes on at its last rate."""
        last = Instant(self._loop, self._state.time, self._state.last)

        def value(name: str) -> Array:
            is_moving = str(name).removeprefix(ROUNDING).removesuffix("_rate") in _OF_THE_PLANT
            is_moving |= str(name).startswith((events.TIME_OF, events.COUNT))
            (found,) = (self.now if is_moving else last).observe([name])
            if name in last.state.integrals:
                return found + jnp.maximum(self._t - last.t, 0) * last.integrands()[name]
            return found

        return list(map(value, save))

    def ramps(self) -> tuple[list[Array], list[Array]]:
        """Under a rate limit, whether each input is still on its way, and until when."""
        if self._state.arrived.time is None:
            return [], []
        _, is_moving, end = actuator.ramp(self._model.effects, self._t, self._state.arrived)
        return [is_moving], [end]

    @functools.cached_property
    def now(self) -> Instant:
        """The plant as it is, with the controller as it was at the last sample."""
        last = self._state.last
        return self._with(last._replace(model=last.model[1]))

    def _with(self, controller: LoopState) -> Instant:
        plant, position = self._state.flowing
        model = plant, controller.model, Wire(position, self._state.arrived)
        return Instant(
            self._loop, self._t, controller._replace(model=model, records=self._state.records)
        )


def sample(now: Instant) -> tuple[Array, LoopState, LoopState]:
    """One sample of a digital controller, in a simulation, live or in C.

    Returns:
        The control. Then the rates, and the values at the next sample by Euler's method, of the
        controller's state, the tuner's and the integrals.
    """
    model: Any = now.loop.model
    state, rate = (x._replace(model=x.model[1], records=None) for x in (now.state, now.rate()))
    step = jax.tree.map(lambda dx: model.effects.sample_period * dx, rate)
    return now.response.outputs[model._control], rate, _added(state, step)


def _added(state: LoopState, step: LoopState) -> LoopState:
    """The sum. In float32 it is Kahan's compensated one, so that very small steps add up."""
    if state.remainders is None:
        return jax.tree.map(jnp.add, state, step)

    def compensated(tree: PyTree, change: PyTree, remainder: Array) -> tuple[PyTree, Array]:
        (x, rebuild), wanted = ravel_pytree(tree), ravel_pytree(change)[0] + remainder
        return rebuild(total := x + wanted), wanted - (total - x)

    own, of_integrals = state.remainders
    (tuner, model), own = compensated((state.tuner, state.model), (step.tuner, step.model), own)
    integrals, of_integrals = compensated(state.integrals, step.integrals, of_integrals)
    return LoopState(model, tuner, integrals, (own, of_integrals))


def timing(model: AbstractModel) -> list[Array]:
    """The sample period, and the delay if there is one. Nothing for a continuous controller."""
    own = model.effects if isinstance(model, AbstractWired) else None
    for x in jax.tree.leaves(model, is_leaf=lambda x: isinstance(x, Effects | Event)):
        if (
            isinstance(x, Effects)
            and x.faults
            and not (x is own and isinstance(model, AbstractLoop))
        ):
            raise InputError(
                f"faults work in the effects of a Loop or an MRAC, not in {type(model).__name__}."
            )
        if isinstance(x, Event) and not events.of(model):
            raise InputError(
                f"A plant's events work in a Loop, but not inside {type(model).__name__}."
            )
        if not isinstance(x, Effects) or x is own:
            continue
        needs_wires = {
            "sample_period": x.sample_period is not None,
            "actuator_rate_limit": actuator.follows(x),
            "A delay with no pade_order": actuator.has_history(x),
        }
        for name in (name for name, does in needs_wires.items() if does):
            raise InputError(
                f"{name} works in the effects of a Loop, an MRAC or an Identification, but not "
                f"inside {type(model).__name__}. Write that as a plant and a controller."
            )
    if own is None or own.sample_period is None:
        return []
    return [x for x in (own.sample_period, own.delay) if x is not None]


def roles(state: DigitalState, is_delayed: bool) -> list[Role]:
    """That of each of the state's arrays."""
    special = {"flowing": Role.FLOWING, "arrived": Role.DELAYED if is_delayed else Role.SAMPLED}
    parts = state._asdict().items()
    special["records"] = Role.MODE
    return [special.get(name, Role.SAMPLED) for name, x in parts for _ in jax.tree.leaves(x)]
