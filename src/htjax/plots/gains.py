"""Figures of sensitivities and of tuning."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from htjax.plots import style
from htjax.studies.sensitivity import Sensitivity
from htjax.studies.tuning import Tuning
from htjax.text import for_figure

_GREY, _PALE = "0.15", "0.8"


def plot_elasticities(result: Sensitivity, ax: Axes | None) -> Axes:
    """Each gain's elasticity with its confidence interval, over the spread of the draws."""
    ax = style.axes(ax)
    ax.use_sticky_edges = False
    for row, x in enumerate(result.gains.values()):
        ax.barh(row, x.elasticity_high - x.elasticity_low, 0.4, x.elasticity_low, color=_PALE)
        ax.errorbar(
            x.elasticity, row, xerr=1.96 * x.elasticity_error, color=_GREY, marker="o", capsize=4
        )
    ax.axvline(0, color=_GREY, linewidth=0.8)
    ax.set_yticks(range(len(result.gains)), [style.label(name) for name in result.gains])
    ax.set(
        ylim=(len(result.gains) - 0.5, -0.5),
        xlabel=f"elasticity of {style.label(result.metric)} (% per %)",
        ylabel="gain",
    )
    mean = style.key("of the mean, 95% interval", _GREY, marker="o")
    style.legend(ax, [mean, style.key("90% of draws", _PALE, linewidth=6)])
    return ax


def plot_elasticities_over_time(result: Sensitivity, ax: Axes | None) -> Axes:
    """The elasticity of an output's mean against time."""
    ax, keys = style.axes(ax), []
    for i, (name, values) in enumerate(result.over_time.items()):
        dash = style.DASHES[i % len(style.DASHES)]
        ax.plot(result.ts, values, color=_GREY, linestyle=dash, linewidth=1.2)
        keys.append(style.key(style.label(name), _GREY, dash))
    ax.set(xlabel="time (s)", ylabel=f"elasticity of mean {style.label(result.output)} (% per %)")
    style.legend(ax, keys)
    return ax


def plot_path(results: Sequence[Tuning], gains: bool, ax: Axes | None) -> Axes:
    """The objective or the gains at every step, for each tuner."""
    ax, colours = style.axes(ax), style.colours(result.name for result in results)
    names = (
        dict.fromkeys(name for result in results for name in result.gains)
        if gains
        else ["objective"]
    )
    keys = [style.key(name, colour) for name, colour in colours.items()]
    for i, name in enumerate(names):
        dash = style.DASHES[i % len(style.DASHES)]
        for result in results:
            if name in result.path:
                ax.plot(
                    style.drawable(result.path[name]), color=colours[result.name], linestyle=dash
                )
        keys += [style.key(style.label(name), "0.45", dash)] if gains else []
    ylabel = "gain" if gains else for_figure(results[0].objective.replace("_", " "))
    ax.set(xlabel="step", ylabel=ylabel, yscale="log" if gains else "linear")
    style.legend(ax, keys)
    return ax
