"""`htjax plot`."""

from pathlib import Path

from htjax.cli import printing, reports
from htjax.storage.results import load


def command(result: Path, /, *, out: Path | None = None, json: bool = False) -> None:
    """Draw the figures of a saved result again.

    Args:
        result: A result's file, or the directory that a study wrote to.
        out: The directory for the figures. By default the result's own.
        json: Print the figures' paths as JSON.
    """
    paths = reports.write_figures(
        load(result), out or (result if result.is_dir() else result.parent)
    )
    if json:
        printing.as_json({"figures": list(map(str, paths))})
    for path in paths:
        printing.wrote(path)
