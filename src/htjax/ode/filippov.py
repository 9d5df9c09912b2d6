"""A system's equations at one point, with its switches held in position or sliding.

While a switch slides, the equations are f⁻ + α (f⁺ - f⁻), with the α that keeps its argument g
still. That is Filippov's rule. Several can slide at once if their effects on the rates add up. Each
then has its own α.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.ir import Node, evaluate, unwatched
from htjax.ode.switches import Cell, switches_of
from htjax.ode.system import Equations, Role, System

#: Effects add up if their sum is within this many roundings of their joint effect.
_ROUNDINGS = 1000


class Motion(NamedTuple):
    """The equations, and what they mean for each entry of the switches.

    Attributes:
        speed: ġ. For one that slides, `from_below` and `from_above` are ġ on its two sides.
        fits: Whether those that slide are few enough, and add up.
    """

    equations: Equations
    argument: Array
    speed: Array
    from_below: Array
    from_above: Array
    fits: Array


class _Evaluated(NamedTuple):
    """The equations, and the values that each switch reads."""

    equations: Equations
    reads: list[list[Array]]


class Point:
    """A time, the states and the operands. Positions come in one vector for all the switches."""

    def __init__(
        self, system: System, t: Array, states: list[Array], operands: list[Array]
    ) -> None:
        self._system, self._t, self._states, self._operands = system, t, states, operands
        self._graph, self._switches = switches_of(system)
        self._places = {x.outputs: i for i, one in enumerate(self._switches) for x in one.nodes}
        self._switched = self._graph.reach(x for outputs in self._places for x in outputs)

    def motion(self, low: Array, high: Array, slots: int) -> Motion:
        """With the switches at `low`. One slides if `high` is above that, and is free if below."""
        is_free, is_sliding = high < low, high > low
        rank = jnp.cumsum(is_sliding.astype(low.dtype))
        chosen = [is_sliding & (rank == 1 + j) for j in range(slots)]
        base = self._evaluated(low, is_free)
        plain = self._evaluated(low, jnp.ones_like(is_free)).equations

        def raised(which: Array) -> Equations:
            found = self._evaluated(jnp.where(which, high, low), is_free, base.reads)
            return self._defined(found.equations, plain)

        def speed(time: float, rates: list[Array]) -> Array:
            def arguments(t: Array, states: list[Array]) -> Array:
                return self._arguments(self._evaluated(low, is_free, at=(t, states)).reads)

            tangent = jnp.full_like(self._t, time), rates
            return jax.jvp(arguments, (self._t, self._states), tangent)[1]

        below, sides = self._defined(base.equations, plain), list(map(raised, chosen))
        flow = self._flow(below)
        effects = [list(map(jnp.subtract, self._flow(x), flow)) for x in sides]
        # With α counted from ½, a rate that is far smaller than its two sides keeps its digits.
        middle = [x + sum(each) / 2 for x, *each in zip(flow, *effects, strict=True)]
        free, forced = speed(1, middle), [speed(0, x) for x in effects]
        shares = _solved([[jnp.where(x, y, 0).sum() for y in (*forced, -free)] for x in chosen])

        def blended(number: int, first: Array, *others: Array) -> Array:
            if number not in self._switched:
                return first
            pairs = zip(chosen, others, strict=True)
            changes = [jnp.where(x.any(), y - first, 0) for x, y in pairs]
            return _sum(first + sum(changes) / 2, sum(map(jnp.multiply, shares, changes)))

        total = free + sum(map(jnp.multiply, shares, forced))
        own, share = (sum(map(jnp.where, chosen, x, [0] * slots)) for x in (forced, shares))
        fits = rank[-1] <= slots
        if slots > 1:
            fits &= _add_up(flow, effects, self._flow(raised(is_sliding)))
        found = jax.tree.map(blended, self._graph.outputs, below, *sides)
        return Motion(
            equations=self._with_samples(found, low, high),
            argument=self._arguments(base.reads),
            speed=total,
            from_below=total - own * (0.5 + share),
            from_above=total + own * (0.5 - share),
            fits=fits,
        )

    def positions(self, low: Array, high: Array) -> Array:
        """Those that the operations themselves give, where all before them are held so."""
        pairs = zip(self._switches, self._evaluated(low, high < low).reads, strict=True)
        return _joined([switch.position(read) for switch, read in pairs])

    def cells(self, low: Array, high: Array, positions: Array) -> Cell:
        """Those of these positions."""
        reads = self._evaluated(low, high < low).reads
        triples = zip(self._switches, self._split(positions), reads, strict=True)
        return Cell(*map(_joined, zip(*(x.cell(n, read) for x, n, read in triples), strict=True)))

    def _evaluated(
        self,
        positions: Array,
        is_free: Array,
        before: list[list[Array]] | None = None,
        at: tuple[Array, list[Array]] | None = None,
    ) -> _Evaluated:
        """A switch is also free if it reads other values than it did `before`. `at` is for ġ."""
        graph, held, free = self._graph, self._split(positions), self._split(is_free)

        def apply(node: Node, inputs: list[Array]) -> list[Array]:
            if at and node.primitive.name == "stop_gradient":  # It does not stop ġ.
                return inputs
            if (i := self._places.get(node.outputs)) is None:
                return node.bind(*inputs)
            switch, is_free = self._switches[i], free[i]
            read = [jnp.asarray(inputs[node.inputs.index(x)]) for x in switch.reads]
            if before and self._switched.intersection(switch.reads):
                is_free |= unwatched(switch.argument(read) - switch.argument(before[i])) != 0
            position = unwatched(jnp.where(is_free, switch.position(read), held[i]))
            return [switch.result(node, position, graph.types[node.outputs[0]])]

        inputs = jax.tree.leaves((at or (self._t, self._states), self._operands))
        given = dict(zip(jax.tree.leaves(graph.inputs), inputs, strict=True))
        reads: Any = [[*x.reads] for x in self._switches]
        wanted, tree = jax.tree.flatten(_Evaluated(graph.outputs, reads))
        return jax.tree.unflatten(
            tree,
            map(
                jnp.asarray,
                evaluate(graph, given, wanted, with_effects=not (at or before), apply=apply),
            ),
        )

    def _with_samples(self, found: Equations, low: Array, high: Array) -> Equations:
        """A sample takes no mean. It finds a switch that slides on its very edge, as sign(0) is."""
        is_sampled = [role in (Role.SAMPLED, Role.DELAYED) for role in self._system.roles]
        if not any(is_sampled):
            return found
        on_edge = self._evaluated(jnp.where(high - low == 2, 0, high), high <= low).equations
        triples = zip(is_sampled, on_edge.rates, found.rates, strict=True)
        return found._replace(rates=[x if flag else y for flag, x, y in triples])

    def _defined(self, held: Equations, plain: Equations) -> Equations:
        """A step's stages go beyond an edge, where a root of a held branch may have no value."""

        def pick(number: int, x: Array, y: Array) -> Array:
            return jnp.where(jnp.isfinite(unwatched(x)), x, y) if number in self._switched else x

        return jax.tree.map(pick, self._graph.outputs, held, plain)

    def _flow(self, equations: Equations) -> list[Array]:
        pairs = zip(equations.rates, self._system.roles, strict=True)
        return [x if role in (Role.FLOWING, Role.PAST) else jnp.zeros_like(x) for x, role in pairs]

    def _arguments(self, reads: list[list[Array]]) -> Array:
        return _joined([x.argument(read) for x, read in zip(self._switches, reads, strict=True)])

    def _split(self, vector: Array) -> list[Array]:
        edges = np.cumsum([0, *(math.prod(x.shape) for x in self._switches)])
        return [
            vector[a:b].reshape(x.shape)
            for x, a, b in zip(self._switches, edges, edges[1:], strict=False)
        ]


def _joined(parts: Sequence[Array]) -> Array:
    return jnp.concatenate(list(map(jnp.ravel, parts)))


def _sum(a: Array, b: Array | float) -> Array:
    """a + b, which is zero if it is all rounding. So a body that sticks does not creep."""
    total, least = unwatched(a + b), 4 * jnp.finfo(a.dtype).eps * abs(unwatched(a))
    return a + b - jnp.where(abs(total) < least, total, 0)


def _solved(rows: list[list[Array]]) -> list[Array]:
    """The x of A x = b from the rows [A | b], by Gaussian elimination. A zero pivot gives 0."""
    if not rows:
        return []
    (pivot, *first), *others = rows
    is_idle = unwatched(pivot) == 0
    first = [jnp.where(is_idle, 0, x / jnp.where(is_idle, 1, pivot)) for x in first]
    rest = _solved(
        [[x - lead * y for x, y in zip(row, first, strict=True)] for lead, *row in others]
    )
    return [first[-1] - sum(map(jnp.multiply, first, rest)), *rest]


def _add_up(flow: list[Array], effects: list[list[Array]], joint: list[Array]) -> Array:
    """Whether the rates with all the switches raised are the flow plus each one's effect."""
    base, together, *each = (unwatched(_joined(x)) for x in (flow, joint, *effects))
    size = functools.reduce(jnp.add, map(abs, [base, *each]))
    return (abs(together - base - sum(each)) <= _ROUNDINGS * jnp.finfo(base.dtype).eps * size).all()
