"""Lay a step out so that XLA compiles it to a few short loops.

The time loop carries all states as the rows of one array, so that each piece of its arithmetic is
one loop and not one for each state. Each stage is computed once: XLA would otherwise recompute it
inside every later one, at four times the cost.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.stepping.field import Lanes

_WIDEST_CPU_TILE = 64
_IGNORES_BARRIERS = jax.__version_info__ < (0, 12)
_T = TypeVar("_T")


def pack(y: Lanes, xp: Any = jnp) -> Lanes:
    """The state as the loop carries it."""

    def join(arrays: dict[int, Array], kept: int) -> dict[int, Array]:
        rows = [x.reshape(-1, *x.shape[x.ndim - kept :]) for _, x in sorted(arrays.items())]
        return {0: xp.concatenate(rows)} if rows else {}

    return Lanes(join(y.own, 1), join(y.shared, 0))


def only_if(condition: Array, function: Callable[[_T], _T], value: _T) -> _T:
    """`function(value)` or else `value`. As a loop it works in place, where `cond` would copy."""
    start: Any = condition, value
    return jax.lax.while_loop(lambda x: x[0], lambda x: (False, function(x[1])), start)[1]


def once(compute: Callable[[], Lanes], spare: Lanes, is_true: Array) -> Lanes:
    """`compute()`, which XLA then does not repeat inside each use. It may overwrite `spare`."""
    # Old XLA sees through a barrier, but not into a loop. A GPU's wide tile would wait for each.
    if _IGNORES_BARRIERS and spare.own and spare.own[0].shape[-1] <= _WIDEST_CPU_TILE:
        return only_if(is_true, lambda _: compute(), spare)
    return jax.lax.optimization_barrier(compute())


def unpack(y: Lanes, like: Lanes) -> Lanes:
    """The state as the equations read it."""

    def split(packed: dict[int, Array], arrays: dict[int, Array], kept: int) -> dict[int, Array]:
        shapes = {number: x.shape for number, x in sorted(arrays.items())}
        edges = np.cumsum(
            [0, *(math.prod(shape[: len(shape) - kept]) for shape in shapes.values())]
        )
        rows = zip(shapes.items(), edges, edges[1:], strict=False)
        return {number: packed[0][a:b].reshape(shape) for (number, shape), a, b in rows}

    return Lanes(split(y.own, like.own, 1), split(y.shared, like.shared, 0))
