"""JAX's operations on arrays that are held as NumPy arrays of their entries.

An entry is a NumPy scalar if it is a constant, and otherwise a traced scalar or vector of lanes.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from htjax.engine.graph import Node

_ELEMENTWISE = {
    *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "max", "min", "clamp"),
    *("pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "floor", "ceil", "round"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "erf_inv"),
    *("sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    *("eq", "ne", "lt", "le", "gt", "ge", "le_to", "lt_to", "is_finite", "select_n"),
    *("and", "or", "not", "xor", "shift_left", "shift_right_logical"),
    *("convert_element_type", "stop_gradient", "copy"),
}
_REDUCTIONS = {
    "reduce_sum": lax.add_p,
    "reduce_prod": lax.mul_p,
    "reduce_max": lax.max_p,
    "reduce_min": lax.min_p,
    "reduce_and": lax.and_p,
    "reduce_or": lax.or_p,
}
#: Operations that only move entries about, with the positions of the operands that they move.
_INDEXING = {
    "gather": (0,),
    "dynamic_slice": (0,),
    "dynamic_update_slice": (0, 1),
    "scatter": (0, 2),
    "pad": (0, 1),
}


def is_constant(entry: Any) -> bool:
    """Whether the entry is known while tracing."""
    return isinstance(entry, np.generic)


def is_arithmetic(node: Node) -> bool:
    """Whether the operation leaves work for run time once its arrays are taken apart."""
    name = node.primitive.name
    return name in _ELEMENTWISE or name in _REDUCTIONS or name == "dot_general"


def objects(entries: Sequence[Any], shape: tuple[int, ...]) -> Any:
    """An array of these entries, which NumPy must not look into."""
    return np.fromiter(entries, object, len(entries)).reshape(shape)


def apply(node: Node, inputs: list[Any]) -> list[Any] | None:
    """The entries of the operation's results, or `None` if it has to be applied whole."""
    name, params = node.primitive.name, node.params
    if name in _ELEMENTWISE:
        return [_map(node, *inputs)]
    if name in _REDUCTIONS:
        axes = params["axes"]
        leading = np.moveaxis(inputs[0], axes, range(len(axes)))
        return [_reduce(_REDUCTIONS[name], leading.reshape(-1, *leading.shape[len(axes) :]))]
    if name == "dot_general":
        kinds = {x.flat[0].dtype for x in inputs} | {params["preferred_element_type"]}
        if len(kinds - {None}) > 1:
            return None
        return [_reduce(lax.add_p, _map(_operation(lax.mul_p), *align(node, *inputs)))]
    if name in _INDEXING:
        return _index(node, inputs)
    return _rearrange(name, params, inputs)


def align(node: Node, left: Any, right: Any) -> tuple[Any, Any]:
    """The factors of a `dot_general`, such that it is the sum of their product over axis 0."""
    summed, paired = node.params["dimension_numbers"]

    def arrange(x: Any, side: int) -> tuple[Any, tuple[int, ...], tuple[int, ...]]:
        leading = (*summed[side], *paired[side])
        x = x.transpose((*leading, *(axis for axis in range(x.ndim) if axis not in leading)))
        length = math.prod(x.shape[: len(summed[side])])
        return x, (length, *x.shape[len(summed[side]) : len(leading)]), x.shape[len(leading) :]

    (left, front, rows), (right, _, columns) = arrange(left, 0), arrange(right, 1)
    return (
        left.reshape(front + rows + (1,) * len(columns)),
        right.reshape(front + (1,) * len(rows) + columns),
    )


def _operation(primitive: Any) -> Node:
    return Node(primitive, {"out_dtype": None} if primitive is lax.mul_p else {}, (), ())


def _map(node: Node, *inputs: Any) -> Any:
    together = np.broadcast(*inputs)
    return objects([_scalar(node, entries) for entries in together], together.shape)


def _reduce(primitive: Any, x: Any) -> Any:
    rows = (x[i, ...] for i in range(len(x)))
    return functools.reduce(functools.partial(_map, _operation(primitive)), rows)


def _scalar(node: Node, entries: Sequence[Any]) -> Any:
    name = node.primitive.name
    if name in ("add", "add_any", "mul"):
        for one, other in (entries, entries[::-1]):
            if is_constant(one) and one == (name == "mul"):
                return other
            if is_constant(one) and one == 0:
                return one
    if name == "select_n" and is_constant(entries[0]):
        return entries[1 + int(entries[0])]
    if all(map(is_constant, entries)):
        if name == "convert_element_type":
            return entries[0].astype(node.params["new_dtype"])
        if entries[0].dtype.kind != "f":  # Index arithmetic, which `_index` needs done.
            return _now(node.bind, *entries)[()]
    if name in ("select_n", "clamp"):
        entries = jnp.broadcast_arrays(*entries)
    return node.bind(*entries)[0]


def _now(bind: Callable[..., list[Any]], *arrays: Any) -> Any:
    with jax.ensure_compile_time_eval():
        return np.asarray(bind(*arrays)[0])


def _index(node: Node, inputs: list[Any]) -> list[Any] | None:
    """With constant indices, apply the operation to the entries' serial numbers."""
    pool: list[Any] = []
    operands = []
    for position, x in enumerate(inputs):
        if position in _INDEXING[node.primitive.name]:
            operands.append(np.arange(len(pool), len(pool) + x.size, dtype="f4").reshape(x.shape))
            pool.extend(x.flat)
        elif all(map(is_constant, x.flat)):
            operands.append(np.array(list(x.flat)).reshape(x.shape))
        else:
            return None
    if node.params.get("fill_value") is not None or node.params.get("update_jaxpr") is not None:
        return None
    serials = _now(node.bind, *operands)
    if np.isnan(serials).any():
        return None
    return [objects([pool[int(serial)] for serial in serials.flat], serials.shape)]


def _rearrange(name: str, params: dict[str, Any], inputs: list[Any]) -> list[Any] | None:
    if name == "iota":
        counts = np.indices(params["shape"], params["dtype"])[params["dimension"]]
        return [objects(list(counts.flat), counts.shape)]
    x = inputs[0] if inputs else None
    match name, x:
        case _, None:
            return None
        case "reshape", x if params["dimensions"] is None:
            return [x.reshape(params["new_sizes"])]
        case "squeeze", x:
            return [x.squeeze(params["dimensions"])]
        case "transpose", x:
            return [x.transpose(params["permutation"])]
        case "rev", x:
            return [np.flip(x, params["dimensions"])]
        case "tile", x:
            return [np.tile(x, params["reps"])]
        case "slice", x:
            strides = params["strides"] or [1] * x.ndim
            return [x[(*map(slice, params["start_indices"], params["limit_indices"], strides), ...)]]
        case "broadcast_in_dim", x:
            sizes = dict(zip(params["broadcast_dimensions"], x.shape, strict=True))
            padded = x.reshape([sizes.get(axis, 1) for axis in range(len(params["shape"]))])
            return [np.broadcast_to(padded, params["shape"])]
        case "concatenate", _:
            return [np.concatenate(inputs, params["dimension"])]
        case "stack", _:
            return [np.stack(inputs, params["axis"])]
        case "unstack", x:
            leading = np.moveaxis(x, params["axis"], 0)
            return [leading[i, ...] for i in range(len(leading))]
        case "split", x:
            return np.split(x, np.cumsum(params["sizes"])[:-1], params["axis"])
    return None
