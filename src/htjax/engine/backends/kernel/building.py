"""Have Warp compile a job's kernel, and keep it on disk.

A kernel's folder is named after all that decides its source, so a later process need not trace the
solver. Warp names the machine code in it after the CPU's features, and so unlike CPUs can share it.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import diffrax
import jax
import numpy as np

from htjax import caching
from htjax.engine.backends.interrupts import carried
from htjax.engine.backends.job import Job
from htjax.engine.backends.kernel import generating
from htjax.engine.backends.kernel.program import UnsupportedError
from htjax.engine.tracing.digest import digest

#: A longer program would take minutes to compile.
_MOST_TERMS = 200_000
# Warp compiles its headers once for each thread, and cannot compile on two at once.
_COMPILER = ThreadPoolExecutor(1, "htjax-warp")
_ONE_AT_A_TIME = threading.RLock()
# The terms are already in an order that suits the registers, and LLVM's scheduler would undo it.
_CPU_FLAGS = "-march=native -mprefer-vector-width=512 -mllvm -enable-misched=false"
_OPTIONS = {"cpu_compiler_flags": _CPU_FLAGS, "fast_math": False, "block_dim": 1}


class BuildError(UnsupportedError):
    """Warp is installed, but gave no kernel."""


def kernel(job: Job, platform: str, *, has_lanes: bool | None = None) -> Any:
    """The job's Warp kernel. On a `"cpu"` it is loaded, and by default has lanes."""
    if platform not in ("cpu", "gpu"):
        raise UnsupportedError("Warp serves only CPUs and NVIDIA's GPUs")
    if not job.stepper.tiled:
        raise UnsupportedError("it has only explicit solvers such as Tsit5, Dopri5 and Dopri8")
    if job.system.is_solitary:
        raise UnsupportedError("the equations call Python, or a solver of their own")
    with _ONE_AT_A_TIME:
        has_lanes = platform == "cpu" if has_lanes is None else has_lanes
        return _kernel(job.system, job.batched, job.stepper, platform == "cpu", has_lanes)


@functools.lru_cache(maxsize=256)
def _kernel(system: Any, batched: Any, stepper: Any, on_cpu: bool, has_lanes: bool) -> Any:
    job, real = Job(system, batched, stepper, "kernel"), system.time.dtype
    warp()
    parts = _own_code(), digest(system.graph), system.weights, system.solved, system.perturbed
    key = repr((*parts, system.may_stride, batched, stepper, has_lanes, str(real)))
    folder = _root() / hashlib.sha256(key.encode()).hexdigest()[:32]
    if (source := _read(folder)) is None:
        if on_cpu:
            _compile_headers()
        source = generating.source(job, has_lanes=has_lanes, most_terms=_MOST_TERMS)
        _write(folder, source)
    return _COMPILER.submit(
        carried(_built), source, real, has_lanes, folder if on_cpu else None
    ).result()


@functools.cache
def warp() -> Any:
    """The module, started without its banners."""
    is_ours = "warp" not in sys.modules
    try:
        import warp as wp
    except ImportError:
        raise UnsupportedError("warp-lang is not installed") from None
    try:
        if is_ours:
            wp.config.log_level, wp.config.kernel_cache_dir = wp.LOG_ERROR, str(_root())
        with quiet(), _no_standard_error():
            wp.init()
    except Exception as error:
        raise BuildError(f"Warp does not start ({error})") from error
    return wp


def defined(source: str, real: np.dtype, has_lanes: bool) -> Any:
    """The Warp kernel with this body."""
    wp = warp()
    number, word = (wp.float64, wp.uint64) if real == np.float64 else (wp.float32, wp.uint32)
    options = {"enable_backward": False, "module": "unique", "module_options": _OPTIONS}
    times, words, rows_of_words = wp.array[number], wp.array[word], wp.array2d[word]
    matrix, indices, addresses = wp.array2d[number], wp.array[wp.int32], wp.array[wp.uint64]

    def on_lanes(
        ts: times, shared: words, own: rows_of_words, rows: indices, places: addresses
    ): ...

    def on_thread(draw: int, ts: times, shared: words, own: rows_of_words, out: matrix): ...

    body = wp.func_native(source)(on_lanes if has_lanes else on_thread)

    def lanes(ts: times, shared: words, own: rows_of_words, rows: indices, places: addresses):
        body(ts, shared, own, rows, places)

    def thread(ts: times, shared: words, own: rows_of_words, out: matrix):
        body(wp.tid(), ts, shared, own, out)

    return wp.kernel(lanes if has_lanes else thread, **options)


def _built(source: str, real: np.dtype, has_lanes: bool, folder: Path | None) -> Any:
    wp = warp()
    with quiet():
        found = defined(source, real, has_lanes)
        if folder is None:
            return found
        for is_last_try in False, True:
            try:
                wp.compile_aot_module(found.module, "cpu", module_dir=folder / "built")
                wp.load_aot_module(found.module, "cpu", module_dir=folder / "built")
                return found
            except Exception as error:  # Warp raises no narrower class.
                if is_last_try:
                    raise BuildError(f"Warp did not compile it ({error})") from error
                shutil.rmtree(folder / "built", ignore_errors=True)


@functools.cache
def _compile_headers() -> Future:
    """They take seconds, in which the solver can be traced."""
    return _COMPILER.submit(_built, "", np.dtype("f8"), True, Path(_scratch().name) / "headers")


def _root() -> Path:
    """The folder of kernels: in the cache if there is one that can be written, or else a scratch."""
    if (cache := caching.directory()) is not None:
        with contextlib.suppress(OSError):
            (root := cache / "kernels").mkdir(parents=True, exist_ok=True)
            if os.access(root, os.W_OK):
                return root
    return Path(_scratch().name)


@functools.cache
def _scratch() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory(prefix="htjax-")


@functools.cache
def _own_code() -> str:
    """A hash of the code that writes the source."""
    files = sorted(Path(__file__).parents[2].rglob("*.py"))
    found = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()
    return f"{found} {jax.__version__} {diffrax.__version__}"


def _read(folder: Path) -> str | None:
    with contextlib.suppress(OSError, UnicodeError):
        check, _, source = (folder / "source").read_text("ascii").partition("\n")
        if check == hashlib.sha256(source.encode()).hexdigest():
            return source
    return None


def _write(folder: Path, source: str) -> None:
    """A reader that finds it half written makes its own."""
    with contextlib.suppress(OSError):
        folder.mkdir(exist_ok=True)
        text = f"{hashlib.sha256(source.encode()).hexdigest()}\n{source}"
        (folder / "source").write_text(text, "ascii")


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence Warp for a while. A user who has it for other work keeps its settings."""
    wp = sys.modules["warp"]
    before, wp.config.log_level = wp.config.log_level, wp.LOG_ERROR
    try:
        yield
    finally:
        wp.config.log_level = before


@contextlib.contextmanager
def _no_standard_error() -> Iterator[None]:
    """Where there is no GPU, Warp's library says so on the descriptor itself, at any log level."""
    try:
        kept = os.dup(2)
    except OSError:
        yield
        return
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(kept, 2)
        os.close(kept)
