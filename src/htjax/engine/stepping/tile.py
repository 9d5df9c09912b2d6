"""The adaptive time loop for one tile: a few draws that share each step.

The worst lane sets the step size, so every lane meets the tolerance. A lane that fails is left
out of that choice from then on. The loop holds no callback, so XLA compiles it to one kernel.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.status import Ending
from htjax.engine.stepping.accuracy import Accuracy, Sizes
from htjax.engine.stepping.budget import Budget, Spending
from htjax.engine.stepping.clock import Clock, Stretch, resolution
from htjax.engine.stepping.field import Field, Lanes
from htjax.engine.stepping.packing import only_if, pack, unpack
from htjax.engine.stepping.steppers import Stepper, Tableau
from htjax.engine.tolerances import SHARE_OF_SIZE, Limits
from htjax.engine.tracing.lanes import Value

_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.9, 0.2, 10.0
#: Each run can find sizes that are smaller by a factor of the tolerance.
_MOST_RUNS = 12
#: Taking the sizes at every step would cost a third of the time. Early on, they grow fastest.
_FEWEST_BETWEEN_STOCKS, _MOST_BETWEEN_STOCKS = 3, 30
#: A run has stalled if after this many steps, each has covered less than this share of it.
_STEPS_TO_START, _CRAWL = 500, 1e-7


class Progress(NamedTuple):
    """Where a tile's run stands.

    Attributes:
        step: The length of the next trial.
        length: That of the last one.
        slopes: Its slopes: all if save times are interpolated, and otherwise the first and last.
        stale: The slope belongs to the other side of a jump. A step of length zero renews it.
        trials: How many steps have been tried.
        failures: How many trials in a row have failed.
        until_stock: The steps until `sizes` are next brought up to date.
        debts: As `Accuracy.debts` gives them.
        is_running: Whether any lane is.
        ending: Each lane's `Ending`.
    """

    clock: Clock
    step: Array
    y: Lanes
    length: Array
    slopes: list[Lanes]
    stale: Array
    trials: Array
    failures: Array
    sizes: Sizes
    until_stock: Array
    debts: Lanes
    is_running: Array
    ending: Array
    spending: Spending


class _Leg(NamedTuple):
    """A step: when it starts, its length, and the jump or save time that it makes for."""

    elapsed: Array
    length: Array
    stretch: Stretch
    stop: Array
    is_last: Array


class Tile:
    """The draws with these constants and first states. `limits` is a `Limits` as a vector."""

    def __init__(
        self,
        field: Field,
        stepper: Stepper,
        lanes: int,
        ts: Array,
        limits: Array,
        constants: Lanes,
        y0: Lanes,
    ) -> None:
        self._field, self._stepper, self._lanes = field, stepper, lanes
        self._ts, self._constants, self._y0 = ts, constants, y0
        self._accuracy = Accuracy(field, lanes, Limits(*limits), y0)
        self._span, self._precision = ts[-1] - ts[0], jnp.finfo(ts.dtype)
        self._shortest = self._precision.tiny**0.5
        self._instant = self._precision.eps**1.5 * self._span
        self._budget = Budget(Limits(*limits), self._span, stepper.order)
        # A lone draw costs little either way, and is more accurate if it lands on every save time.
        strides = field.may_stride and lanes > 1
        self._strider = stepper if strides and isinstance(stepper, Tableau) else None

        @jax.jit  # Traced once for all the stages.
        def rate(t: Array, y: Lanes, constants: Lanes) -> Lanes:
            return pack(field.rate(lanes, t, unpack(y, y0), constants))

        self._rate = rate

    def integrate(self) -> tuple[list[Array], Progress]:
        """Each output as (lanes, times, ...) and each lane's ending; then where the run ended."""

        def run(last: tuple[Any, ...]) -> tuple[Any, ...]:
            count, is_doubtful, ceiling, _, _ = last
            has_given_up = is_doubtful & (count == _MOST_RUNS)
            start = self._start(jnp.where(has_given_up, Ending.UNSIZED.value, 0))
            end, outputs = jax.lax.scan(functools.partial(self._advance, ceiling), start, self._ts)
            is_doubtful, ceiling = self._accuracy.review(end.sizes, end.debts, end.y, ceiling)
            # A run that was cut short has not shown its sizes. One that diverged gets one more try.
            is_doubtful &= end.ending <= jnp.where(count, Ending.OK.value, Ending.DIVERGED.value)
            return count + 1, is_doubtful, ceiling, outputs, end

        start, ceiling = self._start(jnp.zeros(self._lanes)), self._accuracy.first_ceiling()
        shapes = (self._field.graph.types[number].shape for number in self._field.outputs)
        blank = [jnp.zeros((len(self._ts), *x, self._lanes), self._ts.dtype) for x in shapes]
        *_, outputs, end = jax.lax.while_loop(
            lambda last: last[1].any() & (last[0] <= _MOST_RUNS),
            run,
            (0, jnp.ones(self._lanes, bool), ceiling, blank, start),
        )
        return [*(jnp.moveaxis(output, -1, 0) for output in outputs), end.ending], end

    def _start(self, ending: Array) -> Progress:
        t0, strider = self._ts[0], self._strider
        at_rest = jax.tree.map(jnp.zeros_like, pack(self._y0))
        return Progress(
            clock=Clock(t0, jnp.zeros_like(t0), t0),
            step=self._span / 1000,
            y=pack(self._y0),
            length=jnp.ones_like(t0),
            slopes=[at_rest] * (strider.stages if strider else 2),
            stale=jnp.asarray(self._stepper.tiled),
            trials=jnp.int32(0),
            failures=jnp.int32(0),
            sizes=self._accuracy.unknown(),
            until_stock=jnp.int32(0),
            debts=at_rest,
            is_running=jnp.asarray(True),
            ending=ending.astype(jnp.int32),
            spending=self._budget.nothing(self._lanes),
        )

    def _advance(self, ceiling: Lanes, now: Progress, save: Array) -> tuple[Progress, list[Array]]:
        """Step to the save time or past it, and give the outputs there."""
        now = jax.lax.while_loop(
            lambda now: (now.clock.until(save) > 0) & now.is_running,
            functools.partial(self._attempt, ceiling, save),
            now,
        )
        y = now.y
        if self._strider:
            y = self._strider.look_back(y, now.length, now.slopes, -now.clock.until(save))
        states = unpack(y, self._y0).values()
        outputs = self._field.observe(self._lanes, Value(save), states, self._constants)
        lost = jnp.where(now.ending == Ending.DIVERGED, jnp.inf, jnp.nan)

        def masked(output: Array) -> Array:
            alive, fill = (jnp.broadcast_to(x, output.shape) for x in (now.ending == 0, lost))
            return jnp.where(alive, output, fill)

        return now, list(map(masked, outputs))

    def _attempt(self, ceiling: Lanes, save: Array, now: Progress) -> Progress:
        """Try one step."""
        leg, alive, accuracy = self._next_leg(now, save), now.ending == Ending.OK, self._accuracy
        h = leg.length

        def rate(later: Array, y: Lanes) -> Lanes:
            return self._rate(now.clock.reading(later, leg.stretch), y, self._constants)

        def guess_tolerance(end: Lanes) -> Lanes:
            return accuracy.tolerance(accuracy.taken(now.sizes, ceiling, h, now.y, end), now.y, end)

        slope = only_if(now.failures == 0, lambda _: now.slopes[-1], now.slopes[0])
        trial = self._stepper.step(rate, h, now.y, slope, guess_tolerance)
        is_due = now.until_stock <= 0
        sizes = only_if(
            is_due, functools.partial(self._stock, ceiling, now, leg, trial.y), now.sizes
        )
        tolerance = accuracy.tolerance(sizes, now.y, trial.y)
        ratios = jax.tree.map(operator.truediv, trial.error, tolerance)
        errors, of_solution = accuracy.mean_squares(ratios)
        # A lane that has ended counts as -1.
        errors = jnp.where(alive, jnp.where(jnp.isnan(errors), jnp.inf, errors), -1)
        is_tiny = h <= self._instant + 4 * resolution(leg.elapsed) + 2 * self._shortest
        errors, is_lost = only_if(
            is_tiny, lambda x: self._excuse(x[0], leg), (errors, alive & False)
        )
        worst = _largest(errors)
        is_running = worst >= 0
        keep = is_running & (worst <= 1)

        landed = keep & ~now.stale & leg.is_last
        later = _choose(landed, now.clock.at(leg.stop), now.clock.after(h))
        jumped = keep & ~now.stale & (later.until(leg.stretch.jump) <= resolution(leg.elapsed + h))
        later = later._replace(since=jnp.where(jumped, leg.stretch.jump, later.since))

        is_free = now.stale | landed | (keep & (later.until(save) <= 0))
        spending, is_tight = self._budget.charge(
            now.spending, is_free, jumped, errors, worst, leg.elapsed, now.step
        )

        def end_lanes(endings: Array) -> Array:
            is_spent = self._budget.is_spent(spending, leg.elapsed)
            ending = jnp.where(is_spent, Ending.OUT_OF_STEPS.value, endings)
            overflows = keep & (accuracy.magnitude(trial.y) > self._precision.max**0.75)
            ending = jnp.where(is_lost | overflows, Ending.DIVERGED.value, ending)
            return jnp.where(endings == Ending.OK, ending, endings)

        is_eventful = is_due | is_tiny | is_tight | landed
        ending = only_if(is_eventful, end_lanes, now.ending)
        if self._field.tangents:
            # Tangents that overflow ahead of the solution are part of its divergence.
            is_moderate = now.sizes.motion.own < self._precision.max**0.3
            broke = is_lost & jnp.isfinite(of_solution) & is_moderate
            broke |= keep & self._loses_derivative(now, leg, trial.y)
            ending = jnp.where(alive & broke, Ending.NO_DERIVATIVE.value, ending)

        factor = _SAFETY * worst ** (-0.5 / self._stepper.order)
        step = h * jnp.clip(factor, _MOST_SHRINKING, _MOST_GROWTH)
        # A step that a stop cut short says nothing against the longer one.
        step = jnp.where(now.stale | (landed & (factor > 1)), jnp.maximum(step, now.step), step)

        moved = later, trial.y, accuracy.debts(now.debts, sizes, ratios)
        clock, y, debts = _choose(keep, moved, (now.clock, now.y, now.debts))
        is_steady = keep & ~now.stale & (step < 2 * now.step)
        pause = jnp.clip(now.trials // 3, _FEWEST_BETWEEN_STOCKS, _MOST_BETWEEN_STOCKS)
        until_stock = jnp.where(is_due, pause, now.until_stock - 1)
        return Progress(
            clock=clock,
            step=jnp.where(is_running, jnp.maximum(step, self._shortest), now.step),
            y=y,
            length=h,
            slopes=trial.slopes if self._strider else [slope, trial.slopes[-1]],
            stale=self._stepper.tiled & jumped,
            trials=now.trials + 1,
            failures=jnp.where(keep, 0, now.failures + 1),
            sizes=sizes,
            until_stock=jnp.where(is_steady, until_stock, 0),
            debts=debts,
            is_running=is_running,
            ending=ending,
            spending=spending,
        )

    def _next_leg(self, now: Progress, save: Array) -> _Leg:
        """The first of the equal steps that reach the next stop."""
        clock, t0 = now.clock, self._ts[0]
        stretch = clock.stretch(t0, self._field.next_jumps(clock.lookout(t0), self._constants))
        stop = jnp.minimum(stretch.jump, self._ts[-1] if self._strider else save)
        pieces = jnp.maximum(jnp.ceil(clock.until(stop) / now.step), 1)
        length = jnp.where(now.stale, 0, clock.until(stop) / pieces)
        return _Leg(-clock.until(t0), length, stretch, stop, pieces == 1)

    def _stock(self, ceiling: Lanes, now: Progress, leg: _Leg, end: Lanes, sizes: Sizes) -> Sizes:
        """The sizes, brought up to date for a step to `end`."""

        def measure_rounding() -> Lanes:
            t, y = (
                now.clock.reading(jnp.zeros_like(leg.length), leg.stretch),
                unpack(now.y, self._y0),
            )
            return pack(self._field.rounding(self._lanes, t, y, self._constants))

        # A run that chatters from rest never gains a size, so it borrows the one it heads for.
        steps, covered = now.spending.tile, leg.elapsed / self._span
        is_stalled = (now.failures > 0) & (steps > _STEPS_TO_START) & (covered < _CRAWL * steps)
        ahead = jnp.where(is_stalled, 1 / (covered * SHARE_OF_SIZE), 1)
        # Rounding is worth measuring only when a shorter step has not helped.
        rounding = jax.lax.cond(now.failures > 1, measure_rounding, lambda: sizes.rounding)
        sizes = self._accuracy.foreseen(sizes._replace(rounding=rounding), now.y, ahead)
        return self._accuracy.taken(sizes, ceiling, leg.length, now.y, end)

    def _excuse(self, errors: Array, leg: _Leg) -> tuple[Array, Array]:
        """For a very short step, the errors that still count, and which lanes are lost."""
        # What is not finite after so short a step will not become so.
        h, shortest = leg.length, 2 * self._shortest
        is_lost = (h <= 4 * resolution(leg.elapsed) + shortest) & jnp.isinf(errors)
        is_lost |= (h <= shortest) & (errors > 1)
        # From exact rest, a start that is not smooth has a relative error that no step reduces.
        # One of this length can pass, since the review at the end still checks its error.
        is_excused = (h <= self._instant) & (errors < self._accuracy.whole_value)
        return jnp.where(is_lost | is_excused, jnp.minimum(errors, 0), errors), is_lost

    def _loses_derivative(self, now: Progress, leg: _Leg, y: Lanes) -> Array:
        h, read = leg.length, functools.partial(now.clock.reading, stretch=leg.stretch)
        start, end = (read(0 * h), unpack(now.y, self._y0)), (read(h), unpack(y, self._y0))
        is_long = h > 4 * resolution(now.clock.t) + self._precision.eps**0.75 * self._span
        return self._field.loses_derivative(self._lanes, start, end, is_long, self._constants)


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), first, second)


def _largest(x: Array) -> Array:
    """The largest of numbers that are -1 or at least 0. As integers, the comparison vectorises."""
    bits = jax.lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    bits = bits.reshape(-1, math.gcd(len(x), 8)).max(0)
    return jax.lax.bitcast_convert_type(jnp.max(bits), x.dtype)
