"""Have Warp compile a job's kernel."""

import contextlib
import contextvars
import functools
import importlib.util
import os
import shutil
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from htjax.engine.backends.interrupts import carried
from htjax.engine.backends.job import Job
from htjax.engine.backends.kernel import generating, store
from htjax.engine.backends.kernel.program import TOO_LARGE, UnsupportedError
from htjax.engine.stepping.steppers import General
from htjax.journal import LOG

#: By engine. The first compiles in about twice the time that XLA takes, and the second in minutes.
_MOST_TERMS = {"auto": 32_000, "kernel": 250_000}
_LEAST_TERMS_PER_STATE = 150
_REFUSED = "#error "
# Warp cannot compile on two threads at once.
_COMPILER = ThreadPoolExecutor(1, "htjax-warp")
_ONE_AT_A_TIME, _SETTINGS = threading.RLock(), threading.RLock()
_CPU_FLAGS = (
    "-march=native -mprefer-vector-width=512"
    " -mllvm -enable-misched=false"  # It would undo an order of terms that suits the registers.
    " -fdelayed-template-parsing"  # Little of Warp's headers is used.
)
_OPTIONS = {"cpu_compiler_flags": _CPU_FLAGS, "fast_math": False, "block_dim": 1}
#: Precompiling Warp's headers pays only from a process's third kernel on. It cannot be turned on
#: then, because Warp names a kernel's machine code after it, and a later process would miss that.
_PRECOMPILES = False


class BuildError(UnsupportedError):
    """Warp is installed, but gave no kernel."""


def kernel(job: Job, platform: str) -> Any:
    """The job's Warp kernel. For a `"cpu"` it has lanes, and is loaded. For a `"gpu"` it is not."""
    return begin(job, platform).result()


@functools.lru_cache(maxsize=256)
def begin(job: Job, platform: str) -> Future:
    """Refuse the job, or start on its kernel. Meanwhile XLA can compile its constants."""
    if platform not in ("cpu", "gpu"):
        raise UnsupportedError("the kernel serves only CPUs and NVIDIA's GPUs")
    if isinstance(job.stepper, General):
        raise UnsupportedError("the kernel has only some solvers, such as Tsit5 and Kvaerno5")
    if job.system.is_solitary:
        raise UnsupportedError("the equations call Python, or a solver of their own")
    if job.system.flowing_size * _LEAST_TERMS_PER_STATE > _MOST_TERMS[job.engine]:
        raise UnsupportedError(TOO_LARGE)
    _check_installed()
    folder, real = store.folder_of(job, platform == "cpu"), job.system.time.dtype
    with _ONE_AT_A_TIME:
        source = _source(job, folder, platform == "cpu")
        warp()
    return _submit(source, real, folder if platform == "cpu" else None)


@functools.cache
def routine(source: str) -> Callable[[Sequence[int]], None] | None:
    """A body in C++ as a function on the CPU, which reads its whole numbers in `arguments.data`.

    It is `None` where Warp cannot compile it.
    """
    try:
        _check_installed()
        with _ONE_AT_A_TIME:
            wp = warp()
        found = _submit(source, None, store.folder_named(source)).result()
    except UnsupportedError as error:
        if isinstance(error, BuildError):
            LOG.info("NumPy for the statistics, because %s.", error)
        return None
    return lambda x: wp.launch(found, 1, [np.array(x, np.uint64)], device="cpu")


def _check_installed() -> None:
    if not ("warp" in sys.modules or importlib.util.find_spec("warp")):
        raise UnsupportedError("warp-lang is not installed")


def _submit(source: str, real: np.dtype | None, folder: Path | None) -> Future:
    build = contextvars.Context().run(carried, _built)  # It serves later callers too.
    return _COMPILER.submit(build, source, real, folder)


def _source(job: Job, folder: Path, has_lanes: bool) -> str:
    most, path = _MOST_TERMS[job.engine], folder / f"source-for-{job.engine}"
    if (text := store.read(path)) is None:
        try:
            text = generating.source(job, has_lanes=has_lanes, most_terms=most)
        except UnsupportedError as error:
            text = f"{_REFUSED}{error}"
        except (LookupError, TypeError, AttributeError) as error:  # A new JAX may change a form.
            raise BuildError(f"the kernel was not generated ({error!r})") from error
        store.write(path, text)
    if text.startswith(_REFUSED):
        raise UnsupportedError(text.removeprefix(_REFUSED))
    return text


@functools.cache
def warp() -> Any:
    """The module, started without its banners."""
    is_ours = "warp" not in sys.modules
    try:
        import warp as wp

        if is_ours:
            wp.config.log_level, wp.config.kernel_cache_dir = wp.LOG_ERROR, str(store.root())
        with quiet(), _no_standard_error():
            wp.init()
    except ModuleNotFoundError:
        raise UnsupportedError("warp-lang is not installed") from None
    except Exception as error:
        raise BuildError(f"Warp does not start ({error})") from error
    return wp


@functools.lru_cache(maxsize=256)
def _built(source: str, real: np.dtype | None, folder: Path | None) -> Any:
    """With a folder, a CPU's kernel, loaded. Without one, a thread's. A routine has no `real`."""
    wp = warp()
    with quiet():
        found = _defined(source, real, has_lanes=folder is not None)
        if folder is None:
            return found
        # A full disk, or another process in the middle of mending the cache, need not stop this.
        for place in folder, folder, store.scratch() / folder.name:
            try:
                (code,) = wp.compile_aot_module(found.module, "cpu", module_dir=place / "built")
                if store.is_intact(code):
                    wp.load_aot_module(found.module, "cpu", module_dir=place / "built")
                    return found
                failure: object = f"{code} is damaged"
            except Exception as error:  # Warp raises no narrower class.
                failure = error
            shutil.rmtree(place / "built", ignore_errors=True)
    raise BuildError(f"Warp did not compile the kernel ({failure})")


def _defined(source: str, real: np.dtype | None, *, has_lanes: bool) -> Any:
    wp = warp()
    number, word = (wp.float64, wp.uint64) if real == np.float64 else (wp.float32, wp.uint32)
    options = {"enable_backward": False, "module": "unique", "module_options": _OPTIONS}
    Ts: Any = wp.array[number]
    Shared: Any = wp.array[word]
    Own: Any = wp.array2d[word]
    Out: Any = wp.array2d[number]
    Rows: Any = wp.array[wp.int32]
    Places: Any = wp.array[wp.uint64]

    def on_lanes(ts: Ts, shared: Shared, own: Own, rows: Rows, places: Places) -> None: ...

    def on_thread(draw: int, ts: Ts, shared: Shared, own: Own, out: Out) -> None: ...

    def on_arguments(arguments: Places) -> None: ...

    def plain(arguments: Places) -> None:
        body(arguments)

    def lanes(ts: Ts, shared: Shared, own: Own, rows: Rows, places: Places) -> None:
        body(ts, shared, own, rows, places)

    def thread(ts: Ts, shared: Shared, own: Own, out: Out) -> None:
        body(wp.tid(), ts, shared, own, out)

    kinds: Any = (on_lanes, lanes) if has_lanes else (on_thread, thread)
    declared, outer = (on_arguments, plain) if real is None else kinds
    body = wp.func_native(source)(declared)
    return wp.kernel(outer, **options)


@contextlib.contextmanager
def quiet() -> Iterator[None]:
    """Silence Warp for a while. A user who has it for other work keeps its settings."""
    config = sys.modules["warp"].config
    with _SETTINGS:
        before = config.log_level, config.use_precompiled_headers
        config.log_level = sys.modules["warp"].LOG_ERROR
        config.use_precompiled_headers = _PRECOMPILES
        try:
            yield
        finally:
            config.log_level, config.use_precompiled_headers = before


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
