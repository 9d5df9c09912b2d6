"""Run concrete draws by XLA, with code that does not depend on their number."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.backends import threads
from htjax.engine.backends.interrupts import interruptibly
from htjax.engine.backends.job import Job, like_with_like
from htjax.engine.backends.xla import tiles
from htjax.engine.tolerances import Limits

#: One call of the compiled code takes up to this many tiles, and returns up to this many bytes.
_TILES_PER_CALL, _BYTES_PER_CALL = 16, 2**21


def integrate_one(job: Job, ts: Any, limits: Any, operands: Sequence[Any]) -> list[Array]:
    """A draw with no axis of draws."""
    # Each argument costs as much as dozens of steps, so the floats travel as one.
    floats = np.concatenate([limits, *(x for x in operands if x.dtype == ts.dtype), ts], None)
    others = [x for x in operands if x.dtype != ts.dtype]
    compiled = threads.compiled(
        _one_packed, (job,), floats, others, hastily=job.is_hasty(ts, limits, 1)
    )
    if job.is_brief(ts, limits):
        return compiled(floats, others)
    return interruptibly(lambda: jax.block_until_ready(compiled(floats, others)))


def _one_packed(job: Job, floats: Array, others: list[Array]) -> list[Array]:
    kinds = job.system.operands
    sizes = [kind.size if kind.dtype == floats.dtype else 0 for kind in kinds]
    edges = np.cumsum([len(Limits._fields), *sizes])

    def compute(floats: Array) -> list[Array]:
        (limits, *parts, ts), supply = jnp.split(floats, edges), iter(others)
        pairs = zip(parts, kinds, strict=True)
        operands = [x.reshape(k.shape) if k.dtype == x.dtype else next(supply) for x, k in pairs]
        return tiles.results_of(tiles.run_one(job, ts, limits, operands))

    return tiles.as_one_kernel(compute, job.result_types(len(floats) - edges[-1], ()), floats)


def integrate_tiled(
    job: Job, ts: Any, limits: Array, operands: Sequence[Any], lanes: int | None = None
) -> list[Array]:
    """The CPU's layout: sort the draws into tiles, and hand the tiles to threads."""
    (draws,), lanes = job.draws(operands), lanes or tiles.lanes_of(job)
    tile_bytes = lanes * job.bytes_per_draw(len(ts))
    capacity = lanes * min(max(_BYTES_PER_CALL // tile_bytes, 1), _TILES_PER_CALL)
    # Smaller parts keep the threads evenly loaded. They do not change which draws share a tile.
    size = min(capacity, lanes * math.ceil(draws / (4 * lanes * threads.core_count())))
    placed = job.place(operands)

    def arguments(part: Any) -> tuple[Any, ...]:
        padded = part[np.minimum(np.arange(capacity), len(part) - 1)]
        return ts, limits, job.take(placed, padded), np.int32(math.ceil(len(part) / lanes))

    parts = np.split(like_with_like(job.varying(operands), np), range(size, draws, size))
    hastily = job.is_hasty(ts, limits, draws)
    compiled = threads.compiled(
        tiles.integrate_tiles, (job, lanes), *arguments(parts[0]), hastily=hastily
    )
    kinds = job.result_types(len(ts), (draws,))
    return threads.fill(kinds, parts, lambda part: compiled(*arguments(part)))


def integrate_wide(job: Job, ts: Any, limits: Array, operands: Sequence[Any]) -> list[Array]:
    """A GPU's layout: one wide tile, whose results stay on the device."""
    (draws,), padded = job.draws(operands), job.padded(operands)
    arguments = ts, limits, padded, np.int32(1)
    compiled = threads.compiled(tiles.integrate_tiles, (job, *job.draws(padded)), *arguments)
    results = interruptibly(lambda: jax.block_until_ready(compiled(*arguments)))
    return [result[:draws] for result in results]
