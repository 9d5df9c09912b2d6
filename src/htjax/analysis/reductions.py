"""From a signal to one number for the run: its peak, its integral and their kin.

Each takes an `Over`, a `Window` and the signal. At a jump, a signal has its new value.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.errors import InputError
from htjax.linalg import root
from htjax.ode import Over, nodes

#: A time that is within this share of the run from its start or its end is that.
_SNAP = 1e-9


class Window(NamedTuple):
    """A stretch of the run, with both its ends. An end that is `None` is the run's own."""

    start: Any = None
    end: Any = None

    @classmethod
    def of(
        cls, ts: np.ndarray, start: float | None, end: float | None, may_be_instant: bool
    ) -> Self:
        """The window, if it lies in the run."""
        slack = _SNAP * (ts[-1] - ts[0])
        low, high = ts[0] if start is None else start, ts[-1] if end is None else end
        if not ts[0] - slack <= low <= high <= ts[-1] + slack:
            raise InputError(
                f"the window from {low:.12g} to {high:.12g} is no stretch of the run, which goes "
                f"from {ts[0]:.12g} to {ts[-1]:.12g}."
            )
        if low == high and not may_be_instant:
            raise InputError(f"the window from {low:.12g} to {high:.12g} has no length. Widen it.")
        return cls(
            float(min(low, ts[-1])) if low > ts[0] + slack else None,
            float(max(high, ts[0])) if high < ts[-1] - slack else None,
        )

    def holds(self, over: Over) -> Any:
        """Whether the interval is inside. It also makes sure that none lies across an end."""
        for time in self:
            if time is not None:
                over.stop_at(time)
        return self.has_begun(over) & (self.end is None or over.begin < self.end - over.slack)

    def has_begun(self, over: Over) -> Any:
        """Whether the interval begins at the window's start or later."""
        return self.start is None or over.begin >= self.start - over.slack

    def has_beginning(self, over: Over) -> Any:
        """Whether the interval's first instant is inside, as it is at the window's very end."""
        return self.has_begun(over) & (self.end is None or over.begin <= self.end + over.slack)

    def ends(self, over: Over) -> tuple[Any, Any]:
        """Its start and its end, as times."""
        start, end = self
        return over.start if start is None else start, over.end if end is None else end


def peak(over: Over, window: Window, x: Array) -> Array:
    """The largest value."""
    inside = over.largest(x, window.holds(over))
    if window.end is None:
        return inside
    return jnp.maximum(inside, over.largest(x[:1], window.has_beginning(over)))


def lowest(over: Over, window: Window, x: Array) -> Array:
    """The smallest one."""
    return -peak(over, window, -x)


def initial(over: Over, window: Window, x: Array) -> Array:
    """The value at the start."""
    return over.held(False, x[0]) if window.start is None else _at(over, window.start, x)


def final(over: Over, window: Window, x: Array) -> Array:
    """The value at the end."""
    return x[0] if window.end is None else _at(over, window.end, x)


def integral(over: Over, window: Window, x: Array) -> Array:
    """The integral over time."""
    return over.total(over.integral(x, window.holds(over)))


def mean(over: Over, window: Window, x: Array) -> Array:
    """The integral for each unit of time."""
    start, end = window.ends(over)
    return integral(over, window, x) / (end - start)


def rms(over: Over, window: Window, x: Array) -> Array:
    """The root of the mean square."""
    return root(mean(over, window, x * x), jnp)


def variation(over: Over, window: Window, x: Array) -> Array:
    """The way that its entries travel, up and down, with their jumps."""
    jump = abs(x[0] - over.previous(nodes(x)[-1])).sum()
    counts = window.has_beginning(over)
    counts &= window.start is None or over.begin > window.start + over.slack
    return over.total(jnp.where(counts, jump, 0) + over.variation(x, window.holds(over)))


def time_above(over: Over, window: Window, x: Array, level: Array) -> Array:
    """The time that it spends at or above a level."""
    x, level = (x, level[0]) if len(level) == 1 else (x - level, jnp.zeros_like(level[0]))
    duration = over.above(x, level, is_inside := window.holds(over)).duration
    is_lost = is_inside & jnp.isnan(x[0] - level)
    return over.total(jnp.where(is_lost, jnp.nan, duration))


def _at(over: Over, time: float, x: Array) -> Array:
    over.stop_at(time)
    return over.held(over.begin <= time + over.slack, x[0])
