"""The lines of the table that has every draw's metrics."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from htjax.engine.status import Status
from htjax.text import for_cell


def header(metrics: Sequence[str]) -> str:
    """The first line."""
    return ",".join(["draw", "tuner", "status", *metrics]) + "\n"


def rows(tuner: str, indices: range, status: Any, scores: Mapping[str, Any]) -> str:
    """One line for each draw."""
    quoted = '"' + for_cell(tuner).replace('"', '""') + '"'
    words = np.array([member.name.lower() for member in Status])[np.asarray(status)].tolist()
    columns = (map(repr, x.tolist()) for x in scores.values())
    cells = zip(map(str, indices), itertools.repeat(quoted), words, *columns, strict=False)
    return "".join(",".join(row) + "\n" for row in cells)
