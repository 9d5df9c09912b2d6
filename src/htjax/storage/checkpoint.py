"""A study's directory: its progress, its per-draw table, and whose it is."""

import contextlib
import os
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import filelock

from htjax.errors import InputError
from htjax.files import check_directory
from htjax.storage import results

_PER_DRAW = "draws.csv"
#: Settings that follow from the others, and that no user chose.
_DERIVED = "block_size", "exact_quantiles"
_LEAST_SECONDS_BETWEEN_SAVES, _MOST_SHARE_OF_TIME_SAVING = 2.0, 0.03


class Checkpoint:
    """The saved progress of the study whose settings are given.

    With `force`, another study's result and per-draw table stay until this one's are whole.

    Attributes:
        result: The path of the result.
        blocks: How many blocks are done.
        state: What those blocks came to, as a tree of arrays, or `None` before the first.
        rows_size: The length of the per-draw table so far.
        is_finished: Whether the directory already holds this study's result.
    """

    def __init__(self, directory: Path, settings: dict[str, Any], force: bool) -> None:
        self._settings, self._force, self._due = settings, force, 0.0
        is_sweep = settings["kind"] == "sweep"
        self.result = directory / (results.SWEEP if is_sweep else results.RESULT)
        self._progress = directory / ("sweep-progress.nc" if is_sweep else "progress.nc")
        self._table = directory / _PER_DRAW
        self._rows = directory / f".{_PER_DRAW}.{settings['fingerprint'][:16]}.partial"
        self._replaces_table = False

        # Rows that have gone missing cannot be had without running their draws again.
        lacks_rows = settings["per_draw"] and (self._rows.exists() or not self._table.exists())
        self.is_finished = self._read_own(self.result) is not None and not lacks_rows
        progress = self._read_own(self._progress)
        self.blocks, self.state, self.rows_size = 0, None, 0
        size = self._rows.stat().st_size if self._rows.exists() else 0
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
        with self._rows.open("ab") as file:
            file.truncate(self.rows_size)
            self.rows_size += file.write(text.encode())
            file.flush()
            os.fsync(file.fileno())
        return self.rows_size

    def save(self, blocks: int, state: Any, rows_size: int) -> None:
        """Record that this many blocks are done."""
        import xarray

        start = time.monotonic()
        progress = {"kind": "progress", "settings": self._settings, "blocks": blocks}
        progress |= {"state": state, "rows_size": rows_size}
        results.write(self._progress, xarray.Dataset(), self._settings, progress)
        pause = (time.monotonic() - start) / _MOST_SHARE_OF_TIME_SAVING
        self._due = time.monotonic() + max(pause, _LEAST_SECONDS_BETWEEN_SAVES)

    def finish(self) -> None:
        """Once the result is saved, put the per-draw table in its place and remove the progress."""
        if self._rows.exists():
            self._rows.replace(self._table)
        elif self._replaces_table:
            self._table.unlink(missing_ok=True)
        self._progress.unlink(missing_ok=True)
        if self.result.name == results.RESULT:
            for abandoned in self._table.parent.glob(f".{_PER_DRAW}.*.partial"):
                abandoned.unlink()

    def _read_own(self, path: Path) -> Any:
        """The file's state if it is this study's. Another's is refused, unless it is forced."""
        if not path.exists():
            return None
        state = None
        try:
            state = results.read(path)
            check_same_study(path, state["settings"], self._settings)
        except InputError:
            if not self._force:
                raise
            if path == self.result and state is not None:
                self._replaces_table = state["settings"]["per_draw"]
            return None
        return state


def check_same_study(path: Path, stored: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Refuse to replace the file at `path` if it was stored with another study's fingerprint."""
    if stored.get("fingerprint") != settings["fingerprint"]:
        keys = [key for key in settings if key not in ("fingerprint", "versions", *_DERIVED)]
        changed = ", ".join(key for key in keys if stored.get(key) != settings[key])
        raise InputError(
            f"{path} belongs to a different study (it differs in {changed or 'its numbers'}). "
            "Choose another directory with --out, or replace it with --force (out= and "
            "force=True in Python)."
        )


@contextlib.contextmanager
def claim(directory: Path, settings: dict[str, Any], force: bool) -> Iterator[Checkpoint]:
    """The directory's checkpoint, for this process alone. It is removed if the study finishes."""
    check_directory(directory)
    directory.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(directory / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"Another run is writing to {directory}. Choose another.") from None
    with lock:
        checkpoint = Checkpoint(directory, settings, force)
        yield checkpoint
        checkpoint.finish()
