"""Standard streams that cannot stop a command: not by a closed pipe, nor by their encoding."""

import codecs
import contextlib
import os
import sys
from collections.abc import Iterator
from typing import Any

from htjax.text import in_ascii


class _Forgiving:
    """A stream whose reader, such as `head`, may leave."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        with self._ignoring_the_reader():
            self._stream.write(spelt(text, self._stream))
        return len(text)

    def flush(self) -> None:
        with self._ignoring_the_reader():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextlib.contextmanager
    def _ignoring_the_reader(self) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())


@contextlib.contextmanager
def forgiving() -> Iterator[None]:
    """Use such streams. A character that theirs lacks is spelt out, as `gamma`."""
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        out, err = (_Forgiving(x or nowhere) for x in (sys.stdout, sys.stderr))
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            yield


def spelt(text: str, stream: Any) -> str:
    """The text in characters that the stream has."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, "htjax-spell").decode(encoding)


def _spell(error: Any) -> tuple[str, int]:
    return "".join(map(in_ascii, error.object[error.start : error.end])), error.end


codecs.register_error("htjax-spell", _spell)
