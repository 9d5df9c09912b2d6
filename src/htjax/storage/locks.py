"""Keep two runs out of one directory."""

import contextlib
import json
import socket
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import filelock
import psutil

from htjax.errors import InputError, warn


@contextlib.contextmanager
def exclusive(directory: Path) -> Iterator[None]:
    """Hold the directory for this run alone. The hold ends with the process, even a killed one."""
    is_taken = InputError(f"Another run is writing to {directory}. Choose another.")
    with contextlib.ExitStack() as stack:
        if _has_locks(directory):
            try:
                stack.enter_context(filelock.FileLock(directory / ".lock").acquire(timeout=0))
            except filelock.Timeout:
                raise is_taken from None
        elif _is_owned(marker := directory / ".owner"):
            raise is_taken
        else:
            process = psutil.Process()
            marker.write_text(
                json.dumps([socket.gethostname(), process.pid, process.create_time()])
            )
            stack.callback(marker.unlink, missing_ok=True)
        yield


def _has_locks(directory: Path) -> bool:
    """Some clusters' file systems have none."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=directory) as file:
        try:
            fcntl.flock(file.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _is_owned(marker: Path) -> bool:
    """Whether the process that left this marker still runs."""
    with contextlib.suppress(OSError, ValueError, TypeError, psutil.NoSuchProcess):
        host, number, birth = json.loads(marker.read_text())
        if host == socket.gethostname():
            process = psutil.Process(number)
            return abs(process.create_time() - birth) < 2 and process.status() != "zombie"
        warn(
            f"{marker.parent} is on a file system without locks, and a run on {host} has not "
            "finished in it. This run takes over, so stop that one if it is still going."
        )
    return False
