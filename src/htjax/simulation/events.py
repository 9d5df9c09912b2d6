"""A closed loop's events and faults, as the solver takes them: conditions, and a reset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from htjax import faults, ode
from htjax.models.base import AbstractModel
from htjax.models.events import Event, Record
from htjax.models.wired import AbstractLoop
from htjax.ode.status import Ending

if TYPE_CHECKING:
    from htjax.simulation.closed_loop import Instant

#: Before an event's name, these ask for its first time and for its count so far, as outputs.
TIME_OF, COUNT = "time_of:", "count:"


class Occurrences(NamedTuple):
    """For each draw, when an event first fired, or else infinity, and how often it did."""

    time: Float[Array, "*draws"]
    count: Int[Array, "*draws"]  # type: ignore[assignment]


def of(model: AbstractModel) -> Mapping[str, Event | faults.AbstractFault]:
    """A model's events and then its faults, in the order in which they act."""
    if not isinstance(model, AbstractLoop):
        return {}
    return {**model._events(), **(model.effects.faults or {})}


def described(model: AbstractModel) -> tuple[ode.Event, ...]:
    """What the solver has to know of each."""
    return tuple(
        ode.Event(ode.Trigger(x.direction), x.action is not None, Ending.OK if x.terminal else None)
        if isinstance(x, Event)
        else ode.Event(ode.Trigger.RISING)
        for x in of(model).values()
    )


def first_records(start: "Instant") -> tuple[Record, ...]:
    """Those at the start, from the loop then without its faults."""

    def first(event: Event | faults.AbstractFault) -> Record:
        is_there = isinstance(event, faults.AbstractFault) and event.time <= start.t
        return Record(
            jnp.asarray(is_there, float), jnp.where(is_there, start.t, 0), _kept(event, start)
        )

    return tuple(map(first, of(start.loop.model).values()))


def conditions(now: "Instant") -> list[Array]:
    """That of each."""
    pairs = zip(of(now.loop.model).items(), now.state.records or (), strict=True)
    return [
        x._condition(name, *_arguments(now))
        if isinstance(x, Event)
        else jnp.where(record.count > 0, 1, now.t - x.time)
        for (name, x), record in pairs
    ]


def reset(now: "Instant", which: Array) -> tuple[Array, tuple[Record, ...]]:
    """The plant's state and the records after the action of the one at this place, if any is."""
    x, records = now.state.model[0], []
    pairs = zip(of(now.loop.model).items(), now.state.records or (), strict=True)
    for i, ((name, event), (count, time, kept)) in enumerate(pairs):
        if isinstance(event, Event) and event.action:
            x = jnp.where(which == i, event._action(name, *_arguments(now)), x)
        is_first = (which == i) & (count == 0)
        kept = None if kept is None else jnp.where(is_first, _kept(event, now), kept)
        records.append(Record(count + (which == i), jnp.where(is_first, now.t, time), kept))
    return x, tuple(records)


def output(now: "Instant", name: str) -> Array:
    """One whose name begins with `TIME_OF` or `COUNT`."""
    records = dict(zip(of(now.loop.model), now.state.records or (), strict=True))
    count, time, _ = records[name.partition(":")[2]]
    return count if name.startswith(COUNT) else jnp.where(count > 0, time, jnp.inf)


def _kept(event: Event | faults.AbstractFault, now: "Instant") -> Any:
    is_jam = isinstance(event, faults.Jam) and event.size is None
    return now.response.outputs[faults.PLACES[event.on]] if is_jam else None  # type: ignore[union-attr]


def _arguments(now: "Instant") -> tuple[Array, Array, Array, Any]:
    """The t, x, u and p of the plant's rate."""
    model: Any = now.loop.model
    x, applied = now.state.model[0], now.response.outputs["applied"]
    return now.t, x, model.effects.input(now.t, x, applied), model.plant._parameters()
