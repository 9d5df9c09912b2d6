"""Run a draw that ran out of steps again on its own, and find out why it did."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.backends import threads
from htjax.engine.backends.job import Job
from htjax.engine.backends.xla import tiles
from htjax.engine.status import Ending
from htjax.engine.stepping.field import field_of
from htjax.engine.tolerances import Limits

_HALVINGS = 12


class _Remains(NamedTuple):
    """Where a run stopped.

    Attributes:
        elapsed: The time that it covered.
        steps: The steps that it took.
        step: The length of the next one.
        motion: How far its states have moved.
        jacobian: The derivative of the rates in the state.
        chatters: Whether a rate jumps just ahead, at a switch that the state cannot leave.
    """

    elapsed: Any
    steps: Any
    step: Any
    motion: Any
    jacobian: Any
    chatters: Any


def second_opinion(job: Job, ts: Any, limits: Any, operands: Sequence[Any]) -> list[Any]:
    """One draw's outputs, and an ending that names the cause if it runs out of steps."""
    kernel = threads.compiled(_run, (job,), ts, limits, list(operands))
    (*outputs, ending), last = jax.device_get(kernel(ts, limits, list(operands)))

    def after(share: float) -> _Remains:
        steps = share * max(last.steps, 1000)
        shorter = np.array(Limits(*limits)._replace(steps=steps, steps_per_time=0), limits.dtype)
        return jax.device_get(kernel(ts, shorter, list(operands))[1])

    if ending == Ending.OUT_OF_STEPS:
        ending = _cause(job, after(0.01), after(0.02), last)
    return [*outputs, np.int32(ending)]


def _cause(job: Job, first: _Remains, second: _Remains, last: _Remains) -> Ending:
    """Judge a run from where it stood after 1%, 2% and all of its steps."""

    def pace(start: _Remains, end: _Remains) -> float:
        return float(end.elapsed - start.elapsed) / max(end.steps - start.steps, 1)

    jacobian, own = np.nan_to_num(last.jacobian), job.system.model_size
    # A stable plant that has had no time to settle is merely on its way.
    decay = -np.linalg.eigvals(jacobian[:own, :own]).real.max(initial=-np.inf)
    is_on_its_way = not own or 0 < decay * (last.elapsed - second.elapsed) < 3
    slows = pace(second, last) < pace(first, second) / 4
    if slows and last.motion > 4 * first.motion and not is_on_its_way:
        return Ending.GROWING
    if last.chatters:
        return Ending.CHATTERING
    fastest = np.abs(np.linalg.eigvals(jacobian)).max()
    step = max(last.step, min(pace(second, last), 5 * last.step))
    return Ending.STIFF if fastest * step > 1 and not job.stepper.is_implicit else Ending.LONG


def _run(job: Job, ts: Array, limits: Array, operands: list[Array]) -> tuple[list[Array], _Remains]:
    outcome = tiles.run_one(job, ts, limits, operands)
    end, field = outcome.end, field_of(job.system)
    (y,), sizes, step = end.y, end.stock.sizes, end.pace.step
    (floor,), (peak,), constants = sizes.floor, sizes.peak, field.prepare(operands)[0]
    known = constants | end.registers

    def rate(y: Array) -> Array:
        return field.slope(end.clock.t, [y], known).rate[0]

    if not field.has_jacobian:
        nudges = jnp.finfo(y.dtype).eps ** 0.5 * jnp.where(y == 0, sizes.motion, y)
        jacobian = (jax.lax.map(rate, y[None] + jnp.diag(nudges)) - rate(y)[None]).T / nudges[None]
    else:
        jacobian = jax.jacfwd(rate)(y)

    motion = jnp.minimum(sizes.motion, 2 * peak.max())  # Without what was foreseen.

    def chatters(time: Array) -> Array:
        # A change of rate that is too small to shorten the step does not count.
        harmless = floor / step / 100
        is_leap, beyond = _leap(rate, y, time, harmless)
        is_near = jnp.abs(time * rate(y)).mean() < motion / 100
        return is_leap & (is_near | _leap(rate, beyond, time / 64, harmless)[0])

    remains = _Remains(
        elapsed=-end.clock.until(ts[0]),
        steps=end.spending.steps,
        step=step,
        motion=motion,
        jacobian=jacobian,
        chatters=jax.lax.map(chatters, step * 4.0 ** jnp.arange(6)).any(),
    )
    return tiles.results_of(outcome), remains


def _leap(
    rate: Callable[[Array], Array], y: Array, time: Array, harmless: Array
) -> tuple[Any, Any]:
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
