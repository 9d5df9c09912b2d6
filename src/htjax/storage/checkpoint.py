"""A study's directory: its progress, its per-draw table, and whose it is."""

import contextlib
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from htjax.errors import InputError
from htjax.storage import results

PROGRESS, PER_DRAW = "progress.nc", "draws.csv"
_LEAST_SECONDS_BETWEEN_SAVES, _MOST_SHARE_OF_TIME_SAVING = 2.0, 0.03


class Checkpoint:
    """The saved progress of the study whose settings are given.

    Attributes:
        blocks: How many blocks are done.
        state: What those blocks came to, as a tree of arrays, or `None` before the first.
        rows_size: The length of the per-draw table so far.
        is_finished: Whether the directory already holds this study's result.
    """

    def __init__(self, directory: Path, settings: dict[str, Any], force: bool) -> None:
        self.directory, self.settings = directory, settings
        self.blocks, self.state, self.rows_size = 0, None, 0
        self._due = 0.0
        self.is_finished = self._own(results.RESULT, force) is not None
        progress, rows = self._own(PROGRESS, force), directory / PER_DRAW
        size = rows.stat().st_size if rows.exists() else 0
        # Rows that have gone missing cannot be had without running their draws again.
        if settings.get("per_draw") and not size:
            self.is_finished = False
        if progress is not None and size >= progress["rows_size"]:
            self.blocks, self.state = progress["blocks"], progress["state"]
            self.rows_size = progress["rows_size"]

    def is_due(self) -> bool:
        """Whether enough has happened since the last save to pay for another.

        The clock starts at the first call, after the compilation that the first block includes.
        """
        self._due = self._due or time.monotonic() + _LEAST_SECONDS_BETWEEN_SAVES
        return time.monotonic() >= self._due

    def write_rows(self, text: str) -> int:
        """Add to the per-draw table, in place of whatever a lost block left. Gives its new size."""
        with (self.directory / PER_DRAW).open("ab") as file:
            file.truncate(self.rows_size)
            self.rows_size += file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        return self.rows_size

    def save(self, blocks: int, state: Any, rows_size: int) -> None:
        """Record that this many blocks are done."""
        import xarray

        start = time.monotonic()
        progress = {"kind": "progress", "settings": self.settings, "blocks": blocks}
        progress |= {"state": state, "rows_size": rows_size}
        results.write(self.directory / PROGRESS, xarray.Dataset(), self.settings, progress)
        pause = (time.monotonic() - start) / _MOST_SHARE_OF_TIME_SAVING
        self._due = time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_SAVES)

    def _own(self, name: str, force: bool) -> Any:
        """The file's state if it is this study's. Another's is refused, or removed by `force`."""
        path = self.directory / name
        if not path.exists():
            return None
        try:
            state = results.read(path)
            if state["settings"]["fingerprint"] == self.settings["fingerprint"]:
                return state
            changed = [
                key
                for key, value in self.settings.items()
                if key != "fingerprint" and state["settings"].get(key) != value
            ]
            raise InputError(
                f"{path} belongs to a different study (it differs in "
                f"{', '.join(changed) or 'the problem'}). Choose another directory with --out, or "
                "replace it with --force (out= and force=True in Python)."
            )
        except InputError:
            if not force:
                raise
        if name == results.RESULT:
            (self.directory / PER_DRAW).unlink(missing_ok=True)
        path.unlink()
        return None


@contextlib.contextmanager
def claim(directory: Path, settings: dict[str, Any], force: bool) -> Iterator[Checkpoint]:
    """The directory's checkpoint, for this process alone. It is removed if the study finishes."""
    if directory.exists() and not directory.is_dir():
        raise InputError(f"{directory} is a file. Give a directory to write into.")
    directory.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(directory / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another run is writing to {directory}. Choose another.") from None
    with lock:
        yield Checkpoint(directory, settings, force)
        (directory / PROGRESS).unlink(missing_ok=True)
