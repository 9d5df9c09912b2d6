"""Single runs, and distributions over draws."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from htjax.analysis.limits import checked
from htjax.analysis.summary import Summary
from htjax.plots import events, limits, style
from htjax.simulation.run import Run, whole
from htjax.text import for_figure

_LOGARITHMIC = ("error_norm", "parameter_error")
_MOST_DRAWS, _MOST_DECADES_BELOW_THE_LOWEST_PEAK = 20, 10


def plot_run(run: Run, name: str, ax: Axes | None, time_label: str = "time (s)") -> Axes:
    """One output of the first draws, with a dash pattern for each of its entries."""
    ax, log = style.axes(ax), name in _LOGARITHMIC
    values = np.asarray(whole(run, name)).reshape(run.status.size, len(run.ts), -1)[:_MOST_DRAWS]
    dashes = [style.dash(i) for i in range(values.shape[2])]
    colour = f"C{len({line.get_color() for line in ax.lines})}"
    for entry, dash in zip(values.T, dashes, strict=True):
        lines = style.drawable(entry, log=log)
        ax.plot(run.ts, lines, color=colour, linestyle=dash, alpha=1 if len(values) == 1 else 0.5)
    events.of_runs(ax, [run])
    if 1 < len(dashes) <= len(style.DASHES):
        style.legend(ax, [style.key(f"{name}[{i}]", dash=dash) for i, dash in enumerate(dashes)])
    ax.set(
        xlabel=for_figure(time_label), ylabel=style.label(name), yscale="log" if log else "linear"
    )
    return ax


def plot_summaries(summaries: Sequence[Summary], name: str, ax: Axes | None) -> Axes:
    """An output against time, or else a metric's distribution."""
    is_metric = not summaries[0][name].center.ndim
    return (plot_distributions if is_metric else plot_bands)(summaries, name, ax)


def plot_distributions(summaries: Sequence[Summary], name: str, ax: Axes | None) -> Axes:
    """Each tuner's distribution of a metric, with its limit."""
    ax, colours = style.axes(ax), style.colours(x.name for x in summaries)
    levels, widths = np.linspace(0, 1, 201), style.widths(colours)
    for x in summaries:
        values = style.drawable(x.metrics[name].quantile(levels))
        ax.plot(values, levels, color=colours[x.name], linewidth=widths[x.name])
    ax.set(xlabel=style.label(name), ylabel="share of draws at or below", ylim=(0, 1.02))
    keys = [_key(x, colours[x.name], x.draws - int(x.metrics[name].finite)) for x in summaries]
    limit = checked(summaries[0].settings["limits"]).get(name)
    style.legend(ax, [*keys, *limits.mark(ax, limit, "x")])
    return ax


def _key(summary: Summary, colour: str, not_finite: int = 0) -> Line2D:
    counts = {"failed": summary.failed, "ran away": summary.runaway}
    counts["not finite"] = max(not_finite - summary.failed, 0)
    words = ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    return style.key(summary.name + f" ({words})" * bool(words), colour)


def plot_bands(
    summaries: Sequence[Summary],
    name: str,
    ax: Axes | None,
    examples: Mapping[str, Run] | None = None,
) -> Axes:
    """Each tuner's 95% band, with its example run or else its median."""
    ax, log = style.axes(ax), name in _LOGARITHMIC
    colours, keys, peaks, floors = style.colours(x.name for x in summaries), [], [], []
    for summary in summaries:
        ts, colour = summary.ts, colours[summary.name]
        quantiles = summary.quantile(name, [0.025, 0.5, 0.975]).reshape(3, len(ts), -1)
        # Where failed draws make the band's top infinite, it reaches past the top of the axes.
        top = np.max(quantiles, where=np.abs(quantiles) < 1e200, initial=0)
        quantiles[2] = np.minimum(quantiles[2], 10 * top)
        for low, median, high in style.drawable(quantiles, log=log).transpose(2, 0, 1):
            line = median
            if examples:
                line = style.drawable(examples[summary.name].outputs[name], log=log)
            ax.fill_between(ts, low, high, color=colour, alpha=0.2, linewidth=0)
            ax.plot(ts, line, color=colour, linewidth=style.widths(colours)[summary.name])
        peaks.append(top)
        floors.append(np.min(quantiles[0], where=quantiles[0] > 0, initial=np.inf))
        keys.append(_key(summary, colour))
    keys += limits.guide(ax, shown := summaries[0].settings.get("shown", {}), name)
    levels = [x[2] for _, guides, _ in shown.values() for x in guides if x[0] == name and x[2] > 0]
    if log and min(peaks) > 0 and np.isfinite(min(floors)):
        ax.set_yscale("log")
        floor = max(min(floors), min(peaks) / 10**_MOST_DECADES_BELOW_THE_LOWEST_PEAK)
        ax.set_ylim(min([floor, *levels]) / 2, 3 * max([*peaks, *levels]))
    kinds = [style.key("example run" if examples else "median")]
    kinds += events.of_summaries(ax, summaries, with_medians=not examples)
    style.legend(
        ax, [*keys, *kinds, Patch(color="0.25", alpha=0.2, linewidth=0, label="95% of draws")]
    )
    ax.set(xlabel=for_figure(summaries[0].settings["labels"]["time"]), ylabel=style.label(name))
    return ax
