"""Run a graph that was written for one draw on many, with the draws (lanes) on the last axis.

This is `vmap` with two differences. The lanes stay last in every operation, where `vmap` would
move them to the front and back again. And a small matrix product becomes a multiplication and a
sum, where `vmap` would call a library. XLA can then fuse a whole vector field into loops that
are vectorised across draws.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from htjax.engine.tracing.graph import Graph, Node

#: A matrix that all draws share goes to the library if it has more entries than this.
_LARGEST_SMALL_MATRIX = 256
# `vmap` would do for these too, but takes several times as long to trace.
_BLIND_TO_A_LAST_AXIS = {
    *("abs", "neg", "not", "square", "sqrt", "integer_pow", "convert_element_type", "squeeze"),
    *("reduce_sum", "reduce_or", "reduce_and", "reduce_min", "reduce_max"),
}
_ENTRY_BY_ENTRY = {
    *("add", "add_any", "sub", "mul", "div", "max", "min", "select_n", "and", "or"),
    *("lt", "le", "gt", "ge", "eq", "ne"),
}


class Value(NamedTuple):
    """An array, with a trailing axis of lanes if it varies by draw."""

    array: Any
    varies: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape for one draw."""
        return self.array.shape[:-1] if self.varies else self.array.shape

    def spread(self, lanes: int, shape: tuple[int, ...] | None = None) -> Any:
        """The array with an axis of lanes, even if they all share it, and perhaps more entries."""
        shape = self.shape if shape is None else shape
        if self.varies and shape == self.shape:
            return self.array
        axes = [*range(len(self.shape)), *[len(shape)] * self.varies]
        return jax.lax.broadcast_in_dim(self.array, (*shape, lanes), axes)


def apply(node: Node, inputs: list[Value]) -> list[Value]:
    """One operation."""
    varies = any(value.varies for value in inputs)
    return [Value(array, varies) for array in _arrays(node, inputs)]


def evaluate(
    graph: Graph,
    given: Mapping[int, Value],
    wanted: Sequence[int],
    *,
    act: bool = False,
    apply: Callable[[Node, list[Value]], list[Value]] = apply,
) -> list[Value]:
    """Compute the values `wanted` from those `given`. With `act`, also print and so on."""
    values = {number: Value(constant) for number, constant in graph.constants.items()} | dict(given)
    for node in graph.needed(wanted, given, act=act):
        outputs = apply(node, [values[number] for number in node.inputs])
        for number, output in zip(node.outputs, outputs, strict=True):
            values.setdefault(number, output)
    return [values[number] for number in wanted]


def evaluate_one(graph: Graph, given: Mapping[int, Any], wanted: Sequence[int]) -> list[Any]:
    """The same on the plain arrays of one draw."""
    values = evaluate(graph, {number: Value(array) for number, array in given.items()}, wanted)
    return [value.array for value in values]


def _arrays(node: Node, inputs: list[Value]) -> list[Any]:
    name, params = node.primitive.name, node.params
    if name == "dot_general" and _is_small_product(*inputs):
        return [product(params, *inputs)]
    lanes = next((value.array.shape[-1] for value in inputs if value.varies), None)
    if lanes is None or name in _BLIND_TO_A_LAST_AXIS:
        return node.bind(*(value.array for value in inputs))
    first = inputs[0].array
    match name:
        case "concatenate" | "stack":
            return node.bind(*(value.spread(lanes) for value in inputs))
        case "reshape" if params["dimensions"] is None:
            return [first.reshape(*params["new_sizes"], lanes)]
        case "broadcast_in_dim":
            axes = (*params["broadcast_dimensions"], len(params["shape"]))
            return [jax.lax.broadcast_in_dim(first, (*params["shape"], lanes), axes)]
        case "slice" if params["strides"] is None:
            start, limit = (*params["start_indices"], 0), (*params["limit_indices"], lanes)
            return [jax.lax.slice(first, start, limit)]
        case "dynamic_update_slice" if not any(value.varies for value in inputs[2:]):
            place = [value.array for value in inputs[2:]]
            arrays = (value.spread(lanes) for value in inputs[:2])
            return node.bind(*arrays, *place, jnp.zeros_like(place[0]))
        case _ if name in _ENTRY_BY_ENTRY:
            shape = jnp.broadcast_shapes(*(value.shape for value in inputs))
            return node.bind(*(value.spread(lanes, shape) for value in inputs))
    mapped = jax.vmap(node.bind, [-1 if value.varies else None for value in inputs], -1)
    return mapped(*(value.array for value in inputs))


def _is_small_product(left: Value, right: Value) -> bool:
    large = [value for value in (left, right) if math.prod(value.shape) > _LARGEST_SMALL_MATRIX]
    return len(large) < 2 and all(value.varies for value in large)


def product(params: dict[str, Any], left: Value, right: Value) -> Any:
    """A `dot_general` as a sum over a broadcast product."""
    summed, paired = params["dimension_numbers"]
    free = [len(x.shape) - len(summed[0]) - len(paired[0]) for x in (left, right)]

    def arrange(side: int, value: Value) -> Any:
        leading = (*summed[side], *paired[side])
        array = jnp.moveaxis(value.array, leading, range(len(leading)))
        start = len(leading) + (free[0] if side == 0 else 0)
        array = jnp.expand_dims(array, tuple(range(start, start + free[1 - side])))
        return array[..., None] if (left.varies or right.varies) and not value.varies else array

    terms = arrange(0, left) * arrange(1, right)
    return terms.sum(tuple(range(len(summed[0]))), params["preferred_element_type"])
