"""The lines of the table that has every draw's metrics."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from htjax.ode.status import Status
from htjax.text import for_cell


def header(metrics: Sequence[str]) -> str:
    """The first line."""
    names = [name if name.isidentifier() else _quoted(name) for name in metrics]
    return ",".join(["draw", "tuner", "status", *names]) + "\n"


def rows(
    tuner: str,
    indices: range,
    status: np.ndarray,
    ran_away: np.ndarray,
    scores: Mapping[str, np.ndarray],
) -> str:
    """One line for each draw."""
    quoted, names = _quoted(tuner), {x.value: x.name.lower() for x in Status} | {-1: "runaway"}
    words = map(names.__getitem__, np.where(ran_away, -1, status).tolist())
    columns = (map(repr, x.tolist()) for x in scores.values())
    cells = zip(map(str, indices), itertools.repeat(quoted), words, *columns, strict=False)
    return "".join(",".join(row) + "\n" for row in cells)


def _quoted(text: str) -> str:
    return '"' + for_cell(text).replace('"', '""') + '"'
