"""The result of a Monte Carlo study of several tuners on the same draws."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from htjax.analysis import intervals
from htjax.analysis.intervals import Interval
from htjax.analysis.summary import Summary
from htjax.engine.run import Run
from htjax.errors import InputError, unknown

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


@dataclasses.dataclass(frozen=True, eq=False)
class Comparison(Mapping[str, Summary]):
    """A `Summary` for each tuner, by name.

    Attributes:
        settings: What was run, with the seed and the versions.
        examples: One run of each tuner, all on the same θ*.
    """

    summaries: dict[str, Summary]
    settings: dict[str, Any]
    examples: dict[str, Run]

    def wins(self, tuner: str, other: str, metric: str, *, confidence: float = 0.95) -> Interval:
        """The share of draws on which `tuner` has the smaller metric. Neither wins a tie."""
        if tuner == other:
            raise InputError(f"{tuner} cannot be compared with itself. Name another tuner.")
        summary, rival = self[tuner], self[other]
        if metric not in rival.metrics:
            raise unknown("metric", metric, rival.metrics)
        count = summary.tally.counts[f"wins/{metric}/{other}"]
        return intervals.of_share(count, summary.draws, confidence)

    def to_xarray(self) -> "xarray.Dataset":
        """The summaries' statistics along a `tuner` dimension."""
        import xarray

        parts = [summary.to_xarray() for summary in self.values()]
        return xarray.concat(parts, "tuner").assign_coords(tuner=list(self))

    def plot(self, name: str = "error_norm", *, ax: "Axes | None" = None) -> "Axes":
        """Draw an output's median and 95% band against time, or a metric's distribution."""
        from htjax.plots.trajectories import plot_summaries

        return plot_summaries(list(self.values()), name, ax)

    def save(self, path: str | Path) -> None:
        """Write a netCDF file that `htjax.load` reopens."""
        from htjax.storage.results import save

        save(self, self.settings, Path(path))

    def __getitem__(self, tuner: str) -> Summary:
        if tuner not in self.summaries:
            raise KeyError(str(unknown("tuner", tuner, self.summaries)))
        return self.summaries[tuner]

    def __iter__(self) -> Iterator[str]:
        return iter(self.summaries)

    def __len__(self) -> int:
        return len(self.summaries)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self.values()))
