"""Run a graph that was written for one draw on many, with the draws (lanes) on the last axis.

`vmap` turns small products and stacks into transposes and library calls, which XLA neither fuses
nor vectorises across draws. So a small array is taken apart into its entries, each a scalar or a
vector of lanes: indexing and stacking then cost nothing, and what is left is plain arithmetic.
Large arrays and unknown operations stay whole and go through `vmap`.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from htjax.engine import entrywise
from htjax.engine.graph import Graph, Node

#: No array larger than this is taken apart, nor multiplied without the library's help.
_LARGEST_SMALL_ARRAY = 256


class Value:
    """One draw's array, held whole or by entries, and converted when the other form is needed.

    Attributes:
        shape: The shape for one draw.
        varies: Whether there is a trailing axis of lanes, or all draws share the value.
    """

    def __init__(self, whole: Any, varies: bool = False) -> None:
        self.whole = whole
        self.varies = varies
        self.shape = whole.shape[:-1] if varies else whole.shape

    @classmethod
    def of_entries(cls, entries: Any) -> "Value":
        """The value with these entries, given as a NumPy array of objects."""
        value = cls.__new__(cls)
        value.entries, value.shape = entries, entries.shape
        value.varies = any(entry.ndim for entry in entries.flat)
        return value

    @functools.cached_property
    def whole(self) -> Any:
        entries = list(self.entries.flat)
        if all(map(entrywise.is_constant, entries)):
            return np.array(entries).reshape(self.shape)
        lanes = max(entry.shape for entry in entries)
        return jnp.stack([jnp.broadcast_to(entry, lanes) for entry in entries]).reshape(
            self.shape + lanes
        )

    @functools.cached_property
    def entries(self) -> Any:
        rows = self.whole.reshape(math.prod(self.shape), *self.whole.shape[len(self.shape) :])
        parts = list(rows) if isinstance(rows, np.ndarray) else jnp.unstack(rows)
        return entrywise.objects(parts, self.shape)

    def spread(self, lanes: int) -> Any:
        """The whole array, with a trailing axis of lanes even if they share it."""
        whole = self.whole if self.varies else jnp.expand_dims(self.whole, -1)
        return jnp.broadcast_to(whole, (*self.shape, lanes))


def evaluate(
    graph: Graph, given: Mapping[int, Value], wanted: Sequence[int], *, unroll: bool
) -> list[Value]:
    """Compute the values `wanted` from those `given`."""
    values = {number: Value(constant) for number, constant in graph.constants.items()} | dict(given)
    for node in graph.needed(wanted, given):
        inputs = [values[number] for number in node.inputs]
        results = None
        if unroll and _is_small(graph, node):
            results = entrywise.apply(node, [value.entries for value in inputs])
        outputs = _apply_whole(node, inputs) if results is None else map(Value.of_entries, results)
        values.update(zip(node.outputs, outputs, strict=True))
    return [values[number] for number in wanted]


def operation_count(graph: Graph, nodes: Sequence[Node]) -> int:
    """About how many scalar operations these nodes make."""

    def size(numbers: Sequence[int]) -> int:
        return max((graph.types[number].size for number in numbers), default=0)

    return sum(
        size(node.inputs + node.outputs) * (2 if node.primitive.name == "dot_general" else 1)
        for node in nodes
        if entrywise.is_arithmetic(node)
    )


def _is_small(graph: Graph, node: Node) -> bool:
    types = [graph.types[number] for number in node.inputs + node.outputs]
    return all(isinstance(a.dtype, np.dtype) and 0 < a.size <= _LARGEST_SMALL_ARRAY for a in types)


def _apply_whole(node: Node, inputs: list[Value]) -> list[Value]:
    function: Callable[..., list[Any]] = node.bind
    if node.primitive is lax.dot_general_p:
        left, right = inputs
        is_large = math.prod(left.shape) > _LARGEST_SMALL_ARRAY < math.prod(right.shape)
        shared = [math.prod(value.shape) for value in inputs if not value.varies]
        if not is_large and max(shared, default=0) <= _LARGEST_SMALL_ARRAY:
            function = functools.partial(_multiply_and_sum, node)
    arrays = [value.whole for value in inputs]
    if not any(value.varies for value in inputs):
        return [Value(result) for result in function(*arrays)]
    axes = [-1 if value.varies else None for value in inputs]
    return [Value(result, True) for result in jax.vmap(function, axes, -1)(*arrays)]


def _multiply_and_sum(node: Node, left: Any, right: Any) -> list[Any]:
    left, right = entrywise.align(node, left, right)
    return [jnp.sum(left * right, axis=0, dtype=node.params["preferred_element_type"])]
