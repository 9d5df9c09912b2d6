"""How much error a step may make, in a way that no choice of units changes.

A state's error is held to `rtol` of its value. Near zero it is held to a hundredth of that of the
state's *size*, the largest that it has been. A state that is just leaving rest has no size yet, so
it borrows the draw's *motion*: how far its states have moved on average.

That loan is wrong for a state in far smaller units than the rest. So each state's largest error is
compared with its own size at the end. If it is too large, the run is made again, and no state then
borrows more than the size that it was seen to reach.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.stepping.field import Field, State
from htjax.engine.stepping.guards import larger, smaller
from htjax.engine.tolerances import SHARE_OF_SIZE, Limits

_FADING = 0.25
each = jax.tree.map


class Sizes(NamedTuple):
    """What a run has shown so far. It is taken every few steps, which can only understate it.

    Attributes:
        motion: How far the states have moved.
        loan: The motion that they borrow in this step, each up to its ceiling.
        peak: Each state's largest value.
        rounding: The rounding error of its rate, as last measured. It fades as the state moves on.
        floor: The error that all of these allow it in a step, whatever its value.
    """

    motion: Array
    loan: Array
    peak: State
    rounding: State
    floor: State


class Accuracy:
    """The error control of one draw. Its `ceiling` is the most that each state may borrow.

    Attributes:
        whole_value: The mean square of a step that errs by as much as the states' values.
        largest: A state beyond this is about to overflow.
    """

    def __init__(self, field: Field, limits: Limits, y0: State) -> None:
        self._field, self._limits, self._y0 = field, limits, y0
        total = sum(weights.sum() for weights in field.weights)
        self._weights = [weights / total for weights in field.weights]
        self._precision = jnp.finfo(limits.rtol.dtype)
        self.whole_value, self.largest = limits.rtol**-2, self._precision.max**0.75
        self._share = jnp.where(limits.atol > 0, 0, SHARE_OF_SIZE * limits.rtol)

    def unknown(self) -> Sizes:
        """The sizes before the first step."""
        zero, zeros = jnp.zeros_like(self._share), each(jnp.zeros_like, self._y0)
        return Sizes(zero, zero, zeros, zeros, zeros)

    def first_ceiling(self) -> State:
        """A state that does not start at zero has its own size."""
        return each(lambda x: jnp.where(x == 0, jnp.inf, jnp.abs(x)), self._y0)

    def foreseen(self, sizes: Sizes, y: State, factor: Array) -> Sizes:
        """The sizes with this multiple of the motion to `y`."""
        return sizes._replace(motion=larger(sizes.motion, factor * self._motion(y)))

    def taken(self, sizes: Sizes, ceiling: State, h: Array, y: State, end: State) -> Sizes:
        """The sizes for a step from `y` to `end`. Its end may be wrong, and so leaves no trace."""
        least = self._limits.atol + self._precision.tiny / self._precision.eps
        loan, peaks = larger(sizes.motion, self._motion(end)), _peaks(sizes, y)

        def floor(peak: Array, most: Array, rounding: Array) -> Array:
            return self._share * larger(peak, smaller(most, loan)) + (h * rounding + least)

        faded = each(lambda x: _FADING * x, sizes.rounding)
        return Sizes(sizes.motion, loan, peaks, faded, each(floor, peaks, ceiling, sizes.rounding))

    def tolerance(self, sizes: Sizes, y: State, end: State) -> State:
        """The error allowed to each state in a step from `y` to `end`."""

        def allowed(floor: Array, before: Array, after: Array) -> Array:
            return floor + self._limits.rtol * larger(jnp.abs(before), jnp.abs(after))

        return each(allowed, sizes.floor, y, end)

    def scale(self, sizes: Sizes, h: Array) -> State:
        """For each rate, a factor that frees it of units. A mere integral gets 0."""
        pairs = zip(sizes.floor, self._field.is_driving, strict=True)
        return [jnp.where(drives > 0, h / floor, 0) for floor, drives in pairs]

    def is_blurred(self, sizes: Sizes, h: Array, y: State) -> Array:
        """Whether most of some state's tolerance is for rounding."""
        pairs = zip(sizes.rounding, self.tolerance(sizes, y, y), strict=True)
        flags = [(h * rounding > _FADING / 2 * whole).any() for rounding, whole in pairs]
        return functools.reduce(operator.or_, flags)

    def mean_squares(self, ratios: State) -> tuple[Array, Array]:
        """The weighted mean square of error over tolerance, and the solution's part of it."""
        squares = each(jnp.square, ratios)
        of_tangents = each(operator.mul, self._weights, self._field.is_tangent)
        solution = self._sum(squares, each(operator.sub, self._weights, of_tangents))
        return solution + self._sum(squares, of_tangents), solution

    def overflows(self, y: State) -> Array:
        """Whether the state is about to."""
        return sum(jnp.abs(x).sum() for x in y) > self.largest

    def debts(self, so_far: State, loan: Array, ratios: State) -> State:
        """The most of the loan that each state has used in a step, with one of these ratios."""
        return each(lambda before, ratio: larger(before, jnp.abs(ratio) * loan), so_far, ratios)

    def review(self, sizes: Sizes, debts: State, y: State, ceiling: State) -> tuple[Array, State]:
        """Whether a state erred by more than its own size allows, and the next ceiling."""
        peaks = _peaks(sizes, y)
        least = self._precision.tiny / self._precision.eps**2

        def is_too_large(debt: Array, most: Array, peak: Array, weight: Any) -> Array:
            # A mean square of 1 lets a single state err by 1/√weight.
            used = smaller(debt * weight**0.5, most)
            return ((peak > least) & (SHARE_OF_SIZE * used > 2 * peak)).any()

        flags = each(is_too_large, debts, ceiling, peaks, self._weights)
        lowered = each(lambda x, peak: jnp.where(peak > 0, smaller(x, peak), x), ceiling, peaks)
        return functools.reduce(operator.or_, flags) & (self._share > 0), lowered

    def _motion(self, y: State) -> Array:
        driving = self._field.is_driving
        count = max(sum(flags.sum() for flags in driving), 1)
        moves = each(lambda x, x0: jnp.abs(x - x0), y, self._y0)
        return self._sum(moves, [flags / count for flags in driving])

    def _sum(self, y: State, weights: list[Any]) -> Array:
        """The weighted sum of the entries. One with no weight is left out, even if it is NaN."""

        def part(x: Array, w: Any) -> Array:
            if np.ptp(w[w > 0]):
                return jnp.where(w > 0, x * w, 0).sum()
            return w.max() * (x if w.all() else jnp.where(w > 0, x, 0)).sum()

        parts = [part(x, w) for x, w in zip(y, weights, strict=True) if w.any()]
        return functools.reduce(operator.add, parts[::-1] or [jnp.zeros_like(self._share)])


def _peaks(sizes: Sizes, y: State) -> State:
    return each(lambda peak, x: larger(peak, jnp.abs(x)), sizes.peak, y)
