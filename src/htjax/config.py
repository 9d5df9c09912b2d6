"""The process-wide JAX settings that suit htjax."""

import os
from pathlib import Path

import jax
import platformdirs

_CPU_FLAGS = {"--xla_cpu_prefer_vector_width": "512"}
if jax.__version_info__ < (0, 12):
    # Older XLA compiles a loop into one kernel only below this size.
    _CPU_FLAGS["--xla_backend_extra_options"] = "xla_cpu_small_while_loop_byte_threshold=1000000000"


def configure(*, float32: bool = False, cache: bool | str | Path = True) -> None:
    """Set JAX up for htjax. Call it before the first JAX operation, when XLA reads its flags.

    Flags already in `XLA_FLAGS` and a cache directory already set in JAX are left alone.

    Args:
        float32: Work in single precision, the fast type on most GPUs. The default is double.
        cache: Keep compiled kernels between processes, in the user's cache directory or in the
            directory given.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    added = [f"{flag}={value}" for flag, value in _CPU_FLAGS.items() if flag not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    jax.config.update("jax_enable_x64", not float32)
    # The engine has its own threads, so a further hand-over between threads only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if cache is False:
        return
    if cache is not True:
        jax.config.update("jax_compilation_cache_dir", str(cache))
    elif jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", platformdirs.user_cache_dir("htjax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
