"""Heat maps of a sweep."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from htjax.errors import InputError, unknown
from htjax.plots import style
from htjax.text import for_figure

if TYPE_CHECKING:
    import xarray

_MOST_SLICES = 6
_HATCH: dict[str, Any] = {"facecolor": "none", "edgecolor": "0.45", "hatch": "///", "linewidth": 0}


def sweep_figure(result: "xarray.Dataset", metric: str) -> Figure:
    """A metric's mean beside the share of draws won, in a row for each value of a third gain."""
    names = [name for name in (metric, f"{metric}_wins") if name in result]
    slices = {"": result}
    if len(dimensions := result[metric].dims) == 3:
        axis = result[dimensions[2]]
        rows = np.unique(np.linspace(0, len(axis) - 1, _MOST_SLICES).round().astype(int))
        slices = {
            f"{style.label(str(axis.name))} = {axis[i].item():.3g}": result.isel({axis.name: i})
            for i in rows
        }
    title = f"{result.attrs['name']}: {result.attrs['tuner']} over {result.attrs['draws']:,} draws"
    figure, axes = style.grid(len(slices), len(names), title, (5.6, 4.2))
    for ax, (note, name) in zip(
        axes, ((note, name) for note in slices for name in names), strict=True
    ):
        plot_sweep(slices[note], name, ax=ax)
        ax.set_ylabel(ax.get_ylabel() + (f"   (at {note})" if note else ""))
    return figure


def plot_sweep(result: "xarray.Dataset", name: str, *, ax: Axes | None) -> Axes:
    """A line for one gain, and a heat map for two."""
    if name not in result.data_vars:
        raise unknown("variable", name, map(str, result.data_vars))
    if result[name].ndim > 2:
        raise InputError("A map shows at most two gains. Choose a value of the third with .sel().")
    ax, values = style.axes(ax), result[name]
    is_share = name.endswith("_wins")
    words = f"mean {style.label(name)}"
    if is_share:
        metric, rival = style.label(name.removesuffix("_wins")), for_figure(result.attrs["against"])
        words = f"share of draws with less {metric}\nthan {rival}"
    x, shown = result[values.dims[0]].to_numpy(), style.drawable(values, log=not is_share)
    failed = (result["failed"] + (result["against_failed"] if is_share else 0)).to_numpy() > 0
    proven = result["proven"].to_numpy()
    plain = proven | ~proven.any()  # Hatching every point would only hide the colours.
    ax.set(xscale=_scale(x), xlabel=style.label(str(values.dims[0])))
    lines = []
    if values.ndim == 1:
        tuner, other = result.attrs["tuner"], result.attrs["against"]
        colours: Any = style.colours([tuner, other])
        ax.plot(x, shown, color=colours[tuner], marker="o")
        if (theirs := result.get(f"{name}_against")) is not None:
            ax.plot(x, style.drawable(theirs, log=True), "--", color=colours[other])
            lines = [style.key(tuner, colours[tuner]), style.key(other, colours[other], "--")]
        is_log = not is_share and np.isfinite(shown).any()
        ax.set(ylabel=words, yscale="log" if is_log else "linear")
        if is_share:
            ax.set_ylim(-0.03, 1.03)
        _mark_line(ax, x, plain, failed)
    else:
        y = result[values.dims[1]].to_numpy()
        norm = Normalize(0, 1) if is_share or np.isnan(shown).all() else LogNorm()
        colours = "RdBu_r" if is_share else "viridis"
        mesh = ax.pcolormesh(_edges(x), _edges(y), shown.T, norm=norm, cmap=colours)
        ax.figure.colorbar(mesh, ax=ax, label=words)
        ax.set(yscale=_scale(y), ylabel=style.label(str(values.dims[1])))
        ax.grid(False)
        _mark_map(ax, x, y, plain, failed)

    keys: list[Any] = [Patch(label="outside the proof", **_HATCH)]
    if plain.all():
        keys = [style.key(f"the proof holds at {'every' if proven.all() else 'no'} point", "none")]
    if failed.any():
        keys.append(style.key("some draws failed", "black", "", marker="x"))
    style.legend(ax, [*lines, *keys])
    return ax


def _mark_line(ax: Axes, x: Any, proven: Any, failed: Any) -> None:
    edges = _edges(x)
    for i in np.flatnonzero(~proven):
        ax.axvspan(edges[i], edges[i + 1], **_HATCH)
    ax.plot(x[failed], np.full(failed.sum(), 0.97), "kx", transform=ax.get_xaxis_transform())


def _mark_map(ax: Axes, x: Any, y: Any, proven: Any, failed: Any) -> None:
    across, up = _edges(x), _edges(y)
    for i, j in np.argwhere(~proven):
        width, height = across[i + 1] - across[i], up[j + 1] - up[j]
        ax.add_patch(Rectangle((across[i], up[j]), width, height, **_HATCH))
    ax.plot(x[np.nonzero(failed)[0]], y[np.nonzero(failed)[1]], "kx")


def _scale(centers: Any) -> str:
    return "log" if centers.min() > 0 else "linear"


def _edges(centers: Any) -> Any:
    """Cell boundaries halfway between the points on their axis."""
    there, back = (np.log, np.exp) if _scale(centers) == "log" else (np.positive, np.positive)
    if len(places := there(centers)) == 1:
        return back(places + np.array([-0.5, 0.5]))
    padded = np.pad(places, 1, "reflect", reflect_type="odd")
    return back((padded[1:] + padded[:-1]) / 2)
