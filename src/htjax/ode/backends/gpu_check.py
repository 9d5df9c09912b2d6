"""Check a kernel's first results on a GPU against XLA's on the CPU."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import runtime
from htjax.codegen import BuildError
from htjax.ode.backends import xla
from htjax.ode.solver.job import Job
from htjax.ode.solver.steppers import stepper
from htjax.ode.status import RUN_AGAIN
from htjax.ode.system import Equations, Role, System
from htjax.ode.tolerances import Options

_DRAWS_CHECKED = 4


class MismatchError(BuildError):
    """The kernel gave other numbers on this GPU. No kernel is trusted there afterwards."""


def check(
    job: Job,
    ts: np.ndarray,
    options: np.ndarray,
    operands: Sequence[np.ndarray],
    results: list[Array],
) -> None:
    """Hold a few draws to XLA's results on the CPU, as closely as two tolerances agree there."""
    (draws,), given = job.draws(operands) or (1,), Options(*options)
    looser = np.array(given._replace(rtol=10 * given.rtol, atol=10 * given.atol), options.dtype)
    verdicts = []
    for i in np.unique(np.linspace(0, draws - 1, _DRAWS_CHECKED).astype(int)):
        *found, ending = jax.device_get([x[i] if any(job.batched) else x for x in results])
        with jax.default_device(runtime.host_device()):
            (*wanted, one), (*rough, other) = jax.device_get(
                [
                    xla.integrate(job.alone(), ts, x, job.take(operands, i))
                    for x in (options, looser)
                ]
            )
        if not (one or other or ending in RUN_AGAIN):
            verdicts.append(not ending and _is_close(given, found, wanted, rough))
    # One draw may sit on a switch, and fall either way.
    if verdicts and verdicts.count(False) >= min(len(verdicts), 2):
        raise MismatchError("its numbers on the GPU differ from those on the CPU")


def _is_close(
    options: Options, found: list[np.ndarray], wanted: list[np.ndarray], rough: list[np.ndarray]
) -> bool:
    def size(x: Any, y: Any = 0) -> float:
        with np.errstate(invalid="ignore"):
            is_same = (x == y) | (np.isnan(x) & np.isnan(y))  # A metric may be NaN on a sound run.
            return np.where(is_same, 0, np.abs(x - y)).max(initial=0)

    largest = max((x for x in map(size, wanted) if x < np.inf), default=0)
    least = options.atol + np.finfo(options.rtol.dtype).eps * largest
    # A measure may be a small difference of outputs, so its own size says nothing of its error.
    return all(
        size(x, y)
        <= 1000 * (options.rtol * (size(y) if y.ndim else largest) + least) + 100 * size(y, z)
        for x, y, z in zip(found, wanted, rough, strict=True)
    )


@functools.cache
def pendulum(real: Any) -> Job:
    """A small job with a kink and three functions, for when there are no draws to check."""

    def equations(t: Array, states: list[Array], operands: list[Array]) -> Equations:
        (x,), push = states, jnp.clip(operands[0] * jnp.cos(t), -1, 1)
        rate = jnp.stack([x[1], push - jnp.sin(x[0]) - jnp.tanh(x[1])])
        return Equations(
            [jnp.zeros_like(x)], [rate], [x], jnp.full_like(t, jnp.inf), [], [], [], [], []
        )

    number, pair = (jax.ShapeDtypeStruct(shape, real) for shape in ((), (2,)))
    system = System(equations, number, [pair], [number], [1.0], [Role.FLOWING], 2)
    return Job(system, (True,), stepper(None), "auto")
