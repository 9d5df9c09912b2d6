"""A plant: any ODE, and what is measured of it."""

import abc
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError, unknown
from htjax.models.events import Event, named
from htjax.models.functions import evaluate, function_of, given
from htjax.parts import Part
from htjax.shapes import Numbers, Scalar


class AbstractPlant(Part):
    """ẋ = f(t, x, u) and y = h(t, x), from the state `x0`."""

    x0: eqx.AbstractVar[Array]

    @abc.abstractmethod
    def _rate(self, t: Scalar, x: Array, u: Array) -> Array:
        """ẋ."""

    @abc.abstractmethod
    def _output(self, t: Scalar, x: Array, u: Array | None) -> Array:
        """y. The input is given only to a plant that `_feeds_through`."""

    def _feeds_through(self) -> bool:
        """Whether y depends on u at the same instant."""
        return False


class Plant(AbstractPlant):
    """Any ODE in plain `jax.numpy`, for one draw.

    ẋ = rate(t, x, u, p),   y = measure(t, x, p)

    Args:
        rate: Gives ẋ, shaped like `x0`. It gets u in the shape that the controller gives it.
        x0: The first state: a number or an array.
        measure: Gives the measurement y. By default it is x.
        parameters: The dict p, of numbers or arrays. Each can vary by draw, by its name.
        events: Each `Event` by its name. Those at one instant act in this order.
    """

    rate: Callable[..., Any]
    x0: Array
    measure: Callable[..., Any] | None
    parameters: dict[str, Array]
    events: Mapping[str, Event] | None

    def __init__(
        self,
        rate: Callable[..., Any],
        x0: Numbers,
        *,
        measure: Callable[..., Any] | None = None,
        parameters: Mapping[str, Numbers] | None = None,
        events: Mapping[str, Event] | None = None,
    ) -> None:
        self.rate = function_of("rate", rate, "t", "x", "u", "p")
        self.x0 = checks.array("x0", x0)
        self.measure = checks.optional(function_of, "measure", measure, "t", "x", "p")
        numbers = checks.mapping("parameters", parameters, '{"mass": 1.5}')
        for name in numbers:
            if not isinstance(name, str) or not name or "." in name:
                raise InputError(f"A parameter's name is text without a dot, not {name!r:.60}.")
        self.parameters = {name: checks.array(name, x) for name, x in numbers.items()}
        self.events = named("events", events, Event, '{"bounce": Event(condition, action)}')

    def _parameters(self) -> Mapping[str, Array]:
        return _Named(self.parameters)

    def _rate(self, t: Scalar, x: Array, u: Array) -> Array:
        sizes = f"the state has shape {x.shape} and the control {u.shape}"
        with given("The plant's rate", sizes):
            found = evaluate("the plant's rate", self.rate, t=t, x=x, u=u, p=self._parameters())
        if found.shape != x.shape and not found.size == x.size == 1:
            raise InputError(
                f"The plant's rate has shape {found.shape}, but {sizes}. "
                "It must be shaped like the state."
            )
        return found.reshape(x.shape)

    def _output(self, t: Scalar, x: Array, u: Array | None) -> Array:
        if self.measure is None:
            return x
        with given("The plant's measure", f"the state has shape {x.shape}"):
            return evaluate("the plant's measure", self.measure, t=t, x=x, p=self._parameters())


@jax.tree_util.register_pytree_node_class
class _Named(dict[str, Any]):
    """The parameters, which answer a slip of the pen with the nearest name."""

    def __missing__(self, name: str) -> Any:
        raise unknown("parameter of the plant", name, self)

    def tree_flatten(self) -> tuple[list[Any], tuple[str, ...]]:
        return list(self.values()), tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: list[Any]) -> "_Named":
        return cls(zip(names, values, strict=True))
