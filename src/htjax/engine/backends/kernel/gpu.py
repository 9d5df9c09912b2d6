"""Run the kernel on a GPU: a thread for each draw, and one launch for a block."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine import tolerances
from htjax.engine.backends import threads
from htjax.engine.backends.interrupts import interruptibly
from htjax.engine.backends.job import Job, like_with_like
from htjax.engine.backends.kernel import building, generating
from htjax.engine.backends.xla import running
from htjax.engine.status import Ending
from htjax.engine.stepping.steppers import stepper
from htjax.engine.tolerances import Limits
from htjax.engine.tracing.system import Equations, Role, System

_DRAWS_CHECKED = 4
#: The jobs and devices that have agreed with the CPU.
_trusted: set[tuple[Job, Any]] = set()


class DistrustError(Exception):
    """The kernel failed on this device, or gave other numbers. It completes "because ..."."""


def integrate(job: Job, ts: Any, limits: Any, operands: Sequence[Any]) -> list[Array]:
    """Each output and then the ending, of concrete draws. They stay on the device."""
    arguments = ts, limits, job.padded(operands)
    try:
        compiled = threads.compiled(launch, (job,), *arguments)
        results = interruptibly(lambda: jax.block_until_ready(compiled(*arguments)))
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error):
            raise
        raise DistrustError(f"its launch on the GPU failed ({error})") from error
    results = [x[*map(slice, job.draws(operands))] for x in results]
    if (key := (job, threads.current_device())) not in _trusted:
        _check(job, ts, limits, operands, results)
        _trusted.add(key)
    return results


def integrate_traced(job: Job, ts: Array, limits: Array, operands: Sequence[Array]) -> list[Array]:
    """The same inside a compiled function. It has no numbers to check, so a pendulum stands in."""
    real = job.system.time.dtype
    probe = _probe(real)
    if (probe, threads.current_device()) not in _trusted:
        pushes = np.linspace(-2, 2, 2 * _DRAWS_CHECKED, dtype=real)
        with jax.core.eval_context():
            given = tolerances.limits(None, None, None)
            integrate(probe, np.arange(9, dtype=real), np.asarray(given), [pushes])
    return launch(job, ts, limits, operands)


def launch(job: Job, ts: Array, limits: Array, operands: Sequence[Array]) -> list[Array]:
    """One call of the kernel. Threads that wait for each other get similar draws."""
    shared, own = generating.words(job, limits, operands)
    kinds = job.result_types(len(ts), shape := job.draws(operands))
    order = like_with_like(job.varying(operands), jnp) if shape else jnp.arange(1)
    edges = np.cumsum([math.prod(kind[len(shape) :]) for kind, _ in kinds])
    sizes = {"launch_dims": len(order), "output_dims": (int(edges[-1]), len(order))}
    kernel = building.kernel(job, "gpu")
    try:
        with building.quiet():
            (out,) = _callable(kernel)(ts, shared, own[:, order], **sizes)
    except Exception as error:  # Warp compiles it for the device here, and has no narrower class.
        raise DistrustError(f"Warp did not load it on the GPU ({error})") from error
    position = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    parts = zip(jnp.split(out, edges[:-1]), kinds, strict=True)
    return [x.T[position].reshape(kind).astype(dtype) for x, (kind, dtype) in parts]


@functools.cache
def _callable(kernel: Any) -> Any:
    return building.warp().jax_kernel(kernel)


def _check(job: Job, ts: Any, limits: Any, operands: Sequence[Any], results: list[Array]) -> None:
    """Hold a few draws to XLA's results on the CPU, as closely as two tolerances agree there."""
    (draws,), given = job.draws(operands) or (1,), Limits(*limits)
    looser = np.array(given._replace(rtol=10 * given.rtol, atol=10 * given.atol), limits.dtype)
    verdicts = []
    for i in np.unique(np.linspace(0, draws - 1, _DRAWS_CHECKED).astype(int)):
        *found, ending = jax.device_get([x[i] if any(job.batched) else x for x in results])
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            (*wanted, one), (*rough, other) = jax.device_get(
                [
                    running.integrate_one(job.alone(), ts, x, job.take(operands, i))
                    for x in (limits, looser)
                ]
            )
        if not (one or other or ending in (Ending.OUT_OF_STEPS, Ending.STIFF)):  # These run again.
            verdicts.append(not ending and _is_close(given, found, wanted, rough))
    # One draw may sit on a switch, and fall either way.
    if verdicts and verdicts.count(False) >= min(len(verdicts), 2):
        raise DistrustError("its numbers on the GPU differ from those on the CPU")


def _is_close(limits: Limits, found: list[Any], wanted: list[Any], rough: list[Any]) -> bool:
    def size(x: Any, y: Any = 0) -> float:
        with np.errstate(invalid="ignore"):
            return np.where(x == y, 0, np.abs(x - y)).max(initial=0)

    largest = max((x for x in map(size, wanted) if x < np.inf), default=0)
    least = limits.atol + np.finfo(limits.rtol.dtype).eps * largest
    # A measure may be a small difference of outputs, so its own size says nothing of its error.
    return all(
        size(x, y)
        <= 1000 * (limits.rtol * (size(y) if y.ndim else largest) + least) + 100 * size(y, z)
        for x, y, z in zip(found, wanted, rough, strict=True)
    )


@functools.cache
def _probe(real: Any) -> Job:
    def pendulum(t: Array, states: list[Array], operands: list[Array]) -> Equations:
        (x,), push = states, jnp.clip(operands[0] * jnp.cos(t), -1, 1)
        rate = jnp.stack([x[1], push - jnp.sin(x[0]) - jnp.tanh(x[1])])
        return Equations(
            [jnp.zeros_like(x)], [rate], [x], jnp.full_like(t, jnp.inf), [], [], [], []
        )

    number, pair = (jax.ShapeDtypeStruct(shape, real) for shape in ((), (2,)))
    system = System(pendulum, number, [pair], [number], [1.0], [Role.FLOWING], 2)
    return Job(system, (True,), stepper(None), "auto")
