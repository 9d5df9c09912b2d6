"""Results as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from htjax.analysis.comparison import Comparison
from htjax.analysis.statistics import LEVELS, Statistics
from htjax.files import write_atomically
from htjax.text import for_cell


def write_csv(path: Path, rows: Iterable[Mapping[str, Any]]) -> None:
    """Write rows that all have the same keys."""
    rows = list(rows)
    write_columns(path, {key: [row[key] for row in rows] for key in rows[0]})


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    """Write columns of equal length. Text stays text in a spreadsheet."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(map(for_cell, columns))
    plain = (
        x.tolist()
        if hasattr(x, "tolist")
        else [for_cell(v) if isinstance(v, str) else v for v in x]
        for x in columns.values()
    )
    writer.writerows(zip(*plain, strict=True))
    write_atomically(path, buffer.getvalue().encode())


def describe(x: Statistics) -> dict[str, Any]:
    """The statistics that tables give, by column name."""
    return x.moments() | {f"q{100 * level:g}": x.quantile(level) for level in LEVELS}


def write_comparison(result: Comparison, directory: Path) -> None:
    """Write `metrics.csv`, and `trajectories.csv` for the outputs that are one number at a time."""
    metrics, trajectories = [], []
    for tuner, summary in result.items():
        for name, x in summary.metrics.items():
            row = {"tuner": tuner, "metric": name, "draws": x.draws, "failed": summary.failed}
            metrics.append(row | describe(x) | {"worst_draw": x.worst_draws[0]})
        outputs = {name: describe(x) for name, x in summary.outputs.items() if x.center.ndim == 1}
        columns = {
            f"{name}_{key}": x for name, table in outputs.items() for key, x in table.items()
        }
        trajectories += [
            {"tuner": tuner, "time": t} | {key: x[i] for key, x in columns.items()}
            for i, t in enumerate(summary.ts)
        ]
    write_csv(directory / "metrics.csv", metrics)
    write_csv(directory / "trajectories.csv", trajectories)
