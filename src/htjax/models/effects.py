"""What the real world adds to a model. No theorem here covers any of it."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.models.functions import evaluate
from htjax.parts import Part
from htjax.shapes import Matrix, Numbers, Parameters, Scalar, Vector
from htjax.signals.base import AbstractSignal, SignalLike, as_signal
from htjax.signals.noise import Noise


class Effects(Part):
    """Departures from the ideal model. Their numbers can vary by draw, by name.

    ẋ = (A + a_error) x + b (input_gain · actuator(u) + (θ* + drift)ᵀφ + disturbance)

    Args:
        noise: A signal added to the measured state, or to y in regression. A `Noise` with one
            standard deviation gives each state its own.
        disturbance: A signal added to the plant's input, or to y in regression. One with a value
            for each state, where that differs from the number of inputs, is added to ẋ instead.
        drift: A signal added to θ*. `Steps` makes it jump.
        a_error: The error in the plant's dynamics, (n, n).
        input_gain: The input's true effectiveness: one number, or one for each input.
        actuator_limit: The actuator first clips u to ± this: one number, or one for each input.
        actuator_lag: It then passes u through 1/(lag s + 1), from rest. Likewise.
    """

    noise: AbstractSignal | None
    disturbance: AbstractSignal | None
    drift: AbstractSignal | None
    a_error: Matrix | None
    input_gain: Array | None
    actuator_limit: Array | None
    actuator_lag: Array | None

    def __init__(
        self,
        *,
        noise: SignalLike | None = None,
        disturbance: SignalLike | None = None,
        drift: SignalLike | None = None,
        a_error: Numbers | None = None,
        input_gain: Numbers | None = None,
        actuator_limit: Numbers | None = None,
        actuator_lag: Numbers | None = None,
    ) -> None:
        self.noise = checks.optional(as_signal, "noise", noise)
        self.disturbance = checks.optional(as_signal, "disturbance", disturbance)
        self.drift = checks.optional(as_signal, "drift", drift)
        self.a_error = checks.optional(checks.square, "a_error", a_error)
        self.input_gain = checks.optional(checks.array, "input_gain", input_gain, (0, 1))
        self.actuator_limit = checks.optional(
            checks.positive, "actuator_limit", actuator_limit, (0, 1)
        )
        self.actuator_lag = checks.optional(checks.positive, "actuator_lag", actuator_lag, (0, 1))

    def caveats(self) -> list[str]:
        """The effects that are present."""
        return [name for name, effect in vars(self).items() if effect is not None]

    def drifted(self, t: Scalar, theta_star: Parameters) -> Parameters:
        """θ* at this time."""
        if self.drift is None:
            return theta_star
        return theta_star + self._at("drift", t, theta_star.shape)

    def measured(self, t: Scalar, x: Vector) -> Vector:
        """The state as the controller sees it."""
        return x if self.noise is None else x + self._at("noise", t, x.shape)

    def output_offset(self, t: Scalar) -> Scalar | float:
        """What is added to a regression's measured output."""
        return sum(
            self._at(x, t, ()) for x in ("noise", "disturbance") if getattr(self, x) is not None
        )

    def at_rest(self, b: Array) -> Array | None:
        """The actuator's first state, if it has one."""
        return None if self.actuator_lag is None else jnp.zeros(b.shape[1:])

    def actuate(self, u: Array, state: Array | None) -> tuple[Array, Array | None]:
        """The input that reaches the plant, and the rate of the actuator's state."""
        rate = None
        if self.actuator_limit is not None:
            u = jnp.clip(u, -self.actuator_limit, self.actuator_limit)
        if self.actuator_lag is not None and state is not None:
            u, rate = state, (u - state) / self.actuator_lag
        return u if self.input_gain is None else self.input_gain * u, rate

    def disturbed(self, t: Scalar, x: Vector, rate: Vector, b: Array) -> Vector:
        """The plant's rate with the error in its dynamics and the disturbance."""
        if self.a_error is not None:
            rate += self.a_error @ x
        if self.disturbance is not None:
            push = self._at("disturbance", t, b.shape[1:], x.shape)
            is_matched = push.shape in ((), b.shape[1:])
            rate += jnp.dot(b, jnp.broadcast_to(push, b.shape[1:])) if is_matched else push
        return rate

    def _at(self, name: str, t: Scalar, *shapes: tuple[int, ...]) -> Array:
        value = evaluate(name, getattr(self, name), t=t)
        if value.size > 1 and value.shape not in shapes:
            wanted = " or ".join(f"shape {shape}" for shape in shapes if shape) or "one number"
            raise InputError(f"{name} gives shape {value.shape}, but it must give {wanted}.")
        return value.reshape(()) if value.size == 1 else value


def for_regression(effects: Effects | None) -> Effects:
    """The effects, if a regression can have them."""
    effects = _or_none(effects)
    if others := set(effects.caveats()) - {"noise", "disturbance", "drift"}:
        raise InputError(
            f"A regression has no dynamics, so it cannot have {', '.join(sorted(others))}."
        )
    return effects


def for_plant(effects: Effects | None, b: Array) -> Effects:
    """The effects, checked against a plant with this input matrix."""
    effects, n = _or_none(effects), len(b)
    if effects.a_error is not None:
        checks.shaped("a_error", effects.a_error, (n, n), "like the plant's dynamics")
    for name in "input_gain", "actuator_limit", "actuator_lag":
        if (shape := np.shape(getattr(effects, name))) not in ((), b.shape[1:]):
            raise InputError(
                f"{name} has shape {shape}, but b has {b.shape}. "
                "Give one number, or one for each column of b."
            )

    def widen(node: object) -> object:
        if isinstance(node, Noise) and not node.std.ndim:
            return eqx.tree_at(lambda noise: noise.std, node, node.std * np.ones(n))
        return node

    if effects.noise is None:
        return effects
    noise = jax.tree.map(widen, effects.noise, is_leaf=lambda node: isinstance(node, Noise))
    return eqx.tree_at(lambda effects: effects.noise, effects, noise)


def _or_none(effects: Effects | None) -> Effects:
    checks.instance("effects", effects, Effects | None, "Effects(noise=..., ...)")
    return Effects() if effects is None else effects
