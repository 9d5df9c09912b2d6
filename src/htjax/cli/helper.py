"""A second process, for work that is mostly Python and so gains nothing from a thread."""

import contextlib
import gc
import os
import pickle
import queue
import subprocess
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from htjax import journal

#: Tracing makes many lasting objects, which Python would search for garbage again and again.
OBJECTS_BETWEEN_COLLECTIONS = 100_000


@contextlib.contextmanager
def started(*modules: str) -> Iterator[Callable[..., Any]]:
    """Gives `call(function, *arguments)`, for one thread. The process imports `modules` meanwhile.

    Whatever fails there is done again here, so an error is reported as if there were no helper.
    """
    try:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, *modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            start_new_session=True,  # Ctrl-C is this process's to handle.
        )
    except OSError:
        yield lambda function, *arguments: function(*arguments)
        return
    requests, replies, is_left = process.stdin, process.stdout, threading.Event()
    assert requests
    assert replies

    def stop() -> None:
        process.kill()
        process.wait()
        for pipe in requests, replies:
            with contextlib.suppress(OSError):
                pipe.close()

    def call(function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            pickle.dump((function, arguments), requests)
            requests.flush()
            result, warned, engines = pickle.load(replies)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            if is_left.is_set():
                raise
            stop()
            return function(*arguments)
        for message, category in warned:
            warnings.warn(message, category, stacklevel=2)
        for engine in engines:
            journal.LOG.info("%s", engine)
        return result

    try:
        yield call
    finally:
        is_left.set()
        stop()


def _serve(modules: list[str]) -> None:
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)

    def listen() -> None:
        """However the first process ends, this one ends with it, and so frees its locks."""
        try:
            while True:
                requests.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
    for name in modules:
        __import__(name)
    threading.Thread(target=listen, daemon=True).start()
    for function, arguments in iter(requests.get, None):
        with warnings.catch_warnings(record=True) as caught, journal.listening() as engines:
            result = function(*arguments)
        pickle.dump((result, [(str(x.message), x.category) for x in caught], engines), replies)
        replies.flush()


if __name__ == "__main__":
    try:
        _serve(sys.argv[1:])
    finally:
        os._exit(1)
