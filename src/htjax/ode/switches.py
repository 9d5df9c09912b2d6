"""Find the switches in a system's graph: the operations whose results change in steps.

A switch has an argument, such as the difference of the two sides of a comparison, and a position
that is a whole number. It stays in a position while the argument is between two edges.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htjax.ir import (
    Graph,
    GraphWithRules,
    Node,
    is_float,
    is_search,
    is_unwatched,
    operations,
    unrolled,
    unwatched,
)
from htjax.ode.system import Role, System

_ORDERINGS = {"gt", "lt", "ge", "le"}
#: For each kind of staircase, the upper edge of the position n.
_UPPER_EDGES: dict[str, Callable[[Array], Array]] = {
    "floor": lambda n: n + 1,
    "ceil": lambda n: n,
    "round": lambda n: n + 0.5,
    "convert_element_type": lambda n: jnp.where(n < 0, n, n + 1),
}
#: A system with more switches than this, entry by entry, is left as it is.
_MOST_ENTRIES = 1000


class Cell(NamedTuple):
    """A position's lower and upper edges, which may be infinite, and the positions beyond them."""

    lower: Array
    upper: Array
    below: Array
    above: Array


@dataclasses.dataclass(frozen=True)
class Switch:
    """The operations that switch on one surface, such as `sign(v)`, `v > 0` and `0 > v`.

    Attributes:
        reads: The values that its methods are given: the two sides of the comparison, the argument
            of the staircase, or a table's knots and the place at which it is read.
    """

    nodes: tuple[Node, ...]
    reads: tuple[int, ...]
    shape: tuple[int, ...]

    @property
    def _name(self) -> str:
        return self.nodes[0].primitive.name

    @property
    def _compares(self) -> bool:
        return self._name in (*_ORDERINGS, "sign")

    def argument(self, read: Sequence[Array]) -> Array:
        """What it switches on."""
        is_pair = self._compares and len(read) == 2
        return jnp.broadcast_to(read[0] - read[1] if is_pair else read[-1], self.shape)

    def position(self, read: Sequence[Array]) -> Array:
        """The one that the operations themselves give. For a comparison, it is -1, 0 or 1."""
        x = unwatched(self.argument(read))
        if self._compares:
            return jnp.sign(x)
        return self.nodes[0].bind(*map(unwatched, read))[0].astype(x.dtype)

    def cell(self, n: Array, read: Sequence[Array]) -> Cell:
        """That of the position n."""
        if self._compares:
            edges = jnp.where(n < 0, -jnp.inf, 0 * n), jnp.where(n > 0, jnp.inf, 0 * n)
            return Cell(*edges, 0 * n - 1, 0 * n + 1)
        if is_search(self.nodes[0]):
            knots = jnp.pad(read[0], 1, constant_values=(-jnp.inf, jnp.inf))
            lower, upper = (knots[(n + i).astype(int)] for i in (0, 1))
            return Cell(lower, upper, n - 1, n + 1)
        return Cell(_UPPER_EDGES[self._name](n - 1), _UPPER_EDGES[self._name](n), n - 1, n + 1)

    def result(self, node: Node, n: Array, kind: Any) -> Array:
        """What one of its operations gives in the position n."""
        if not self._compares:
            return n.astype(kind.dtype)
        n = n if node.inputs[0] == self.reads[0] else -n
        return node.bind(n, *[jnp.zeros_like(n)] * (len(node.inputs) - 1))[0]


def can_hold(system: System) -> bool:
    """Whether the switches of this system, or of the one that it has the tangents of, are free."""
    if system.original and not system.slots:
        return can_hold(system.original)
    return not system.slots and bool(_among(system, system.graph, _may_be_switch))


@functools.lru_cache(maxsize=64)
def switches_of(system: System) -> tuple[Graph, list[Switch]]:
    """A graph of the system that can be differentiated, and its switches, unless too many."""
    graph: Graph = GraphWithRules(system.equations, system.time, system.states, system.operands)
    nested = {x.outputs for x in _among(system, graph, _may_be_switch) if not _is_switch(graph, x)}
    graph = unrolled(graph, lambda node: node.outputs in nested)
    graph.nodes = _with_rates_of_searches(graph, _among(system, graph, _is_switch))
    groups: dict[Any, list[Node]] = {}
    for node in _among(system, graph, _is_switch):
        compares = node.primitive.name in (*_ORDERINGS, "sign")
        key = frozenset(_not_zero(graph, node)) if compares else node.outputs
        groups.setdefault((key, graph.types[node.outputs[0]].shape), []).append(node)
    found = [
        Switch(tuple(nodes), _not_zero(graph, nodes[0]), shape)
        for (_, shape), nodes in groups.items()
    ]
    entries = sum(math.prod(x.shape) for x in found)
    return graph, found if entries <= _MOST_ENTRIES else []


def _with_rates_of_searches(graph: Graph, switches: list[Node]) -> list[Node]:
    """Its nodes. A search is given its arguments with no derivative, which its switch needs."""
    stops = (x for x in graph.nodes if x.primitive.name == "stop_gradient")
    sources = {x.outputs[0]: x.inputs[0] for x in stops}
    searches = {x.outputs for x in switches if is_search(x)}
    return [
        x._replace(inputs=tuple(sources.get(i, i) for i in x.inputs))
        if x.outputs in searches
        else x
        for x in graph.nodes
    ]


def _among(system: System, graph: Graph, is_wanted: Callable[[Graph, Node], bool]) -> list[Node]:
    """Those of the operations that can change the flow or an event's condition within a step."""
    (t, states, _), found = graph.inputs, graph.outputs
    moves = system.with_role(Role.FLOWING, states) + system.with_role(Role.PAST, states)
    wanted = system.with_role(Role.FLOWING, found.rates) + found.conditions + found.history
    declared = found.held + found.smooth
    moving = {t, *moves, *graph.reach([t]).intersection(found.smooth)}
    chosen = []
    for node in graph.needed(wanted, declared):
        if moving.intersection(node.inputs) and not is_unwatched(node):
            if not _is_switch(graph, node):
                moving.update(x for x in node.outputs if x not in found.held)
            chosen += [node] * is_wanted(graph, node)
    return chosen


def _is_switch(graph: Graph, node: Node) -> bool:
    if not is_float(graph.types[node.inputs[0]]):
        return False
    if node.primitive.name == "convert_element_type":
        return graph.types[node.outputs[0]].dtype.kind == "i"
    if is_search(node):
        return len(node.inputs) == 2 and graph.types[node.inputs[0]].ndim == 1
    return node.primitive.name in (*_ORDERINGS, "sign", *_UPPER_EDGES)


def _may_be_switch(graph: Graph, node: Node) -> bool:
    """Whether it is one, or is a branch or a loop with one inside."""
    if node.primitive.name not in ("cond", "scan"):
        return _is_switch(graph, node)
    inner = (x for x in operations([node]) if x is not node)
    names = *_ORDERINGS, "sign", "floor", "ceil", "round"
    return any(x.primitive.name in names and is_float(x.invars[0].aval) for x in inner)


def _not_zero(graph: Graph, node: Node) -> tuple[int, ...]:
    """Its inputs, without a constant zero that it compares with."""

    def is_zero(number: int) -> bool:
        value = graph.constants.get(number)
        return value is not None and not graph.types[number].shape and bool(value == 0)

    return tuple(x for x in node.inputs if not is_zero(x))
