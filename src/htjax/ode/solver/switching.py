"""Find the switching functions of a system in the graph of its rates.

An embedded error estimate assumes smooth rates. It misses most of the error at a *kink*, as of
`abs`, and all of a pulse that lies between a step's stages. A polynomial has neither. So each other
operation gets a switching function, which is zero where it is least like a polynomial: at its kink,
its pole or its centre. A table gives the knots around the place at which it is read.

Reading them off the graph is our own method. It spares the user from declaring them, and
`tests/ode/test_narrow_features.py` holds it.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from htjax.ir import (
    Graph,
    Node,
    degree_of,
    evaluate,
    graph_of,
    is_bounded,
    is_float,
    is_search,
    is_unwatched,
    larger,
    smaller,
)

_POLES = {"sqrt", "rsqrt", "cbrt", "log", "integer_pow"}
_SIGMOIDS = {
    *("exp", "exp2", "expm1", "tanh", "logistic", "erf", "erfc"),
    *("atan", "sinh", "cosh", "asinh"),
}
_HARMLESS = {"eq", "ne", "is_finite", "stop_gradient"}
_HIGHEST_DEGREE = 50
#: The places of the two knots below a position and of the two above, from the first above.
_AROUND = np.arange(-2, 2)[:, None]

_Values: TypeAlias = Mapping[int, Array]
_Function: TypeAlias = Callable[[_Values], Array]


class Switching(NamedTuple):
    """The values of the switching functions at one point, along the last axis of each kind.

    Attributes:
        kinks: Of `abs`, `max` and comparisons.
        poles: Of a division, a root or a logarithm.
        sigmoids: The arguments of `tanh`, `exp` and the like, which are tame over a distance of 1.
        waves: Those of a `sin` or a `cos` that another switching function reads.
        cells: For each reading of a table: its position, the two knots below it and the two above.
            A missing knot is infinite. `floor` and its kin have a knot at each of their steps.
    """

    kinks: Array
    poles: Array
    sigmoids: Array
    waves: Array
    cells: Float[Array, "5 readings"]


class SwitchingFunctions:
    """Those of a graph's `rates`, as the `moving` values change and the `still` ones do not.

    The `conditions` of events count as switching functions that the solver watches itself.

    Attributes:
        is_complete: Whether every operation is a polynomial or has a switching function.
        reads: The values of the graph that they are computed from.
        knots: The number of knots in all the tables that the rates read.
    """

    def __init__(
        self,
        graph: Graph,
        rates: list[int],
        moving: Iterable[int],
        still: Iterable[int] = (),
        conditions: Sequence[int] = (),
    ) -> None:
        self._graph, self.is_complete, self.knots = graph, True, 0
        self.reads = set(conditions)
        self._functions: dict[str, dict[Any, _Function]] = {kind: {} for kind in Switching._fields}
        self._nested: list[Callable[[_Values, np.dtype], Switching]] = []
        self._degrees: dict[int, float] = dict.fromkeys(moving, 1)
        #: For each condition, a key, and a function that is positive where the condition holds.
        self._conditions: dict[int, tuple[Any, _Function]] = {}
        #: For a table's knots, and for each that is looked up in them, the positions that are read.
        self._positions: dict[int, set[int]] = {}
        nodes = graph.needed([*rates, *conditions], [*self._degrees, *still])
        for node in nodes:
            if self._degrees.keys() & node.inputs and not is_unwatched(node):
                self._visit(node)
        self._functions["kinks"] |= dict(filter(None, map(self._conditions.get, rates)))
        self.is_complete &= max(self._degrees.values(), default=0) <= _HIGHEST_DEGREE
        for node in graph.needed(self.reads if self.is_complete else [*rates, *conditions]):
            if node.primitive.name in ("sin", "cos") and node.inputs[0] in self._degrees:
                self._add("waves", node.inputs[0])

    @property
    def has_kinks(self) -> bool:
        """Whether any of them may be that of a kink."""
        return bool(self._functions["kinks"] or self._functions["cells"] or self._nested)

    def __call__(self, values: _Values, dtype: np.dtype) -> Switching:
        """Their values, from those in `reads`."""
        nested = [function(values, dtype) for function in self._nested]

        def joined(kind: str) -> Array:
            rows = (5,) * (kind == "cells")
            parts = [function(values) for function in self._functions[kind].values()]
            parts += [getattr(x, kind) for x in nested]
            flat = [x.reshape(*rows, -1).astype(dtype) for x in parts if x.size]
            return jnp.concatenate(flat, -1) if flat else jnp.zeros((*rows, 0), dtype)

        return Switching(*map(joined, Switching._fields))

    def _visit(self, node: Node) -> None:
        name, inputs = node.primitive.name, node.inputs
        degrees = [self._degrees.get(x, 0) if is_float(self._graph.types[x]) else 0 for x in inputs]
        known = [self._conditions[x] for x in inputs if x in self._conditions]
        if name in ("and", "or", "not") and len(known) == len(inputs):
            self._conditions[node.outputs[0]] = _combined(name, known)
            if name != "not":  # The combined function turns where its two parts are equal.
                (_, first), (_, second) = known
                self._functions["poles"][object()] = lambda values: first(values) - second(values)
        else:
            self._functions["kinks"] |= dict(known)
        if name in ("dynamic_slice", "gather", "squeeze") and inputs[0] in self._positions:
            self._positions[node.outputs[0]] = self._positions[inputs[0]]
        degree = degree_of(node, degrees) if any(degrees) else 0
        if degree == math.inf or name in ("while", "scan", "cond"):
            self._add_for(node)
            degree = max(degrees)
        self._degrees |= dict.fromkeys(node.outputs, degree)

    def _add_for(self, node: Node) -> None:
        first, last, params = node.inputs[0], node.inputs[-1], node.params
        match node.primitive.name:
            case "gt" | "ge" | "lt" | "le" if first in self._positions.get(last, ()):
                pass  # The table has this kink already, and without a jump at each knot.
            case "gt" | "ge":
                self._conditions[node.outputs[0]] = self._difference(first, last)
            case "lt" | "le":
                self._conditions[node.outputs[0]] = self._difference(last, first)
            case "max" | "min":
                self._add("kinks", first, last)
            case "clamp":
                self._add("kinks", first, node.inputs[1])
                self._add("kinks", last, node.inputs[1])
            case "abs" | "sign":
                self._add("kinks", first)
            case "reduce_max" | "argmax" | "reduce_min" | "argmin" as name:
                sign = 1 if name.endswith("max") else -1
                self._add_of("kinks", lambda x: _lead(sign * x, params["axes"]), first)
            case name if name in _POLES or name == "div":
                self._add("poles", last)
            case "pow" if last not in self._degrees:
                self._add("poles", first)
            case name if name in _SIGMOIDS:
                self._add("sigmoids", first)
            case "floor" | "ceil":
                self._add_of("cells", _staircase, first)
            case "round":
                self._add_of("cells", lambda x: _staircase(x + 0.5), first)
            case "convert_element_type":  # To a whole number, which may be a table's index.
                self._add_of("cells", _grid, first)
            case "rem":
                self._add_of("cells", lambda x, period: _grid(x / period), first, last)
            case "jit" if self._is_table(node):
                self.knots += self._graph.types[first].size
                self._positions.setdefault(self._source(first), set()).add(self._source(last))
                self._add_of("cells", _table, *node.inputs, *node.outputs)
            case "cond" if is_bounded(node):
                for branch in params["branches"]:
                    self._add_branch(graph_of(branch), node.inputs[1:])
            case "scan" if is_bounded(node):
                self._add_loop(node)
            case name:
                self.is_complete &= name in (*_HARMLESS, "sin", "cos")

    def _is_table(self, node: Node) -> bool:
        knots, *others = node.inputs
        is_fixed = knots not in self._degrees and self._graph.types[knots].ndim == 1
        return is_search(node) and is_fixed and len(others) == 1

    def _source(self, number: int) -> int:
        """The value itself, if this one is a `stop_gradient` of it."""
        stops = (x for x in self._graph.nodes if x.primitive.name == "stop_gradient")
        return next((self._source(x.inputs[0]) for x in stops if number in x.outputs), number)

    def _add(self, kind: str, *numbers: int) -> None:
        key, function = self._difference(*numbers)
        self._functions[kind][key] = function

    def _add_of(self, kind: str, function: Callable[..., Array], *numbers: int) -> None:
        self.reads.update(numbers)
        self._functions[kind][object()] = lambda values: function(*(values[x] for x in numbers))

    def _difference(self, first: int, second: int | None = None) -> tuple[Any, _Function]:
        self.reads |= {first} if second is None else {first, second}
        if second is None:
            return first, lambda values: values[first]
        return frozenset((first, second)), lambda values: values[first] - values[second]

    def _inside(self, graph: Graph, moves: list[bool]) -> "SwitchingFunctions | None":
        """Those of a branch or of a loop's body, if it has any."""
        moving = [x for x, flag in zip(graph.inputs, moves, strict=True) if flag]
        inner = SwitchingFunctions(graph, graph.outputs, moving)
        self.is_complete &= inner.is_complete
        self.knots += inner.knots
        return inner if inner.reads else None

    def _with_results(self, inputs: list[Array], dtype: np.dtype) -> tuple[list[Array], Switching]:
        graph, reads = self._graph, sorted(self.reads)
        found = evaluate(graph, dict(zip(graph.inputs, inputs, strict=True)), reads + graph.outputs)
        found = list(map(jnp.asarray, found))
        return found[len(reads) :], self(dict(zip(reads, found, strict=False)), dtype)

    def _add_branch(self, graph: Graph, inputs: tuple[int, ...]) -> None:
        """They count whether the branch is taken or not, as those of `where` do."""
        if inner := self._inside(graph, [x in self._degrees for x in inputs]):
            self.reads.update(inputs)
            self._nested.append(
                lambda values, dtype: inner._with_results([values[x] for x in inputs], dtype)[1]
            )

    def _add_loop(self, node: Node) -> None:
        """The loop is run once more, for the switching functions of each turn."""
        fixed, carried, scanned = node.split_scan([x in self._degrees for x in node.inputs])
        moves = [*fixed, *[True] * len(carried), *scanned]
        if not (inner := self._inside(graph_of(node.params["jaxpr"]), moves)):
            return

        def of_turns(values: _Values, dtype: np.dtype) -> Switching:
            fixed, first, scanned = node.split_scan([values[x] for x in node.inputs])

            def turn(carry: list[Array], rows: list[Array]) -> tuple[list[Array], Switching]:
                results, switching = inner._with_results([*fixed, *carry, *rows], dtype)
                return results[: len(carry)], switching

            length, reverse = node.params["length"], node.params["reverse"]
            stacked = jax.lax.scan(turn, first, scanned, length, reverse)[1]
            return Switching(*(jnp.moveaxis(x, 0, -1) for x in stacked))

        self.reads.update(node.inputs)
        self._nested.append(of_turns)


def _combined(name: str, parts: list[tuple[Any, _Function]]) -> tuple[Any, _Function]:
    keys, functions = zip(*parts, strict=True)
    if name == "not":
        return keys[0], lambda values: -functions[0](values)
    pick = smaller if name == "and" else larger
    return object(), lambda values: pick(*(function(values) for function in functions))


def _lead(x: Array, axes: tuple[int, ...]) -> Array:
    """How far each entry is above the largest of the others."""
    best = x.max(axes, keepdims=True)
    second = jnp.where(x < best, x, -jnp.inf).max(axes, keepdims=True)
    return x - jnp.where((x < best) | (second == -jnp.inf), best, second)


def _table(knots: Array, x: Array, above: Array) -> Array:
    """The cells of a table that is read at x, given the places of the next knots above."""
    places = above.reshape(1, -1) + _AROUND
    found = knots.at[places].get(mode="clip", wrap_negative_indices=False)
    found = jnp.where(places < 0, -jnp.inf, jnp.where(places < len(knots), found, jnp.inf))
    return jnp.concatenate([x.reshape(1, -1), found])


def _grid(x: Array) -> Array:
    """The cells of a table that has a knot at every whole number."""
    x = x.reshape(1, -1)
    return jnp.concatenate([x, jnp.floor(x) + (_AROUND + 1).astype(x.dtype)])


def _staircase(x: Array) -> Array:
    """The same with the nearest two knots alone, since a step may pass many stairs at once."""
    return _grid(x) + np.array([0, -np.inf, 0, 0, np.inf], x.dtype)[:, None]
