"""A study's directory: its progress, its per-draw table, and whose it is."""

import contextlib
import os
import shutil
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from htjax.errors import InputError
from htjax.files import check_directory, check_file
from htjax.storage import locks, ownership, results

_PER_DRAW = "draws.csv"
_LEAST_BYTES_PER_CELL = 12
_LEAST_SECONDS_BETWEEN_SAVES, _MOST_SHARE_OF_TIME_SAVING = 2.0, 0.03


class Checkpoint:
    """The saved progress of the study whose settings are given.

    With `force` it computes afresh, and goes on only from where such a run of its own stopped. The
    old result and per-draw table stay until the new ones are whole.

    Attributes:
        result: The path of the result.
        blocks: How many blocks are done.
        state: What those blocks came to, as a tree of arrays, or `None` before the first.
        rows_size: The length of the per-draw table so far.
        is_finished: Whether the directory already holds this study's result.
        on_failure: What saves the progress if the study stops.
    """

    def __init__(
        self, directory: Path, settings: dict[str, Any], force: bool, replay: ownership.Replay
    ) -> None:
        self._settings, self._force, self._due = settings, force, 0.0
        is_sweep = settings["kind"] == "sweep"
        self.result = directory / (results.SWEEP if is_sweep else results.RESULT)
        self._progress = directory / ("sweep-progress.nc" if is_sweep else "progress.nc")
        self._table = directory / _PER_DRAW
        self._rows = self._rows_of(settings)
        self._replaces_table = False
        self.on_failure: Callable[[], None] = lambda: None
        result, progress = (self._read_own(x, replay) for x in (self.result, self._progress))

        # Rows that have gone missing cannot be had without running their draws again.
        lacks_rows = settings["per_draw"] and (self._rows.exists() or not self._table.exists())
        self.is_finished = result is not None and not lacks_rows
        self.blocks, self.state, self.rows_size = 0, None, 0
        size = self._rows.stat().st_size if self._rows.exists() else 0
        if progress is not None and size >= progress["rows_size"]:
            self.blocks, self.state = progress["blocks"], progress["state"]
            self.rows_size = progress["rows_size"]
        if not self.is_finished:
            self._check_room()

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
        progress |= {"state": state, "rows_size": rows_size, "is_forced": self._force}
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

    def _read_own(self, path: Path, replay: ownership.Replay) -> Any:
        """The file's state, if this run can use it. Another study's is refused unless forced."""
        if not path.exists():
            return None
        if self._force:
            with contextlib.suppress(InputError):
                state = results.read(path)
                if path == self.result:
                    self._replaces_table = state["settings"]["per_draw"]
                elif state.get("is_forced") and self._is_ours(state["settings"]):
                    return state
            return None
        state = results.read(path)
        ownership.check(path, state, self._settings, replay)
        if (rows := self._rows_of(state["settings"])).exists():
            rows.replace(self._rows)
        return state

    def _is_ours(self, stored: dict[str, Any]) -> bool:
        return all(stored[key] == self._settings[key] for key in ("fingerprint", "versions"))

    def _rows_of(self, settings: dict[str, Any]) -> Path:
        return self._table.with_name(f".{_PER_DRAW}.{settings['fingerprint'][:16]}.partial")

    def _check_room(self) -> None:
        """Refuse now what would fail only once the work is done."""
        results.rehearse(self.result, self._settings)
        check_file(self._progress)
        if self._settings["per_draw"]:
            check_file(self._table)
            rows = self._settings["draws"] * len(self._settings["tuners"])
            needed = rows * _LEAST_BYTES_PER_CELL * (1 + len(self._settings["metrics"]))
            if needed - self.rows_size > (free := shutil.disk_usage(self._table.parent).free):
                raise InputError(
                    f"{self._table} needs {needed / 2**30:,.3g} GiB or more, and the disk has "
                    f"{free / 2**30:,.3g}. Use fewer draws, or leave the per-draw table out."
                )


@contextlib.contextmanager
def claim(
    directory: Path,
    settings: dict[str, Any],
    force: bool,
    replay: ownership.Replay = lambda _: None,
) -> Iterator[Checkpoint]:
    """The directory's checkpoint, for this process alone. It is removed if the study finishes."""
    check_directory(directory)
    directory.mkdir(parents=True, exist_ok=True)
    with locks.exclusive(directory):
        checkpoint = Checkpoint(directory, settings, force, replay)
        try:
            yield checkpoint
        except BaseException:
            with contextlib.suppress(OSError):  # On a full disk, the last checkpoint stands.
                checkpoint.on_failure()
            raise
        checkpoint.finish()
