"""Turn the solver for one draw into that for a tile, with its loops kept whole.

A value gets an axis of lanes only if some draw influences it. So the tile has one clock, and
computes a reference model or a function of time once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.stepping.together import LARGEST
from htjax.engine.tracing import lanes
from htjax.engine.tracing.graph import Graph, Node, graph_of
from htjax.engine.tracing.lanes import Value


def widened(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function` of one draw's arrays, applied to trees of `Value`."""
    values, tree = jax.tree.flatten(arguments, is_leaf=is_value)
    kinds = [jax.ShapeDtypeStruct(x.shape, x.array.dtype) for x in values]
    graph = Graph(function, *jax.tree.unflatten(tree, kinds))
    numbers, results = jax.tree.flatten(graph.outputs)
    given = dict(zip(jax.tree.leaves(graph.inputs), values, strict=True))
    return jax.tree.unflatten(results, lanes.evaluate(graph, given, numbers, apply=_apply))


def is_value(x: Any) -> bool:
    """Tells the functions of `jax.tree` where to stop."""
    return isinstance(x, Value)


def _apply(node: Node, inputs: list[Value]) -> list[Value]:
    if any(value.varies for value in inputs):
        if node.primitive is LARGEST:
            return [Value(_largest(inputs[0].array))]
        if node.primitive.name == "optimization_barrier":
            arrays = node.bind(*(value.array for value in inputs))
            return [Value(x, value.varies) for x, value in zip(arrays, inputs, strict=True)]
        if node.primitive.name == "while" and (found := _loop(node, inputs)) is not None:
            return found
    return lanes.apply(node, inputs)


def _loop(node: Node, inputs: list[Value]) -> list[Value] | None:
    """A loop's results, or `None` if the draws may leave it at different times."""
    flags = _loop_varies(node, [value.varies for value in inputs])
    if flags is None:
        return None
    width = next(value.array.shape[-1] for value in inputs if value.varies)
    for_test, for_body, start = node.split_loop(inputs)

    def carried(values: Sequence[Value]) -> list[Array]:
        pairs = zip(values, flags, strict=True)
        return [value.spread(width) if varies else value.array for value, varies in pairs]

    def run(part: str, fixed: list[Value], carry: list[Array]) -> list[Value]:
        graph = graph_of(node.params[part])
        given = dict(zip(graph.inputs, [*fixed, *map(Value, carry, flags)], strict=True))
        return lanes.evaluate(graph, given, graph.outputs, apply=_apply)

    end = jax.lax.while_loop(
        lambda carry: run("cond_jaxpr", for_test, carry)[0].array,
        lambda carry: carried(run("body_jaxpr", for_body, carry)),
        carried(start),
    )
    return list(map(Value, end, flags))


def _loop_varies(node: Node, inputs: list[bool]) -> list[bool] | None:
    """Which of the values that a loop carries differ by draw, or `None` if its test does."""
    for_test, for_body, flags = node.split_loop(inputs)
    while True:
        after = _varies(graph_of(node.params["body_jaxpr"]), for_body + flags)
        if (grown := [a or b for a, b in zip(flags, after, strict=True)]) == flags:
            is_ragged = _varies(graph_of(node.params["cond_jaxpr"]), for_test + flags)[0]
            return None if is_ragged else flags
        flags = grown


def _varies(graph: Graph, inputs: list[bool]) -> list[bool]:
    varying = {number for number, varies in zip(graph.inputs, inputs, strict=True) if varies}
    for node in graph.nodes:
        own = [number in varying for number in node.inputs]
        if node.primitive is LARGEST or not any(own):
            continue
        found = own if node.primitive.name == "optimization_barrier" else None
        found = _loop_varies(node, own) if node.primitive.name == "while" else found
        varying |= {x for i, x in enumerate(node.outputs) if found is None or found[i]}
    return [number in varying for number in graph.outputs]


def _largest(x: Array) -> Array:
    """The largest lane. As integers in the same order, the comparison vectorises."""
    if x.dtype == bool:
        return x.any()

    def in_order(bits: Array) -> Array:
        return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)

    bits = in_order(jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}")))
    bits = bits.reshape(-1, math.gcd(len(x), 8)).max(0)
    return jax.lax.bitcast_convert_type(in_order(jnp.max(bits)), x.dtype)
