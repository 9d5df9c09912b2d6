"""Faster forms of the rates' divisions and powers, where their last digits cannot matter.

x · (1/k) and exp(y log x) are a rounding or a few away from x / k and xʸ. That does no harm to a
smooth rate, but it can move a `floor` or a comparison, or take a root out of its domain. So
whatever leads to one of those is computed as it was written.
"""

from collections.abc import Collection

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.ir import STEPS, Graph, Node, apply, is_float

#: These can jump, or may hold an operation that can. So can any whose result is not a float.
_JUMPING = {
    *STEPS,
    "rem",
    "sort",
    "cond",
    "while",
    "scan",
    "asin",
    "acos",
    "acosh",
    "atanh",
    "log1p",
}
#: These are infinite or NaN at zero or below it, in the operand at this place.
_SINGULAR = {"div": 1, **dict.fromkeys(["sqrt", "rsqrt", "log", "pow"], 0)}


class Rewriting:
    """A way to `apply` the operations of a graph, whose `fixed` values are constant in a run.

    What leads to the `exact` ones is left as it is.
    """

    def __init__(
        self, graph: Graph, wanted: list[int], fixed: Collection[int], exact: list[int]
    ) -> None:
        nodes, self._fixed = graph.needed(wanted), fixed
        jumping = [i for node in nodes if can_jump(graph, node) for i in node.inputs]
        near_poles = graph.needed(i for node in nodes for i in _singular_inputs(node))
        # A power is seldom negative, so it takes a difference to bring one to a pole.
        differences = [
            i for x in near_poles if x.primitive.name in ("sub", "neg") for i in x.inputs
        ]
        quotients = [x for x in near_poles if x.primitive.name == "div"]
        self._exact = {
            x.outputs for x in (*graph.needed(exact + jumping + differences), *quotients)
        }

    def __call__(self, node: Node, inputs: list[Array]) -> list[Array]:
        name = node.primitive.name
        if name not in ("div", "pow") or not all(map(is_float, inputs)):
            return apply(node, inputs)
        if node.outputs in self._exact:  # The barrier keeps XLA from such rewrites of its own.
            return apply(node, jax.lax.optimization_barrier(jnp.broadcast_arrays(*inputs)))
        if name == "pow":
            return [_power(*map(jnp.asarray, inputs))]
        if node.inputs[1] in self._fixed:
            return [inputs[0] * (1 / jnp.asarray(inputs[1]))]
        return apply(node, inputs)


def can_jump(graph: Graph, node: Node) -> bool:
    """Whether the least change of an operation's inputs may change its results by much."""
    is_discrete = not all(is_float(graph.types[i]) for i in node.outputs)
    return is_discrete or node.primitive.name in _JUMPING or "callback" in node.primitive.name


def _singular_inputs(node: Node) -> list[int]:
    if node.primitive.name == "integer_pow" and node.params["y"] < 0:
        return list(node.inputs)
    return [node.inputs[_SINGULAR[node.primitive.name]]] if node.primitive.name in _SINGULAR else []


def _power(x: Array, y: Array) -> Array:
    """xʸ from functions that run on vector lanes, which the library's `pow` does not."""
    size = jnp.where((y == 0) | (jnp.abs(x) == 1), 1, jnp.exp(y * jnp.log(jnp.abs(x))))
    is_odd, is_real = y - 2 * jnp.floor(y / 2) == 1, (jnp.floor(y) == y) | (x == -jnp.inf)
    return jnp.where(x < 0, jnp.where(is_real, jnp.where(is_odd, -size, size), jnp.nan), size)
