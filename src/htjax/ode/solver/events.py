"""End a step where an event's condition crosses zero, and take the events of that instant in turn.

The solver remembers on which side of zero each condition is. A crossing in the wrong direction only
changes that side. After an action, a condition that is still at zero is on the side that it then
moves to. So no crossing fires twice, and none is lost.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from htjax.ir import larger, only_if, smaller
from htjax.ode.solver.field import State, Values, VectorField
from htjax.ode.solver.locating import Course, first_crossing
from htjax.ode.solver.trial import Step, Trial, unlike
from htjax.ode.status import Ending
from htjax.ode.system import END, SAME, SCHEDULED, Trigger

#: Crossings within this many roundings of the time are at one instant.
_INSTANT = 32
#: A condition's rounding error, in roundings of what it reads.
_ROUNDINGS = 8
#: A condition that moves no further than so many times that between crossings has piled up.
_LEAST_TRAVEL = 100
#: The run ends after so many such crossings in a row, or actions at an instant, for each event.
_MOST_PILED = 10


class Watch(NamedTuple):
    """What the solver remembers of each condition.

    Attributes:
        side: +1 or -1. It is 0 while one that may cross either way has not left zero.
        level: Its value at the end of the last step, before any scheduled time there.
        time: That of its last crossing.
        piled: How many crossings in a row have come too soon after the one before.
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
    """

    share: Array
    reached: State
    y: State
    modes: Values
    watch: Watch | None
    has_fired: Array
    is_over: Array
    ending: Array

    @classmethod
    def of_none(cls, step: Step, modes: Values, watch: Watch | None) -> Self:
        """That of a step with no crossing in it."""
        end, no, ok = step.trial.y, jnp.asarray(False), jnp.zeros((), int)
        return cls(jnp.ones_like(step.h), end, end, modes, watch, no, no, ok)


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
        return jnp.where(self._is_jump, values[0] != watch.level, ~is_far).any()

    def after(self, watch: Watch, modes: Values, step: Step, is_accepted: Array) -> Outcome:
        """The outcome of a trial step."""
        level = jnp.where(is_accepted, step.trial.slopes[-1].conditions, watch.level)
        nothing = Outcome.of_none(step, modes, watch._replace(level=level))
        is_near = is_accepted & self.may_cross(watch, step.trial)
        return only_if(is_near, functools.partial(self._examined, watch, step), nothing)

    def _examined(self, watch: Watch, step: Step, nothing: Outcome) -> Outcome:
        def along(shares: Array) -> Array:
            points = zip(shares, step.trial.states(shares), strict=True)
            rows = (self._field.conditions(step.time(x), y, step.known) for x, y in points)
            return jnp.stack([self._signed(watch, x) for x in rows])

        start, end = (step.trial.slopes[i].conditions for i in (0, -1))
        tolerance = self._tolerance(step.time(0.0), step.y, step.known, start, step)
        noise = self._noise(tolerance) + _ROUNDINGS * self._eps * _finite(abs(end - start))
        floor = smaller(self._signed(watch, watch.level), 0.0) - noise
        has_jumped = self._signed(watch, start) < floor
        has_jumped |= self._is_jump & (abs(start - watch.level) > 4 * noise)
        slack = self.slack(step.clock.t, step.h) / step.h
        course = Course(along, floor, noise, tolerance, slack)
        found = first_crossing(course)
        is_scheduled = has_jumped.any()
        share = jnp.where(is_scheduled, 0, found.share)
        crossed = jnp.where(is_scheduled, has_jumped, found.crossed)
        far = jnp.where(watch.side == 0, jnp.sign(jnp.where(is_scheduled, start, end)), -watch.side)
        far = jnp.where(self._crosses, far, 1)

        def at_the_crossing(outcome: Outcome) -> Outcome:
            inside = jnp.where(share == 0, step.y, step.trial.states(share[None])[0])
            t, y = step.time(share), jnp.where(share == 1, step.trial.y, inside)
            speed = jnp.where(is_scheduled, 0, abs(found.slope))
            near, pending = 4 * noise + speed * slack, crossed & self._fires(watch.side, far)
            near = jnp.where(is_scheduled | found.is_jump, 4 * noise, near)
            level = self._field.conditions(t, y, step.known)
            cause = jnp.where(is_scheduled, SCHEDULED, self._first(pending))
            side, is_on = jnp.where(crossed, far, watch.side), crossed & (abs(level) <= near)
            state = y, outcome.modes, side, level, pending, is_on, jnp.zeros_like(crossed), cause
            first = _Cascade(*state, jnp.asarray(False), jnp.zeros((), int))
            last = self._cascade(first, t, step, near)
            delay = jnp.where(is_on, self._eps**-0.4 * noise / speed, jnp.inf).min()
            side = self._departed(
                last, watch, t, smaller(0.125 * step.h, delay * step.h), step, noise
            )

            interval = (t - watch.time) / step.h
            is_soon = (interval <= 4 * slack) | (
                is_on & (speed * interval <= _LEAST_TRAVEL * noise)
            )
            piled = jnp.where((crossed & is_soon).any(), watch.piled + 1, 0)
            after = Watch(side, last.level, jnp.where(crossed, t, watch.time), piled)
            is_piled = jnp.maximum(piled, last.turns) >= _MOST_PILED * (1 + len(self._places))
            ending = jnp.where(last.has_acted, self._endings, 0).max()
            ending = jnp.where(is_piled, Ending.PILED_UP.value, ending)
            return Outcome(share, y, last.y, last.modes, after, pending.any(), last.is_over, ending)

        outcome = only_if(crossed.any(), at_the_crossing, nothing)
        causes = {Ending.NAN_CONDITION: found.is_nan & ~is_scheduled}
        if self._field.system.original:
            matters = self._acts | self._is_terminal | (watch.time == -jnp.inf)
            grazes = found.grazes & self._crosses & matters & self._fires(watch.side, far)
            causes[Ending.GRAZING] = grazes.any() & ~is_scheduled
            causes[Ending.NO_DERIVATIVE] = found.is_jump & outcome.has_fired & ~is_scheduled
        ending = jnp.select([*causes.values()], [x.value for x in causes], Ending.OK.value)
        return outcome._replace(
            ending=jnp.where(outcome.ending == Ending.OK, ending, outcome.ending)
        )

    def _cascade(self, first: _Cascade, t: Array, step: Step, near: Array) -> _Cascade:
        """After the pending actions and all that they set off, in the order of the events."""

        def goes_on(now: _Cascade) -> Array:
            must_end = (now.has_acted & self._is_terminal).any() & ~now.is_over
            is_endless = now.turns >= _MOST_PILED * (1 + len(self._places))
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
            is_due = (level < -noise) | (pending & ~is_off)
            pending = jnp.where(self._is_guard, is_due, pending) & (which != END)
            state = y, modes, side, level, pending, now.is_on & ~is_off, now.has_acted | is_own
            same = jnp.full_like(now.cause, SAME)
            return _Cascade(*state, same, which == END, now.turns + 1)

        return jax.lax.while_loop(goes_on, act, first)

    def _departed(
        self, last: _Cascade, before: Watch, t: Array, delay: Array, step: Step, noise: Array
    ) -> Array:
        """The sides, with each condition that is still at zero on the one that it moves to.

        If it does not move at once, an action has stopped it short of crossing.
        """
        if not self._crosses.any():
            return last.side
        known = self._known(step, last.modes)
        y = last.y + delay * self._field.slope(t, last.y, known).rate
        change = self._field.conditions(smaller(t + delay, step.segment.latest), y, known)
        change -= last.level
        is_stopped = last.has_acted & self._acts & ~self._field.is_timed
        side = jnp.where(is_stopped, before.side, last.side)
        side = jnp.where(abs(change) > noise, jnp.sign(change), side)
        return jnp.where(last.is_on & self._crosses, side, last.side)

    def _known(self, step: Step, modes: Values) -> Values:
        """What the step knew, with these modes, and without the held values that they change."""
        return {k: x for k, x in step.known.items() if k not in self._field.of_modes} | modes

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
        moved: Callable[..., Array] = functools.partial(self._field.conditions, known=known)
        later = t + self._rtol * larger(abs(t), t - self._t0)
        return _finite(abs(moved(t, state) - level) + abs(moved(later, y) - level))

    def _noise(self, tolerance: Array) -> Array:
        return tolerance * (_ROUNDINGS * self._eps / self._rtol)


def _finite(x: Array) -> Array:
    return jnp.where(x < jnp.inf, x, 0)
