"""Get every draw from a few runs, where the solution is a polynomial in what varies.

Regression under a linear tuner is affine in θ* and θ₀, and its regret is quadratic. The traced
equations prove this or not (`System.degrees`); no model or tuner has to declare it. The states
are then interpolated from runs at a few nodes, and the outputs follow from the states.

The nodes enclose the draws and share their steps. So each draw gets what those steps would give it,
up to the rounding of the nodes' values. A draw that is far smaller than the nodes is run directly.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine import polynomials
from htjax.engine.backends import threads
from htjax.engine.backends.job import Job
from htjax.engine.backends.xla import tiles
from htjax.engine.backends.xla.running import integrate_tiled
from htjax.engine.stepping.field import field_of
from htjax.engine.stepping.measuring import Keeping
from htjax.engine.tolerances import Limits
from htjax.engine.tracing.differentiable import is_float
from htjax.engine.tracing.lanes import Value, evaluate, evaluate_one
from htjax.engine.tracing.system import Equations

_BYTES_PER_CALL, _MOST_NODES = 2**22, 2000
#: Compiling for the direct draws takes as long as running thousands of them as the nodes are run.
_MOST_LIKE_NODES, _NODE_LANES = 64, 16
#: Steps that suit the nodes suit a draw whose states are at least this share of theirs.
_LEAST_SHARE = 1e-3
#: Nodes that take their own steps each have their own error, which a draw may get this many times.
_MOST_AMPLIFICATION = 100


@dataclasses.dataclass(frozen=True)
class _Plan:
    """The values that the nodes save, their degrees, and the job that does so.

    Attributes:
        states: How many of the first values are the states that the outputs read.
        used: The positions of the values from which the outputs are computed.
    """

    values: tuple[int, ...]
    states: int
    used: tuple[int, ...]
    degrees: tuple[int, ...]
    job: Job


def combine(job: Job, ts: Any, limits: Array, operands: Sequence[Any]) -> list[Array] | None:
    """Each output and the ending, or `None` where superposition is not valid or does not pay."""
    if (plan := _plan(job)) is None:
        return None
    plan = dataclasses.replace(plan, job=dataclasses.replace(plan.job, is_rare=job.is_rare))
    varying, lanes = job.varying(operands), tiles.lanes_of(job)
    points = np.asfortranarray(np.concatenate([x.reshape(len(x), -1) for x in varying], axis=1))
    (draws, dimension), degree = points.shape, max(plan.degrees, default=0)
    if math.comb(dimension + degree, degree) > min(max(draws // 4, lanes), _MOST_NODES):
        return None

    center, scale = polynomials.enclose(points)
    nodes = center + polynomials.nodes(dimension, degree).astype(scale.dtype) * scale
    columns = iter(np.split(nodes, np.cumsum([x[0].size for x in varying])[:-1], axis=1))
    pairs = zip(operands, job.batched, strict=True)
    at_nodes = [next(columns).reshape(-1, *x.shape[1:]) if varies else x for x, varies in pairs]
    lanes = _NODE_LANES * math.ceil(len(nodes) / _NODE_LANES) if job.shares_steps else lanes
    *runs, endings = map(np.asarray, integrate_tiled(plan.job, ts, limits, at_nodes, lanes))
    largest = np.finfo(scale.dtype).max ** 0.5
    if endings.any() or not all(np.abs(run).max(initial=0) < largest for run in runs):
        return None  # Some draw may fail, and only its own run can say when and how.

    points = (points - center) / np.where(scale > 0, scale, 1)
    tables = [
        polynomials.coefficients(run, dimension, d)
        for run, d in zip(runs, plan.degrees, strict=True)
    ]
    direct = np.arange(draws)
    for count in 1, 6:  # A look at one time clears most draws.
        judge = functools.partial(_is_dwarfed, job, plan, Limits(*limits).rtol, runs, tables, count)
        blocks = np.array_split(direct, len(direct) * len(nodes) // 2**20 + 1)
        direct = direct[np.concatenate([judge(points.T.take(block, 1)) for block in blocks])]
    if len(direct) > draws / 2:
        return None
    own = _directly(job, plan, ts, limits, job.take(operands, direct), lanes) if len(direct) else []
    tables = jax.device_put(
        [np.ascontiguousarray(np.moveaxis(tables[i], 1, -1)) for i in plan.used]
    )
    size = min(max(_BYTES_PER_CALL // max(job.system.bytes_per_draw(len(ts)), 1), 16), 1024)

    def arguments(part: Any) -> tuple[Any, ...]:
        return ts, tables, points[part], job.take(operands, part)

    return _results(job, plan, _interpolated, arguments, draws, size, instead=(direct, own))


def _directly(
    job: Job, plan: _Plan, ts: Any, limits: Any, operands: Sequence[Any], lanes: int
) -> list[Array]:
    """The results of some draws by their own runs. For a few, the nodes' compiled code does."""
    (draws,) = job.draws(operands)
    if draws <= _MOST_LIKE_NODES:
        *runs, endings = map(np.asarray, integrate_tiled(plan.job, ts, limits, operands, lanes))
        values = [np.moveaxis(runs[i], 1, -1) for i in plan.used]

        def arguments(part: Any) -> tuple[Any, ...]:
            return ts, [x[part] for x in values], job.take(operands, part)

        if not endings.any():
            return _results(job, plan, _observed, arguments, draws, size=16)
    return integrate_tiled(job, ts, limits, operands)


def _results(
    job: Job,
    plan: _Plan,
    function: Callable[..., list[Array]],
    arguments: Callable[[Any], tuple[Any, ...]],
    draws: int,
    size: int,
    instead: tuple[Any, Sequence[Any]] = ((), ()),
) -> list[Array]:
    """The job's results, from a function that gives all outputs of `size` draws at a time.

    `arguments` gives that function's arguments for some draws, the times first.
    """

    def padded(first: int) -> tuple[Any, ...]:
        return arguments(np.minimum(first + np.arange(size), draws - 1))

    def compute(part: Any) -> list[Any]:
        outputs = list(map(np.asarray, kernel(*padded(part[0]))))
        with np.errstate(invalid="ignore", over="ignore"):  # XLA reduces several times slower.
            measured = [x.of_whole(ts, outputs) for x in job.keeping.measures]
        return [*outputs[: job.keeping.count], *measured, np.zeros(size, np.int32)]

    whole, (ts, *rest) = dataclasses.replace(job, keeping=Keeping()), padded(0)
    kernel = threads.compiled(function, (whole, plan), ts, *rest)
    parts = np.split(np.arange(draws), range(size, draws, size))
    return threads.fill(job.result_types(len(ts), (draws,)), parts, compute, instead)


def _is_dwarfed(
    job: Job, plan: _Plan, rtol: float, runs: list[Any], tables: list[Any], count: int, z: Any
) -> Any:
    """For each draw, whether one of its states is too small for the nodes' errors.

    Its size is taken at `count` times, which can only make it seem smaller.
    """
    monomials = polynomials.monomials(z, max(plan.degrees, default=0), np)
    is_dwarfed = np.zeros(z.shape[1], bool)
    for run, table, degree in zip(runs[: plan.states], tables, plan.degrees, strict=False):
        times = np.unique(np.geomspace(run.shape[1], 1, count).round().astype(int) - 1)
        terms, sampled = (
            monomials[: len(table)],
            table[:, times].reshape(len(table), len(times), -1),
        )
        sizes = np.abs(np.einsum("ktn,kd->tnd", sampled, terms, optimize=len(terms) > 16)).max(0)
        if job.shares_steps:
            rounding = np.finfo(z.dtype).eps * np.abs(terms).sum(0)
            share = np.maximum(rounding / rtol, _LEAST_SHARE**degree)
        else:
            share = np.abs(terms).sum(0) / _MOST_AMPLIFICATION
        is_dwarfed |= (sizes < np.abs(run).max((0, 1)).reshape(-1, 1) * share).any(0) & bool(degree)
    return is_dwarfed


@functools.lru_cache(maxsize=256)
def _plan(job: Job) -> _Plan | None:
    system, graph, degree = job.system, job.system.graph, job.system.degrees(job.batched)
    numbers, outputs = graph.inputs.states, graph.outputs.outputs
    if system.is_solitary or not all(map(is_float, job.varying(system.operands))):
        return None
    # Even a state that no output reads must be a polynomial: it could fail for some draws only.
    is_quadratic = all(degree[state] <= 2 for state in numbers)
    if not is_quadratic or system.times_depend_on(job.batched):
        return None

    def read_among(known: set[int]) -> list[int]:
        nodes = graph.needed(outputs, known)
        return sorted(known & {*outputs}.union(*(node.inputs for node in nodes)))

    def equations(t: Array, states: list[Array], operands: list[Array]) -> Equations:
        given = dict(zip(jax.tree.leaves(graph.inputs), [t, *states, *operands], strict=True))
        found = evaluate_one(graph, given, values)
        return system.equations(t, states, operands)._replace(outputs=found)

    # What is affine in the states, as an error is, may be less to interpolate than they are.
    affine = {x for x in graph.reach(numbers) if degree[x] <= 1 and is_float(graph.types[x])}
    cuts = read_among({*numbers}), read_among({*numbers, *affine})
    used = min(cuts, key=lambda cut: sum(graph.types[x].size for x in cut))
    values = list(dict.fromkeys([*cuts[0], *used]))
    # These few runs cost little, and landing on each time resolves errors below the tolerance.
    saving = dataclasses.replace(system, equations=equations, may_stride=False)
    return _Plan(
        values=tuple(values),
        states=len(cuts[0]),
        used=tuple(map(values.index, used)),
        degrees=tuple(int(degree[x]) for x in values),
        job=dataclasses.replace(job, system=saving, keeping=Keeping()),
    )


def _interpolated(
    job: Job, plan: _Plan, ts: Array, tables: list[Array], points: Array, operands: list[Array]
) -> list[Array]:
    """The outputs of the draws at these points."""

    def values(z: Array) -> list[Array]:
        monomials = polynomials.monomials(z, max(plan.degrees, default=0), jnp)

        def value(table: Array) -> Array:
            if len(table) > 16:
                return jnp.tensordot(monomials[: len(table)], table, 1, precision="highest")
            return sum((monomials[k] * table[k] for k in range(1, len(table))), table[0])

        return list(map(value, tables))

    return _observed(job, plan, ts, jax.vmap(values)(points), operands)


def _observed(
    job: Job, plan: _Plan, ts: Array, values: list[Array], operands: list[Array]
) -> list[Array]:
    """The outputs of some draws from their `used` values. The times are the lanes here."""
    field, graph = field_of(job.system), job.system.graph

    def one_draw(values: list[Array], operands: list[Array]) -> list[Array]:
        found = {plan.values[i]: Value(x, True) for i, x in zip(plan.used, values, strict=True)}
        constants = {number: Value(x) for number, x in field.prepare(operands)[0].items()}
        given = constants | found | {graph.inputs.t: Value(ts, True)}
        outputs = evaluate(graph, given, graph.outputs.outputs)
        return [jnp.moveaxis(x.spread(len(ts)), -1, 0) for x in outputs]

    axes = [0 if varies else None for varies in job.batched]
    return jax.vmap(one_draw, (0, axes))(values, operands)
