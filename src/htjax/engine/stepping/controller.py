"""Choose each step's length: from its error, from the times to land on, and from the kinks."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.stepping import guards, rough
from htjax.engine.stepping.clock import Clock
from htjax.engine.stepping.guards import Margins, larger, smaller
from htjax.engine.stepping.together import only_if

_MOST_SHRINKING, _MOST_GROWTH = 0.2, 10.0
#: The share by which a stop may be taken for nearer than it is. The safety factor has room for it.
_MOST_STRETCH = 0.15
#: Across a kink, a step's true error is about this many times its estimate.
_KINK_FACTOR = 30
#: A run chatters once it is this many steps short of four for each kink. It then ignores its kinks
#: for so many steps, since the errors of sliding along a switch do not add up.
_CROWDED, _STEPS_OF_CHATTER = 100, 5000


class Pace(NamedTuple):
    """What decides the next step.

    Attributes:
        step: The length that the error allows where the rates are smooth.
        failures: How many trials in a row have erred too much.
        wary_until: Until this time, steps land on every save time.
        crossing: The length of a step that can pass the kink ahead, or 0 if none is known.
        aim: The length that leads up to that kink or across it, or infinity.
        crowding: How many steps it is short of four for each kink, or what is left of its chatter.
    """

    step: Array
    failures: Array
    wary_until: Array
    crossing: Array
    aim: Array
    crowding: Array


class Leg(NamedTuple):
    """A step's length, the jump or save time that it makes for, and whether it gets there."""

    length: Array
    stop: Array
    is_last: Array


@dataclasses.dataclass(frozen=True)
class Controller:
    """The choice of steps for a solver whose error is of this order.

    Attributes:
        is_alone: Whether the draw takes its own steps. In a tile, a draw's steps are shorter than
            it needs, and the tile would crawl if it stopped at every kink of every draw.
    """

    order: int
    is_alone: bool

    def first(self, t0: Array, span: Array) -> Pace:
        """The pace at the start."""
        zero, none = jnp.zeros_like(span), jnp.zeros((), int)
        return Pace(span / 1000, none, t0, zero, zero + jnp.inf, none)

    def leg(self, pace: Pace, clock: Clock, stop: Array) -> Leg:
        """The first of the equal steps that reach the stop."""
        needed = clock.until(stop) / pace.step
        if self.is_alone:  # Between close stops, rounding up would add a third more steps.
            spared = smaller(_MOST_STRETCH * needed, 0.5)
            needed -= jnp.where((pace.failures == 0) & (pace.crowding <= _CROWDED), spared, 0)
        pieces = larger(jnp.ceil(needed), jnp.ones_like(stop))
        length = clock.until(stop) / pieces
        return Leg(smaller(length, pace.aim), stop, (pieces == 1) & (length <= pace.aim))

    def weighed(self, pace: Pace, error: Array, start: Margins, end: Margins) -> Array:
        """The mean square of a step's error, with what its estimate misses at a kink."""
        if not self.is_alone:
            return error
        counts = guards.has_crossed(start, end) & (pace.crowding <= _CROWDED)
        return jnp.where(counts, _KINK_FACTOR**2 * error, error)

    def adapted(self, pace: Pace, leg: Leg, error: Array, start: Margins, end: Margins) -> Pace:
        """The pace after a trial with this mean square error."""
        h, is_good = leg.length, error <= 1
        # In a tile most draws have room to spare, and in chatter errors do not add up.
        # The rough power adds up to 7% to each of these.
        safety = jnp.where(pace.crowding <= _CROWDED, 0.75, 0.9) if self.is_alone else 0.84
        factor = safety * rough.power(error, -0.5 / self.order)
        step = h * smaller(larger(factor, _MOST_SHRINKING), _MOST_GROWTH)
        # A step that was cut short says nothing against the longer one.
        was_cut = leg.is_last | (h == pace.aim)
        step = jnp.where(is_good & was_cut & (factor > 1), larger(step, pace.step), step)
        after = pace._replace(step=step, failures=jnp.where(is_good, 0, pace.failures + 1))
        if not (self.is_alone and start.kinks.size):
            return after
        crossed = guards.has_crossed(start, end) & (pace.crowding <= _CROWDED)
        crowding = jnp.maximum(pace.crowding + jnp.where(is_good, jnp.where(crossed, 3, -1), 0), 0)
        crowding = jnp.where(crossed & (crowding > _CROWDED), _STEPS_OF_CHATTER, crowding)
        after = after._replace(crowding=crowding)

        def hunt(after: Pace) -> Pace:
            """Shrinking and growing again would take ten steps to pass a kink. This takes three."""
            is_caught = crossed & ~is_good & (error < jnp.inf)
            # The error at a kink grows as the square of the step.
            crossing = jnp.where(is_caught, 0.7 * h * rough.power(error, -0.25), pace.crossing)
            distance = h * (guards.next_kink(start, end) - jnp.where(is_good, 1, 0))
            approach = distance - larger(crossing / 2, 0.03 * distance)
            aim = jnp.where(distance < 0.8 * crossing, crossing, approach)
            is_ahead = is_caught | (is_good & ~crossed & (distance < pace.step))
            # The kink may not be all that was wrong.
            kept = jnp.where(is_caught, 0.8 * pace.step, jnp.where(is_good, pace.step, 0))
            return after._replace(
                step=larger(after.step, kept),
                crossing=jnp.where(is_ahead, crossing, 0),
                aim=jnp.where(is_ahead, aim, jnp.inf),
            )

        return only_if((crossed & ~is_good) | (pace.crossing > 0), hunt, after)
