"""Write the solver for one draw out as a kernel, and lay out the arguments that it takes."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.typing import ArrayLike
from jaxtyping import Array

from htjax.codegen import BOOL, Generator, Kernel, Table, Term, boxed, each
from htjax.ir import Graph
from htjax.ode.backends import constants, elimination
from htjax.ode.solver import fixed_steps, history
from htjax.ode.solver.field import field_of
from htjax.ode.solver.integration import Integration
from htjax.ode.solver.job import Job, Operands
from htjax.ode.tolerances import Options

_TIME, _WRITE = Primitive("htjax_time"), Primitive("htjax_write")
_TIME.def_abstract_eval(lambda index, dtype: jax.core.ShapedArray((), dtype))
_WRITE.def_abstract_eval(lambda record, index, row, target: record)
_PUSH, _PEEK = Primitive("htjax_push"), Primitive("htjax_peek")
_PUSH.def_abstract_eval(lambda ring, index, row: ring)
_PEEK.def_abstract_eval(lambda ring, index, dtype: jax.core.ShapedArray(ring.shape[1:], dtype))
_MOST_TINY_STATES = 3
_SPARSE = Primitive("htjax_sparse")
_SPARSE.def_abstract_eval(lambda matrix: matrix)


@dataclasses.dataclass(frozen=True)
class _Memory:
    """The `Backend` that writes straight to memory. Its record only keeps the writes in order."""

    count: Array
    dtype: np.dtype
    has_fixed_steps: ClassVar[bool] = True

    def time(self, index: ArrayLike) -> Array:
        return _TIME.bind(jnp.asarray(index, int), dtype=self.dtype)

    def blank(self) -> Array:
        return jnp.asarray(False)

    def write(self, record: Array, index: Array, outputs: list[Array]) -> Array:
        for target, row in enumerate(outputs):
            record = _WRITE.bind(record, index, row, target=target)
        return record

    def ring(self, rows: int, width: int) -> Array:
        """It holds no number, and has only the width and the order of the writes."""
        return jnp.zeros((0, width), bool)

    def push(self, ring: Array, index: Array, row: Array) -> Array:
        return _PUSH.bind(ring, index, row)

    def peek(self, ring: Array, index: Array) -> Array:
        return _PEEK.bind(ring, index, dtype=self.dtype)

    @staticmethod
    def sparse(matrix: Array) -> Array:
        return _SPARSE.bind(matrix)

    def factor(self, matrix: Array) -> Callable[[Array], Array]:
        return elimination.factor(matrix)


def kernel(job: Job, *, has_lanes: bool, most_terms: int) -> Kernel:
    """The job's kernel, for a CPU's lanes or for a GPU's thread."""
    real, field = job.system.time.dtype, field_of(job.system)
    whole, word = (np.dtype(f"{x}{real.itemsize}") for x in "iu")
    scalars = Generator(whole, most_terms, has_lanes=has_lanes)
    program, do = scalars.program, scalars.arithmetic
    one = program.literal(1, whole)

    def solve(count: Array, options: Array, values: list[Array], y0: Array) -> list[Array]:
        known = dict(zip(field.constants, values, strict=True))
        end, singles = Integration(job, _Memory(count, real), Options(*options), known, y0).run()
        return [*singles, end.saved.record]

    def write(node: Any, record: Any, index: Any, row: Any) -> list[Any]:
        program.store(node.params["target"], index[()], list(scalars.entries(row).flat))
        return [record]

    def push(_: Any, ring: Any, index: Any, row: Any) -> list[Any]:
        program.push(places(ring, index), list(scalars.entries(row).flat))
        return [ring]

    def peek(_: Any, ring: Any, index: Any) -> list[Any]:
        return [boxed([program.peek(place, real) for place in places(ring, index)])]

    def places(ring: Any, index: Any) -> list[Term]:
        return [
            do.apply("add", index[()], do.like(index[()], k * job.line))
            for k in range(ring.shape[1])
        ]

    def time(_: object, index: Any) -> list[Any]:
        # An inactive lane computes on, so its index may lie outside `ts`.
        unsigned = (do.bitcast(x, word) for x in (index[()], do.apply("sub", count, one)))
        return [boxed(program.term("ts", real, do.apply("min", *unsigned)))]

    def read(buffer: str, offset: int, dtype: np.dtype, first: Term, further: int) -> Term:
        place = do.apply("add", first, do.like(first, offset + further))
        is_fixed = place.is_literal and (has_lanes or buffer == "own")
        bits = program.term(buffer, word, place, is_fixed=is_fixed)
        if dtype == BOOL:
            return do.convert(bits, BOOL)
        return do.bitcast(do.convert(bits, f"u{dtype.itemsize}"), dtype)

    kinds = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in _kinds(job)]
    options, *values, y0 = kinds
    graph = Graph(solve, jax.ShapeDtypeStruct((), whole), options, values, y0)
    tables, used = [], {"shared": 0, "own": 0}
    for kind, varies in zip(kinds, _varying(job), strict=True):
        buffer = "own" if varies else "shared"
        tables.append(Table(kind.shape, functools.partial(read, buffer, used[buffer], kind.dtype)))
        used[buffer] += kind.size
    scalars.rules |= {_TIME.name: time, _WRITE.name: write, _PUSH.name: push, _PEEK.name: peek}
    scalars.rules[_SPARSE.name] = lambda _, matrix: [each(program.absent_if_zero, matrix)]
    count, widths = program.term("count", whole), list(map(math.prod, job.kept_shapes))
    *singles, _ = scalars.evaluate(graph, [boxed(count), *tables])
    for target, x in enumerate(singles, len(widths)):
        program.store(target, do.like(count, 0), [x[()]])
    dtypes = [x[()].dtype for x in singles]
    return Kernel(*program.finish(), real, widths, dtypes, vectors(job))


@functools.lru_cache(maxsize=256)
def ring_words(job: Job) -> int:
    """How many numbers a draw's delay line holds."""
    field = field_of(job.system)
    if field.past_size:
        return job.line * history.row_size(field.past_size)
    return job.line * sum(field.graph.types[number].size for number in field.delayed)


@functools.lru_cache(maxsize=256)
def vectors(job: Job) -> int:
    """How many vectors of draws a CPU takes at once. A tiny plant's stages wait for each other."""
    is_tiny = job.system.flowing_size <= _MOST_TINY_STATES
    return 2 if is_tiny and fixed_steps.applies(job) else 1


def words(job: Job, options: Array, operands: Operands) -> tuple[Array, Array]:
    """The kernel's arguments `shared` and `own`, from operands with their draws first."""
    (draws,), values = job.draws(operands) or (1,), [options, *constants.prepared(job, operands)]
    word = np.dtype(f"u{options.dtype.itemsize}")

    def encoded(x: Array) -> Array:
        unsigned = np.dtype(f"u{x.dtype.itemsize}")
        return (x if x.dtype == bool else jax.lax.bitcast_convert_type(x, unsigned)).astype(word)

    pairs = list(zip(values, _varying(job), strict=True))
    shared = [encoded(x).ravel() for x, varies in pairs if not varies]
    own = [encoded(x).reshape(draws, -1).T for x, varies in pairs if varies]
    return jnp.concatenate(shared), jnp.concatenate([*own, jnp.zeros((1, draws), word)])


@functools.lru_cache(maxsize=256)
def own_words(job: Job) -> int:
    """How many rows `own` has. The last is spare, so that it is never empty."""
    return 1 + sum(x.size for x, varies in zip(_kinds(job), _varying(job), strict=True) if varies)


def _kinds(job: Job) -> list[Any]:
    """The types of the options, of each constant and of the first state."""
    field, real = field_of(job.system), job.system.time.dtype
    options, y0 = (
        jax.ShapeDtypeStruct((n,), real) for n in (len(Options._fields), job.system.flowing_size)
    )
    return [options, *(field.graph.types[number] for number in field.constants), y0]


def _varying(job: Job) -> list[bool]:
    """Which of those differ by draw."""
    return [False, *constants.varies(job)]
