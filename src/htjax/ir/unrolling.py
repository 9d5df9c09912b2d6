"""Write branches and bounded loops out as straight operations, so that those can be examined."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.ir.evaluation import evaluate
from htjax.ir.graph import Graph, Node, graph_of, operations

#: A longer loop counts as unbounded.
_MOST_TURNS = 1000


def is_bounded(node: Node) -> bool:
    """Whether a loop or a branch is short, and can be run again with no effect."""
    return not node.has_effects and all(
        x.primitive.name != "while"
        and "callback" not in x.primitive.name
        and x.params.get("length", 0) <= _MOST_TURNS
        for x in operations([node])
    )


def unrolled(graph: Graph, is_wanted: Callable[[Node], bool]) -> Graph:
    """The graph with these nodes written out, if they are bounded. Values keep their numbers."""
    chosen = [x for x in graph.nodes if is_wanted(x) and is_bounded(x)]
    return graph.replaced({x.outputs: functools.partial(_straight, x) for x in chosen})


def _straight(node: Node, inputs: list[Array]) -> list[Array]:
    """The node's results. Every branch is computed, and one is then selected."""
    if node.primitive.name == "cond":
        results = [_run(branch, inputs[1:]) for branch in node.params["branches"]]
        return [jax.lax.select_n(inputs[0], *x) for x in zip(*results, strict=True)]
    if node.primitive.name != "scan" or not node.params["length"]:
        return node.bind(*inputs)
    fixed, carry, scanned = node.split_scan(inputs)
    rows: list[list[Array]] = []
    order = -1 if node.params["reverse"] else 1
    for i in range(node.params["length"])[::order]:
        found = _run(node.params["jaxpr"], [*fixed, *carry, *(x[i] for x in scanned)])
        carry, rows = found[: len(carry)], [*rows, found[len(carry) :]]
    return [*carry, *(jnp.stack(x[::order]) for x in zip(*rows, strict=True))]


def _run(jaxpr: object, inputs: list[Array]) -> list[Array]:
    graph = graph_of(jaxpr)
    given = dict(zip(graph.inputs, inputs, strict=True))
    return list(map(jnp.asarray, evaluate(graph, given, graph.outputs, apply=_straight)))
