"""The process-wide JAX settings that suit htjax."""

import os
from pathlib import Path

import jax

from htjax import caching

_CPU_FLAGS = {"--xla_cpu_prefer_vector_width": "512"}
if jax.__version_info__ < (0, 12):
    # Older XLA compiles a loop into one kernel only below this size.
    _CPU_FLAGS["--xla_backend_extra_options"] = "xla_cpu_small_while_loop_byte_threshold=1000000000"


def configure(*, float32: bool = False, cache: bool | str | Path = True) -> None:
    """Set JAX up for htjax. Call it before the first JAX operation, when XLA reads its flags.

    Flags already in `XLA_FLAGS` are left alone.

    Args:
        float32: Work in single precision, the fast type on most GPUs. The default is double.
        cache: Keep compiled kernels between processes, in the directory given. By default that is
            the one already set in JAX, or else the user's cache directory.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    added = [f"{flag}={value}" for flag, value in _CPU_FLAGS.items() if flag not in flags]
    os.environ["XLA_FLAGS"] = " ".join([flags, *added]).strip()
    jax.config.update("jax_enable_x64", not float32)
    # The engine has its own threads, so a further hand-over between threads only costs time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    caching.use(cache)
