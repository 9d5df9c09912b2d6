"""Integrate a batch of concrete draws, with kernels that do not depend on its size."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine import batch, superposition, threads
from htjax.engine.batch import Job
from htjax.engine.naming import is_key
from htjax.engine.steppers import Limits

#: One call of the kernel takes up to this many tiles, and returns up to this many bytes.
_TILES_PER_CALL, _BYTES_PER_CALL = 16, 2**21


def integrate(job: Job, ts: Any, limits: Any, operands: Sequence[Any]) -> list[Array]:
    """Each output, then the status, by the fastest route that applies."""
    ts, limits, *operands = (
        x if type(x) is np.ndarray or is_key(x) else np.asarray(x) for x in (ts, limits, *operands)
    )
    if not any(job.batched):
        # Each argument of a kernel costs as much as dozens of steps, so the floats travel as one.
        floats = np.concatenate([limits, *(x for x in operands if x.dtype == ts.dtype), ts], None)
        others = [x for x in operands if x.dtype != ts.dtype]
        return threads.compiled(_one_packed, (job,), floats, others)(floats, others)
    if threads.current_device().platform != "cpu":
        return integrate_wide(job, ts, limits, operands)
    combined = superposition.combine(job, ts, limits, operands, integrate_tiled)
    return combined or integrate_tiled(job, ts, limits, operands)


def _one_packed(job: Job, floats: Array, others: list[Array]) -> list[Array]:
    kinds = job.system.operands
    sizes = [kind.size if kind.dtype == floats.dtype else 0 for kind in kinds]
    edges = np.cumsum([len(Limits._fields), *sizes])

    def compute(floats: Array) -> list[Array]:
        (limits, *parts, ts), supply = jnp.split(floats, edges), iter(others)
        pairs = zip(parts, kinds, strict=True)
        operands = [x.reshape(k.shape) if k.dtype == x.dtype else next(supply) for x, k in pairs]
        return batch.integrate_one(job, ts, limits, operands)

    return batch.as_one_kernel(compute, job, len(floats) - edges[-1], floats)


def integrate_tiled(job: Job, ts: Any, limits: Array, operands: Sequence[Any]) -> list[Array]:
    """The CPU's layout: sort the draws into tiles, and hand the tiles to threads."""
    (draws,), lanes = job.draws(operands), job.lanes
    tile_bytes = lanes * max(job.system.bytes_per_draw(len(ts)), 1)
    capacity = lanes * min(max(_BYTES_PER_CALL // tile_bytes, 1), _TILES_PER_CALL)
    # Smaller parts keep the threads evenly loaded. They do not change which draws share a tile.
    size = min(capacity, lanes * math.ceil(draws / (4 * lanes * threads.core_count())))
    pairs = zip(operands, job.batched, strict=True)
    placed = [x if varies or x.size < 1000 else jax.device_put(x) for x, varies in pairs]

    def arguments(part: Any) -> tuple[Any, ...]:
        padded = part[np.minimum(np.arange(capacity), len(part) - 1)]
        return ts, limits, job.take(placed, padded), np.int32(math.ceil(len(part) / lanes))

    order = batch.like_with_like(job.varying(operands), np)
    parts = np.split(order, range(size, draws, size))
    kernel = threads.compiled(batch.integrate_tiles, (job, lanes), *arguments(parts[0]))
    return threads.fill(job.result_types(len(ts), (draws,)), parts, lambda p: kernel(*arguments(p)))


def integrate_wide(job: Job, ts: Any, limits: Array, operands: Sequence[Any]) -> list[Array]:
    """A GPU's layout: one wide tile, padded to a power of two, whose results stay on the device."""
    (draws,) = job.draws(operands)
    lanes = 2 ** max((draws - 1).bit_length(), 10)
    arguments = ts, limits, job.take(operands, np.minimum(np.arange(lanes), draws - 1)), np.int32(1)
    results = threads.compiled(batch.integrate_tiles, (job, lanes), *arguments)(*arguments)
    return [result[:draws] for result in results]
