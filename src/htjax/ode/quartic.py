"""A signal over a short interval, as the quartic through its values at five times.

The times are the Gauss-Lobatto points, which include both ends. The place u runs from -1 to 1 over
the interval. Every operation acts on each entry of a vector signal.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.ir import larger, smaller

_INNER = (3 / 7) ** 0.5
#: The five times, as shares of the interval.
NODES = (1 + np.array([-1, -_INNER, 0, _INNER, 1])) / 2
_MOST_ITERATIONS = 30


class Quartic(NamedTuple):
    """c₀ + c₁u + c₂u² + c₃u³ + c₄u⁴, and the values that it was given at its two ends."""

    first: Array
    last: Array
    c0: Array
    c1: Array
    c2: Array
    c3: Array
    c4: Array

    @classmethod
    def through(cls, x: Array) -> Self:
        """The one with these values at the `NODES`."""
        even, odd = (x[0] + x[4]) / 2 - x[2], (x[4] - x[0]) / 2
        inner_even, inner_odd = (x[1] + x[3]) / 2 - x[2], (x[3] - x[1]) / 2
        c4 = 7 / 4 * (even - 7 / 3 * inner_even)
        c3 = 7 / 4 * (odd - 1 / _INNER * inner_odd)
        return cls(x[0], x[4], x[2], odd - c3, even - c4, c3, c4)

    @classmethod
    def of(cls, c0: Array, c1: Array, c2: Array, c3: Array, c4: Array) -> Self:
        """The one with these coefficients."""
        return cls(c0 + c2 + c4 - (c1 + c3), c0 + c2 + c4 + (c1 + c3), c0, c1, c2, c3, c4)

    def minus(self, level: Array) -> Self:
        """The signal minus a constant."""
        return self._replace(first=self.first - level, last=self.last - level, c0=self.c0 - level)

    def at(self, u: Array) -> Array:
        """The value at a place."""
        return self.c0 + u * (self.c1 + u * (self.c2 + u * (self.c3 + u * self.c4)))

    def slope(self, u: Array | float) -> Array:
        """The derivative in u."""
        return self.c1 + u * (2 * self.c2 + u * (3 * self.c3 + u * (4 * self.c4)))

    @property
    def mean(self) -> Array:
        """The mean over the interval. As a quadrature rule, it is exact up to degree 7."""
        return self.c0 + 1 / 3 * self.c2 + 1 / 5 * self.c4

    @property
    def reach(self) -> Array:
        """How far the signal can be from c₀. The last two terms count twice, for the error."""
        return abs(self.c1) + abs(self.c2) + 2 * (abs(self.c3) + abs(self.c4))

    def error(self, rtol: Array) -> Array:
        """An estimate of its distance from the signal: its last Chebyshev coefficient.

        A kink at certain places leaves that one zero, so the one before counts a little too.
        """
        return abs(self.c4) / 8 + jnp.sqrt(jnp.sqrt(rtol)) / 4 * abs(self.c3)

    @property
    def wiggle(self) -> Array:
        """The height of any extrema besides `extremum`. It is 0 if there can be no others.

        The slope is within `bend` of the straight line between its ends. If one of those is
        several times as large, the slope is monotone or keeps its sign.
        """
        bend = 3 * abs(self.c3) + 4 * abs(self.c4)
        return jnp.where(larger(abs(self.slope(-1.0)), abs(self.slope(1.0))) > 8 * bend, 0, bend)

    @property
    def turns(self) -> Array:
        """Whether its slope has other signs at the two ends."""
        return (self.slope(-1.0) < 0) != (self.slope(1.0) < 0)

    def extremum(self) -> tuple[Array, Array]:
        """The place and the value at which it `turns`, or else those of its start."""
        x = jax.lax.stop_gradient(self)  # At an extremum, a change of place changes no value.
        u = (x.slope(-1.0) + x.slope(1.0)) / (x.slope(-1.0) - x.slope(1.0))
        for _ in range(2):
            u = _within(u - x.slope(u) / (2 * x.c2 + u * (6 * x.c3 + u * (12 * x.c4))), -1.0, 1.0)
        return jnp.where(x.turns, u, -1), jnp.where(x.turns, self.at(u), self.first)

    def _zero(self, places: tuple[Array, Array], values: tuple[Array, Array]) -> Array:
        """Its zero between two places, if it is monotone there and the values differ in sign."""
        x, (left, right), (before, after) = jax.lax.stop_gradient((self, places, values))
        has_zero = (before < 0) != (after < 0)

        def newton(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            _, count, u = state
            better = _within(u - x.at(u) / x.slope(u), left, right)
            has_moved = (has_zero & (abs(better - u) > jnp.finfo(u.dtype).eps ** 0.5)).any()
            return has_moved & (count < _MOST_ITERATIONS), count + 1, better

        secant = _within(left + (right - left) * before / (before - after), left, right)
        *_, u = jax.lax.while_loop(lambda x: x[0], newton, (has_zero.any(), jnp.int32(0), secant))
        # This adds nothing, but has the zero's derivative.
        slope = jnp.where(has_zero & (x.slope(u) != 0), x.slope(u), jnp.inf)
        return u - (self.at(u) - x.at(u)) / slope

    def not_negative(self) -> tuple[Array, Array]:
        """The starts and the ends of the two stretches in which it is, on a new first axis.

        One lies before its extremum, and one after. One that is empty goes from ∞ to -∞.
        """
        u, value = self.extremum()
        places = jnp.stack([-jnp.ones_like(u), u]), jnp.stack([u, jnp.ones_like(u)])
        values = jnp.stack([self.first, value]), jnp.stack([value, self.last])
        zero = Quartic(*(x[None] for x in self))._zero(places, values)
        is_there = (values[0] >= 0) | (values[1] >= 0)
        starts, ends = (jnp.where(x >= 0, u, zero) for u, x in zip(places, values, strict=True))
        return jnp.where(is_there, starts, jnp.inf), jnp.where(is_there, ends, -jnp.inf)


def _within(u: Array, left: Array | float, right: Array | float) -> Array:
    """It is `left` if u is NaN."""
    return smaller(larger(left, u), right)
