"""One draw, a tile of them or a batch of tiles, as JAX operations.

The worst draw of a tile sets each step, so every draw meets the tolerance. One that fails is left
out of that choice from then on. The loop holds no callback, so XLA compiles it to one kernel.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array

from htjax.engine.backends.job import Job, like_with_like
from htjax.engine.backends.xla.widening import is_value, widened
from htjax.engine.stepping.field import Field, Known, State, field_of
from htjax.engine.stepping.implicit import Diagonal
from htjax.engine.stepping.loop import Loop, Outcome
from htjax.engine.stepping.together import only_if
from htjax.engine.tolerances import Limits
from htjax.engine.tracing.lanes import Value

_WIDEST_CPU_TILE = 64
_IGNORES_BARRIERS = jax.__version_info__ < (0, 12)


def lanes_of(job: Job) -> int:
    """The width of a tile on a CPU: enough for the vector units, and little for the cache."""
    if job.system.is_solitary or job.has_own_events or isinstance(job.stepper, Diagonal):
        return 1
    if not job.stepper.tiled:
        return 4
    return _WIDEST_CPU_TILE if job.system.flowing_size <= 32 else 32


@dataclasses.dataclass(frozen=True)
class _Arrays:
    """The `Layout` in which the record is one array for each output."""

    ts: Array
    shapes: list[tuple[int, ...]]
    lanes: int
    cruises = False

    @property
    def count(self) -> int:
        return len(self.ts)

    @property
    def is_alone(self) -> bool:
        return self.lanes == 1

    @property
    def strides(self) -> bool:
        # A lone draw costs little either way, and is more accurate if it lands on every save time.
        return self.lanes > 1

    def time(self, index: Any) -> Array:
        return jax.lax.dynamic_index_in_dim(self.ts, index, keepdims=False)

    def blank(self) -> list[Array]:
        return [jnp.zeros((self.count, *shape), self.ts.dtype) for shape in self.shapes]

    def write(self, record: list[Array], index: Any, outputs: list[Array]) -> list[Array]:
        pairs = zip(record, outputs, strict=True)
        return [jax.lax.dynamic_update_index_in_dim(rows, x, index, 0) for rows, x in pairs]

    def ring(self, rows: int, width: int) -> Array:
        return jnp.zeros((rows, width), self.ts.dtype)

    def push(self, ring: Array, index: Array, row: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(ring, row, index, 0)

    def peek(self, ring: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(ring, index, keepdims=False)

    def once(self, compute: Callable[[], State], spare: State, is_true: Array) -> State:
        # Old XLA sees through a barrier, but not into a loop. A GPU would wait for each loop.
        if _IGNORES_BARRIERS and 1 < self.lanes <= _WIDEST_CPU_TILE:
            return only_if(is_true, lambda _: compute(), spare)
        return jax.lax.optimization_barrier(compute())

    def ratio(self, error: Array, tolerance: Array) -> Array:
        # XLA keeps a quotient. It would repeat anything cheaper in each use, at half the speed.
        return error / tolerance

    def sparse(self, matrix: Array) -> Array:
        return matrix

    def solver(self, matrix: Array) -> Callable[[Array], Array]:
        return functools.partial(jax.scipy.linalg.lu_solve, jax.scipy.linalg.lu_factor(matrix))


def run_one(job: Job, ts: Array, limits: Array, operands: Sequence[Array]) -> Outcome:
    """Where one draw's run ends."""
    field = field_of(job.system)
    return _run(job, field, 1, ts, limits, *field.prepare(operands))


def results_of(outcome: Outcome) -> list[Array]:
    """Each kept output, each measure and the ending."""
    return [*outcome.end.saved.record, *outcome.singles]


def _run(
    job: Job, field: Field, lanes: int, ts: Array, limits: Array, constants: Known, y0: State
) -> Outcome:
    layout: Any = _Arrays(ts, job.kept_shapes, lanes)
    return Loop(
        field, job.stepper, job.keeping, layout, Limits(*limits), constants, y0, job.line
    ).run()


def as_one_kernel(
    function: Callable[..., list[Array]], kinds: Sequence[Any], *arguments: Any
) -> list[Array]:
    """`function(*arguments)`, whose results have these shapes and dtypes, as a loop that runs once.

    XLA compiles a loop into one kernel. It would hand the many small operations before the time
    loop to its threads, and waking those takes longer than the draw does. The first argument has
    to begin with a positive number, which hides from XLA that the loop runs once, and adding the
    counter to the arguments stops it from moving their uses out.
    """

    def once(zero: Array, _: Any) -> list[Array]:
        def tie(x: Array) -> Array:
            return x + zero if jnp.issubdtype(x.dtype, jnp.floating) else x

        return function(*jax.tree.map(tie, arguments))

    blank = [jnp.zeros(*kind) for kind in kinds]
    return jax.lax.fori_loop(0, (arguments[0][0] > 0).astype(jnp.int32), once, blank)


def prepare(job: Job, field: Field, operands: Sequence[Array]) -> tuple[Any, Any]:
    """`field.prepare` for operands with their draws first, as a `Value` for each result."""
    pairs = zip(operands, job.batched, strict=True)
    values = [Value(jnp.moveaxis(x, 0, -1) if varies else x, varies) for x, varies in pairs]
    return widened(field.prepare, values)


def integrate_tiles(
    job: Job, lanes: int, ts: Array, limits: Array, operands: Sequence[Array], tiles: Array | int
) -> list[Array]:
    """The first `tiles` tiles of a batch, one after another. The other results are left zero."""
    if job.shares_steps:
        degree = job.system.degrees(job.batched)
        unmoved = frozenset(state for state in field_of(job.system).states if not degree[state])
        field = field_of(job.system, unmoved)
        prepared = prepare(job, field, operands)

        def tile(start: Array) -> list[Array]:
            def cut(x: Value) -> Value:
                if not x.varies:
                    return x
                return Value(
                    jax.lax.dynamic_slice_in_dim(x.array, start, lanes, len(x.shape)), True
                )

            def run(*arguments: Any) -> list[Array]:
                return results_of(_run(job, field, lanes, *arguments))

            own = jax.tree.map(cut, prepared, is_leaf=is_value)
            results = widened(run, Value(ts), Value(limits), *own)
            return [jnp.moveaxis(x.spread(lanes), -1, 0) for x in results]
    else:

        def tile(start: Array) -> list[Array]:
            def one(i: Array) -> list[Array]:
                return results_of(run_one(job, ts, limits, job.take(operands, i)))

            if lanes == 1:
                return [x[None] for x in one(start)]
            return jax.vmap(one)(start + jnp.arange(lanes))

    def store(i: Array, results: list[Array]) -> list[Array]:
        pairs = zip(results, tile(i * lanes), strict=True)
        return [jax.lax.dynamic_update_slice_in_dim(x, part, i * lanes, 0) for x, part in pairs]

    blank = [jnp.zeros(*kind) for kind in job.result_types(len(ts), job.draws(operands))]
    return jax.lax.fori_loop(0, tiles, store, blank)


def integrate_batch(
    job: Job, ts: Array, limits: Array, operands: Sequence[Array], *, wide: bool
) -> list[Array]:
    """A whole batch inside a compiled function: in a CPU's tiles, or as one wide tile."""
    if not any(job.batched):

        def compute(limits: Array, ts: Array, operands: Sequence[Array]) -> list[Array]:
            return results_of(run_one(job, ts, limits, operands))

        return as_one_kernel(compute, job.result_types(len(ts), ()), limits, ts, operands)
    (draws,), lanes = job.draws(operands), lanes_of(job)
    if (wide and not job.system.is_solitary) or draws <= lanes:
        return integrate_tiles(job, draws, ts, limits, operands, 1)
    tiles = math.ceil(draws / lanes)
    order = like_with_like(job.varying(operands), jnp)
    padded = job.take(operands, jnp.pad(order, (0, tiles * lanes - draws), "edge"))
    position = jnp.zeros_like(order).at[order].set(jnp.arange(draws, dtype=order.dtype))
    return [x[position] for x in integrate_tiles(job, lanes, ts, limits, padded, tiles)]
