"""Exported C, compiled under the strictest flags and called like the Python controller."""

import ctypes
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht

WARNINGS = "-pedantic", "-Wall", "-Wextra", "-Werror"
STRICT = "-std=c99", *WARNINGS
COUNTS = "samples", "skipped", "failed"


def call(*words, check=True):
    if not shutil.which(words[0]):
        pytest.skip(f"{words[0]} is not installed")
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=120)
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done


def self_test(folder, *flags, compiler="gcc", name="controller"):
    """What the self-test printed, and its exit code."""
    sources = folder / f"{name}.c", folder / f"{name}_selftest.c"
    call(compiler, *STRICT, *flags, *sources, "-lm", "-o", folder / "selftest")
    return call(str(folder / "selftest"), check=False)


class Compiled:
    """`like` is the Python controller, whose state has the struct's fields."""

    def __init__(self, folder, like, dtype=float):
        self._first, self._dtype = like.init(), dtype
        path = Path(tempfile.mkdtemp(dir=folder)) / "controller.so"  # A path is loaded only once.
        call("gcc", *STRICT, "-O2", "-shared", "-fPIC", folder / "controller.c", "-lm", "-o", path)
        self._library = ctypes.CDLL(str(path))
        fields = [
            (name, "u8" if name in COUNTS else dtype, np.shape(x))
            for name, x in self._first._asdict().items()
        ]
        self._struct = np.dtype(fields, align=True)

    def init(self):
        struct = np.full(self._struct.itemsize, 255, np.uint8).view(self._struct)
        self._library.controller_init(struct.ctypes)
        return type(self._first)(*struct[0])

    def step(self, state, measurement, command):
        struct = np.array([tuple(state)], self._struct)
        arrays = [np.array(x, self._dtype) for x in (measurement, command, state.control + np.nan)]
        self._library.controller_step(struct.ctypes, *(x.ctypes for x in arrays))
        return type(state)(*struct[0]), arrays[-1]


def replay(controller, measurements, commands):
    """The last state, and each control."""
    state, controls = controller.init(), []
    for measurement, command in zip(np.asarray(measurements), np.asarray(commands), strict=True):
        state, control = controller.step(state, measurement, command)
        controls.append(control)
    return state, np.array(controls)


def assert_all_agree(folder, model, tuner, theta_star=None, *, samples=300, t0=0.0, theta0=None):
    """`simulate`, both routes of the Python step and the C give the same controls to 1e-10."""
    ts = t0 + float(model.effects.sample_period) * np.arange(samples)
    save = "measurement", "command", "control"
    run = ht.simulate(model, tuner, theta_star, ts, theta0=theta0, save=save)
    wanted, live = np.asarray(run.control), ht.digital(model, tuner, theta0=theta0, t0=t0)
    assert run.ok
    assert np.ptp(wanted, 0).any()
    live.write_c(folder)
    by_xla = type("ByXla", (), {"init": live.init, "step": live._careful})
    for name, x in {"Python": live, "XLA": by_xla, "C": Compiled(folder, live)}.items():
        state, found = replay(x, run.measurement, run.command)
        assert_allclose(found, wanted, 0, 1e-10 * min(np.abs(wanted).max(), 1), err_msg=name)
        assert state[-3:] == (samples, 0, 0)
    assert self_test(folder, compiler="clang").returncode == 0
    return live
