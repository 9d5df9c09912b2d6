"""Decide whether a step may pass over save times.

Error control cannot see a pulse that lies between a step's stages, whether in time or along the
state's path. A polynomial in the state and the built-in signals has none. Other equations might,
so their steps end on every save time, and whatever the results could show is seen by the solver.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax import signals
from htjax.engine.tracing.closed_loop import ClosedLoop, Instant, LoopState
from htjax.engine.tracing.graph import Graph

_CONSTANT = signals.Steps, signals.Square, signals.Noise
_SMOOTH = signals.Sampled, signals.Sinusoid
_HIGHEST_DEGREE = 50


class _Held(signals.AbstractSignal):
    """A built-in signal that depends not on the solver's time `now`, but at most on a `marker`.

    Read at any other time, such as a delayed one, it does: its jumps are then not where it says.
    """

    signal: signals.AbstractSignal
    now: Array
    marker: Array | float

    def __call__(self, t: Array) -> Array:
        return self.marker * self.signal(jnp.zeros(()) if t is self.now else t)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self).get("signal"), name)


def may_stride(rebuild: Callable[[Any], ClosedLoop], time: Any, state: Any, numbers: Any) -> bool:
    """Whether the rates are such a polynomial. The arguments are the types of those of `rate`."""

    def declares(node: Any) -> bool:
        return type(node) in _CONSTANT + _SMOOTH

    def rate(t: Array, marker: Array, state: LoopState, numbers: list[Array]) -> LoopState:
        def held(node: Any) -> Any:
            return (
                _Held(node, t, marker if type(node) in _SMOOTH else 1) if declares(node) else node
            )

        return Instant(jax.tree.map(held, rebuild(numbers), is_leaf=declares), t, state).rate()

    graph = Graph(rate, time, time, state, numbers)
    t, *moving = jax.tree.leaves(graph.inputs[:3])
    degree = graph.degrees({t: math.inf} | dict.fromkeys(moving, 1))
    return all(degree[number] <= _HIGHEST_DEGREE for number in jax.tree.leaves(graph.outputs))
