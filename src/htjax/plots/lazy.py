"""Plots that are exported by name, without importing matplotlib until they are drawn."""

from typing import TYPE_CHECKING

from htjax import checks

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


def plot_sweep(
    result: "xarray.Dataset", name: str = "regret", *, ax: "Axes | None" = None
) -> "Axes":
    """Draw one variable of a sweep over one or two gains, marking where the proof holds."""
    import xarray

    from htjax.plots import maps

    checks.instance("result", result, xarray.Dataset, "a result of sweep")
    return maps.plot_sweep(result, name, ax=ax)
