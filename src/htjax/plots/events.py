"""Mark events on an axis of time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter

from htjax.analysis.summary import Summary
from htjax.plots import style
from htjax.simulation.run import Run
from htjax.text import for_figure

_MOST_EVENTS, _MOST_LINES = 6, 20
_LOOK: dict[str, Any] = {"color": "0.35", "linestyle": ":", "linewidth": 0.9, "zorder": 1}


def of_runs(ax: Axes, runs: Sequence[Run]) -> None:
    """A line where each event first fires in each run, with its name beside the earliest."""
    names = dict.fromkeys(name for run in runs for name in run.events)
    found = (
        [np.ravel(x.events[k].time)[:_MOST_LINES] for x in runs if k in x.events] for k in names
    )
    _lines(ax, dict(zip(names, map(np.concatenate, found), strict=True)))


def of_summaries(ax: Axes, summaries: Sequence[Summary], with_medians: bool) -> list[Line2D]:
    """A line at each event's median first time, and the share of the draws that are still running.

    Gives the legend's entry for that share, if some draws end early.
    """
    names = dict.fromkeys(name for x in summaries for name in x.events if with_medians)
    medians = ([x.events[k].quantile(0.5) for x in summaries if k in x.events] for k in names)
    _lines(ax, {f"{k} (median)": x for k, x in zip(names, medians, strict=True)})
    if all(x.running[-1] == x.draws for x in summaries):
        return []
    right, colours = ax.twinx(), style.colours(x.name for x in summaries)
    for x in summaries:
        right.plot(x.ts, x.running / x.draws, color=colours[x.name], linestyle="-.", linewidth=0.9)
    right.set(ylim=(-0.02, 1.02), ylabel="draws still running")
    right.yaxis.set_major_formatter(PercentFormatter(1))
    right.spines["top"].set_visible(False)
    return [style.key("still running", dash="-.", linewidth=0.9)]


def _lines(ax: Axes, times: Mapping[str, Any]) -> None:
    for i, (name, each) in enumerate(list(times.items())[:_MOST_EVENTS]):
        for j, time in enumerate(np.unique(np.extract(np.isfinite(each), each))):
            ax.axvline(time, **_LOOK)
            if not j:
                place: Any = {"transform": ax.get_xaxis_transform(), "va": "top", "clip_on": True}
                text = f" {for_figure(name)}"
                ax.text(time, 0.99 - 0.07 * i, text, color=_LOOK["color"], size="small", **place)
