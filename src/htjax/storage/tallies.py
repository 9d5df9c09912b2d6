"""A tally as plain values and arrays, and back."""

import dataclasses
from collections import Counter
from typing import Any

import numpy as np

from htjax.analysis.histogram import Histogram
from htjax.analysis.statistics import Statistics
from htjax.analysis.tally import Tally


def to_tree(tally: Tally) -> dict[str, Any]:
    """A tally as plain values and arrays."""

    def plain(x: Statistics) -> dict[str, Any]:
        fields = {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}
        if x.histogram is not None:
            parts = x.histogram.to_sparse()
            fields["histogram"] = [a.astype(np.min_scalar_type(a.max())) for a in parts]
        return {name: _as_array(value) for name, value in fields.items()}

    statistics = {key: plain(x) for key, x in tally.statistics.items()}
    return {"statistics": statistics, "counts": dict(tally.counts), "reasons": tally.reasons}


def from_tree(tree: dict[str, Any]) -> Tally:
    """The tally that `to_tree` was given."""

    def restore(fields: dict[str, Any]) -> Statistics:
        if (parts := fields["histogram"]) is not None:
            fields = fields | {"histogram": Histogram.from_sparse(fields["draws"], *parts)}
        return Statistics(**fields)

    statistics = {key: restore(x) for key, x in tree["statistics"].items()}
    return Tally(statistics, Counter(tree["counts"]), tuple(tree["reasons"]))


def _as_array(value: Any) -> Any:
    """JSON would take a NumPy float for a Python one, and give that back."""
    return value[...] if hasattr(value, "dtype") else value
