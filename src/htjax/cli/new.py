"""`htjax new`."""

import importlib.resources
from pathlib import Path
from typing import Literal

from htjax.errors import InputError
from htjax.files import check_directory, write_atomically
from htjax.text import printable


def command(
    file: Path = Path("study.toml"),
    /,
    *,
    template: Literal["mrac", "loop", "helicopter"] = "mrac",
    force: bool = False,
) -> None:
    """Write a study file to edit for your own plant.

    Args:
        file: The file to write. By default study.toml.
        template: mrac for a linear plant with unknown terms, or loop for any plant and controller,
            as formulas. helicopter is a worked loop with limits.
        force: Replace it if it exists.
    """
    file = file if file.suffix or file.is_dir() else file.with_suffix(".toml")
    if file.is_dir() or (file.exists() and not force):
        raise InputError(f"{file} exists already. Name another file, or replace it with --force.")
    check_directory(file.parent)
    name = "template.toml" if template == "mrac" else f"template-{template}.toml"
    write_atomically(file, (importlib.resources.files("htjax.io") / name).read_bytes())
    print(printable(f"Wrote {file}. Next: htjax run {file} --out results"))
