"""Choose each step's length: from the last error, the times to land on, and the kinks ahead.

Where the rates are smooth, this is the integral controller h ← h × safety × error^(-1/order) of
Hairer, Nørsett and Wanner, *Solving Ordinary Differential Equations I*, section II.4.

Across a kink, an embedded estimate misses most of the error, so it is multiplied by a factor. A
step that then fails is not just shortened. The zero of the switching function is located by linear
interpolation, one step leads up to it, and a short one crosses it. The constants of that are our
own, and `tests/differential` holds the error with kinks to the same bound as without.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htjax.ir import larger, only_if, smaller
from htjax.ode.solver.clock import Clock
from htjax.ode.solver.crossings import Limits, crosses_kink, kinks, moves_through_cell, next_kink
from htjax.ode.solver.fast_math import fast_power
from htjax.ode.solver.trial import Trial

_LEAST_FACTOR, _MOST_FACTOR = 0.2, 10.0
#: `fast_power` adds up to 7% to each. In chattering the errors do not add up.
_SAFETY, _SAFETY_IN_CHATTER = 0.75, 0.9
#: A step may be longer by this share, to reach a stop. The safety factor has room for it.
_MOST_STRETCH = 0.15
#: Across a kink, a step's true error is about this many times its estimate.
_KINK_FACTOR = 30
#: One that has to be under this share of the usual length is at a jump, where it can be far more.
_JUMP_SHARE, _JUMP_FACTOR = 1e-4, 1000
#: A run whose `kink_count` passes the first chatters, and ignores its kinks for so many steps.
_CHATTER, _STEPS_OF_CHATTER = 100, 5000


class StepSize(NamedTuple):
    """The state of the step size controller.

    Attributes:
        h: The length that the error allows where the rates are smooth.
        rejections: How many steps in a row have been rejected.
        across_kink: The length of a step that can cross the kink ahead, or 0 if none is known.
        most: The length that leads up to that kink, across it or to a pulse, or else infinity.
        kink_count: It rises by 3 with a step that crosses a kink, and by 2 with a step that is cut
            short near one. It falls by 1 with any other that is accepted.
    """

    h: Array
    rejections: Array
    across_kink: Array
    most: Array
    kink_count: Array

    @property
    def locates_kinks(self) -> Array:
        """Whether the kinks are few enough to be located. If not, the run is chattering."""
        return self.kink_count <= _CHATTER


class Proposal(NamedTuple):
    """The next step's length, the time that it must not pass, and whether it ends on that."""

    h: Array
    stop: Array
    lands: Array


def first(span: Array) -> StepSize:
    """The controller at the start of a run of this length."""
    zero, none = jnp.zeros_like(span), jnp.zeros((), int)
    return StepSize(span / 1000, none, zero, zero + jnp.inf, none)


def propose(size: StepSize, clock: Clock, stop: Array) -> Proposal:
    """The first of as few equal steps as will reach the stop."""
    needed = clock.until(stop) / size.h
    # Between close stops, plain rounding up would add a third more steps.
    stretch = smaller(_MOST_STRETCH * needed, 0.5)
    needed -= jnp.where((size.rejections == 0) & size.locates_kinks, stretch, 0)
    count = larger(jnp.ceil(needed), jnp.ones_like(stop))
    h = clock.until(stop) / count
    return Proposal(smaller(h, size.most), stop, (count == 1) & (h <= size.most))


def with_kinks(size: StepSize, h: Array, error: Array, trial: Trial) -> Array:
    """A step's error norm, raised by what the estimate misses if the step crosses a kink."""
    factor = jnp.where(h < _JUMP_SHARE * size.h, _JUMP_FACTOR**2, _KINK_FACTOR**2)
    is_met = _meets_kink(size, trial)
    if trial.slopes[0].conditions.size:  # An event may have left the state on the very kink.
        is_met |= ((trial.ends[0].kinks == 0) & (trial.ends[1].kinks != 0)).any()
    return jnp.where(is_met, factor * error, error)


def _meets_kink(size: StepSize, trial: Trial) -> Array:
    """Every stage counts, since a step may cross a kink and come back before its end."""
    return crosses_kink(*(x.switching for x in trial.slopes)) & size.locates_kinks


def adapt(size: StepSize, order: int, step: Proposal, error: Array, trial: Trial) -> StepSize:
    """The controller after a step with this error norm, which is a mean square."""
    is_accepted, (start, end) = error <= 1, trial.ends
    safety = jnp.where(size.locates_kinks, _SAFETY, _SAFETY_IN_CHATTER)
    factor = safety * fast_power(error, -0.5 / order)
    h = step.h * smaller(larger(factor, _LEAST_FACTOR), _MOST_FACTOR)
    # A step that was cut short says nothing against the longer one.
    was_cut = step.lands | (step.h == size.most)
    h = jnp.where(is_accepted & was_cut & (factor > 1), larger(h, size.h), h)
    rejections = jnp.where(is_accepted, 0, size.rejections + 1)
    after = size._replace(h=h, rejections=rejections, most=jnp.full_like(h, jnp.inf))
    if not any(x.size for x in start):
        return after
    crossed = crosses_kink(start, end) & size.locates_kinks
    met = _meets_kink(size, trial)
    count = jnp.maximum(size.kink_count + jnp.where(is_accepted, jnp.where(met, 3, -1), 0), 0)
    count = jnp.where(is_accepted & moves_through_cell(start, end), 0, _counted(size, count))
    after = after._replace(kink_count=count)
    if not kinks([start])[0].size:
        return after

    def locate(after: StepSize) -> StepSize:
        """Shrinking and growing again would take ten steps to pass a kink. This takes three."""
        is_found = crossed & ~is_accepted & (error < jnp.inf)
        # The error at a kink grows as the square of the step.
        across = jnp.where(is_found, 0.7 * step.h * fast_power(error, -0.25), size.across_kink)
        distance = step.h * (next_kink(start, end) - jnp.where(is_accepted, 1, 0))
        approach = distance - larger(across / 2, 0.03 * distance)
        most = jnp.where(distance < 0.8 * across, across, approach)
        is_ahead = is_found | (is_accepted & ~crossed & (distance < size.h) & size.locates_kinks)
        # The kink may not be all that was wrong with the step.
        kept = jnp.where(is_found, 0.8 * size.h, jnp.where(is_accepted, size.h, 0))
        return after._replace(
            h=larger(after.h, kept),
            across_kink=jnp.where(is_ahead, across, 0),
            most=jnp.where(is_ahead, most, jnp.inf),
        )

    is_near_kink = (crossed & ~is_accepted) | (size.across_kink > 0)
    return only_if(is_near_kink, locate, after)


def shortest_pulse(size: StepSize) -> Array:
    """The time down to which a pulse is looked for: √ε of the length that the error allows."""
    return jnp.finfo(size.h.dtype).eps ** 0.5 * size.h


def cut_short(size: StepSize, h: Array, limits: Limits) -> tuple[Array, StepSize]:
    """Whether a step of length h is beyond these limits, and the controller if it is."""
    share = jnp.where(size.locates_kinks, smaller(limits.kinks, limits.waves), jnp.inf)
    most = larger(h * smaller(limits.firm, share), shortest_pulse(size))
    count = size.kink_count + jnp.where(size.locates_kinks & (limits.kinks < 1), 2, 0)
    return most < h - shortest_pulse(size), size._replace(
        most=most, kink_count=_counted(size, count)
    )


def _counted(size: StepSize, count: Array) -> Array:
    return jnp.where(size.locates_kinks & (count > _CHATTER), _STEPS_OF_CHATTER, count)
