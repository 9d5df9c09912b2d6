"""What the solver asks of a back end, besides arithmetic.

It is written for one draw. Draws that share their steps have to agree on each decision, so the
solver makes those from `largest`, `smallest` and `some`. For a draw that takes its own steps these
give back their argument. In a tile they reach across the draws.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

_T = TypeVar("_T")

LARGEST = Primitive("htjax_largest")
LARGEST.def_impl(lambda x: x)
LARGEST.def_abstract_eval(lambda x: x)
mlir.register_lowering(LARGEST, lambda _, x: [x])
batching.defvectorized(LARGEST)


def largest(x: Array) -> Array:
    """The largest of this number, which is not NaN, among the draws that share the step."""
    return LARGEST.bind(x)


def smallest(x: Array) -> Array:
    """The smallest, likewise."""
    return -largest(-x)


def some(flag: Array) -> Array:
    """Whether this is true for any of them."""
    return largest(flag)


def only_if(condition: Array, function: Callable[[_T], _T], value: _T) -> _T:
    """`function(value)` or else `value`. As a loop it works in place, where `cond` would copy."""
    start: Any = condition, value
    return jax.lax.while_loop(lambda x: x[0], lambda x: (False, function(x[1])), start)[1]
