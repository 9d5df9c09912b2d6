"""Confidence intervals for shares and for means."""

from typing import NamedTuple

import scipy.special

from htjax import checks

_NORMAL_95 = 1.959964


class Interval(NamedTuple):
    """An estimate `value`, with its confidence interval from `low` to `high`."""

    value: float
    low: float
    high: float

    def __repr__(self) -> str:
        return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g})"


def of_mean(mean: float, standard_error: float) -> Interval:
    """The 95% interval of a mean of many draws."""
    mean, radius = float(mean), _NORMAL_95 * float(standard_error)
    return Interval(mean, mean - radius, mean + radius)


def of_share(count: int, draws: int, confidence: float, *, sides: int = 2) -> Interval:
    """The exact (Clopper-Pearson) interval. With one side, each end alone has this confidence."""
    tail = (1 - checks.share("confidence", confidence)) / sides
    low = scipy.special.betaincinv(count, draws - count + 1, tail) if count else 0
    high = scipy.special.betaincinv(count + 1, draws - count, 1 - tail) if count < draws else 1
    return Interval(count / draws, float(low), float(high))
