"""Write files so that an interruption leaves either the old one or the new one."""

import os
from pathlib import Path

from htjax.errors import InputError


def check_directory(path: Path) -> None:
    """Refuse a path that cannot become a directory."""
    if files := [place for place in (path, *path.parents) if place.is_file()]:
        raise InputError(f"{files[0]} is a file. Give a directory to write into.")


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace the file at `path`, creating its directory if need be."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
