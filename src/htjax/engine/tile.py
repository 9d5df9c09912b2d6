"""The adaptive time loop for one tile: a few draws that share each step.

The worst lane sets the step size, so every lane meets the tolerance. A lane that fails is left
out of that choice from then on. The loop holds no callback, so XLA compiles it to one kernel.
"""

import functools
import math
import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.field import Field, Lanes
from htjax.engine.lanes import Value
from htjax.engine.packing import pack, unpack
from htjax.engine.status import Status
from htjax.engine.steppers import Limits, Stepper, Tableau, Trial

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 10.0
_STEPS_OF_GRACE = 1000


class _Progress(NamedTuple):
    t: Array
    step: Array
    y: Lanes
    slope: Lanes
    #: The slope belongs to the other side of a jump. A step of length zero renews it.
    stale: Array
    status: Array
    #: The steps charged to each lane, and those of the whole tile.
    spent: Array
    steps: Array
    #: The length and the slopes of the last step, if save times are interpolated.
    last: tuple[Array, list[Lanes]] | None


def integrate_tile(
    field: Field,
    stepper: Stepper,
    lanes: int,
    ts: Array,
    bounds: Array,
    constants: Lanes,
    y0: Lanes,
) -> list[Array]:
    """Each output as (lanes, times, ...), then each lane's status. `bounds` holds the `Limits`."""
    precision, limits = jnp.finfo(ts.dtype), Limits(*bounds)

    # A lone draw costs little either way, and is more accurate if it lands on every save time.
    strider = stepper if field.may_stride and lanes > 1 and isinstance(stepper, Tableau) else None

    @jax.jit  # Traced once for all the stages.
    def rate(t: Array, y: Lanes, constants: Lanes) -> Lanes:
        return pack(field.rate(lanes, t, unpack(y, y0), constants))

    def margin(t: Array) -> Array:
        """A distance from a jump that rounding cannot cross."""
        return 4 * precision.eps * jnp.minimum(jnp.abs(t), precision.max)

    def attempt(save_time: Array, now: _Progress) -> _Progress:
        t, earliest = now.t, now.t + margin(now.t)
        jump = field.next_jump(earliest, constants)
        stop = jnp.minimum(jump, ts[-1] if strider else save_time)
        pieces = jnp.ceil((stop - t) / now.step)
        end = jnp.where(now.stale, t, jnp.where(pieces > 1, t + (stop - t) / pieces, stop))
        h = end - t

        def one_sided(time: Array, y: Lanes) -> Lanes:
            return rate(jnp.maximum(jnp.minimum(time, jump - margin(jump)), earliest), y, constants)

        trial = stepper.step(one_sided, t, h, now.y, now.slope, limits)
        alive = now.status == Status.OK
        ratios = unpack(_error_ratios(now.y, trial, limits), y0)
        errors = jnp.where(alive, _mean_square(ratios, field.weights), 0)
        worst = _largest(errors)

        # Time cannot resolve a shorter step, so this one stands, and whatever it broke is lost.
        shortest = 2 * margin(t) + precision.tiny**0.5
        keep = (worst <= 1) | (h <= 2 * shortest)
        size = _sum_by_lane(jax.tree.map(jnp.abs, trial.y))
        diverged = keep & (jnp.isinf(errors) | (size > precision.max**0.75))

        # Only lanes that need about this short a step pay for it, and reaching a time is free.
        landed = keep & (end == stop)
        is_counted = ~now.stale & ~(keep & (end >= jnp.minimum(stop, save_time)))
        budget = limits.steps + limits.steps_per_time * (t - ts[0])
        pays = is_counted & (errors >= worst / 4**stepper.order)
        spent = now.spent + jnp.where(pays, _price(now, budget, ts[-1]), 0)
        status = jnp.where(spent > budget, Status.OUT_OF_STEPS.value, now.status)
        status = jnp.where(diverged, Status.DIVERGED.value, status)

        factor = _SAFETY * worst ** (-0.5 / stepper.order)
        step = h * jnp.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
        # A step that a stop cut short says nothing against the longer one.
        step = jnp.where(now.stale | (landed & (factor > 1)), jnp.maximum(step, now.step), step)
        y, slope = jax.tree.map(
            functools.partial(jnp.where, keep), (trial.y, trial.slopes[-1]), (now.y, now.slope)
        )
        return _Progress(
            t=jnp.where(keep, end, t),
            step=jnp.maximum(step, shortest),
            y=y,
            slope=slope,
            stale=stepper.tiled & keep & ~now.stale & (jump <= end + 2 * margin(end)),
            status=jnp.where(alive, status, now.status),
            spent=spent,
            steps=now.steps + is_counted,
            last=(h, trial.slopes) if strider else None,
        )

    def advance(now: _Progress, save_time: Array) -> tuple[_Progress, list[Array]]:
        now = jax.lax.while_loop(
            lambda now: now.t < save_time, functools.partial(attempt, save_time), now
        )
        lost = jnp.where(now.status == Status.DIVERGED, jnp.inf, jnp.nan)

        def masked(output: Array) -> Array:
            alive, fill = (jnp.broadcast_to(x, output.shape) for x in (now.status == 0, lost))
            return jnp.where(alive, output, fill)

        y = now.y
        if strider and now.last:
            y = strider.look_back(y, *now.last, now.t - save_time)
        outputs = field.observe(lanes, Value(save_time), unpack(y, y0).values(), constants)
        return now, list(map(masked, outputs))

    at_rest = jax.tree.map(jnp.zeros_like, pack(y0))
    start = _Progress(
        t=ts[0],
        step=(ts[-1] - ts[0]) / 1000,
        y=pack(y0),
        slope=at_rest,
        stale=jnp.asarray(stepper.tiled),
        status=jnp.zeros(lanes, jnp.int32),
        spent=jnp.zeros(lanes, jnp.int32),
        steps=jnp.zeros((), jnp.int32),
        last=(jnp.ones_like(ts[0]), [at_rest] * strider.stages) if strider else None,
    )
    end, outputs = jax.lax.scan(advance, start, ts)
    return [*(jnp.moveaxis(output, -1, 0) for output in outputs), end.status]


def _price(now: _Progress, budget: Array, last_time: Array) -> Array:
    """How many steps this one counts as.

    Equally stiff lanes set the step one after another, and each would use a whole budget. So once
    the tile has used one, a pace that cannot finish exhausts a lane in a few steps.
    """
    is_hopeless = (now.steps > budget) & (last_time - now.t > budget * now.step)
    return jnp.where(is_hopeless, jnp.ceil(budget / _STEPS_OF_GRACE), 1).astype(jnp.int32)


def _error_ratios(y: Lanes, trial: Trial, limits: Limits) -> Lanes:
    def ratio(error: Array, before: Array, after: Array) -> Array:
        return error / (limits.atol + limits.rtol * jnp.maximum(jnp.abs(before), jnp.abs(after)))

    return jax.tree.map(ratio, trial.error, y, trial.y)


def _mean_square(y: Lanes, weights: dict[int, float]) -> Array:
    """Each lane's weighted mean square over the states, with infinity in place of NaN."""
    total = sum(weights[number] * math.prod(value.shape) for number, value in y.values().items())
    squares = ({n: weights[n] / total * x * x for n, x in part.items()} for part in y)
    mean = _sum_by_lane(Lanes(*squares))
    return jnp.where(jnp.isnan(mean), jnp.inf, mean)


def _largest(x: Array) -> Array:
    """The largest of numbers that are not negative. As integers, the comparison vectorises."""
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jax.lax.bitcast_convert_type(jnp.max(bits), x.dtype)


def _sum_by_lane(y: Lanes) -> Array:
    own = [x.sum(tuple(range(x.ndim - 1))) for x in y.own.values()]
    return functools.reduce(operator.add, [*map(jnp.sum, y.shared.values()), *own])
