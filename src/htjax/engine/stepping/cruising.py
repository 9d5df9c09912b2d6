"""Go from one event of a digital controller to the next in single steps, while those will do.

Most samples are shorter than the steps that the plant needs. Then there is no length to choose and
nothing to interpolate, and the whole loop would spend more on deciding so than on the step.
Each step here is still tested for its error. One that fails is taken back and left to that loop.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.status import Ending
from htjax.engine.stepping.accuracy import Accuracy
from htjax.engine.stepping.clock import Clock
from htjax.engine.stepping.controller import Controller
from htjax.engine.stepping.field import Field, Known, Slope, State
from htjax.engine.stepping.layout import Layout
from htjax.engine.stepping.progress import Progress
from htjax.engine.stepping.sampling import Sampled, Sampler
from htjax.engine.stepping.saving import Saved, Saver
from htjax.engine.stepping.steppers import Stepper, Tableau

#: A draw whose step fails waits for its neighbours, so they all stop after this many samples.
_MOST_SAMPLES = 64
#: A larger plant gains too little for a second copy of its step.
_MOST_STATES = 24


class _Place(NamedTuple):
    clock: Clock
    y: State
    sampled: Sampled
    saved: Saved
    debts: State


def suits(field: Field, stepper: Stepper) -> bool:
    """Whether a draw that takes its own steps should cruise."""
    is_plain = isinstance(stepper, Tableau) and not field.has_switches
    return bool(field.registers) and is_plain and field.system.flowing_size <= _MOST_STATES


@dataclasses.dataclass(frozen=True)
class Cruise:
    """It borrows the parts of a `Loop`."""

    field: Field
    stepper: Stepper
    layout: Layout
    constants: Known
    accuracy: Accuracy
    controller: Controller
    sampler: Sampler
    saver: Saver

    def __call__(self, now: Progress) -> Progress:
        """The run after as many such steps as can follow now."""
        assert now.sampled
        start = _Place(now.clock, now.y, now.sampled, now.saved, now.debts)
        until = self.sampler.time(now.sampled.taken + _MOST_SAMPLES)
        for limit in self.layout.time(self.layout.count - 1), now.side.stretch.jump:
            until = jnp.minimum(until, limit)
        until -= 2 * self.sampler.slack

        def is_clear(place: _Place) -> Array:
            event = place.sampled.event
            is_near = (event < until) & (place.clock.until(event) <= now.pace.step)
            return is_near & (place.saved.time >= event - self.sampler.slack)

        def step(last: tuple[Any, ...]) -> tuple[Any, ...]:
            *_, before = last
            is_good, after = self._step(now, before)
            return is_good & is_clear(after), is_good, (before.clock, before.y, before.debts), after

        is_calm = (now.ending == Ending.OK) & (now.pace.failures == 0) & (now.pace.crossing == 0)
        enters, unmoved = is_calm & is_clear(start), (now.clock, now.y, now.debts)
        _, is_good, before, end = jax.lax.while_loop(
            lambda last: last[0], step, (enters, enters, unmoved, start)
        )
        # Taken back only here, the next step need not wait for the test of the last.
        after = end.clock, end.y, end.debts
        clock, y, debts = jax.tree.map(functools.partial(jnp.where, is_good), after, before)
        end = end._replace(clock=clock, y=y, debts=debts)
        stock = now.stock._replace(pause=jnp.where(enters, 0, now.stock.pause))
        return now._replace(**end._asdict(), is_stale=now.is_stale | enters, stock=stock)

    def _step(self, now: Progress, place: _Place) -> tuple[Array, _Place]:
        """Whether the step to the next event is good, and the place after it.

        If it is not, no event is passed and nothing is saved.
        """
        clock, y, sampled, saved, debts = place
        h, sizes = clock.until(sampled.event), now.stock.sizes
        t, known = (
            clock.reading(jnp.zeros_like(h), now.side.stretch),
            self.constants | sampled.registers,
        )
        known |= self.sampler.hold(clock, now.side.stretch, known)

        def slope(later: Array, y: State) -> Slope:
            return self.field.slope(clock.reading(later, now.side.stretch), y, known)

        def tolerance(end: State) -> State:
            return self.accuracy.tolerance(sizes, y, end)

        trial = self.stepper.step(
            slope, h, y, self.field.slope(t, y, known), tolerance, self.layout
        )
        ratios = jax.tree.map(self.layout.ratio, trial.error, tolerance(trial.y))
        error = self.controller.weighed(
            now.pace, self.accuracy.mean_squares(ratios)[0], *trial.ends
        )

        later, is_good = clock.at(sampled.event), error <= 1
        sampled = self.sampler.passed(sampled, later, trial.y, is_good)

        def observe(t: Array) -> list[Array]:
            return self.field.observe(t, trial.y, self.constants | sampled.registers)

        reach = later.at(jnp.where(is_good, later.t + self.sampler.slack, clock.t))
        saved = self.saver.up_to(saved, reach, observe, jnp.int32(Ending.OK), jnp.asarray(False))
        debts = self.accuracy.debts(debts, sizes.loan, ratios)
        return is_good, _Place(later, trial.y, sampled, saved, debts)
