"""The figures of a comparison: the paper's four panels, and the certificate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from htjax.analysis.comparison import Comparison
from htjax.analysis.summary import Summary
from htjax.engine.run import Run
from htjax.plots import style
from htjax.plots.trajectories import plot_bands
from htjax.studies.questions.worst_case import WorstCase
from htjax.text import for_figure

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
#: A tuner whose lines reach this many times further than the calmest one's may leave the panel.
_RUNAWAY = 8


def four_panels(result: Comparison) -> Figure:
    """The error, the parameters, the outputs or states, and the features or the input."""
    settings = result.settings
    title = f"{settings['name']}: {settings['draws']:,} draws and one example run"
    has_bands = "error_norm" in next(iter(result.values())).outputs
    return _four_panels(result.examples, title, settings["labels"], result if has_bands else None)


def worst_run(result: WorstCase, title: str) -> Figure:
    """The same panels for the worst run that a search found."""
    title = f"{title}: the worst {style.label(result.metric)} found, {result.value:.4g}"
    return _four_panels({result.name: result.run}, title, result.labels, None)


def _four_panels(
    runs: Mapping[str, Run], title: str, labels: Mapping[str, Any], study: Comparison | None
) -> Figure:
    figure, (error, parameters, outputs, inputs) = style.grid(2, 2, title)
    first = next(iter(runs.values()))
    if study is not None:
        plot_bands(list(study.values()), "error_norm", error, runs)
    else:
        _lines(error, runs, "error_norm", style.label("error_norm"))
    truth = ("ideal_theta", "ideal θ") if "ideal_theta" in first.outputs else ("theta_star", "θ*")
    _lines(
        parameters, runs, "theta", "parameters", "θ", truth if truth[0] in first.outputs else None
    )
    if {"state", "reference"} <= first.outputs.keys():
        _lines(outputs, runs, "state", "states", "x", ("reference", "reference"), labels["states"])
    elif "state_estimate" in first.outputs:
        _lines(
            outputs,
            runs,
            "state_estimate",
            "estimated states",
            "x̂",
            ("state", "plant"),
            labels["states"],
        )
    elif "prediction" in first.outputs:
        _lines(outputs, runs, "prediction", "predicted output ŷ", truth=("output", "true output y"))
    elif "state" in first.outputs:
        _lines(outputs, runs, "state", "states", "x", None, labels["states"])
    else:
        _lines(outputs, runs, "regret", style.label("regret"))
    if "control" in first.outputs:
        _lines(inputs, runs, "control", labels["control"], "u")
    else:
        _lines(inputs, {"": first}, "features", "features", "φ")
    for ax in figure.axes:
        ax.set(
            xlabel=for_figure(labels["time"]), xlim=first.ts[[0, -1]] if len(first.ts) > 1 else None
        )
    return figure


def bands(summary: Summary) -> Figure:
    """Each of a summary's outputs, with its 95% band."""
    figure, axes = style.grid(max(len(summary.outputs), 1), 1, summary.settings["name"], (7, 3))
    for name, ax in zip(summary.outputs, axes, strict=False):
        plot_bands([summary], name, ax)
    return figure


def certificate(result: Comparison) -> Figure | None:
    """V and the regret against its bound on the example run, for the tuners that have a proof."""
    runs = {name: run for name, run in result.examples.items() if "regret_bound" in run.outputs}
    if not runs:
        return None
    figure, (left, right) = style.grid(
        1, 2, f"{result.settings['name']}: the proof on the example run"
    )
    colours = style.colours(result)
    for name, run in runs.items():
        look: dict[str, Any] = {"color": colours[name], "linewidth": style.widths(runs)[name]}
        left.plot(run.ts, style.drawable(run.lyapunov), **look)
        right.plot(run.ts, style.drawable(run.regret), **look)
        right.plot(run.ts, style.drawable(run.regret_bound), linestyle="--", **look)
    keys = [style.key(name, colours[name]) for name in runs]
    style.legend(left, keys)
    style.legend(right, [*keys, style.key("bound", dash="--")])
    for ax, name in (left, "lyapunov"), (right, "regret"):
        ax.set(xlabel=for_figure(result.settings["labels"]["time"]), ylabel=style.label(name))
        ax.set_ylim(bottom=0)
    return figure


def _lines(
    ax: Axes,
    runs: Mapping[str, Run],
    name: str,
    axis: str,
    symbol: str = "",
    truth: tuple[str, str] | None = None,
    entries: Sequence[str] = (),
) -> None:
    """An output of each run in its tuner's colour, with a dash pattern for each entry."""
    colours, first = style.colours(runs) | {"": "0.25"}, next(iter(runs.values()))

    def columns(run: Run, output: str) -> Any:
        return style.drawable(run.outputs[output]).reshape(len(run.ts), -1).T

    def draw(values: Any, **look: Any) -> None:
        for line, dash in zip(values, style.DASHES, strict=False):
            ax.plot(first.ts, line, linestyle=dash, **look)

    series = {tuner: columns(run, name) for tuner, run in runs.items()}
    true = [columns(first, truth[0])] if truth else []
    note = _cut_runaways(ax, series, true)
    keys = [style.key(tuner, colours[tuner]) for tuner in runs if tuner]
    for tuner, values in series.items():
        draw(values, color=colours[tuner], linewidth=style.widths(runs)[tuner])
    if truth:
        draw(true[0], color="black", linewidth=0.8)
        keys.append(style.key(truth[1], "black", linewidth=0.8))
    if (count := len(values)) > 1:
        numbered = [symbol + str(i + 1).translate(_SUBSCRIPTS) for i in range(count)]
        names = [*entries[:count], *numbered[len(entries) :]]
        keys += [style.key(x, "0.45", dash) for x, dash in zip(names, style.DASHES, strict=False)]
    shown = f" (first {len(style.DASHES)} of {count})" if count > len(style.DASHES) else ""
    ax.set_ylabel(for_figure(axis + shown) + note)
    style.legend(ax, keys)


def _cut_runaways(ax: Axes, series: dict[str, Any], true: list[Any]) -> str:
    """Fit the axis to the calm tuners, and end the others' lines in `series`. Gives a note."""

    def reach(values: Any) -> float:
        return np.max(np.abs(values), where=np.isfinite(values), initial=0)

    limit = _RUNAWAY * max([min(map(reach, series.values())), *map(reach, true)])
    gone = [tuner for tuner, values in series.items() if reach(values) > limit]
    if not gone or not limit:
        return ""
    kept = np.concatenate([*(x for tuner, x in series.items() if tuner not in gone), *true])
    low, high = np.nanmin(kept), np.nanmax(kept)
    low, high = low - (high - low) / 2 - 1e-12, high + (high - low) / 2
    ax.set_ylim(low, high)
    for tuner in gone:
        outside = (series[tuner] < low) | (series[tuner] > high)
        series[tuner] = np.where(outside.cumsum(1).cumsum(1) > 1, np.nan, series[tuner])
    return f"\n({for_figure(', '.join(gone))} ends where it leaves the panel)"
