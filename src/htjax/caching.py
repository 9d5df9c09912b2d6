"""JAX's cache of compiled code on disk."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import jax
import platformdirs
from jax.experimental.compilation_cache.compilation_cache import reset_cache

_SETTING = "jax_compilation_cache_dir"


def use(cache: bool | str | Path) -> None:
    """Keep kernels nowhere, in this directory, or with `True` where JAX or the user keeps them."""
    before = jax.config.values[_SETTING]
    if isinstance(cache, bool):
        directory = (before or platformdirs.user_cache_dir("htjax")) if cache else None
    else:
        directory = str(cache)
    if directory != before:
        jax.config.update(_SETTING, directory)
        reset_cache()  # JAX reads the setting once.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    _discard_unreadable_entries()


def directory() -> Path | None:
    """The directory in use, if it is on this machine."""
    found = jax.config.values[_SETTING] if chosen() else None
    return None if found is None or "://" in str(found) else Path(found).expanduser()


def chosen() -> bool | str:
    """What `use` needs to do the same on another machine."""
    directory = jax.config.values[_SETTING]
    if directory is None or not jax.config.values["jax_enable_compilation_cache"]:
        return False
    return directory == platformdirs.user_cache_dir("htjax") or directory


@functools.cache
def _discard_unreadable_entries() -> None:
    """JAX would warn of a damaged entry in every run, and never replace it. It has no hook."""
    store: Any = getattr(getattr(jax, "_src", None), "compilation_cache", None)
    if (read := getattr(store, "get_executable_and_time", None)) is None:
        return

    def read_or_discard(key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(key, *arguments, **options)
        except Exception:  # Each layer of the format has its own error.
            with contextlib.suppress(OSError):
                (Path(jax.config.values[_SETTING]) / f"{key}-cache").unlink()
                return None, None
            raise

    store.get_executable_and_time = read_or_discard
