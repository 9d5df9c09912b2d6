"""Save and reopen results. The root of a file is for people, and its group `state` for `load`."""

import dataclasses
import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from htjax.analysis import histogram
from htjax.analysis.comparison import Comparison
from htjax.analysis.statistics import Statistics
from htjax.analysis.summary import Summary, Tally
from htjax.engine.run import Run
from htjax.errors import InputError
from htjax.files import write_atomically
from htjax.storage import archive

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
RESULT = "result.nc"


def save(
    result: "Summary | Comparison | xarray.Dataset", settings: dict[str, Any], path: Path
) -> None:
    """Write a finished result."""
    if not isinstance(result, Summary | Comparison):
        table = result.to_dict(data="array")
        write(path, result, settings, {"kind": "sweep", "settings": settings, "table": table})
        return
    is_single = isinstance(result, Summary)
    summaries = [result] if isinstance(result, Summary) else list(result.values())
    examples = {} if isinstance(result, Summary) else result.examples
    state = {
        "kind": "summary" if is_single else "comparison",
        "settings": settings,
        "ts": summaries[0].ts,
        "tallies": {x.name: tally_to_tree(x.tally, compact=True) for x in summaries},
        "examples": {name: [run.ts, run.outputs, run.status] for name, run in examples.items()},
    }
    write(path, result.to_xarray(), settings, state)


def load(path: str | Path) -> "Summary | Comparison | xarray.Dataset":
    """Reopen a saved result, from its file or from the directory that it was written to.

    It has the type that its study gave: a `Summary`, a `Comparison` (also from `htjax run`), or
    a sweep's dataset.
    """
    path = Path(path) / RESULT if Path(path).is_dir() else Path(path)
    state = read(path)
    if state["kind"] == "progress":
        raise InputError(f"{path} holds an unfinished study. Run it again to finish it.")
    if state["kind"] == "sweep":
        import xarray

        return xarray.Dataset.from_dict(state["table"])
    summaries = {
        name: Summary(name, state["ts"], state["settings"], tally_from_tree(tree))
        for name, tree in state["tallies"].items()
    }
    if state["kind"] == "summary":
        return next(iter(summaries.values()))
    examples = {name: Run(*parts) for name, parts in state["examples"].items()}
    return Comparison(summaries, state["settings"], examples)


def write(path: Path, tables: "xarray.Dataset", settings: dict[str, Any], state: Any) -> None:
    """Write a netCDF file with these tables at its root."""
    import xarray

    tables = tables.assign_attrs(
        format_version=FORMAT_VERSION,
        settings=json.dumps(settings),
        **{f"{package}_version": version for package, version in settings["versions"].items()},
    )
    tree = xarray.DataTree.from_dict({"/": tables, "/state": archive.pack(state)})
    write_atomically(path, tree.to_netcdf(engine="h5netcdf"))


def read(path: Path) -> Any:
    """The state in a file that `write` made."""
    import xarray

    if not path.is_file():
        raise InputError(f"There is no saved result at {path}.")
    try:
        with xarray.open_datatree(path, engine="h5netcdf", mask_and_scale=False) as tree:
            if (version := int(tree.attrs["format_version"])) <= FORMAT_VERSION:
                return archive.unpack(tree.children["state"].to_dataset(inherit=False))
    except Exception as error:  # HDF5 reports damage under many types.
        raise InputError(
            f"{path} is damaged, or is not a result of htjax ({error!s:.100}). "
            "Restore it from a copy, or run the study again with --force."
        ) from error
    raise InputError(
        f"{path} has format version {version}, and this htjax reads up to {FORMAT_VERSION}. "
        "It is from a newer htjax: upgrade to open it."
    )


def tally_to_tree(tally: Tally, *, compact: bool) -> dict[str, Any]:
    """A tally as plain values and arrays."""

    def plain(x: Statistics) -> dict[str, Any]:
        fields = {field.name: getattr(x, field.name) for field in dataclasses.fields(x)}
        if (counts := x.histogram) is not None:
            parts = counts.data, counts.indices, counts.indptr
            fields["histogram"] = [a.astype(np.min_scalar_type(a.max())) for a in parts]
        return {name: _as_array(value) for name, value in fields.items()}

    statistics = {key: plain(x.compact() if compact else x) for key, x in tally.statistics.items()}
    return {"statistics": statistics, "counts": dict(tally.counts)}


def tally_from_tree(tree: dict[str, Any]) -> Tally:
    """The tally that `tally_to_tree` was given."""

    def restore(fields: dict[str, Any]) -> Statistics:
        if (parts := fields["histogram"]) is not None:
            shape = len(parts[2]) - 1, histogram.BINS
            parts = [parts[0].astype(np.int64), *(a.astype(np.int32) for a in parts[1:])]
            fields = fields | {"histogram": scipy.sparse.csr_array(tuple(parts), shape=shape)}
        return Statistics(**fields)

    return Tally(
        {key: restore(x) for key, x in tree["statistics"].items()}, Counter(tree["counts"])
    )


def _as_array(value: Any) -> Any:
    """JSON would take a NumPy float for a Python one, and give that back."""
    return value[...] if hasattr(value, "dtype") else value
