"""Save and reopen results. The root of a file is for people, and its group `state` for `load`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from htjax.analysis.comparison import Comparison
from htjax.analysis.summary import Summary
from htjax.engine.run import Run
from htjax.errors import InputError
from htjax.files import write_atomically
from htjax.storage import archive, tallies

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1
#: A directory can hold a Monte Carlo study and a sweep side by side.
RESULT, SWEEP = "result.nc", "sweep.nc"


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
        "tallies": {x.name: tallies.to_tree(x.tally, compact=True) for x in summaries},
        "examples": {name: [run.ts, run.outputs, run.status] for name, run in examples.items()},
    }
    write(path, result.to_xarray(), settings, state)


def load(path: str | Path) -> "Summary | Comparison | xarray.Dataset":
    """Reopen a saved result, from its file or from the directory that it was written to.

    It has the type that its study gave: a `Summary`, a `Comparison` (also from `htjax run`), or
    a sweep's dataset.
    """
    path, *others = files_in(Path(path))
    if others:
        raise InputError(f"{path.parent} holds two results. Name {path} or {others[0]}.")
    state = read(path)
    if state["kind"] == "progress":
        raise InputError(f"{path} holds an unfinished study. Run it again to finish it.")
    if state["kind"] == "sweep":
        import xarray

        return xarray.Dataset.from_dict(state["table"])
    summaries = {
        name: Summary(name, state["ts"], state["settings"], tallies.from_tree(tree))
        for name, tree in state["tallies"].items()
    }
    if state["kind"] == "summary":
        return next(iter(summaries.values()))
    examples = {name: Run(*parts) for name, parts in state["examples"].items()}
    return Comparison(summaries, state["settings"], examples)


def files_in(path: Path) -> list[Path]:
    """The results in a directory, or the file itself."""
    if not path.is_dir():
        return [path]
    found = [path / name for name in (RESULT, SWEEP) if (path / name).exists()]
    return found or sorted(path.glob("*progress.nc"))[:1] or [path / RESULT]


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
