"""What a figure can show of a metric: the signals that it reads, and its limit among them."""

import math
from typing import Any, NamedTuple

import numpy as np

from htjax.analysis.formulas import Formula, is_reduction
from htjax.analysis.limits import Limit
from htjax.analysis.metric_set import Metric
from htjax.analysis.metrics import METRICS, TAIL
from htjax.analysis.vocabulary import Quantity, Vocabulary
from htjax.expressions import arithmetic

_MOST_SIGNALS = 4


class Guide(NamedTuple):
    """From `start` to `end`, the limit holds one entry of an output to this level."""

    output: str
    place: int
    level: float
    start: float
    end: float


class Shown(NamedTuple):
    """Each signal as its output and place, and the guides.

    Attributes:
        overshoot: The per cent by which the first signal may pass each step of the second.
    """

    signals: list[Any]
    guides: list[Any]
    overshoot: float | None = None


def of(metric: Metric, limit: Limit, vocabulary: Vocabulary, ts: np.ndarray) -> Shown:
    """For a metric and its limit."""
    if not isinstance(formula := metric.function, Formula):
        wholes = [Quantity(x, vocabulary.shapes.get(x, ())) for x in metric.outputs]
        signals = [(x.output, x.place) for whole in wholes for x in whole.entries()]
        return Shown(signals[:_MOST_SIGNALS], _of_built_in(metric, limit, ts))
    signals = [(x.output, x.place) for x in formula.quantities if not x.is_fixed][:_MOST_SIGNALS]
    if len(formula.reductions) != 1 or not (line := _line(formula.tree)):
        return Shown(signals, [])
    (name, window, _), *operands = formula.reductions[0]
    if any(isinstance(x, tuple) for x in window):  # It differs by draw.
        return Shown(signals, [])
    low, high = sorted((bound - line[0]) / line[1] for bound in limit)
    if name == "overshoot" and all(isinstance(x, Quantity) for x in operands) and len(signals) == 2:
        is_whole = window.start is None and window.end is None and math.isfinite(high)
        return Shown(signals, [], high if is_whole else None)
    inner, signs = operands[0], [1]
    if type(inner) is tuple and inner[0] == "abs":
        inner, signs = inner[1], [1, -1]
    if name not in ("peak", "lowest") or not isinstance(inner, Quantity) or inner.is_fixed:
        return Shown(signals, [])
    ends = [float(ts[i]) if x is None else x for i, x in [(0, window.start), (-1, window.end)]]
    levels = [sign * x for x in (low, high) if math.isfinite(x) for sign in signs]
    return Shown(signals, [Guide(inner.output, inner.place or 0, x, *ends) for x in levels])


def _of_built_in(metric: Metric, limit: Limit, ts: np.ndarray) -> list[Guide]:
    shares = {"peak_error": 1, "tail_error": TAIL, "regret": 1}
    is_built_in = metric.name in shares and metric.function is METRICS[metric.name].function
    if not is_built_in:
        return []
    start, end = float(ts[-1] - shares[metric.name] * (ts[-1] - ts[0])), float(ts[-1])
    return [Guide(metric.outputs[0], 0, x, start, end) for x in limit if math.isfinite(x)]


def _line(tree: Any) -> tuple[float, float] | None:
    """The offset and the slope, if the formula is a straight line in its one reduction."""
    trials = np.array([0, 1, -1e6, -0.37, 1e-6, 41.3, 1e6])

    def value(part: Any) -> Any:
        if is_reduction(part):
            return trials
        return np.nan if isinstance(part, Quantity) else arithmetic(part, value, np)

    with np.errstate(all="ignore"):
        offset, at_one, *_ = found = np.broadcast_to(value(tree), trials.shape)
        slope = at_one - offset
        is_straight = slope != 0 and np.allclose(found, offset + slope * trials, 1e-6, 0)
    return (float(offset), float(slope)) if is_straight else None
