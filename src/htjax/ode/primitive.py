"""Integration as one JAX primitive, so that each transformation gets the fast path.

- Called on concrete arrays, it runs on threads (`host`), also below `vmap` and `grad`.
- Under `jit` it becomes a call of the kernel, or ordinary loops that suit the platform.
- `vmap` adds draws to the batch.
- A derivative integrates the variational equations and multiplies by the Jacobian. That product
  is linear and so runs in reverse too, with nothing stored for each step.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.ode import host, routes, tolerances
from htjax.ode.backends import xla
from htjax.ode.routes import Route
from htjax.ode.solver.discontinuities import hides_switches
from htjax.ode.solver.job import Job
from htjax.ode.status import Ending
from htjax.ode.tangents import with_tangents
from htjax.runtime import current_device
from htjax.shapes import AnyArray

#: Up to this many derivatives share one system. More become further draws, one each.
_MOST_DIRECTIONS_TOGETHER = 3

_integrate = Primitive("htjax_integrate")
_integrate.multiple_results = True


def integrate(
    job: Job, ts: Any, options: Any, operands: Sequence[Any]
) -> tuple[list[Array], Route]:
    """Each output as ([draws,] times, ...) and then the ending; and the route that gave them.

    `options` is a `Options` as a vector.
    """
    if checks.is_traced(ts, options, operands):
        return _integrate.bind(ts, options, *operands, job=job), routes.UNKNOWN
    with jax.core.eval_context():  # Binding would take as long as one draw does.
        return host.integrate(job, ts, options, operands)


@_integrate.def_impl
def _run(ts: Any, options: Any, *operands: Any, job: Job) -> list[Array]:
    return host.integrate(job, ts, options, operands)[0]


@_integrate.def_abstract_eval
def _describe(ts: Any, options: jax.core.ShapedArray, *operands: Any, job: Job) -> list[Any]:
    kinds = job.result_types(ts.shape[0], job.draws(operands))
    return [jax.core.ShapedArray(*kind) for kind in kinds]


def _lower(context: Any, *arguments: Any, job: Job, platform: str) -> Any:
    def compute(ts: Array, options: Array, *operands: Array) -> list[Array]:
        if not _can_call_back(context.module_context):
            options = tolerances.without_sliding(tolerances.without_stiffness_detection(options))
        results, route = routes.run(
            job,
            platform,
            lambda kernel: kernel.integrate_traced(job, ts, options, operands),
            lambda: xla.integrate_traced(job, ts, options, operands, platform),
            _obstacle(context.module_context, platform),
        )
        route.announce(job)
        if not _can_call_back(context.module_context):
            return results
        return host.mended_traced(job, ts, options, operands, results)

    return mlir.lower_fun(compute)(context, *arguments)


def _can_call_back(module: Any) -> bool:
    """Whether the function that is being compiled can leave some draws to the host."""
    is_on_one_device = getattr(module.axis_context, "num_devices", 0) == 1
    return is_on_one_device and not module.lowering_parameters.for_export


def _obstacle(module: Any, platform: str) -> str | None:
    """Why the function that is being compiled cannot call the kernel."""
    if module.lowering_parameters.for_export:
        return "an exported function cannot call the kernel"
    if not _can_call_back(module):
        return "the function is spread over devices"
    if platform == "gpu" and current_device().platform != "gpu":
        return "the function is compiled for another device than JAX's default"
    return None


def _add_draws(
    arguments: Sequence[AnyArray], axes: Sequence[int | None], *, job: Job
) -> tuple[list[Array], Any]:
    mapped = [axis is not None for axis in axes]
    arguments = [
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(arguments, axes, strict=True)
    ]
    size = len(arguments[mapped.index(True)])
    if any(mapped[:2]):  # The draws of a batch share their times, so these go one by one.

        def one(i: Array) -> list[Array]:
            own = (x[i] if flag else x for x, flag in zip(arguments, mapped, strict=True))
            return _integrate.bind(*own, job=job)

        results = jax.lax.map(one, jnp.arange(size))
        return results, [0] * len(results)

    ts, options, *operands = arguments
    flags = list(zip(mapped[2:], job.batched, strict=True))
    draws = next(
        (x.shape[outer:][:1] for x, (outer, inner) in zip(operands, flags, strict=True) if inner),
        (),
    )

    def merged(x: AnyArray, shape: tuple[int, ...], outer: bool, inner: bool) -> AnyArray:
        if not outer and not inner:
            return x
        x = jnp.reshape(x, (size if outer else 1, math.prod(draws) if inner else 1, *shape))
        return jnp.broadcast_to(x, (size, math.prod(draws), *shape)).reshape(-1, *shape)

    triples = zip(operands, job.system.operands, flags, strict=True)
    operands = [merged(x, kind.shape, *flag) for x, kind, flag in triples]
    wider = dataclasses.replace(job, batched=tuple(map(any, flags)))
    results = [
        x.reshape(size, *draws, *x.shape[1:]) for x in integrate(wider, ts, options, operands)[0]
    ]
    return results, [0] * len(results)


def _differentiate(
    primals: Sequence[AnyArray], tangents: Sequence[Any], *, job: Job
) -> tuple[list[Array], Any]:
    ts, options, *operands = primals
    moves = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    if any(moves[:2]):
        raise InputError("simulate has no derivative in ts or the tolerances. Hold them fixed.")
    if job.system.times_depend_on(moves[2:]):
        raise InputError(
            "simulate has no derivative in the time of a jump, such as the times of Steps, the "
            "period of Square, a sample_period or a digital controller's delay. Differentiate in "
            "the other numbers only, or pass these through jax.lax.stop_gradient."
        )
    perturbed = tuple(i for i, flag in enumerate(moves[2:]) if flag)
    outputs, jacobians, status = _jacobians(job, ts, options, operands, perturbed)

    changes = _multiply(
        jacobians,
        [tangents[2 + i] for i in perturbed],
        status,
        tuple(job.system.operands[i].size for i in perturbed),
    )
    return [*outputs, status], [*changes, ad.Zero(jax.typeof(status).to_tangent_aval())]


@functools.partial(jax.jit, static_argnums=3)
def _multiply(
    jacobians: list[Array], tangents: list[Array], status: Array, sizes: tuple[int, ...]
) -> list[Array]:
    """Each Jacobian times the tangents, which have these sizes for one draw."""
    pairs = zip(tangents, sizes, strict=True)
    columns = [jnp.broadcast_to(x.reshape(-1, size), (status.size, size)) for x, size in pairs]
    direction = jnp.concatenate(columns, axis=1).T.reshape(-1, *status.shape)

    def apply(jacobian: Array) -> Array:
        trailing = tuple(range(direction.ndim - jacobian.ndim, 0))
        is_refused = jnp.expand_dims(
            (status == Ending.NO_DERIVATIVE) | (status == Ending.GRAZING), trailing
        )
        ok = jnp.expand_dims(status <= Ending.OK, trailing) | is_refused
        jacobian = jnp.where(is_refused[None], jnp.nan, jacobian)
        # The inner mask keeps a failed draw's Jacobian out, and the outer one its cotangent.
        product = jnp.where(ok[None], jacobian, 0) * jnp.expand_dims(direction, trailing)
        return jnp.where(ok, product.sum(0), 0)

    return list(map(apply, jacobians))


def _jacobians(
    job: Job, ts: Any, options: Any, operands: list[Any], perturbed: tuple[int, ...]
) -> tuple[list[Array], list[Array], Array]:
    """The outputs, their derivatives in each perturbed number on a leading axis, and the status."""
    kinds = [job.system.operands[i] for i in perturbed]
    edges = np.cumsum([kind.size for kind in kinds])
    parts = np.split(np.eye(edges[-1], dtype=job.system.time.dtype), edges[:-1], axis=1)
    seeds = [part.reshape(-1, *kind.shape) for part, kind in zip(parts, kinds, strict=True)]
    n, m = len(job.kept_shapes), job.saving.values

    def run(directions: int, *flat: Any) -> tuple[list[list[Array]], Array]:
        """The results, and then their tangents in each direction; and the status."""
        larger = dataclasses.replace(
            job,
            system=with_tangents(job.system, perturbed, directions),
            batched=job.batched + (False,) * len(flat),
            saving=job.saving.with_tangents(directions),
        )
        if hides_switches(larger.system):
            raise InputError(
                "simulate cannot be differentiated here: the model or tuner has a switch inside a "
                "while_loop, a loop of over 1,000 turns, or a branch that calls Python. If a rate "
                "jumped there, the derivative would be wrong. Give the loop a fixed length or a "
                "custom_jvp, or take finite differences."
            )
        *found, status = integrate(larger, ts, options, [*operands, *flat])[0]
        values = found[n * (1 + directions) :]
        return [found[n * d :][:n] + values[m * d :][:m] for d in range(1 + directions)], status

    if edges[-1] <= _MOST_DIRECTIONS_TOGETHER:
        flat = (x[d] for d in range(edges[-1]) for x in seeds)
        (results, *tangents), status = run(int(edges[-1]), *flat)
        return results, list(map(jnp.stack, zip(*tangents, strict=True))), status
    (results, jacobians), statuses = jax.vmap(functools.partial(run, 1))(*seeds)
    worst = statuses.max(0)
    return [x[0] for x in results], jacobians, jnp.where(worst > 0, worst, statuses.min(0))


for _name, _platform in {None: "other", "cpu": "cpu", "cuda": "gpu"}.items():
    mlir.register_lowering(_integrate, functools.partial(_lower, platform=_platform), _name)
batching.primitive_batchers[_integrate] = _add_draws
ad.primitive_jvps[_integrate] = _differentiate
