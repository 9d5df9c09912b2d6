"""The base of models, tuners, signals and priors."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

_MOST_NUMBERS_SHOWN, _WIDTH = 25, 100
ASIDE = "aside"


def aside() -> Any:
    """A static field that only words or sums up the others, and so is not in a study's identity."""
    return eqx.field(static=True, metadata={ASIDE: True})


class Part(eqx.Module):
    """An immutable tree of arrays, which prints its numbers."""

    def __repr__(self) -> str:
        return as_call(self)


def as_call(instance: Any) -> str:
    """A dataclass or a named tuple as a call, without the fields that are not set."""
    is_tuple = isinstance(instance, tuple)
    names = instance._fields if is_tuple else [x.name for x in dataclasses.fields(instance)]
    values = {name: getattr(instance, name, None) for name in names if name[0] != "_"}
    shown = [f"{name}={_shown(x)}" for name, x in values.items() if not _is_unset(x)]
    if len(line := f"{type(instance).__name__}({', '.join(shown)})") <= _WIDTH and "\n" not in line:
        return line
    indented = "".join(f"\n{argument}," for argument in shown).replace("\n", "\n  ")
    return f"{type(instance).__name__}({indented}\n)"


def _is_unset(value: Any) -> bool:
    is_empty = isinstance(value, Part) and repr(value).endswith("()") and bool(vars(value))
    return value is None or value is False or is_empty


def _shown(value: Any) -> str:
    if hasattr(value, "_fields"):
        return as_call(value)
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_shown, value))}]"
    if isinstance(value, np.ndarray | np.number | jax.Array):
        is_plain = not isinstance(value, jax.core.Tracer) and isinstance(value.dtype, np.dtype)
        if is_plain and value.size <= _MOST_NUMBERS_SHOWN:
            return _shown(value.tolist())
        return f"<array of shape {value.shape}>"
    return f"{value:.6g}" if isinstance(value, float) else getattr(value, "__name__", repr(value))
