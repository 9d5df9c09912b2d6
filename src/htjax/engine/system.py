"""An initial value problem for one draw, with everything that it depends on as flat operands."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from htjax.engine.graph import Graph


class Equations(NamedTuple):
    """A system at one time and state."""

    initial: list[Any]
    rates: list[Any]
    outputs: list[Any]
    next_jump: Any


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """`equations(t, states, operands)`, and the shapes and dtypes of those arguments.

    Attributes:
        weights: How much each state's squared error counts in the choice of a step.
        may_stride: Whether a step may pass over save times, which are then interpolated.
    """

    equations: Callable[[Array, list[Array], list[Array]], Equations]
    time: jax.ShapeDtypeStruct
    states: list[jax.ShapeDtypeStruct]
    operands: list[jax.ShapeDtypeStruct]
    weights: list[float]
    may_stride: bool

    @functools.cached_property
    def graph(self) -> Graph:
        """The equations as operations."""
        return Graph(self.equations, self.time, self.states, self.operands)

    @functools.cached_property
    def output_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each output, for one draw at one time."""
        return [self.graph.types[number].shape for number in self.graph.outputs.outputs]

    def bytes_per_draw(self, times: int) -> int:
        """The size of one draw's outputs."""
        return times * sum(map(math.prod, self.output_shapes)) * self.time.dtype.itemsize

    def degrees(self, chosen: Sequence[bool]) -> list[float]:
        """Each value's degree, along the whole solution, as a polynomial in the chosen operands.

        0 means that it does not depend on them. Anything above 2 is given as infinity.
        """
        _, states, operands = self.graph.inputs
        initial, rates, _, _ = self.graph.outputs
        sources: dict[int, float] = dict.fromkeys(states, 0)
        sources |= {number: 1 for number, flag in zip(operands, chosen, strict=True) if flag}
        while True:
            degree = [d if d <= 2 else math.inf for d in self.graph.degrees(sources)]
            grown = {
                state: max(degree[state], degree[start], degree[rate])
                for state, start, rate in zip(states, initial, rates, strict=True)
            }
            if grown.items() <= sources.items():
                return degree
            sources |= grown
