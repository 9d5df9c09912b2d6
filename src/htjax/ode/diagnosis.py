"""Run a draw that ran out of steps again on its own, and find out why it did."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import runtime
from htjax.ode.backends import constants, xla
from htjax.ode.solver.field import RECALLED, Values, field_of
from htjax.ode.solver.job import Job
from htjax.ode.status import Ending
from htjax.ode.tolerances import Options

_HALVINGS = 12


class _Stop(NamedTuple):
    """Where a run stopped.

    Attributes:
        elapsed: The time that it covered.
        steps: The steps that it took.
        step: The length of the next one.
        excursion: How far its states have moved.
        jacobian: The derivative of the rates in the state.
        chatters: Whether a rate jumps just ahead, at a switch that the state cannot leave.
    """

    elapsed: Any
    steps: Any
    step: Any
    excursion: Any
    jacobian: Any
    chatters: Any


def diagnose(
    job: Job, ts: np.ndarray, options: np.ndarray, operands: Sequence[np.ndarray]
) -> list[Any]:
    """One draw's outputs, and an ending that names the cause if it runs out of steps."""
    kernel = runtime.compiled(_run, (job,), ts, options, list(operands))
    (*outputs, ending), last = jax.device_get(kernel(ts, options, list(operands)))

    def after(share: float) -> _Stop:
        steps = share * max(last.steps, 1000)
        shorter = np.array(Options(*options)._replace(steps=steps, steps_per_time=0), options.dtype)
        return jax.device_get(kernel(ts, shorter, list(operands))[1])

    if ending == Ending.OUT_OF_STEPS:
        ending = _cause(job, after(0.01), after(0.02), last)
    return [*outputs, np.int32(ending)]


def _cause(job: Job, first: _Stop, second: _Stop, last: _Stop) -> Ending:
    """Judge a run from where it stood after 1%, 2% and all of its steps."""

    def mean_step(start: _Stop, end: _Stop) -> float:
        return float(end.elapsed - start.elapsed) / max(end.steps - start.steps, 1)

    jacobian, own = np.nan_to_num(last.jacobian), job.system.plant_size
    # A stable plant that has had no time to settle is merely on its way.
    decay = -np.linalg.eigvals(jacobian[:own, :own]).real.max(initial=-np.inf)
    is_on_its_way = not own or 0 < decay * (last.elapsed - second.elapsed) < 3
    slows = mean_step(second, last) < mean_step(first, second) / 4
    if slows and last.excursion > 4 * first.excursion and not is_on_its_way:
        return Ending.GROWING
    if last.chatters:
        return Ending.CHATTERING
    fastest = np.abs(np.linalg.eigvals(jacobian)).max()
    step = max(last.step, min(mean_step(second, last), 5 * last.step))
    return Ending.STIFF if fastest * step > 1 and not job.stepper.is_implicit else Ending.LONG


def _run(job: Job, ts: Array, options: Array, operands: list[Array]) -> tuple[list[Array], _Stop]:
    field, own = field_of(job.system), constants.prepared(job, operands)
    end, results = xla.run(job, ts, options, own)
    y, scales, step = end.y, end.scales, end.step_size.h
    known: Values = dict(zip(field.constants, own, strict=False))
    known |= {RECALLED: end.discrete.past.recalled} if end.discrete.past else {}
    known |= end.discrete.modes
    known |= end.discrete.sampled.registers if end.discrete.sampled else {}

    def rate(y: Array) -> Array:
        return field.slope(end.clock.t, y, known).rate

    if not field.has_jacobian:
        nudges = jnp.finfo(y.dtype).eps ** 0.5 * jnp.where(y == 0, scales.excursion, y)
        jacobian = (jax.lax.map(rate, y[None] + jnp.diag(nudges)) - rate(y)[None]).T / nudges[None]
    else:
        jacobian = jax.jacfwd(rate)(y)

    excursion = jnp.minimum(scales.excursion, 2 * scales.peak.max())  # Without its extrapolation.

    def chatters(time: Array) -> Array:
        # A change of rate that is too small to shorten the step does not count.
        harmless = scales.atol / step / 100
        has_jump, beyond = _jump_ahead(rate, y, time, harmless)
        is_near = jnp.abs(time * rate(y)).mean() < excursion / 100
        return has_jump & (is_near | _jump_ahead(rate, beyond, time / 64, harmless)[0])

    stop = _Stop(
        elapsed=-end.clock.until(ts[0]),
        steps=end.counts.steps,
        step=step,
        excursion=excursion,
        jacobian=jacobian,
        chatters=jax.lax.map(chatters, step * 4.0 ** jnp.arange(6)).any(),
    )
    return results, stop


def _jump_ahead(
    rate: Callable[[Array], Array], y: Array, time: Array, harmless: Array
) -> tuple[Array, Array]:
    """Whether a rate jumps on the straight way ahead for this long, and the point just beyond.

    Halving the way halves the change of a smooth rate, and leaves a jump as it is.
    """
    far = y + time * rate(y)
    whole = jnp.abs(rate(far) - rate(y))
    which = jnp.argmax(whole / harmless)

    def halve(_: int, ends: Array) -> Array:
        points = jnp.stack([ends[0], ends.mean(0), ends[1]])
        changes = jnp.abs(jnp.diff(jax.lax.map(rate, points)[:, which]))
        return jnp.where(changes[0] > changes[1], points[:2], points[1:])

    ends = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.stack([y, far]))
    left = jnp.abs(jnp.diff(jax.lax.map(rate, ends)[:, which]))[0]
    return (left > 0.3 * whole[which]) & (left > harmless[which]), ends[1]
