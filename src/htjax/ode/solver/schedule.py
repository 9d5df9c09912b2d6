"""The scheduled times of a hybrid system: a signal's jumps, samples, and arrivals through a delay.

The solver treats them alike. A step ends on the next one. There the registers are updated, what
holds until the following one is evaluated anew, and so is the slope.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.ir import choose, smaller
from htjax.ode.solver.backend import Backend
from htjax.ode.solver.clock import Clock, Segment, resolution
from htjax.ode.solver.field import RECALLED, State, Values, VectorField
from htjax.ode.solver.history import History, Past
from htjax.ode.solver.sampling import SampleState, Sampling


class Discrete(NamedTuple):
    """All that stays as it is from one scheduled time to the next.

    Attributes:
        segment: The present one between jumps.
        held: Values that the rates read, such as that of a square wave.
        sampled: The registers and the delay line, if the system has samples.
        past: If it has a history, that. It changes with every step.
        modes: The states that only events change.
    """

    segment: Segment
    held: Values
    sampled: SampleState | None
    past: Past | None
    modes: Values

    @property
    def next_time(self) -> Array:
        """The next scheduled time, or infinity."""
        jump = smaller(self.segment.jump, self.past.breaks.time) if self.past else self.segment.jump
        return smaller(jump, self.sampled.next_time) if self.sampled else jump


class Schedule:
    """The scheduled times of one draw, whose delay line has room for `line` samples."""

    def __init__(
        self, field: VectorField, backend: Backend, constants: Values, rtol: Array, line: int
    ) -> None:
        self._field, self._constants, self._t0 = field, constants, backend.time(0)
        self.sampler = Sampling(field, backend, constants, line) if field.registers else None
        self.history = History(field, backend, constants, rtol, line) if field.past_size else None

    def first(self, y0: State) -> Discrete:
        """The discrete state after the first sample. It has yet to be `renewed`."""
        segment = Segment(self._t0, self._t0, self._t0)
        modes = self._field.first_modes(self._constants)
        sampled = self.sampler.first(y0, modes) if self.sampler else None
        first = Discrete(
            segment, {}, sampled, self.history.first() if self.history else None, modes
        )
        held = jax.eval_shape(lambda: self.renewed(first, Clock.starting_at(self._t0)).held)
        return first._replace(held={i: jnp.zeros(x.shape, x.dtype) for i, x in held.items()})

    def rewound(self, first: Discrete, last: Discrete) -> Discrete:
        """The `first` discrete state, to repeat a run that has ended in the `last`."""
        if self.history and last.past:
            return first._replace(past=self.history.first(last.past.ring))
        if not (self.sampler and first.sampled and last.sampled):
            return first
        return first._replace(sampled=self.sampler.rewound(first.sampled, last.sampled))

    def known(self, discrete: Discrete) -> Values:
        """The constants, the modes, and the registers or what is recalled."""
        known = self._constants | discrete.modes
        if discrete.past:
            return known | {RECALLED: discrete.past.recalled}
        return known | (discrete.sampled.registers if discrete.sampled else {})

    def known_in_step(self, discrete: Discrete) -> Values:
        """The same with the held values."""
        return self.known(discrete) | discrete.held

    def renewed(self, discrete: Discrete, clock: Clock) -> Discrete:
        """With the segment and the held values that follow a scheduled time."""
        jump = self._field.next_jump(clock.past_last_jump(self._t0), self._constants)
        return self.with_held(discrete._replace(segment=clock.segment(self._t0, jump)), clock)

    def with_held(self, discrete: Discrete, clock: Clock) -> Discrete:
        """With the held values of this time. They are read beyond all times that count as it."""
        t = clock.reading(discrete.segment, 2 * self.sampler.slack if self.sampler else None)
        return discrete._replace(held=self._field.held_values(t, self.known(discrete)))

    def has_jumped(self, discrete: Discrete, clock: Clock) -> Array:
        """Whether the clock has come to the end of the segment."""
        return clock.until(discrete.segment.jump) <= resolution(clock.until(self._t0))

    def passed(
        self, discrete: Discrete, clock: Clock, y: State, has_moved: Array
    ) -> tuple[Discrete, Array]:
        """The discrete state after any sample or arrival that is due now, and whether one was."""
        if not (self.sampler and discrete.sampled):
            return discrete, jnp.asarray(False)
        is_due = has_moved & self.sampler.is_due(discrete.sampled.next_time, clock)
        sampled = self.sampler.passed(discrete.sampled, clock, y, discrete.modes, is_due)
        return discrete._replace(sampled=sampled), is_due

    def known_at(self, is_at_end: Array, before: Discrete, after: Discrete) -> Values:
        """What was `known` in a step, or at its end, after any sample or event there."""
        new, old = (
            {k: x for k, x in self.known(y).items() if k not in self._constants}
            for y in (after, before)
        )
        return self._constants | choose(is_at_end, new, old)
