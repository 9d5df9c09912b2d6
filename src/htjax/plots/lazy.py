"""Plots that are exported by name, without importing matplotlib until they are drawn."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def plot_sweep(
    result: "xarray.Dataset", name: str = "regret", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one variable of a sweep over one or two gains, marking where the proof holds."""
    from htjax.plots import maps

    return maps.plot_sweep(result, name, ax=ax)
