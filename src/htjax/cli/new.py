"""`htjax new`."""

import importlib.resources
from pathlib import Path

from htjax.errors import InputError
from htjax.files import check_directory, write_atomically
from htjax.text import printable


def command(file: Path = Path("study.toml"), /, *, force: bool = False) -> None:
    """Write a study file to edit for your own plant.

    Args:
        file: The file to write. By default study.toml.
        force: Replace it if it exists.
    """
    file = file if file.suffix or file.is_dir() else file.with_suffix(".toml")
    if file.is_dir() or (file.exists() and not force):
        raise InputError(f"{file} exists already. Name another file, or replace it with --force.")
    check_directory(file.parent)
    template = importlib.resources.files("htjax.io") / "template.toml"
    write_atomically(file, template.read_bytes())
    print(printable(f"Wrote {file}. Next: htjax run {file} --out results"))
