"""Keep XLA from merging the stages of a step, in versions that ignore barriers when they fuse.

Before JAX 0.12, each stage would be recomputed inside every later one, at four times the cost.
A concatenation stops that, so there the loop carries all states as the rows of one array.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.field import Lanes

_IS_NEEDED = jax.__version_info__ < (0, 12)


def pack(y: Lanes, xp: Any = jnp) -> Lanes:
    """The state as the loop carries it."""

    def join(arrays: dict[int, Array], kept: int) -> dict[int, Array]:
        rows = [x.reshape(-1, *x.shape[x.ndim - kept :]) for _, x in sorted(arrays.items())]
        return {0: xp.concatenate(rows)} if rows else {}

    return Lanes(join(y.own, 1), join(y.shared, 0)) if _IS_NEEDED else y


def unpack(y: Lanes, like: Lanes) -> Lanes:
    """The state as the equations read it."""

    def split(packed: dict[int, Array], arrays: dict[int, Array], kept: int) -> dict[int, Array]:
        shapes = {number: x.shape for number, x in sorted(arrays.items())}
        edges = np.cumsum(
            [0, *(math.prod(shape[: len(shape) - kept]) for shape in shapes.values())]
        )
        rows = zip(shapes.items(), edges, edges[1:], strict=False)
        return {number: packed[0][a:b].reshape(shape) for (number, shape), a, b in rows}

    return Lanes(split(y.own, like.own, 1), split(y.shared, like.shared, 0)) if _IS_NEEDED else y
