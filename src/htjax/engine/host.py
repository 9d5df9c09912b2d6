"""Integrate a batch of concrete draws, with kernels that do not depend on its size."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine import diagnosis, superposition
from htjax.engine.backends import batch, threads
from htjax.engine.backends.batch import Job
from htjax.engine.backends.interrupts import interruptibly
from htjax.engine.status import NO_DERIVATIVE, Ending
from htjax.engine.tolerances import Limits
from htjax.errors import DerivativeError

#: One call of the kernel takes up to this many tiles, and returns up to this many bytes.
_TILES_PER_CALL, _BYTES_PER_CALL = 16, 2**21
#: One draw ends within a second or so if its steps times its values are at most this many.
_MOST_BRIEF_WORK = 2 * 10**8


def integrate(job: Job, ts: Any, limits: Any, operands: Sequence[Any]) -> list[Array]:
    """Each output, then each draw's `Ending`, by the fastest route that applies."""
    ts, limits, *operands = map(np.asarray, (ts, limits, *operands))
    results = _first_run(job, ts, limits, operands)
    if not np.asarray(results[-1]).any():
        return results
    if job.system.original is not None:
        _check_tangents(job, ts, limits, operands, np.atleast_1d(results[-1]))
    return _with_second_opinions(job, ts, limits, operands, results)


def _first_run(job: Job, ts: Any, limits: Any, operands: Sequence[Any]) -> list[Array]:
    if not any(job.batched):
        # Each argument of a kernel costs as much as dozens of steps, so the floats travel as one.
        floats = np.concatenate([limits, *(x for x in operands if x.dtype == ts.dtype), ts], None)
        others = [x for x in operands if x.dtype != ts.dtype]
        kernel = threads.compiled(_one_packed, (job,), floats, others)
        if _is_brief(job, ts, Limits(*limits.tolist())):
            return kernel(floats, others)
        return interruptibly(lambda: jax.block_until_ready(kernel(floats, others)))
    if threads.current_device().platform != "cpu" and not job.system.is_solitary:
        return integrate_wide(job, ts, limits, operands)
    combined = superposition.combine(job, ts, limits, operands, integrate_tiled)
    return combined or integrate_tiled(job, ts, limits, operands)


def _is_brief(job: Job, ts: Any, limits: Limits) -> bool:
    """Whether Ctrl-C can wait for one draw. Handing it to a thread takes as long as it does."""
    steps = limits.steps + limits.steps_per_time * (ts[-1] - ts[0]) + len(ts)
    return job.shares_steps and steps * job.system.work_per_step < _MOST_BRIEF_WORK


def _with_second_opinions(
    job: Job, ts: Any, limits: Any, operands: Sequence[Any], results: list[Array]
) -> list[Array]:
    """The results, with each draw that ran out of steps run again on its own.

    It may have paid for its neighbours' steps. Alone, it either finishes or shows why it cannot.
    """
    spent = np.flatnonzero(np.asarray(results[-1]) == Ending.OUT_OF_STEPS)
    if not spent.size:
        return results

    def alone(part: Any) -> list[Any]:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            own = job.take(operands, spent[part[0]])
            return [x[None] for x in diagnosis.second_opinion(job.alone(), ts, limits, own)]

    kinds = job.result_types(len(ts), spent.shape)
    again = threads.fill(kinds, np.arange(len(spent))[:, None], alone)
    if not any(job.batched):
        return [jax.device_put(np.asarray(x)[0]) for x in again]
    return threads.patch(results, spent, again)


def _check_tangents(job: Job, ts: Any, limits: Any, operands: Sequence[Any], endings: Any) -> None:
    """Refuse a derivative that fails where the run itself does not."""
    assert job.system.original is not None
    count, failed = len(job.system.original.operands), np.flatnonzero(endings)
    plain = Job(job.system.original, job.batched[:count], job.stepper)
    found = integrate(plain, ts, limits, plain.take(operands[:count], failed))[-1]
    unexplained = endings[failed][np.broadcast_to(np.asarray(found) == Ending.OK, failed.shape)]
    if unexplained.size and (unexplained == Ending.OUT_OF_STEPS).all():
        raise DerivativeError(
            "simulate cannot be differentiated here: the run finishes, but its derivatives run out "
            "of steps. Raise max_steps."
        )
    if unexplained.size:
        raise DerivativeError(f"simulate cannot be differentiated here: {NO_DERIVATIVE}.")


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


def integrate_tiled(
    job: Job, ts: Any, limits: Array, operands: Sequence[Any], lanes: int | None = None
) -> list[Array]:
    """The CPU's layout: sort the draws into tiles, and hand the tiles to threads."""
    (draws,), lanes = job.draws(operands), lanes or job.lanes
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
    kernel = threads.compiled(batch.integrate_tiles, (job, lanes), *arguments)
    results = interruptibly(lambda: jax.block_until_ready(kernel(*arguments)))
    return [result[:draws] for result in results]
