"""Figures of a fit to recorded data."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from htjax.discrete.fitting import Fit
from htjax.errors import unknown
from htjax.plots import style
from htjax.text import for_figure

_MOST_POINTS, _MOST_COEFFICIENTS, _WINDOWS = 2000, 11, 60
_YARDSTICK_DASHES = {"least-squares": "--", "last-value": ":"}


def fit_figure(result: Fit) -> Figure:
    """The errors, and the estimates of the first coefficients."""
    names = result.data.names[:_MOST_COEFFICIENTS]
    title = f"Fit of {result.target}"
    if len(names) < len(result.data.names):
        title += f" (the first {len(names)} of {len(result.data.names)} coefficients)"
    columns = 2 if len(names) < 4 else 3
    figure, axes = style.grid(math.ceil((len(names) + 1) / columns), columns, title, (5.2, 3.2))
    plot_errors(result, axes[0])
    for name, ax in zip(names, axes[1:], strict=False):
        plot_estimates(result, name, ax)
    for ax in axes[len(names) + 1 :]:
        ax.remove()
    return figure


def plot_errors(result: Fit, ax: Axes | None) -> Axes:
    """The RMS one-step-ahead error in consecutive windows."""
    ax, data, colours, keys = style.axes(ax), result.data, style.colours(result.tuners), []
    starts = np.arange(0, len(data.rows), max(len(data.rows) // _WINDOWS, 1))
    lengths = np.diff(starts, append=len(data.rows))
    for name, estimator in (result.tuners | result.yardsticks).items():
        with np.errstate(over="ignore"):
            rms = np.sqrt(
                np.add.reduceat((estimator.predictions - data.targets) ** 2, starts) / lengths
            )
        colour, dash = colours.get(name, "0.25"), _YARDSTICK_DASHES.get(name, "-")
        ax.plot(
            data.times[starts + lengths // 2],
            style.drawable(rms, log=True),
            color=colour,
            linestyle=dash,
            linewidth=1.1,
        )
        keys.append(style.key(name, colour, dash))
    is_positive = any(np.isfinite(line.get_ydata()).any() for line in ax.lines)
    ax.set(
        xlabel=_time_label(result),
        ylabel=f"RMS error over {lengths[0]:,} rows",
        yscale="log" if is_positive else "linear",
    )
    style.legend(ax, keys)
    return ax


def plot_estimates(result: Fit, name: str, ax: Axes | None) -> Axes:
    """One coefficient over time, with the axis fitted to the estimates after their start."""
    if name not in result.data.names:
        raise unknown("coefficient", name, result.data.names)
    ax, colours = style.axes(ax), style.colours(result.tuners)
    shown = slice(None, None, math.ceil(len(result.data.rows) / _MOST_POINTS))
    best = result.yardsticks["least-squares"].theta[name]
    settled: list[Any] = [[best]]
    for tuner, estimator in result.tuners.items():
        values = style.drawable(estimator.history[shown, result.data.names.index(name)])
        ax.plot(result.data.times[shown], values, color=colours[tuner], linewidth=1.1)
        settled += [values[len(values) // 10 :]] if np.isfinite(estimator.rms_error) else []
    ax.axhline(best, color="0.25", linestyle="--", linewidth=1)
    low, high = np.nanquantile(np.concatenate(settled), [0, 1])
    margin = 0.3 * (high - low) + 0.02 * abs(best) or 1
    ax.set(
        xlabel=_time_label(result),
        ylabel=for_figure(f"coefficient of {name}"),
        ylim=(low - margin, high + margin),
    )
    style.legend(
        ax, [*(style.key(*pair) for pair in colours.items()), style.key("least-squares", dash="--")]
    )
    return ax


def _time_label(result: Fit) -> str:
    return for_figure(result.time or "row")
