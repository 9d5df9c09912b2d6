"""The log that says which engine ran each batch, and why."""

import contextlib
import logging
from collections.abc import Iterator

LOG = logging.getLogger("htjax.engine")


class _Collector(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.INFO)
        self.heard: dict[str, None] = {}

    def emit(self, record: logging.LogRecord) -> None:
        self.heard[record.getMessage()] = None


@contextlib.contextmanager
def listening() -> Iterator[dict[str, None]]:
    """Gives the messages as they come, each once, as the keys of a dictionary."""
    collector, level = _Collector(), LOG.level
    LOG.setLevel(min(LOG.getEffectiveLevel(), logging.INFO))
    LOG.addHandler(collector)
    try:
        yield collector.heard
    finally:
        LOG.removeHandler(collector)
        LOG.setLevel(level)
