"""Integrate one draw of a hybrid system with adaptive steps.

`Integration._advance` is one trial step, and calls the other parts of the solver in their order.
Work that few steps need stands in `only_if`, which the kernel turns into a branch.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.ir import choose, larger, only_if, smaller
from htjax.ode.reductions import Reduced
from htjax.ode.solver import fixed_steps, step_size
from htjax.ode.solver.backend import Backend
from htjax.ode.solver.budget import STEPS_PER_KNOT, Counts
from htjax.ode.solver.clock import Clock, Segment, resolution
from htjax.ode.solver.error_control import ErrorControl, Scales
from htjax.ode.solver.explicit import Explicit
from htjax.ode.solver.field import RECALLED, Slope, State, Values, field_of
from htjax.ode.solver.growth import Growth
from htjax.ode.solver.job import Job
from htjax.ode.solver.measuring import Measurer, Step
from htjax.ode.solver.saving import Saver
from htjax.ode.solver.schedule import Discrete, Schedule
from htjax.ode.solver.state import SolverState
from htjax.ode.solver.step_size import Proposal, StepSize
from htjax.ode.solver.trial import Rate, Trial
from htjax.ode.status import Ending
from htjax.ode.tolerances import SHARE_OF_SCALE, Options

#: Each repetition of a run can find scales that are smaller by a factor of the tolerance.
_MOST_RUNS = 12
#: Updating the scales at every step would cost a third of the time. They grow fastest early on.
_FEWEST_BETWEEN_UPDATES, _MOST_BETWEEN_UPDATES, _EARLY_STEPS = 3, 30, 64
#: A run has stalled if, after this many steps, each has covered less than this share of it.
_STEPS_TO_START, _LEAST_SHARE = 500, 1e-7


class StepError(NamedTuple):
    """The error of a trial step.

    Attributes:
        ratios: Each state's error over its tolerance.
        norm: Their mean square, as it decides the step. It is -1 once the run has failed.
        of_solution: The mean square without the tangents.
        is_tiny: Whether the step is near the shortest that there can be.
        is_hopeless: Whether no step, however short, can go on from here.
    """

    ratios: State
    norm: Array
    of_solution: Array
    is_tiny: Array
    is_hopeless: Array


class _Attempt(NamedTuple):
    """The count of runs, whether another is needed and with which bounds, and the last state.

    `passes` counts the runs with those bounds, for reductions that need several.
    """

    runs: Array | int
    is_needed: Array
    bounds: State
    end: SolverState
    passes: Array | int = 0


class Integration:
    """The run of one draw of a job, given its constants and its first state."""

    def __init__(
        self, job: Job, backend: Backend, options: Options, constants: Values, y0: State
    ) -> None:
        self._field = field = field_of(job.system)
        self._stepper, self._backend, self._y0 = job.stepper, backend, y0
        self._options = options._replace(steps=options.steps + STEPS_PER_KNOT * field.knots)
        self._control, self._saver = ErrorControl(field, options, y0), Saver(backend, job.saving)
        self.schedule = Schedule(field, backend, constants, options.rtol, job.line)
        self._t0, self._end = backend.time(0), backend.time(backend.count - 1)
        self._span, self._precision = self._end - self._t0, jnp.finfo(self._t0.dtype)
        self._shortest = self._precision.tiny**0.5
        self._instant = self._precision.eps**1.5 * self._span
        self._explicit = job.stepper if isinstance(job.stepper, Explicit) else None
        #: Whether the steps may pass over save times, and interpolate the outputs there.
        self._may_pass = bool(self._explicit) and field.sees_every_pulse
        self._growth = None
        if job.saving.has_growth:
            self._growth = Growth(field, self._t0, self._end, y0, constants)
        period = self.schedule.sampler.period if self.schedule.sampler else 0 * self._span
        self._measurer = Measurer(field, job.saving, options.rtol, self._t0, self._end, period)
        self._passes, self._fixed_steps = job.saving.passes, None
        if backend.has_fixed_steps and fixed_steps.applies(job):
            parts = self._control, self.schedule, self._saver, self._measurer
            self._fixed_steps = fixed_steps.FixedSteps(field, job.stepper, backend, *parts)

    def run(self) -> tuple[SolverState, list[Array]]:
        """The state at the end; and the value of each reduction, followed by the `Ending`.

        The run is repeated if error control has taken some state for larger than it is, and for
        each further pass of the reductions.
        """

        def attempt(last: _Attempt) -> _Attempt:
            is_last = last.is_needed & (last.runs == _MOST_RUNS)
            first = start._replace(
                discrete=self.schedule.rewound(start.discrete, last.end.discrete),
                ending=jnp.where(is_last, Ending.UNSIZED.value, 0),
                saved=start.saved._replace(record=last.end.saved.record),
            )
            if self._passes > 1:
                passed = first.measured._replace(accumulators=self._reduced(last.end).accumulators)
                first = first._replace(measured=self._measurer.first(outputs, passed))
            end = jax.lax.while_loop(
                lambda now: now.saved.done < self._backend.count,
                functools.partial(self._advance, last.bounds),
                first,
            )
            again, bounds = self._control.review(end.scales, end.peak_errors, end.y, last.bounds)
            # A run that was cut short has not shown its scales. One that diverged is tried twice.
            again &= end.ending <= jnp.where(last.runs, Ending.OK.value, Ending.DIVERGED.value)
            if self._passes == 1:
                return _Attempt(last.runs + 1, again, bounds, end)
            passes = jnp.where(again, 0, last.passes + 1)
            is_needed = again | ((passes < self._passes) & (end.ending == Ending.OK))
            bounds = jnp.where(again, bounds, last.bounds)
            return _Attempt(last.runs + again, is_needed, bounds, end, passes)

        start, outputs = self._start()
        none = _Attempt(0, jnp.asarray(True), self._control.first_bounds(), start)
        end = jax.lax.while_loop(lambda x: x.is_needed & (x.runs <= _MOST_RUNS), attempt, none).end
        return end, [*self._reduced(end).values, end.ending.astype(jnp.int32)]

    def _reduced(self, end: SolverState) -> Reduced:
        growth = self._growth.factors(end.sizes) if self._growth and end.sizes else ()
        outputs = self._field.outputs(self._end, end.y, self.schedule.known(end.discrete))
        return self._measurer.last(end.measured, outputs, growth)

    def _start(self) -> tuple[SolverState, list[Array]]:
        """The first state, and the outputs there."""
        zero, discrete = jnp.zeros((), int), self.schedule.first(self._y0)
        point = self._t0, self._y0, self.schedule.known(discrete)
        slope = jax.eval_shape(self._field.slope, *point[:2], point[2] | discrete.held)
        outputs = self._field.outputs(*point)
        # Only a switch can chatter or hide a pulse, and the save times then have to show that.
        is_smooth = self._field.sees_every_pulse and not any(x.size for x in slope.switching)
        state = SolverState(
            clock=Clock.starting_at(self._t0),
            y=self._y0,
            discrete=discrete,
            slope=jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), slope),
            is_stale=jnp.asarray(True),
            step_size=step_size.first(self._span),
            trials=zero,
            scales=self._control.first_scales(),
            until_update=zero,
            peak_errors=jnp.zeros_like(self._y0),
            sizes=self._growth.first() if self._growth else None,
            counts=Counts(zero, zero, zero),
            ending=zero,
            saved=self._saver.first(outputs, may_skip=is_smooth),
            measured=self._measurer.first(outputs),
        )
        return state, outputs

    def _advance(self, bounds: State, now: SolverState) -> SolverState:
        """Try one step, and save the outputs at the times that it reaches."""
        now = self._renewed(now)
        step = self._propose(now)
        if (history := self.schedule.history) and (past := now.discrete.past):
            past, reading = history.read(past, now.clock, step.h)
            now = now._replace(discrete=now.discrete._replace(past=past))
            now = now._replace(slope=self._rate(now)(jnp.zeros_like(step.h), now.y))
        now, trial = self._try(bounds, now, step.h)
        taken = self._taken(now, step.h, trial)
        recording = history.record(past, reading, taken) if history and past else None
        error = self._error(now, step.h, trial, recording.norm if recording else None)
        size = step_size.adapt(now.step_size, self._stepper.order, step, error.norm, trial)
        size = size._replace(h=larger(size.h, self._shortest))
        size, is_accepted = self._accept(now, size, step.h, trial, error)

        has_landed, has_failed = is_accepted & step.lands, error.norm < 0
        later = choose(has_landed, now.clock.at(step.stop), now.clock.after(step.h))
        has_jumped = is_accepted & self.schedule.has_jumped(now.discrete, later)
        last_jump = jnp.where(has_jumped, now.discrete.segment.jump, later.last_jump)
        is_free = has_landed | (is_accepted & (later.until(now.saved.time) <= 0))
        now = now._replace(counts=now.counts.after_step(is_free, has_jumped))
        ending = self._ending(now, step, trial, error, is_accepted)

        moved = later._replace(last_jump=last_jump), trial.y, trial.slopes[-1]
        clock, y, slope = choose(is_accepted, moved, (now.clock, now.y, now.slope))
        discrete, is_sample = self.schedule.passed(now.discrete, clock, y, is_accepted)
        if history and past and recording:
            past, returns = history.passed(past, reading, recording, clock, is_accepted, has_jumped)
            discrete = discrete._replace(past=past)
            point = (
                clock.reading(discrete.segment),
                y,
                self.schedule.known(discrete) | discrete.held,
            )
            y = history.across_break(*point, slope, returns)
            ending = jnp.where(ending == Ending.OK, history.ending(past), ending)
        outputs_at = self._dense_output(now, discrete, clock, step.h, trial)
        # Later on, the scales seldom change at a jump, and a rejected step shows if they have.
        is_steady = is_accepted & ~(has_jumped & (now.trials < _EARLY_STEPS))
        is_steady &= size.h < 2 * now.step_size.h
        estimate = jnp.where(is_accepted, now.scales.estimate, 0)
        if (sizes := now.sizes) and self._growth:
            known = self.schedule.known(discrete)
            sizes = self._growth.passed(sizes, clock.t, now.scales.peak, y, known)
        measured = self._measurer.after(now.measured, taken, is_accepted)
        after = SolverState(
            clock=clock,
            y=y,
            discrete=discrete,
            slope=slope,
            is_stale=has_jumped | is_sample,
            step_size=choose(has_failed, now.step_size, size),
            trials=now.trials + 1,
            scales=now.scales,
            until_update=jnp.where(is_steady, now.until_update - 1, 0),
            peak_errors=self._control.peak_errors(now.peak_errors, estimate, error.ratios),
            sizes=sizes,
            counts=now.counts.after_sample(is_sample) if discrete.sampled else now.counts,
            ending=ending,
            saved=self._saver.up_to(now.saved, clock, outputs_at, ending, has_failed),
            measured=measured,
        )
        return self._fixed_steps.advance(after) if self._fixed_steps else after

    def _renewed(self, now: SolverState) -> SolverState:
        """After a scheduled time, the state with the slope on the far side of it."""

        def renew(_: object) -> tuple[Segment, Values, Slope]:
            new = self.schedule.renewed(now.discrete, now.clock)
            t, known = now.clock.reading(new.segment), self.schedule.known(new) | new.held
            return new.segment, new.held, self._field.slope(t, now.y, known)

        old = now.discrete.segment, now.discrete.held, now.slope
        segment, held, slope = only_if(now.is_stale, renew, old)
        return now._replace(discrete=now.discrete._replace(segment=segment, held=held), slope=slope)

    def _propose(self, now: SolverState) -> Proposal:
        # While the run chatters, not every pulse is looked for, so the save times have to show it.
        may_pass = self._may_pass and now.step_size.locates_kinks
        stop = smaller(now.discrete.next_time, jnp.where(may_pass, self._end, now.saved.time))
        return step_size.propose(now.step_size, now.clock, stop)

    def _rate(self, now: SolverState) -> Rate:
        segment, known = now.discrete.segment, self.schedule.known(now.discrete) | now.discrete.held
        if RECALLED in known and not self._explicit:  # A stage of Kvaerno5 lies beyond its step.
            known[RECALLED] = known[RECALLED]._replace(most=jnp.full_like(self._span, 2))
        return lambda later, y: self._field.slope(now.clock.reading(segment, later), y, known)

    def _try(self, bounds: State, now: SolverState, h: Array) -> tuple[SolverState, Trial]:
        """A trial step, and the state with the scales and the stiffness that the step shows."""
        control, slope = self._control, self._rate(now)

        def tolerance(end: State) -> State:
            return control.tolerance(control.updated(now.scales, bounds, h, now.y, end), now.y, end)

        is_due = (now.until_update <= 0) | _is_every_64th(now)
        # Before the step, its slopes do not yet take up the registers.
        unmeasured = now.scales.rounding, jnp.asarray(False)
        rounding, is_new = only_if(is_due, functools.partial(self._rounding, now, h), unmeasured)
        trial = self._stepper.step(slope, h, now.y, now.slope, tolerance, self._backend)

        counts = now.counts
        if explicit := self._explicit:  # Any later, it would keep every stage in a register.

            def check(counts: Counts) -> Counts:
                units = control.rate_units(now.scales, h)
                return counts.after_check(explicit.stiffness(trial, units))

            counts = only_if(_is_every_16th(now), check, counts)
        if trial.damping is not None:
            rounding = jnp.where(is_new, rounding * trial.damping, rounding)
        update = functools.partial(self._updated_scales, bounds, now, h, trial.y)
        last = now.scales._replace(rounding=rounding), now.until_update
        scales, until_update = only_if(is_due, update, last)
        return now._replace(counts=counts, scales=scales, until_update=until_update), trial

    def _rounding(
        self, now: SolverState, h: Array, last: tuple[State, Array]
    ) -> tuple[State, Array]:
        """The rounding error of each rate, and whether it has been measured anew.

        That is worth doing when shorter steps have not helped, or while rounding sets them.
        """

        def measure(_: object) -> tuple[State, Array]:
            t, known = now.clock.reading(now.discrete.segment), self.schedule.known(now.discrete)
            return self._field.rounding(t, now.y, known), jnp.asarray(True)

        is_limited = self._control.is_limited_by_rounding(now.scales, h, now.y)
        is_due = (now.step_size.rejections > 2) | _is_every_64th(now) | is_limited
        return only_if(is_due, measure, last)

    def _updated_scales(
        self, bounds: State, now: SolverState, h: Array, end: State, last: tuple[Scales, Array]
    ) -> tuple[Scales, Array]:
        """The scales for a step to `end`, and the number of steps until their next update."""
        # A run that chatters from rest never gains a scale, so it gets the one that it heads for.
        # One rejection is no sign of that: the first transient of a very long run has those too.
        steps, covered = now.counts.steps, self._elapsed(now) / self._span
        is_slow = covered < _LEAST_SHARE * steps.astype(jnp.int32).astype(float)
        is_stalled = (now.step_size.rejections > 1) & (steps > _STEPS_TO_START) & is_slow
        factor = jnp.where(is_stalled, 1 / (covered * SHARE_OF_SCALE), 1)
        scales = self._control.extrapolated(last[0], now.y, factor)
        pause = jnp.clip(now.trials >> 2, _FEWEST_BETWEEN_UPDATES, _MOST_BETWEEN_UPDATES)
        return self._control.updated(scales, bounds, h, now.y, end), pause + 1

    def _error(
        self, now: SolverState, h: Array, trial: Trial, of_history: Array | None
    ) -> StepError:
        ratios = self._control.ratios(now.scales, now.y, trial.y, trial.error)
        norm, of_solution = self._control.norms(ratios)
        norm = norm if of_history is None else larger(norm, of_history)
        norm = step_size.with_kinks(now.step_size, norm, trial)
        norm = jnp.where(now.ending == Ending.OK, smaller(jnp.inf, norm), -1)  # NaN becomes ∞.
        spacing, shortest = 4 * resolution(self._elapsed(now)), 2 * self._shortest

        def of_tiny_step(_: object) -> tuple[Array, Array]:
            # What is not finite after so short a step will not become so. But a norm can also
            # overflow for a state that has just left zero, until the scales are updated.
            is_sure = (now.step_size.rejections > 0) | jnp.isnan(of_solution)
            is_hopeless = (h <= spacing + shortest) & (norm == jnp.inf) & is_sure
            is_hopeless |= (h <= shortest) & (norm > 1)
            # From exact rest, a start that is not smooth has a relative error that no step reduces.
            # One of this length can pass, since the review at the end still checks its error.
            may_pass = (h <= self._instant) & (norm < self._control.total_error)
            return jnp.where(is_hopeless | may_pass, jnp.minimum(norm, 0), norm), is_hopeless

        is_tiny = h <= self._instant + spacing + shortest
        norm, is_hopeless = only_if(is_tiny, of_tiny_step, (norm, jnp.asarray(False)))
        return StepError(ratios, norm, of_solution, is_tiny, is_hopeless)

    def _accept(
        self, now: SolverState, size: StepSize, h: Array, trial: Trial, error: StepError
    ) -> tuple[StepSize, Array]:
        """The controller after a step, and whether it is accepted: not if it may hide a pulse."""
        is_accepted = (error.norm >= 0) & (error.norm <= 1)
        if not any(x.size for x in now.slope.switching):
            return size, is_accepted
        crossings, slope = trial.crossings(self._stepper.middle), self._rate(now)

        def examine(_: object) -> tuple[StepSize, Array]:
            near = smaller(step_size.shortest_pulse(now.step_size), h / 4)
            first = slope(near, now.y + near * trial.slopes[0].rate)
            last = slope(h - near, trial.y - near * trial.slopes[-1].rate)
            limits = crossings.limits([first.switching, last.switching], near / h)
            is_cut, shorter = step_size.cut_short(now.step_size, h, limits)
            return choose(is_cut, shorter, size), ~is_cut

        is_suspect = is_accepted & ~error.is_tiny & crossings.may_hide_pulse
        return only_if(is_suspect, examine, (size, is_accepted))

    def _ending(
        self, now: SolverState, step: Proposal, trial: Trial, error: StepError, is_accepted: Array
    ) -> Array:
        """The `Ending` after a step. Most causes are checked only now and then."""

        def check(ending: Array) -> Array:
            run = self._options, self._span, self._elapsed(now)
            ending = jnp.where(now.counts.is_over_budget(*run), Ending.OUT_OF_STEPS.value, ending)
            if self._explicit:
                is_stiff = now.counts.is_too_stiff(*run, now.step_size.h)
                ending = jnp.where(is_stiff, Ending.STIFF.value, ending)
            has_diverged = error.is_hopeless | (is_accepted & self._control.overflows(trial.y))
            # Behind a saturation, a register can diverge while the flow does not.
            for x in self._field.without_tangents(self.schedule.known(now.discrete)):
                has_diverged |= ~(jnp.abs(x) < self._control.largest).all()
            ending = jnp.where(has_diverged, Ending.DIVERGED.value, ending)
            return jnp.where(now.ending == Ending.OK, ending, now.ending)

        is_last = is_accepted & step.lands & (step.stop == self._end)
        ending = only_if(_is_every_16th(now) | error.is_tiny | is_last, check, now.ending)
        if not self._field.system.original:
            return ending
        is_lost = self._only_tangents_overflow(now, error)
        is_lost |= is_accepted & self._loses_derivative(now, step.h, trial.y)
        return jnp.where(is_lost & (now.ending == Ending.OK), Ending.NO_DERIVATIVE.value, ending)

    def _only_tangents_overflow(self, now: SolverState, error: StepError) -> Array:
        """Whether the tangents stop the run while the solution is tame, and not about to escape."""
        excursion, norm = now.scales.excursion, error.of_solution
        is_tame = (norm <= 1) | (jnp.isfinite(norm) & (excursion == 0))
        return error.is_hopeless & is_tame & (excursion < self._precision.max**0.3)

    def _loses_derivative(self, now: SolverState, h: Array, end: State) -> Array:
        segment, known = now.discrete.segment, self.schedule.known(now.discrete)
        points = (now.clock.reading(segment), now.y), (now.clock.reading(segment, h), end)
        is_long = h > 4 * resolution(now.clock.t) + self._precision.eps**0.75 * self._span
        return self._field.loses_derivative(*points, is_long, known)

    def _dense_output(
        self, before: SolverState, discrete: Discrete, clock: Clock, h: Array, trial: Trial
    ) -> Callable[[Array], list[Array]]:
        """The outputs in the step that has ended at the clock's time."""
        inverse = 1 / h

        def outputs_at(t: Array) -> list[Array]:
            known = self.schedule.known_at(ago := -clock.until(t), before.discrete, discrete)
            share = jnp.where(ago > 0, 1 - ago * inverse, 1)
            y = trial.states(share[None])[0] if self._may_pass else trial.y
            return self._field.outputs(t, y, known)

        return outputs_at

    def _taken(self, before: SolverState, h: Array, trial: Trial) -> Step:
        size, known = before.step_size, self.schedule.known(before.discrete) | before.discrete.held
        smooth = jnp.where(size.locates_kinks, size.h, jnp.inf)
        where = before.clock, before.discrete.segment
        return Step(*where, h, before.y, trial, known, before.scales.atol, smooth)

    def _elapsed(self, now: SolverState) -> Array:
        return -now.clock.until(self._t0)


def _is_every_16th(now: SolverState) -> Array:
    return (now.trials & 15) == 0


def _is_every_64th(now: SolverState) -> Array:
    """Steps that rounding keeps short need never be rejected, so it is also measured regularly."""
    return (now.trials & 63) == 63
