"""An initial value problem for one draw, with everything that it depends on as flat operands."""

import dataclasses
import enum
import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jaxtyping import Array

from htjax.engine.tracing.graph import Graph, operations

#: What runs Python, or asks whether it is being batched, as the solvers built on Equinox do.
_SOLITARY = re.compile("callback|^debug_|^unvmap_|^nonbatchable")


class Inputs(NamedTuple):
    """The arguments of a system's equations. In its graph, they are the numbers of values."""

    t: Any
    states: list[Any]
    operands: list[Any]


class Role(enum.IntEnum):
    """How a state changes: at its rate, at each sample, or a delay after each sample."""

    FLOWING, SAMPLED, DELAYED = range(3)


class Equations(NamedTuple):
    """A system at one time and state.

    Attributes:
        rates: For a state that does not flow, the value that a sample at this time gives it.
        held: Values that stay as they are between jumps.
        smooth: Values that follow time alone, and hide no pulse.
        timing: The period of the samples, if there are any, and then their delay, if they have one.
        corners: Times that the registers decide, at which what is `held` may change too.
    """

    initial: list[Any]
    rates: list[Any]
    outputs: list[Any]
    next_jump: Any
    held: list[Any]
    smooth: list[Any]
    timing: list[Any]
    corners: list[Any]


@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """`equations(t, states, operands)`, and the shapes and dtypes of those arguments.

    Attributes:
        weights: How much each state's squared error counts in the choice of a step.
        roles: Each state's. Those that do not flow are called registers.
        model_size: How many of the first numbers that flow are the model's.
        may_stride: Whether a step may pass over save times, where that is safe.
        original: For a system with tangents, the one that they are the derivatives of.
        perturbed: For each operand, whether some tangent is a derivative in it.
    """

    equations: Callable[[Array, list[Array], list[Array]], Equations]
    time: jax.ShapeDtypeStruct
    states: list[jax.ShapeDtypeStruct]
    operands: list[jax.ShapeDtypeStruct]
    weights: list[float]
    roles: list[Role]
    model_size: int
    may_stride: bool = True
    original: "System | None" = None
    perturbed: tuple[bool, ...] = ()

    @property
    def solved(self) -> int:
        """How many states there are before the last tangents."""
        return len((self.original or self).states)

    @functools.cached_property
    def is_solitary(self) -> bool:
        """Whether it has to run one draw at a time, so that it acts for each and for no other."""
        return any(_SOLITARY.search(x.primitive.name) for x in operations(self.graph.nodes))

    @functools.cached_property
    def graph(self) -> Graph:
        """The equations as operations."""
        graph = Graph(self.equations, self.time, self.states, self.operands)
        graph.inputs = Inputs(*graph.inputs)
        return graph

    @functools.cached_property
    def output_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each output, for one draw at one time."""
        return [self.graph.types[number].shape for number in self.graph.outputs.outputs]

    @functools.cached_property
    def work_per_step(self) -> float:
        """How many values the rates take. It has no bound with a loop, or with periodic jumps."""
        graph, (t, states, _) = self.graph, self.graph.inputs
        moving = graph.reach([t, *states])
        nodes = [x for x in graph.needed(graph.outputs.rates) if moving.intersection(x.inputs)]
        repeats = any(x.primitive.name == "round" for x in graph.needed([graph.outputs.next_jump]))
        if (
            repeats
            or graph.outputs.timing
            or any(x.primitive.name in ("while", "scan") for x in nodes)
        ):
            return math.inf
        return sum(graph.types[number].size for node in nodes for number in node.inputs)

    @property
    def state_size(self) -> int:
        """How many numbers one draw's state has."""
        return sum(state.size for state in self.states)

    @property
    def flowing_size(self) -> int:
        """How many of them the solver integrates."""
        return sum(x.size for x in self.with_role(Role.FLOWING, self.states))

    def with_role(self, role: Role, each: Sequence[Any]) -> list[Any]:
        """Of something for each state, that for the states with this role."""
        return [x for x, own in zip(each, self.roles, strict=True) if own == role]

    def times_depend_on(self, chosen: Sequence[bool]) -> bool:
        """Whether the chosen operands move a jump, a sample or an arrival."""
        degree, found = self.degrees(chosen), self.graph.outputs
        return any(degree[x] for x in (found.next_jump, *found.timing))

    def bytes_per_draw(self, times: int, count: int | None = None) -> int:
        """The size of one draw's first `count` outputs, by default all."""
        return times * sum(map(math.prod, self.output_shapes[:count])) * self.time.dtype.itemsize

    def degrees(self, chosen: Sequence[bool]) -> list[float]:
        """Each value's degree, along the whole solution, as a polynomial in the chosen operands.

        0 means that it does not depend on them. Anything above 2 is given as infinity.
        """
        _, states, operands = self.graph.inputs
        initial, rates = self.graph.outputs.initial, self.graph.outputs.rates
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
