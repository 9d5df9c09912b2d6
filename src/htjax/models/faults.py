"""Faults of an actuator or a sensor, for `Effects(faults={name: fault})`.

Each is an event with that name. Its `time` and its `size` can vary by draw, as `"<name>.time"` and
`"<name>.size"`. One whose time is at or before the run's start is there from the start.
"""

import abc
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError, unknown
from htjax.models.events import Record
from htjax.parts import Part
from htjax.shapes import Numbers, Scalar

#: For each place of a fault, the output that it changes.
PLACES = {"actuator": "applied", "sensor": "measurement"}


class AbstractFault(Part):
    """A change to a signal, from a `time` on.

    Args:
        time: When it begins.
        size: One number, or with no `channel` one for each.
        channel: The index of the input or of the measurement that it hits. By default it is all.
        on: `"actuator"` for the input that reaches the plant, or `"sensor"` for the measurement.
    """

    time: Scalar
    size: Any
    channel: int | None = eqx.field(static=True)
    on: str = eqx.field(static=True)
    #: It is set only inside a run.
    _record: Record | None

    def __init__(
        self,
        time: Numbers,
        size: Numbers,
        *,
        channel: int | None = None,
        on: Literal["actuator", "sensor"] = "actuator",
    ) -> None:
        self.time, self._record = checks.array("time", time, 0), None
        self.size = self._checked(size, 0 if channel is not None else (0, 1))
        self.channel = None if channel is None else checks.count("channel", channel, least=0)
        if not isinstance(on, str) or on not in PLACES:
            raise unknown("place of a fault", on, PLACES)
        self.on = on

    def _checked(self, size: Numbers | None, ndim: int | tuple[int, ...]) -> Array | None:
        return checks.array("size", size, ndim)

    @abc.abstractmethod
    def _changed(self, x: Array, record: Record) -> Array:
        """What it makes of every channel."""

    def _check(self, name: str, shape: tuple[int, ...]) -> None:
        """Refuse it if it does not fit a signal of this shape."""
        signal = f"the {'input' if self.on == 'actuator' else 'measurement'} has shape {shape}"
        if (self.channel or 0) >= np.prod(shape):
            raise InputError(
                f"The fault {name} is on channel {self.channel}, counted from 0, but {signal}."
            )
        if np.shape(self.size) not in ((), shape):
            raise InputError(
                f"The size of the fault {name} has shape {np.shape(self.size)}, but {signal}."
            )

    def _acting_on(self, x: Array) -> Array:
        if self._record is None:
            return x
        is_hit = self.channel is None or np.arange(x.size).reshape(x.shape) == self.channel
        return jnp.where((self._record.count > 0) & is_hit, self._changed(x, self._record), x)


class LossOfEffectiveness(AbstractFault):
    """The signal loses the share `size` of its value: 0.8 leaves a fifth of it."""

    def _changed(self, x: Array, record: Record) -> Array:
        return x - self.size * x


class Bias(AbstractFault):
    """The signal is off by `size`."""

    def _changed(self, x: Array, record: Record) -> Array:
        return x + self.size


class Jam(AbstractFault):
    """The signal stays at `size`, or with none at the value that it has then."""

    def __init__(
        self,
        time: Numbers,
        size: Numbers | None = None,
        *,
        channel: int | None = None,
        on: Literal["actuator", "sensor"] = "actuator",
    ) -> None:
        super().__init__(time, size, channel=channel, on=on)  # type: ignore[arg-type]

    def _checked(self, size: Numbers | None, ndim: int | tuple[int, ...]) -> Array | None:
        return checks.optional(checks.array, "size", size, ndim)

    def _changed(self, x: Array, record: Record) -> Array:
        return record.kept if self.size is None else self.size  # type: ignore[return-value]
