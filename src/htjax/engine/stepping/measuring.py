"""Reduce a run's outputs to single numbers, inside the time loop or from whole trajectories.

A measure is written once, as arithmetic on its outputs at one save time and on an `Over`. Its
value is what it gives at the last time.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jaxtyping import Array

from htjax.linalg import namespace


class Over(Protocol):
    """The save times, from `start` to `end`, as they are seen from the time `t`.

    In the loop `largest` and `total` reach only as far as `t`, and elsewhere to the end. A measure
    has to come to the same either way. Both also take in every entry of a vector.
    """

    xp: Any
    t: Any
    start: Any
    end: Any

    def largest(self, x: Any) -> Any:
        """The largest value."""

    def total(self, x: Any) -> Any:
        """The sum."""

    def previous(self, x: Any) -> Any:
        """The value one save time earlier. At the first, it is `x` itself."""


class Measure(NamedTuple):
    """`function(over, *outputs)`. The outputs are given by name, or in a job by position."""

    function: Callable[..., Any]
    outputs: tuple[Any, ...]

    def of_whole(self, ts: Any, outputs: Any) -> Any:
        """Each draw's value, from outputs of the shape (draws, times, ...)."""
        arrays = [outputs[key] for key in self.outputs]
        return self.function(_Whole(namespace(arrays[0]), ts[None], ts[0], ts[-1]), *arrays)[:, -1]


@dataclasses.dataclass(frozen=True)
class Keeping:
    """What leaves the loop: the first `count` outputs, by default all, and the measures."""

    count: int | None = None
    measures: tuple[Measure, ...] = ()

    def advanced(
        self, memory: list[Array] | None, times: Sequence[Array], outputs: list[Array]
    ) -> tuple[list[Array], list[Array]]:
        """The measures and their memory after one more save time. `times` has t, start and end."""
        over = _Passing(memory, *times)
        found = [x.function(over, *(outputs[i] for i in x.outputs)) for x in self.measures]
        return [jnp.asarray(x, over.t.dtype) for x in found], over.memory


@dataclasses.dataclass
class _Whole:
    xp: Any
    t: Any
    start: Any
    end: Any

    def largest(self, x: Any) -> Any:
        return x.reshape(len(x), -1).max(1, keepdims=True)

    def total(self, x: Any) -> Any:
        return x.reshape(len(x), -1).sum(1, keepdims=True)

    def previous(self, x: Any) -> Any:
        return self.xp.concatenate([x[:, :1], x[:, :-1]], 1)


class _Passing:
    """Each call has its own place in the memory, by the order of the calls."""

    xp = jnp

    def __init__(self, memory: list[Array] | None, t: Array, start: Array, end: Array) -> None:
        self.t, self.start, self.end = t, start, end
        self._recalled = iter(memory or ())
        self.memory: list[Array] = []

    def largest(self, x: Array) -> Array:
        return self._joined(jnp.maximum, x.max())

    def total(self, x: Array) -> Array:
        return self._joined(jnp.add, x.sum())

    def previous(self, x: Array) -> Array:
        self.memory.append(x)
        return next(self._recalled, x)

    def _joined(self, join: Callable[[Array, Array], Array], x: Array) -> Array:
        before = next(self._recalled, None)
        self.memory.append(x if before is None else join(before, x))
        return self.memory[-1]
