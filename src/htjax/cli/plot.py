"""`htjax plot`."""

from pathlib import Path

from htjax.cli import printing


def command(result: Path, /, *, out: Path | None = None, json: bool = False) -> None:
    """Draw the figures of a saved result again.

    Args:
        result: A result's file, or the directory that a study wrote to.
        out: The directory for the figures. By default the result's own.
        json: Print the figures' paths as JSON.
    """
    from htjax.plots.files import write_figures
    from htjax.storage.results import files_in, load

    paths = [
        path for file in files_in(result) for path in write_figures(load(file), out or file.parent)
    ]
    if json:
        printing.as_json({"figures": list(map(str, paths))})
    for path in paths:
        printing.wrote(path)
