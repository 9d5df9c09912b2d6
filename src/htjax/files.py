"""Write files so that an interruption leaves either the old one or the new one."""

import errno
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

from htjax.errors import InputError


def check_directory(path: Path) -> None:
    """Refuse a path that cannot become a directory to write in. It leaves nothing behind."""
    try:
        missing = [place for place in (path, *path.parents) if not place.exists()]
        if files := [place for place in (path, *path.parents) if place.is_file()]:
            raise InputError(f"{files[0]} is a file. Give a directory to write into.")
        if any(place.is_symlink() for place in missing):
            raise FileNotFoundError(errno.ENOENT, "a link leads nowhere")
        with tempfile.TemporaryDirectory(dir=missing[-1].parent if missing else path) as trial:
            inner = Path(trial, *(place.name for place in missing[::-1] if place.name != ".."))
            inner.mkdir(parents=True, exist_ok=True)
            (inner / "trial").write_bytes(b"trial")
    except OSError as error:
        raise InputError(f"Nothing can be written in {path}: {error.strerror}.") from error


def check_file(path: Path) -> None:
    """Refuse a path that a file cannot take."""
    if path.is_dir():
        raise InputError(f"{path} is a directory, where a file has to go. Move it away.")


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace the file at `path`, creating its directory if need be."""
    write_together({path: content})


def write_together(contents: Mapping[Path, bytes | memoryview]) -> None:
    """The same for files that belong together. None is replaced before all are on the disk."""
    partials = {path: path.with_name(f".{path.name}.partial") for path in contents}
    for path in contents:
        path.parent.mkdir(parents=True, exist_ok=True)
    try:
        for path, partial in partials.items():
            with partial.open("wb") as file:
                file.write(contents[path])
                file.flush()
                os.fsync(file.fileno())
        for path, partial in partials.items():
            partial.replace(path)
    finally:
        for partial in partials.values():
            partial.unlink(missing_ok=True)
