"""Lay a batch of draws out in tiles, as JAX operations."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.stepping.field import Field
from htjax.engine.stepping.steppers import Stepper
from htjax.engine.stepping.tile import Tile
from htjax.engine.tracing.differentiable import is_float
from htjax.engine.tracing.system import System


@dataclasses.dataclass(frozen=True)
class Job:
    """What decides the compiled code: a system, which operands vary by draw, and a solver."""

    system: System
    batched: tuple[bool, ...]
    stepper: Stepper

    @property
    def lanes(self) -> int:
        """The width of a tile on a CPU: enough for the vector units, and little for the cache."""
        if self.system.is_solitary:
            return 1
        if not self.stepper.tiled:
            return 4
        return 64 if self.system.state_size <= 32 else 32

    @property
    def shares_steps(self) -> bool:
        """Whether the draws of a tile take the same steps."""
        return self.stepper.tiled and not self.system.is_solitary

    def alone(self) -> "Job":
        """The job of one of its draws."""
        return dataclasses.replace(self, batched=(False,) * len(self.batched))

    def varying(self, operands: Sequence[Any]) -> list[Any]:
        """The operands that have an axis of draws."""
        return [x for x, varies in zip(operands, self.batched, strict=True) if varies]

    def draws(self, operands: Sequence[Any]) -> tuple[int, ...]:
        """The shape of the axis of draws, which is () for one draw."""
        return next((x.shape[:1] for x in self.varying(operands)), ())

    def take(self, operands: Sequence[Any], index: Any) -> list[Any]:
        """The operands of the draws at `index`."""
        return [x[index] if varies else x for x, varies in zip(operands, self.batched, strict=True)]

    def result_types(self, times: int, draws: tuple[int, ...]) -> list[tuple[tuple[int, ...], Any]]:
        """The shape and dtype of each output, then of the ending."""
        dtype = self.system.time.dtype
        outputs = [((*draws, times, *shape), dtype) for shape in self.system.output_shapes]
        return [*outputs, (draws, jnp.dtype("int32"))]


@functools.lru_cache(maxsize=256)
def field_of(system: System, batched: tuple[bool, ...]) -> Field:
    """The analysed equations, kept for reuse."""
    return Field(system, batched)


def integrate_one(job: Job, ts: Array, limits: Array, operands: Sequence[Array]) -> list[Array]:
    """One draw's outputs and ending."""
    return [result[0] for result in lone_tile(job, ts, limits, operands).integrate()[0]]


def lone_tile(job: Job, ts: Array, limits: Array, operands: Sequence[Array]) -> Tile:
    """A tile of one draw."""
    field = field_of(job.system, (False,) * len(operands))
    return Tile(field, job.stepper, 1, ts, limits, *field.prepare(operands, 1))


def as_one_kernel(
    function: Callable[..., list[Array]], job: Job, times: int, *arguments: Any
) -> list[Array]:
    """`function(*arguments)` for one draw, as a loop that runs once.

    XLA compiles a loop into one kernel. It would hand the many small operations before the time
    loop to its threads, and waking those takes longer than the draw does. The first argument has
    to begin with a positive number, which hides from XLA that the loop runs once, and adding the
    counter to the arguments stops it from moving their uses out.
    """

    def once(zero: Array, _: Any) -> list[Array]:
        def tie(x: Array) -> Array:
            return x + zero if jnp.issubdtype(x.dtype, jnp.floating) else x

        return function(*jax.tree.map(tie, arguments))

    blank = [jnp.zeros(*kind) for kind in job.result_types(times, ())]
    return jax.lax.fori_loop(0, (arguments[0][0] > 0).astype(jnp.int32), once, blank)


def integrate_tiles(
    job: Job, lanes: int, ts: Array, limits: Array, operands: Sequence[Array], tiles: Array | int
) -> list[Array]:
    """The first `tiles` tiles of a batch, one after another. The other results are left zero."""
    (draws,) = job.draws(operands)

    if job.shares_steps:
        field = field_of(job.system, job.batched)
        prepared = field.prepare(operands, draws)

        def tile(start: Array) -> list[Array]:
            def cut(x: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(x, start, lanes, x.ndim - 1)

            constants, y0 = (part._replace(own=jax.tree.map(cut, part.own)) for part in prepared)
            return Tile(field, job.stepper, lanes, ts, limits, constants, y0).integrate()[0]
    else:

        def tile(start: Array) -> list[Array]:
            def one(i: Array) -> list[Array]:
                return integrate_one(job, ts, limits, job.take(operands, i))

            if lanes == 1:
                return [x[None] for x in one(start)]
            return jax.vmap(one)(start + jnp.arange(lanes))

    def store(i: Array, results: list[Array]) -> list[Array]:
        pairs = zip(results, tile(i * lanes), strict=True)
        return [jax.lax.dynamic_update_slice_in_dim(x, part, i * lanes, 0) for x, part in pairs]

    blank = [jnp.zeros(*kind) for kind in job.result_types(len(ts), (draws,))]
    return jax.lax.fori_loop(0, tiles, store, blank)


def integrate_batch(
    job: Job, ts: Array, limits: Array, operands: Sequence[Array], *, wide: bool
) -> list[Array]:
    """A whole batch inside a compiled function: in a CPU's tiles, or as one wide tile."""
    if not any(job.batched):

        def compute(limits: Array, ts: Array, operands: Sequence[Array]) -> list[Array]:
            return integrate_one(job, ts, limits, operands)

        return as_one_kernel(compute, job, len(ts), limits, ts, operands)
    (draws,) = job.draws(operands)
    if (wide and not job.system.is_solitary) or draws <= job.lanes:
        return integrate_tiles(job, draws, ts, limits, operands, 1)
    tiles = math.ceil(draws / job.lanes)
    order = like_with_like(job.varying(operands), jnp)
    padded = job.take(operands, jnp.pad(order, (0, tiles * job.lanes - draws), "edge"))
    position = jnp.zeros_like(order).at[order].set(jnp.arange(draws, dtype=order.dtype))
    return [x[position] for x in integrate_tiles(job, job.lanes, ts, limits, padded, tiles)]


def like_with_like(operands: Sequence[Any], xp: Any) -> Any:
    """An order in which neighbours have similar operands, and so need similar steps.

    It follows a Z-order curve through the first few coordinates. `xp` is `numpy` or `jax.numpy`.
    """
    floats = [x.reshape(len(x), -1) for x in operands if is_float(x)]
    if not floats:
        return xp.arange(len(operands[0]))
    points = xp.concatenate([x[:, :10].T for x in sorted(floats, key=lambda x: x.shape[1])])[:10]
    low, high = points.min(1, keepdims=True) / 2, points.max(1, keepdims=True) / 2
    bits = min(30 // len(points), 10)
    unit = (points / 2 - low) / xp.where(high > low, high - low, 1)
    cells = (unit * (2**bits - 0.5)).astype("int32")
    spaced: Any = sum(
        ((xp.arange(2**bits) >> bit) & 1) << (bit * len(points)) for bit in range(bits)
    )
    return xp.argsort((spaced[cells] << xp.arange(len(points))[::-1, None]).sum(0), stable=True)
