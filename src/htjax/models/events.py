"""Events of a plant: a condition whose crossing of zero may change the state, or end the run."""

import collections
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.models.functions import call, evaluate, function_of, given
from htjax.parts import Part
from htjax.shapes import Scalar
from htjax.text import printable


class Event(Part):
    """What happens to a `Plant` when a condition crosses zero.

    Both functions get the u that the plant's rate does. A mode is a state whose rate is zero.

    Args:
        condition: From (t, x, u, p), one number.
        action: From (t, x, u, p), the new x. With none, the event is only recorded.
        direction: +1 for upward crossings alone, -1 for downward ones, and 0 for both.
        terminal: Whether the run ends after the action. Its outputs then hold their values.
    """

    condition: Callable[..., Any]
    action: Callable[..., Any] | None
    direction: int = eqx.field(static=True)
    terminal: bool = eqx.field(static=True)

    def __init__(
        self,
        condition: Callable[..., Any],
        action: Callable[..., Any] | None = None,
        *,
        direction: int = 0,
        terminal: bool = False,
    ) -> None:
        self.condition = function_of("condition", condition, "t", "x", "u", "p")
        self.action = checks.optional(function_of, "action", action, "t", "x", "u", "p")
        if isinstance(direction, bool) or jnp.ndim(direction) or direction not in (-1, 0, 1):
            raise InputError(f"direction must be -1, 0 or 1, not {direction!r:.60}.")
        self.direction = int(direction)
        self.terminal = checks.instance("terminal", terminal, bool, "True or False")

    def _condition(self, name: str, t: Scalar, x: Array, u: Array, p: Any) -> Scalar:
        subject = f"condition of the event {name}"
        with given(f"The {subject}", f"the state has shape {x.shape} and the control {u.shape}"):
            found = jnp.asarray(call(f"the {subject}", self.condition, t=t, x=x, u=u, p=p))
        if found.dtype == bool:
            raise InputError(
                f"The {subject} gives true or false. Give a number that crosses zero: for a > b, "
                "a - b with direction=1."
            )
        if found.size != 1:
            raise InputError(f"The {subject} has shape {found.shape}, but it must be one number.")
        return found.reshape(()).astype(float)

    def _action(self, name: str, t: Scalar, x: Array, u: Array, p: Any) -> Array:
        if self.action is None:
            return x
        subject = f"action of the event {name}"
        with given(f"The {subject}", f"the state has shape {x.shape} and the control {u.shape}"):
            found = evaluate(f"the {subject}", self.action, t=t, x=x, u=u, p=p)
        if found.shape != x.shape and not found.size == x.size == 1:
            raise InputError(
                f"The {subject} gives shape {found.shape}, but the state has shape {x.shape}. "
                "It must give the whole new state."
            )
        return found.reshape(x.shape)


class Record(NamedTuple):
    """What a run keeps of an event.

    Attributes:
        count: How often it has fired.
        time: When it first did, or else 0.
        kept: For a jam, the signal then.
    """

    count: Scalar  # type: ignore[assignment]
    time: Scalar
    kept: Array | None = None


def named(label: str, value: Any, kind: type, example: str) -> Mapping[str, Any] | None:
    """Events or faults by name, which JAX keeps in their order. With none, it is `None`."""
    found = checks.mapping(label, value, example)
    for name, x in found.items():
        if not isinstance(name, str) or not name or "." in name or name != printable(name):
            raise InputError(
                f"A name in {label} is a line of text without a dot, not {name!r:.60}."
            )
        checks.instance(f"{label}[{name!r}]", x, kind, example.partition(": ")[2][:-1])
    return collections.OrderedDict(found) or None
