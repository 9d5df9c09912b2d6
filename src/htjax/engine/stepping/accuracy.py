"""How much error a step may make, in a way that no choice of units changes.

A state's error is held to `rtol` of its value. Near zero it is held to a hundredth of that of the
state's *size*, the largest that it has been. A state that is just leaving rest has no size yet, so
it borrows the draw's *motion*: how far its states have moved on average.

That loan is wrong for a state in far smaller units than the rest. So each state's largest error is
compared with its own size at the end. If it is too large, the run is made again, and no state then
borrows more than the size that it was seen to reach.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.stepping.field import Field, Lanes
from htjax.engine.stepping.packing import pack
from htjax.engine.tolerances import SHARE_OF_SIZE, Limits

_FADING = 0.25


class Sizes(NamedTuple):
    """What a run has shown so far. It is taken every few steps, which can only understate it.

    Attributes:
        motion: One number for each lane, and one for the states that they share.
        peak: Each state's largest value.
        rounding: The rounding error of its rate, as last measured. It fades as the state moves on.
        loan: The size that it borrows.
        floor: The error that all of these allow it in a step, whatever its value.
    """

    motion: Any
    peak: Lanes
    rounding: Lanes
    loan: Lanes
    floor: Lanes


class Accuracy:
    """The error control of one tile. States are packed, as the loop carries them.

    Attributes:
        whole_value: The mean square of a step that errs by as much as the states' values.
    """

    def __init__(self, field: Field, lanes: int, limits: Limits, y0: Lanes) -> None:
        self._field, self._lanes, self._limits, self._y0 = field, lanes, limits, y0
        self._start = pack(y0)
        self._counts = {number: math.prod(x.shape) for number, x in y0.values().items()}
        self._total = sum(field.weights[number] * n for number, n in self._counts.items())
        self._precision = jnp.finfo(limits.rtol.dtype)
        self.whole_value = limits.rtol**-2
        self._share = jnp.where(limits.atol > 0, 0, SHARE_OF_SIZE * limits.rtol)

    def unknown(self) -> Sizes:
        """The sizes before the first step."""
        zeros = jax.tree.map(jnp.zeros_like, self._start)
        return Sizes(self._motion(self._start), zeros, zeros, zeros, zeros)

    def first_ceiling(self) -> Lanes:
        """The most that each state may borrow. One that does not start at zero has its own size."""
        return jax.tree.map(lambda x: jnp.where(x == 0, jnp.inf, jnp.abs(x)), self._start)

    def foreseen(self, sizes: Sizes, y: Lanes, factor: Array) -> Sizes:
        """The sizes with this multiple of the motion to `y`."""
        ahead = jax.tree.map(lambda x: factor * x, self._motion(y))
        return sizes._replace(motion=jax.tree.map(_larger, sizes.motion, ahead))

    def taken(self, sizes: Sizes, ceiling: Lanes, h: Array, y: Lanes, end: Lanes) -> Sizes:
        """The sizes for a step from `y` to `end`. Its end may be wrong, and so leaves no trace."""
        least = self._limits.atol + self._precision.tiny / self._precision.eps
        loans = _loans(jax.tree.map(_larger, sizes.motion, self._motion(end)), ceiling)
        peaks = _peaks(sizes, y)

        def floor(peak: Array, loan: Array, rounding: Array) -> Array:
            return self._share * _larger(peak, loan) + h * rounding + least

        faded = jax.tree.map(lambda x: _FADING * x, sizes.rounding)
        floors = jax.tree.map(floor, peaks, loans, sizes.rounding)
        return Sizes(sizes.motion, peaks, faded, loans, floors)

    def tolerance(self, sizes: Sizes, y: Lanes, end: Lanes) -> Lanes:
        """The error allowed to each state in a step from `y` to `end`."""

        def allowed(floor: Array, before: Array, after: Array) -> Array:
            return floor + self._limits.rtol * _larger(jnp.abs(before), jnp.abs(after))

        return jax.tree.map(allowed, sizes.floor, y, end)

    def mean_squares(self, ratios: Lanes) -> tuple[Array, Array]:
        """Each lane's weighted mean square of error over tolerance, and the solution's part."""

        def part(numbers: Any) -> Array:
            weights = {number: self._field.weights[number] / self._total for number in numbers}
            return self._sum(jax.tree.map(jnp.square, ratios), weights)

        solution = part({*self._field.states} - self._field.tangents)
        return solution + part(self._field.tangents), solution

    def magnitude(self, y: Lanes) -> Array:
        """Each lane's sum of absolute values."""
        return self._sum(jax.tree.map(jnp.abs, y), dict.fromkeys(self._field.states, 1))

    def debts(self, so_far: Lanes, sizes: Sizes, ratios: Lanes) -> Lanes:
        """The most of its loan that each state has used in a step, with one of these ratios."""
        return jax.tree.map(
            lambda x, r, loan: _larger(x, jnp.abs(r) * loan), so_far, ratios, sizes.loan
        )

    def review(self, sizes: Sizes, debts: Lanes, y: Lanes, ceiling: Lanes) -> tuple[Array, Lanes]:
        """Which lanes erred by more than their states' own sizes allow, and the next ceiling."""
        peaks = _peaks(sizes, y)
        least = self._precision.tiny / self._precision.eps**2

        # A mean square of 1 lets a single state err by the root of `room`.
        rooms = self._by_state({n: self._total / x for n, x in self._field.weights.items()})

        def is_too_large(debt: Array, peak: Array, room: Any) -> Array:
            return (peak > least) & (SHARE_OF_SIZE * debt > 2 * room**0.5 * peak)

        flags = jax.tree.map(is_too_large, debts, peaks, rooms)
        is_doubtful = (self._sum(flags, dict.fromkeys(self._field.states, 1)) > 0) & (
            self._share > 0
        )
        lowered = jax.tree.map(
            lambda most, peak: jnp.where(peak > 0, jnp.minimum(most, peak), most),
            ceiling,
            peaks,
        )
        return is_doubtful, lowered

    def _motion(self, y: Lanes) -> Any:
        moves = jax.tree.map(lambda x, x0: jnp.abs(x - x0), y, self._start)
        count = sum(self._counts[number] for number in self._field.driving)
        weights = dict.fromkeys(self._field.driving, 1 / max(count, 1))
        pair: Any = self._sum(moves, weights), self._sum(moves._replace(own={}), weights)[0]
        return Lanes(*pair)

    def _sum(self, y: Lanes, weights: dict[int, Any]) -> Array:
        """Each lane's weighted sum over the states that have a weight."""
        terms: list[Any] = []
        for part, factors, kept in zip(y, self._by_state(weights), (1, 0), strict=True):
            for key, x in part.items():
                if (w := factors[key]).any():
                    weighted = x * w.flat[0] if np.ptp(w) == 0 else jnp.where(w > 0, x * w, 0)
                    terms.append(weighted.sum(range(x.ndim - kept)))
        total = functools.reduce(operator.add, terms[::-1] or [0])
        return jnp.broadcast_to(jnp.asarray(total, self._precision.dtype), self._lanes)

    def _by_state(self, numbers: dict[int, Any]) -> Any:
        """A number for each state, or zero, as NumPy arrays that broadcast with the packed ones."""

        def filled(part: dict[int, Array], lanes: tuple[int, ...]) -> dict[int, Any]:
            shapes = {n: x.shape[: x.ndim - len(lanes)] + lanes for n, x in part.items()}
            return {
                n: np.full(x, numbers.get(n, 0), self._precision.dtype) for n, x in shapes.items()
            }

        return pack(Lanes(filled(self._y0.own, (1,)), filled(self._y0.shared, ())), np)


def _peaks(sizes: Sizes, y: Lanes) -> Lanes:
    return jax.tree.map(lambda peak, x: _larger(peak, jnp.abs(x)), sizes.peak, y)


def _loans(motions: Any, ceiling: Lanes) -> Lanes:
    def loan(motion: Array, most: Array) -> Array:
        motion = jnp.broadcast_to(motion, most.shape)
        return jnp.where(motion < most, motion, most)

    pairs = zip(motions, ceiling, strict=True)
    return Lanes(*(jax.tree.map(functools.partial(loan, x), part) for x, part in pairs))


def _larger(a: Array, b: Array) -> Array:
    """`maximum` in one instruction. It gives `a` if either is NaN."""
    return jnp.where(b > a, b, a)
