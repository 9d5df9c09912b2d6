"""From a signal to one number for the run: its peak, its integral and their kin.

Each takes an `Over`, a `Window` and the signal. At a jump, a signal has its new value.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.errors import InputError
from htjax.linalg import root
from htjax.ode import Over, nodes

#: A time that is within this share of the run from its start or its end is that.
_SNAP = 1e-9


class Window(NamedTuple):
    """A stretch of the run, with both its ends. An end that is `None` is the run's own.

    One that follows from an event is an array, which is infinite until that has fired.
    """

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
        return self.start is None or over.begin >= self.ends(over)[0] - over.slack

    def has_beginning(self, over: Over) -> Any:
        """Whether the interval's first instant is inside, as it is at the window's very end."""
        return self.has_begun(over) & (self.end is None or over.begin <= self.end + over.slack)

    def ends(self, over: Over) -> tuple[Any, Any]:
        """Its start and its end, as times. A terminal event may have ended the run before them."""
        start, end = (
            own if x is None else jnp.where(x < jnp.inf, jnp.clip(x, over.start, over.end), x)
            for x, own in zip(self, (over.start, over.end), strict=True)
        )
        return start, end if self.end is None else jnp.minimum(end, over.end)

    def unless_empty(self, over: Over, x: Array) -> Array:
        """x, or NaN if the event that it starts from has not come before its end."""
        if not any(isinstance(time, jax.Array) for time in self):
            return x
        return jnp.where(jnp.less_equal(*self.ends(over)), x, jnp.nan)


def peak(over: Over, window: Window, x: Array) -> Array:
    """The largest value."""
    inside = over.largest(x, window.holds(over))
    if window.end is not None:
        inside = jnp.maximum(inside, over.largest(x[:1], window.has_beginning(over)))
    return window.unless_empty(over, inside)


def lowest(over: Over, window: Window, x: Array) -> Array:
    """The smallest one."""
    return -peak(over, window, -x)


def initial(over: Over, window: Window, x: Array) -> Array:
    """The value at the start."""
    found = over.held(False, x[0]) if window.start is None else _at(over, window.start, x)
    return window.unless_empty(over, found)


def final(over: Over, window: Window, x: Array) -> Array:
    """The value at the end."""
    return x[0] if window.end is None else _at(over, window.end, x)


def just_before(over: Over, window: Window, x: Array) -> Array:
    """The value just before the event that the window ends at, or NaN if there is none."""
    found = over.held(window.end == jnp.inf, nodes(x)[-1])
    return jnp.where(window.end < jnp.inf, found, jnp.nan)


def integral(over: Over, window: Window, x: Array) -> Array:
    """The integral over time."""
    return over.total(over.integral(x, window.holds(over)))


def mean(over: Over, window: Window, x: Array) -> Array:
    """The integral for each unit of time."""
    start, end = window.ends(over)
    return window.unless_empty(over, integral(over, window, x) / (end - start))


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
