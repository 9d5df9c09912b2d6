"""What a reduction can ask about a run, as the solver shows it one interval at a time.

A signal is an array with time on its first axis. One that is constant over the interval has a
single entry there. Any other has six: its values at the `quartic.NODES`, and then at the middle one
again with the state moved by the solver's tolerance. That change is how well the signal is known.

Each operation also says whether the interval is short enough for its answer to be that accurate.
If not, the solver forgets the answers and shows a shorter one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.ir import larger, only_if, smaller
from htjax.ode.quartic import NODES, Quartic

_T = TypeVar("_T")
#: `Quartic.error` may be this many times a signal's tolerance, as it is of one order less.
_ALLOWANCE = 20
#: An interval is cut at a peak that its nodes miss by this share of the signal's tolerance.
_PEAK_MISSED = 0.05


class Interval(NamedTuple):
    """A stretch of time inside one step of a run, or else an instant.

    Attributes:
        t: The time, as a signal.
        begin: When it begins. It lasts for `duration`.
        start: The start of the run, and `end` its end.
        slack: Times this close count as one.
        period: The time between the system's samples, or 0.
        growth: At the run's end, the two `Growth.factors`.
    """

    t: Array
    begin: Array
    duration: Array
    start: Array
    end: Array
    slack: Array
    period: Array
    rtol: Array
    growth: Sequence[Array | int] = (1, 1)


class Accumulators(NamedTuple):
    """What the reductions carry from one interval to the next.

    Attributes:
        running: An array for each `Over.fold`, in the order of the calls.
        latest: Each value that `Over.from_last_pass` was last given.
        passed: The same at the end of the last pass over the run.
    """

    running: list[Array]
    latest: list[Array]
    passed: list[Array]


class Verdict(NamedTuple):
    """Whether an interval was too long for a quartic, and where this one or the next should end.

    Attributes:
        cut: The share of it at which it should have ended, at a peak or a kink, or else 1.
        stop: A later time that no interval may pass over.
    """

    is_rough: Array
    cut: Array
    stop: Array


class Stretch(NamedTuple):
    """For how long something holds in an interval, and when first and last: ∞ and -∞ if never."""

    duration: Array
    first: Array
    last: Array


class Over:
    """The run up to the end of an interval. A reduction's value is what it gives at the last.

    Attributes:
        is_first: Whether this is the run's first instant.
        accumulators: Those for the next interval.
    """

    def __init__(self, interval: Interval, before: Accumulators | None, is_first: bool) -> None:
        self.t, self.begin, self.duration, self.start, self.end, *_ = interval
        self.slack, self.period, self.growth = interval.slack, interval.period, interval.growth
        self.finish, self._rtol = self.begin + self.duration, interval.rtol
        self.is_first, self._before = is_first, before
        self.accumulators = Accumulators([], [], [])
        one = jnp.ones_like(self.begin)
        self._is_rough, self._cut, self._stop = jnp.asarray(False), one, jnp.inf * one
        self._kinks: list[Array] = []
        self._integrates: Any = False
        self._shared: dict[Any, tuple[Any, Any]] = {}

    def shared(self, function: Callable[..., _T], *arguments: Any) -> _T:
        """`function(self, *arguments)`, which is called once for all the reductions that ask."""
        # While an array lives, its id is its own.
        leaves, tree = jax.tree.flatten(arguments)
        key = (
            function,
            tree,
            *(id(x) if isinstance(x, jax.Array | np.ndarray) else x for x in leaves),
        )
        if key not in self._shared:
            self._shared[key] = arguments, function(self, *arguments)
        return self._shared[key][1]

    def fold(self, first: Any, update: Callable[[Array], Array]) -> Array:
        """`update` of what this call gave in the last interval, or in the first of `first`."""
        running, place = self.accumulators.running, len(self.accumulators.running)
        running.append(jnp.asarray(first, self.begin.dtype))
        if self._before and not self.is_first:
            running[place] = self._before.running[place]
        running[place] = jnp.asarray(update(running[place]), self.begin.dtype)
        return running[place]

    def total(self, x: Array) -> Array:
        """The sum over the intervals of a number for each. In float32 it is compensated."""
        if self.begin.dtype != jnp.float32:
            return self.fold(0, lambda before: before + x)

        def add(before: Array) -> Array:
            total = before[0] + (wanted := x + before[1])
            return jnp.stack([total, jnp.where(jnp.isinf(total), 0, wanted - (total - before[0]))])

        return self.fold([0, 0], add)[0]

    def highest(self, x: Array) -> Array:
        """The largest such number. It is NaN if one was."""
        return self.fold(-jnp.inf, lambda before: jnp.maximum(before, x))

    def held(self, when: Array | bool, x: Array) -> Array:
        """The number of the last interval in which `when` held, or else of the first."""
        return self.fold(x, lambda before: jnp.where(when, x, before))

    def previous(self, x: Array) -> Array:
        """The x that this call was given in the last interval. In the first, it is x itself."""
        seen: list[Array] = []

        def replace(before: Array) -> Array:
            seen.append(before)
            return x

        self.fold(x, replace)
        return seen[0]

    def from_last_pass(self, x: Array) -> Array:
        """What x was at the end of the last pass. In the first pass, it is x at the start."""
        place, found = len(self.accumulators.latest), x
        if self._before:
            found = (self._before.latest if self.is_first else self._before.passed)[place]
        self.accumulators.latest.append(x)
        self.accumulators.passed.append(found)
        return found

    def stop_at(self, time: Array | float) -> None:
        """Have an interval end at this time."""
        is_ahead = time > self.finish + self.slack
        if not isinstance(time, float):  # The last interval may not have known of it.
            is_ahead |= (time > self.begin + self.slack) & (time < self.finish - self.slack)
        self._stop = smaller(self._stop, jnp.where(is_ahead, time, jnp.inf))

    def resolve(self, x: Array, when: Array | bool = True) -> None:
        """Have the intervals follow this signal, and so close in on each of its jumps."""
        if len(x) > 1:
            self._is_rough |= when & (Quartic.through(x).error(self._rtol) > self._allowed(x)).any()

    def close_in_on_zeros(self, x: Array) -> None:
        """Have the intervals close in on each time at which this signal changes its sign."""
        if len(x) > 1:
            self.resolve(x)
            seen = jnp.append(nodes(x), Quartic.through(x).extremum()[1])
            self._is_rough |= (seen.min() < 0) & (seen.max() > 0)

    def to_scale(self, x: Array, size: Array) -> Array:
        """The same signal, which need only be followed to `rtol` times this size."""
        if len(x) == 1:
            return x
        return jnp.concatenate([nodes(x), (x[2] + abs(x[-1] - x[2]) + self._rtol * size)[None]])

    def maximum(self, a: Array, b: Array) -> Array:
        """The larger of two signals. Where it matters, an interval is cut where they cross."""
        a, b = jnp.broadcast_arrays(a, b)
        if len(a) == 1:
            return jnp.maximum(a, b)
        self._kinks.append(a - b)
        return _maximum(a, b)

    def largest(self, x: Array, when: Array | bool = True) -> Array:
        """The peak so far of all of a signal's entries, in the intervals in which `when` holds.

        An interval is cut at a peak, so that this is a value that the signal does take. The quartic
        could rise above a saturation.
        """
        return self.shared(Over._largest, x, when)

    def _largest(self, x: Array, when: Array | bool) -> Array:
        if len(x) == 1:
            return self.fold(
                -jnp.inf, lambda best: jnp.where(when, jnp.maximum(best, x.max()), best)
            )
        curve = Quartic.through(x)

        def examine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            best, is_rough, cut = state
            best, is_high = jnp.maximum(best, nodes(x).max()), curve.c0 + curve.reach > best
            is_poor, has_peak = is_high & self._is_poor(x), curve.turns & (curve.c2 < 0)

            def at_the_peak(cut: Array) -> Array:
                (u, top), least = curve.extremum(), _PEAK_MISSED * self._tolerance(x)
                is_missed = top - best > larger(least, 4 * jnp.finfo(x.dtype).eps * abs(top))
                return smaller(cut, jnp.where(is_missed & ~is_poor, (u + 1) / 2, 1).min())

            return best, is_rough | is_poor.any(), only_if(has_peak.any(), at_the_peak, cut)

        def update(best: Array) -> Array:
            is_near = when & ~(curve.c0 + curve.reach <= best).all()
            state = best, self._is_rough, self._cut
            best, self._is_rough, self._cut = only_if(is_near, examine, state)
            return best

        return self.fold(-jnp.inf, update)

    def integral(self, x: Array, when: Array | bool = True) -> Array:
        """The integral of a signal over this interval, or 0 unless `when` holds."""
        if len(x) == 1:
            return jnp.where(when & (self.duration > 0), self.duration * x[0], 0)
        self.resolve(x, when)
        self._integrates |= when
        return jnp.where(when, self.duration * Quartic.through(x).mean, 0)

    def variation(self, x: Array, when: Array | bool = True) -> Array:
        """How far a signal's entries travel inside this interval, if `when` holds."""
        if len(x) == 1:
            return jnp.zeros_like(self.begin)
        curve, is_poor = Quartic.through(x), self._is_poor(x)
        self._is_rough |= when & is_poor.any()
        # Across a jump, the quartic overshoots where the signal does not.
        turns = curve.turns & ~is_poor & (curve.wiggle == 0)
        straight = abs(curve.last - curve.first)

        def by_extrema(_: object) -> Array:
            _, top = curve.extremum()
            return jnp.where(turns, abs(top - curve.first) + abs(curve.last - top), straight).sum()

        return jnp.where(when, only_if(when & turns.any(), by_extrema, straight.sum()), 0)

    def above(self, x: Array, level: Array | float, when: Array | bool = True) -> Stretch:
        """When a signal is at or above a level in this interval. It is never, unless `when`."""
        is_above = when & (x[0] >= level)
        whole = Stretch(
            jnp.where(is_above, self.duration, 0),
            jnp.where(is_above, self.begin, jnp.inf),
            jnp.where(is_above, self.finish, -jnp.inf),
        )
        if len(x) == 1:
            return whole
        curve, half = Quartic.through(x).minus(jnp.asarray(level, x.dtype)), self.duration / 2

        def in_part(state: tuple[Stretch, Array]) -> tuple[Stretch, Array]:
            starts, ends = curve.not_negative()
            places = starts.min(), ends.max()
            times = (jnp.where(jnp.isinf(u), u, self.begin + half * (u + 1)) for u in places)
            duration = half * larger(ends - starts, 0).sum()
            return Stretch(duration, *times), state[1] | self._is_poor(x)

        is_near = when & (abs(curve.c0) < curve.reach + abs(curve.c4))
        found, self._is_rough = only_if(is_near, in_part, (whole, self._is_rough))
        return found

    def verdict(self) -> Verdict:
        """On the interval, once every reduction has seen it.

        Across a kink, even a slight one, the integrand of an integral's derivative jumps.
        """
        cut = self._cut
        if self._kinks:
            x = jnp.stack(self._kinks, 1)
            curve = Quartic.through(x)
            crosses = (curve.first < 0) != (curve.last < 0)

            def at_a_kink(cut: Array) -> Array:
                starts, ends = curve.not_negative()
                share = (jnp.where(curve.first < 0, starts.min(0), ends.max(0)) + 1) / 2
                is_clear = smaller(abs(curve.first), abs(curve.last)) > self._tolerance(x)
                is_sure = crosses & is_clear & ~self._is_poor(x)
                return smaller(cut, jnp.where(is_sure, share, 1).min())

            cut = only_if(crosses.any() & (self._is_rough | self._integrates), at_a_kink, cut)
        return Verdict(self._is_rough, jax.lax.stop_gradient(cut), self._stop)

    def _tolerance(self, x: Array) -> Array:
        curve = Quartic.through(x)
        own = self._rtol * (abs(curve.c0) + abs(curve.c1))
        return larger(own, own + abs(x[-1] - curve.c0))  # The moved state may give NaN.

    def _allowed(self, x: Array) -> Array:
        return _ALLOWANCE * self._tolerance(x)

    def _is_poor(self, x: Array) -> Array:
        """Whether each entry's quartic may be off, or may have several extrema."""
        curve = Quartic.through(x)
        return curve.error(self._rtol) + curve.wiggle > self._allowed(x)


def nodes(x: Array) -> Array:
    """A signal's values in the interval, from the first to the last."""
    return x[: len(NODES)]


@jax.custom_jvp
def _maximum(a: Array, b: Array) -> Array:
    return jnp.maximum(a, b)


@_maximum.defjvp
def _tangent_of_maximum(given: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    """At a kink on an interval's end, the side that counts is the one that the middle is on."""
    return _maximum(*given), jnp.where(given[0][2] > given[1][2], *tangents)
