"""The second process gives what a call here would, and never outlives the first."""

import fcntl
import operator
import os
import subprocess
import sys
import time
import warnings

import pytest

from htjax import journal
from htjax.cli import helper

HOLDING = """
import fcntl, os, time
from htjax.cli import helper
with helper.started() as call:
    file = call(os.open, "lock", os.O_CREAT | os.O_RDWR)
    call(fcntl.flock, file, fcntl.LOCK_EX)
    print(flush=True)
    call(time.sleep, 60)
"""


def test_it_computes_elsewhere_and_ends_with_its_block():
    with helper.started() as call:
        assert call(print, "This must not end up among the replies.") is None
        assert call(operator.mul, b"long", 10**6) == b"long" * 10**6
        other = call(os.getpid)
    assert other != os.getpid()
    with pytest.raises(ProcessLookupError):
        os.kill(other, 0)


def test_its_warnings_and_its_engines_are_heard_here():
    with helper.started() as call, journal.listening() as heard:
        with pytest.warns(RuntimeWarning, match="3 draws failed"):
            call(warnings.warn, "3 draws failed", RuntimeWarning)
        call(journal.LOG.info, "kernel: 100%")
        assert call(os.getpid) != os.getpid()
    assert list(heard) == ["kernel: 100%"]


def test_an_error_is_raised_here_as_it_is():
    with helper.started() as call:
        with pytest.raises(ValueError, match="invalid literal"):
            call(int, "seven")
        assert call(os.getpid) == os.getpid()


def test_where_it_cannot_start_the_work_is_done_here(monkeypatch, tmp_path):
    with helper.started("no_such_module") as call:
        assert call(os.getpid) == os.getpid()
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    with helper.started() as call:
        assert call(os.getpid) == os.getpid()


def test_it_frees_its_locks_when_the_first_process_is_killed(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", HOLDING], cwd=tmp_path, stdout=subprocess.PIPE
    ) as first:
        first.stdout.readline()
        with (tmp_path / "lock").open() as lock:

            def is_free():
                try:
                    fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    return False
                return True

            was_free = is_free()
            first.kill()
            assert not was_free
            assert any(is_free() or time.sleep(0.05) for _ in range(600))
