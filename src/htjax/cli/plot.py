"""`htjax plot`."""

from pathlib import Path

from htjax.analysis.summary import Summary
from htjax.cli import printing, reports
from htjax.plots import style
from htjax.storage.results import load
from htjax.text import for_file


def command(result: Path, /, *, out: Path | None = None, json: bool = False) -> None:
    """Draw the figures of a saved result again.

    Args:
        result: A result's file, or the directory that a study wrote to.
        out: The directory for the figures. By default the result's own.
        json: Print the figures' paths as JSON.
    """
    loaded = load(result)
    out = out or (result if result.is_dir() else result.parent)
    if isinstance(loaded, Summary):
        figure, axes = style.grid(max(len(loaded.outputs), 1), 1, loaded.settings["name"], (7, 3))
        for name, ax in zip(loaded.outputs, axes, strict=False):
            loaded.plot(name, ax=ax)
        paths = [out / f"{for_file(loaded.settings['name'])}.png"]
        style.save(figure, paths[0])
    else:
        paths = reports.write_figures(loaded, out)
    if json:
        printing.as_json({"figures": list(map(str, paths))})
    for path in paths:
        printing.wrote(path)
