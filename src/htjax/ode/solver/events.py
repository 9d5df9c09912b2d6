"""End a step where an event's condition crosses zero, and take the events of that instant in turn.

The solver remembers on which side of zero each condition is. A crossing in the wrong direction only
changes that side. After an action, a condition that is still at zero is on the side that it then
moves to. So no crossing fires twice, and none is lost.
"""

import functools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from htjax.ir import choose, larger, only_if, smaller
from htjax.ode.solver.field import State, Values, VectorField
from htjax.ode.solver.locating import Course, Crossing, first_crossing
from htjax.ode.solver.trial import Step, Trial, unlike
from htjax.ode.status import Ending
from htjax.ode.system import END, SAME, SCHEDULED, Trigger

#: Crossings within this many roundings of the time are at one instant.
_INSTANT = 32
#: A condition's rounding error, in roundings of what it reads.
_ROUNDINGS = 8
#: A condition that moves no further than so many times that between crossings has piled up.
_LEAST_TRAVEL = 100
#: The run ends after so many such crossings, or actions at an instant, for each event.
_MOST_PILED = 10


class Watch(NamedTuple):
    """What the solver remembers of each condition.

    Attributes:
        side: +1 or -1. It is 0 while one that may cross either way has not left zero.
        level: Its value at the end of the last step, before any scheduled time there.
        time: That of its last crossing.
        piled: How many crossings have come too soon after the one before, since one was clear.
    """

    side: Array
    level: Array
    time: Array
    piled: Array


class Outcome(NamedTuple):
    """What the events make of a step.

    Attributes:
        share: How much of the step is kept.
        reached: The state there. `y` and `modes` are those after the actions.
        has_fired: Whether there was an event.
        is_over: Whether it ends the run.
        longest: A bound on the next step.
    """

    share: Array
    reached: State
    y: State
    modes: Values
    watch: Watch | None
    has_fired: Array
    is_over: Array
    ending: Array
    longest: Array

    @classmethod
    def of_none(cls, step: Step, modes: Values, watch: Watch | None) -> Self:
        """That of a step with no crossing in it."""
        end, no, ok = step.trial.y, jnp.asarray(False), jnp.zeros((), int)
        return cls(
            jnp.ones_like(step.h),
            end,
            end,
            modes,
            watch,
            no,
            no,
            ok,
            jnp.full_like(step.h, jnp.inf),
        )


class _Cascade(NamedTuple):
    """The events of one instant, after some of their actions.

    Attributes:
        pending: Those that have yet to act.
        is_on: Which conditions crossed in the step, and are still at zero.
        has_acted: Which events have.
        cause: As `Firing` has it, for the next.
    """

    y: State
    modes: Values
    side: Array
    level: Array
    pending: Bool[Array, " events"]
    is_on: Bool[Array, " events"]
    has_acted: Bool[Array, " events"]
    cause: Array
    is_over: Array
    turns: Array


class Events:
    """The events of one draw, whose run begins at `t0`."""

    def __init__(self, field: VectorField, rtol: Array, t0: Array) -> None:
        self._field, self._rtol, self._t0 = field, rtol, t0
        self._eps, events = jnp.finfo(t0.dtype).eps, field.system.events
        triggers = np.array([x.trigger for x in events])
        self._is_guard, self._is_jump = triggers == Trigger.NEGATIVE, triggers == Trigger.JUMP
        self._crosses = ~(self._is_guard | self._is_jump)
        self._direction = np.where(self._crosses, triggers, 0).astype(t0.dtype)
        self._acts = np.array([x.has_action for x in events])
        self._endings = np.array([x.ending or 0 for x in events])
        self._is_terminal = np.array([x.ending is not None for x in events])
        self._most_piled = _MOST_PILED * (1 + len(events))
        self._places = np.arange(len(events), dtype=t0.dtype)

    def first(self, y: State, known: Values) -> Watch:
        """The watch at the start. An event whose condition starts at zero has not yet fired."""
        level = self._field.conditions(self._t0, y, known)
        # The start may be the very time that an event is set for.
        later = self._field.conditions(self._t0 + abs(self._t0) + 1, y, known)
        heading = jnp.where(self._field.is_timed, jnp.sign(later), 0)
        before = -jnp.where(self._direction == 0, heading, self._direction)
        side = jnp.where(self._crosses, jnp.where(level == 0, before, jnp.sign(level)), 1)
        level = jnp.where(self._is_guard, 0, level)
        return Watch(side, level, jnp.full_like(level, -jnp.inf), jnp.zeros((), int))

    def slack(self, t: Array, h: Array) -> Array:
        """How close two times have to be to count as one, in a step of length h from t."""
        return _INSTANT * self._eps * (larger(abs(t), t - self._t0) + h)

    def may_cross(self, watch: Watch, trial: Trial) -> Array:
        """A quick test: whether some condition is nearer to zero than it moves over the stages."""
        values = [x.conditions for x in trial.slopes]
        low, high = (functools.reduce(pick, values[::-1]) for pick in (smaller, larger))
        is_far = smaller(watch.side * low, watch.side * high) > high - low
        is_far &= trial.damping is None  # An implicit step has too few stages to tell.
        # One that is linear in time crosses only if it does between the ends.
        first, last = watch.side * values[0], watch.side * values[-1]
        is_clear = smaller(first, last) > self._eps**0.25 * abs(last - first)
        is_far = jnp.where(self._field.is_timed, is_clear, is_far)
        return (~is_far & ~self._is_jump).any()

    def after(self, watch: Watch, modes: Values, step: Step, is_accepted: Array) -> Outcome:
        """The outcome of a trial step. One that is not accepted may yet have a `share` of 0."""
        level = jnp.where(is_accepted, step.trial.slopes[-1].conditions, watch.level)
        nothing = Outcome.of_none(step, modes, watch._replace(level=level))
        is_near = is_accepted & self.may_cross(watch, step.trial)
        is_near |= self._has_jumped(
            watch, step.trial.slopes[0].conditions, jnp.zeros_like(level)
        ).any()
        return only_if(
            is_near, functools.partial(self._examined, watch, step, is_accepted), nothing
        )

    def _examined(self, watch: Watch, step: Step, is_accepted: Array, nothing: Outcome) -> Outcome:
        """The outcome of a step in which some condition comes near zero."""

        def along(shares: Array) -> Array:
            def at(point: tuple[Array, State]) -> Array:
                found = self._field.conditions(step.time(point[0]), point[1], step.known)
                return self._signed(watch, found)

            return jax.lax.map(at, (shares, step.trial.states(shares)))

        start, end = (step.trial.slopes[i].conditions for i in (0, -1))
        tolerance = self._tolerance(step.time(0.0), step.y, step.known, start, step)
        noise = self._noise(tolerance) + _ROUNDINGS * self._eps * _finite(abs(end - start))
        floor = smaller(self._signed(watch, watch.level), 0.0) - noise
        slack, has_kinks = (
            self.slack(step.clock.t, step.h) / step.h,
            self._field.has_kinked_conditions,
        )
        found = first_crossing(Course(along, floor, noise, tolerance, slack, has_kinks))

        # One that has jumped across zero at a scheduled time fires before any of the step is taken.
        is_scheduled = (has_jumped := self._has_jumped(watch, start, noise)).any()
        at_once = jax.tree.map(jnp.zeros_like, found)._replace(crossed=has_jumped)
        found = choose(is_scheduled | ~is_accepted, at_once, found)
        far = jnp.where(watch.side == 0, jnp.sign(jnp.where(is_scheduled, start, end)), -watch.side)
        far = jnp.where(self._crosses, far, 1)
        fires = self._fires(watch.side, far)
        cause = jnp.where(is_scheduled, SCHEDULED, self._first(found.crossed & fires))
        taken = functools.partial(self._taken, watch, step, found, far, cause, noise)
        outcome = only_if(found.crossed.any(), taken, nothing)

        causes = {Ending.NAN_CONDITION: found.is_nan}
        if self._field.system.original:
            matters = self._acts | self._is_terminal | (watch.time == -jnp.inf)
            causes[Ending.GRAZING] = (found.grazes & self._crosses & matters & fires).any()
            causes[Ending.NO_DERIVATIVE] = found.is_jump & outcome.has_fired
        ending = jnp.select([*causes.values()], [x.value for x in causes], Ending.OK.value)
        return outcome._replace(
            ending=jnp.where(outcome.ending == Ending.OK, ending, outcome.ending)
        )

    def _taken(
        self,
        watch: Watch,
        step: Step,
        found: Crossing,
        far: Array,
        cause: Array,
        noise: Array,
        nothing: Outcome,
    ) -> Outcome:
        """The outcome of a step that ends at a crossing to these `far` sides."""
        share, crossed, speed = found.share, found.crossed, abs(found.slope) / step.h
        inside = jnp.where(share == 0, step.y, step.trial.states(share[None])[0])
        t, y = step.time(share), jnp.where(share == 1, step.trial.y, inside)
        level, slack = self._field.conditions(t, y, step.known), self.slack(t, step.h)
        is_on = crossed & ~found.is_jump & (cause != SCHEDULED)
        near = 4 * noise + jnp.where(is_on, abs(level) + speed * slack, 0)
        first = _Cascade(
            y=y,
            modes=nothing.modes,
            side=jnp.where(crossed, far, watch.side),
            level=level,
            pending=crossed & self._fires(watch.side, far),
            is_on=is_on,
            has_acted=jnp.zeros_like(crossed),
            cause=cause,
            is_over=jnp.asarray(False),
            turns=jnp.zeros((), int),
        )
        last, interval = self._cascade(first, t, step, near), t - watch.time
        is_soon = (interval <= 4 * slack) | (
            first.is_on & (speed * interval <= _LEAST_TRAVEL * noise)
        )
        is_stopped = last.has_acted & self._acts & ~self._field.is_timed
        side = jnp.where(is_stopped, watch.side, last.side)
        if (self._acts & self._crosses).any():
            heading = self._heading(last, t, step, speed)
            side = jnp.where((heading != 0) & ~(is_stopped & is_soon), heading, side)
        side = jnp.where(last.is_on & self._crosses, side, last.side)

        is_clear = ~first.is_on | (speed * interval > _LEAST_TRAVEL**2 * noise)
        piled = jnp.where((crossed & is_clear).any(), 0, watch.piled)
        piled = jnp.where((crossed & is_soon).any(), watch.piled + 1, piled)
        is_piled = jnp.maximum(piled, last.turns) >= self._most_piled
        ending = jnp.where(last.has_acted, self._endings, 0).max()
        is_by_switches = ~(crossed & self._crosses).any()
        piled_up = jnp.where(is_by_switches, Ending.CHATTERING.value, Ending.PILED_UP.value)
        # A step that is far longer than the time between crossings would locate them poorly.
        longest = 4 * jnp.where(crossed & self._crosses, interval, jnp.inf).min()
        return Outcome(
            share=share,
            reached=y,
            y=last.y,
            modes=last.modes,
            watch=Watch(side, last.level, jnp.where(crossed, t, watch.time), piled),
            has_fired=first.pending.any(),
            is_over=last.is_over,
            ending=jnp.where(is_piled, piled_up, ending),
            longest=larger(longest, step.h / 10),
        )

    def _cascade(self, first: _Cascade, t: Array, step: Step, near: Array) -> _Cascade:
        """After the pending actions and all that they set off, in the order of the events."""

        def goes_on(now: _Cascade) -> Array:
            must_end = (now.has_acted & self._is_terminal).any() & ~now.is_over
            is_endless = now.turns >= self._most_piled
            return (now.pending.any() | must_end) & ~is_endless

        def act(now: _Cascade) -> _Cascade:
            which = jnp.where(now.pending.any(), self._first(now.pending), END)
            known, is_own = self._known(step, now.modes), self._places == which
            y, modes = self._field.reset(t, now.y, known, which, now.cause)
            level = self._field.conditions(t, y, known := self._known(step, modes))
            noise = near + self._noise(self._tolerance(t, y, known, level, step))
            is_off = abs(level) > noise
            side = jnp.where(self._crosses & is_off, jnp.sign(level), now.side)
            # Leaving zero by an action is part of the crossing that has just fired.
            is_set_off = (side != now.side) & ~now.is_on & self._fires(now.side, side)
            is_set_off |= self._is_jump & (abs(level - now.level) > noise)
            pending = (now.pending | is_set_off) & ~is_own
            is_spent = self._is_terminal & (now.has_acted | is_own)
            is_due = ((level < -noise) & ~is_spent) | (pending & ~is_off)
            pending = jnp.where(self._is_guard, is_due, pending) & (which != END)
            state = y, modes, side, level, pending, now.is_on & ~is_off, now.has_acted | is_own
            same = jnp.full_like(now.cause, SAME)
            return _Cascade(*state, same, which == END, now.turns + 1)

        return jax.lax.while_loop(goes_on, act, first)

    def _heading(self, last: _Cascade, t: Array, step: Step, speed: Array) -> Array:
        """The side that each condition moves to after the actions, or 0 if that cannot be told.

        It is given the time in which it would have moved well beyond its noise, at its old speed.
        """
        known = self._known(step, last.modes)
        noise = self._noise(self._tolerance(t, last.y, known, last.level, step))
        delays = jnp.where(last.is_on & (speed > 0), self._eps**-0.25 * noise / speed, jnp.inf)
        delay = smaller(step.h / 8, larger(delays.min(), self.slack(t, step.h)))
        y = last.y + delay * self._field.slope(t, last.y, known).rate
        change = self._field.conditions(t + delay, y, known) - last.level
        return jnp.where(
            (abs(change) > noise) & (last.has_acted & self._acts).any(), jnp.sign(change), 0
        )

    def _known(self, step: Step, modes: Values) -> Values:
        """What the step knew, with these modes, and without the held values that they change."""
        return {k: x for k, x in step.known.items() if k not in self._field.of_modes} | modes

    def _has_jumped(self, watch: Watch, start: Array, noise: Array) -> Array:
        """Which conditions fire by their change from the last step's end to this one's `start`."""
        is_across = (
            self._signed(watch, start) < smaller(self._signed(watch, watch.level), 0.0) - noise
        )
        return is_across | (self._is_jump & (abs(start - watch.level) > 4 * noise))

    def _signed(self, watch: Watch, values: Array) -> Array:
        """The conditions, with the sign that they had. A `JUMP` has no crossing."""
        signed = jnp.where(watch.side == 0, -abs(values), watch.side * values)
        return jnp.where(self._is_jump, 1, signed)

    def _fires(self, side: Array, far: Array) -> Array:
        """Whether going from this side to the far one fires each event."""
        return ~self._crosses | ((side != 0) & (self._direction * far >= 0))

    def _first(self, chosen: Array) -> Array:
        return jnp.where(chosen, self._places, len(self._places)).min()

    def _tolerance(self, t: Array, y: State, known: Values, level: Array, step: Step) -> Array:
        """How far each condition moves from this level when the time and the state err."""
        state = y + unlike(y) * (step.atol + self._rtol * abs(y))
        later = t + self._rtol * larger(abs(t), t - self._t0)
        points = jnp.stack([t, later]), jnp.stack([state, y])
        moves = jax.lax.map(lambda x: abs(self._field.conditions(*x, known) - level), points)
        return _finite(moves.sum(0))

    def _noise(self, tolerance: Array) -> Array:
        return tolerance * (_ROUNDINGS * self._eps / self._rtol)


def _finite(x: Array) -> Array:
    return jnp.where(x < jnp.inf, x, 0)
