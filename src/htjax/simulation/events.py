"""A closed loop's events and faults, as the solver takes them: conditions, and a reset."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from htjax import ode
from htjax.models import faults
from htjax.models.base import AbstractModel
from htjax.models.events import Event, Record
from htjax.models.wired import AbstractLoop
from htjax.ode.status import Ending
from htjax.shapes import Scalar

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


class Happening(NamedTuple):
    """A loop's events at one instant, given its plant's state, its outputs and their records."""

    model: Any
    t: Scalar
    x: Array
    outputs: Mapping[str, Array]
    records: Sequence[Record]

    def first_records(self) -> tuple[Record, ...]:
        """Those of a run that starts now. The outputs are those without the faults."""

        def first(event: Event | faults.AbstractFault) -> Record:
            is_there = isinstance(event, faults.AbstractFault) and event.time <= self.t
            count = jnp.asarray(is_there, float)
            return Record(count, jnp.where(is_there, self.t, 0), self._kept(event))

        return tuple(map(first, of(self.model).values()))

    def conditions(self) -> list[Array]:
        """That of each."""
        return [
            event._condition(name, *self._arguments())
            if isinstance(event, Event)
            else jnp.where(record.count > 0, 1, self.t - event.time)
            for (name, event), record in zip(of(self.model).items(), self.records, strict=True)
        ]

    def reset(self, which: Array) -> tuple[Array, tuple[Record, ...]]:
        """The plant's state and the records after the action of the one at this place, if any."""
        x, records = self.x, []
        for i, (name, event) in enumerate(of(self.model).items()):
            if isinstance(event, Event):
                x = jnp.where(which == i, event._action(name, *self._arguments()), x)
            count, time, kept = self.records[i]
            is_first = (which == i) & (count == 0)
            kept = None if kept is None else jnp.where(is_first, self._kept(event), kept)
            records.append(Record(count + (which == i), jnp.where(is_first, self.t, time), kept))
        return x, tuple(records)

    def output(self, name: str) -> Array:
        """One whose name begins with `TIME_OF` or `COUNT`."""
        count, time, _ = self.records[list(of(self.model)).index(name.partition(":")[2])]
        return count if name.startswith(COUNT) else jnp.where(count > 0, time, jnp.inf)

    def _kept(self, event: Event | faults.AbstractFault) -> Any:
        if isinstance(event, faults.Jam) and event.size is None:
            return self.outputs[faults.PLACES[event.on]]
        return None

    def _arguments(self) -> tuple[Array, Array, Array, Any]:
        """The t, x, u and p of the plant's rate."""
        u = self.model.effects.input(self.t, self.x, self.outputs["applied"])
        return self.t, self.x, u, self.model.plant._parameters()
