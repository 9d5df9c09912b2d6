"""Show the reductions each step's dense output, in as many intervals as they need.

Most steps are one interval. The reductions never change a step, so asking for another metric does
not change the run.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from htjax.errors import InputError
from htjax.ir import choose, larger, only_if, smaller
from htjax.ode.intervals import Interval
from htjax.ode.quartic import NODES
from htjax.ode.reductions import Reduced, Saving
from htjax.ode.solver.clock import Clock, Segment, resolution
from htjax.ode.solver.field import State, Values, VectorField
from htjax.ode.solver.trial import Trial
from htjax.ode.tolerances import rounding

#: A run has at least so many intervals, however long its steps are.
_FEWEST = 64
#: A jump is located to within this many times `rtol`, as a share of a step.
_SHORTEST = 16
#: Rounding noise is rough at any length. So the shortest interval grows by the first factor each
#: time that it is too long, and shrinks back by the second.
_AFTER_NOISE, _AFTER_NONE = 4, 1.2
#: A larger system gains too little for a second copy of its outputs.
_MOST_STATES = 24


class Measured(NamedTuple):
    """The reductions' accumulators, and the next time that no interval may pass over."""

    accumulators: PyTree
    stop: Array


class Step(NamedTuple):
    """A step of length h from the clock's time and the state y.

    Attributes:
        known: The constants, the registers and the held values.
        atol: Each state's absolute tolerance.
        smooth: The length that the error allows where the rates are smooth. It is infinite while
            the run chatters, and then no step is divided.
    """

    clock: Clock
    segment: Segment
    h: Array
    y: State
    trial: Trial
    known: Values
    atol: State
    smooth: Array

    def states(self) -> list[State]:
        """Those at the `NODES` of the whole step."""
        return [self.y, *self.trial.states(jnp.asarray(NODES[1:-1], self.h.dtype)), self.trial.y]


class _Walk(NamedTuple):
    """How far a step is `done`, and the bounds on the next interval. All are shares of the step."""

    done: Array
    longest: Array
    cut: Array
    shortest: Array
    measured: Measured


class Measurer:
    """Takes the reductions of one run, from `t0` to `end`."""

    def __init__(
        self, field: VectorField, saving: Saving, rtol: Array, t0: Array, end: Array, period: Array
    ) -> None:
        self._field, self._saving, self._rtol = field, saving, rtol
        # Each is traced once, for all its uses.
        self._outputs, self._reduce = jax.jit(field.outputs), jax.jit(saving.reduce)
        self._run = Interval(
            t0[None], t0, jnp.zeros_like(t0), t0, end, rounding(t0, end), period, rtol
        )

    def first(self, outputs: list[Array], last_pass: Measured | None = None) -> Measured:
        """After the first instant, given the outputs then."""
        before, signals = last_pass and last_pass.accumulators, [x[None] for x in outputs]
        found = self._saving.reduce(before, self._run, signals, is_first=True)
        return Measured(found.accumulators, found.verdict.stop)

    def last(self, measured: Measured, outputs: list[Array], growth: PyTree) -> Reduced:
        """After the last instant, which may follow a jump or a sample."""
        instant = self._run._replace(t=self._run.end[None], begin=self._run.end, growth=growth)
        return self._saving.reduce(measured.accumulators, instant, [x[None] for x in outputs])

    def after(self, measured: Measured, step: Step, is_accepted: Array) -> Measured:
        """After a step, if it is accepted."""
        if not jax.tree.leaves(measured.accumulators):
            return measured
        if self._field.system.is_delay_perturbed:
            raise InputError(
                "Only a final value, such as the regret, has a derivative in a delay: a peak or an "
                "integral would miss that its jumps move. Use sweep, or give pade_order."
            )
        if self._field.system.flowing_size > _MOST_STATES:
            divided = functools.partial(self._divided, step, jnp.ones_like(step.h))
            return only_if(is_accepted, divided, measured)
        # Most steps are one interval, which is far cheaper outside the loop.
        whole = self._reduced(measured, step, None)
        is_rough, cut, stop = whole.verdict
        is_short = _FEWEST * step.h <= self._run.end - self._run.start
        is_before_stop = step.clock.until(measured.stop) >= step.h - self._run.slack
        is_one = is_accepted & ~is_rough & (cut == 1) & is_short & is_before_stop
        first = jnp.where(is_rough & (cut == 1), 0.5, cut)

        def otherwise(_: object) -> Measured:
            return only_if(is_accepted, functools.partial(self._divided, step, first), measured)

        return only_if(~is_one, otherwise, Measured(whole.accumulators, stop))

    def _divided(self, step: Step, first: Array, measured: Measured) -> Measured:
        """After a step in several intervals, of which the first takes at most this share."""
        one, inverse = jnp.ones_like(step.h), 1 / step.h
        longest = smaller(one, (self._run.end - self._run.start) / _FEWEST * inverse)
        shortest = _SHORTEST * self._rtol * larger(one, step.smooth * inverse)

        def advance(now: _Walk) -> _Walk:
            length = larger(now.shortest, smaller(now.longest, now.cut))
            end = smaller(now.done + length, step.clock.until(now.measured.stop) * inverse)
            end = jnp.where((1 - end) * step.h > self._run.slack, end, 1)
            found = self._reduced(now.measured, step, (now.done, end))
            is_rough, cut, stop = found.verdict
            length = smaller(length, end - now.done)
            is_good = ~is_rough & (cut == 1)
            is_done = is_good | (length <= now.shortest)
            shorter = jnp.where(is_rough & (cut == 1), length / 2, now.longest)
            least = larger(
                now.shortest * jnp.where(is_good, 1 / _AFTER_NONE, _AFTER_NOISE), shortest
            )
            return _Walk(
                done=jnp.where(is_done, end, now.done),
                longest=jnp.where(is_done, smaller(2 * now.longest, longest), shorter),
                cut=jnp.where(is_done, 1, cut * length),
                shortest=jnp.where(is_done, least, now.shortest),
                measured=choose(is_done, Measured(found.accumulators, stop), now.measured),
            )

        start = _Walk(0 * one, longest, first, shortest, measured)
        return jax.lax.while_loop(lambda now: now.done < 1, advance, start).measured

    def _reduced(self, measured: Measured, step: Step, part: tuple[Array, Array] | None) -> Reduced:
        """With the interval between two shares of the step, or with all of it."""
        begin, end = part or (0.0, 1.0)
        shares = [begin, *(begin + x * (end - begin) for x in NODES[1:-1].tolist()), end]
        times = [step.clock.reading(step.segment, x * step.h) for x in shares]
        states = list(step.trial.states(jnp.stack(shares))) if part else step.states()
        times.append(smaller(times[2] + 2 * resolution(times[2]), step.segment.latest))
        states.append(states[2] + _unlike(states[2]) * (step.atol + self._rtol * abs(states[2])))
        rows = [self._outputs(*x, step.known) for x in zip(times, states, strict=True)]
        # With the outputs moved too, a difference of two that are equal has a tolerance.
        rows[-1] = [x + x * (self._rtol * _unlike(x, i)) for i, x in enumerate(rows[-1])]
        pairs = zip(zip(*rows, strict=True), self._field.moves_in_a_step, strict=True)
        signals = [jnp.stack(x if moves else x[:1]) for x, moves in pairs]
        interval = self._run._replace(
            t=jnp.stack(times),
            begin=step.clock.after(begin * step.h).t if part else step.clock.t,
            duration=(end - begin) * step.h,
        )
        return self._reduce(measured.accumulators, interval, signals)


def _unlike(x: Array, skipped: int = 0) -> np.ndarray:
    """A factor near ±1 for each entry. They differ, so that differences of entries move too."""
    places = 101 * skipped + np.arange(x.size).reshape(x.shape)
    return ((-1) ** places * (0.5 + places * (5**0.5 - 1) / 2 % 1)).astype(x.dtype)
