"""What the real world adds to a model. No theorem here covers any of it."""

from collections.abc import Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.models.events import named
from htjax.models.faults import AbstractFault, Jam
from htjax.models.functions import evaluate
from htjax.parts import Part
from htjax.shapes import Matrix, Numbers, Parameters, Scalar, Vector
from htjax.signals.base import AbstractSignal, SignalLike, as_signal
from htjax.signals.noise import Noise

_MOST_PADE_ORDER = 20
#: The checks on those numbers that no draw may break.
RANGES = {
    "actuator_limit": checks.positive,
    "actuator_lag": checks.positive,
    "actuator_rate_limit": checks.positive,
    "sample_period": checks.positive,
    "delay": checks.not_negative,
}


class Effects(Part):
    """Departures from the ideal model. Their numbers can vary by draw, by name.

    ẋ = (A + a_error) x + b (input_gain · actuator(delayed u) + (θ* + drift)ᵀφ + disturbance)

    Args:
        noise: A signal added to the measurement, or to y in regression. A `Noise` with one
            standard deviation gives each entry its own.
        disturbance: A signal added to the plant's input, or to y in regression. One with a value
            for each state, where that differs from the number of inputs, is added to ẋ instead.
        drift: A signal added to θ*. `Steps` makes it jump.
        a_error: The error in the plant's dynamics, (n, n).
        input_gain: The input's true effectiveness: one number, one for each input, or a matrix.
        actuator_limit: The actuator first clips u to ± this: one number, or one for each input.
        actuator_lag: It then passes u through 1/(lag s + 1), from rest. Likewise.
        actuator_rate_limit: It moves by at most this in a unit of time, from rest. Likewise.
        sample_period: Makes the controller digital. At each ts[0] + k · sample_period it reads the
            measurement and the command, computes u, and steps its own and the tuner's state by
            Euler's method, or a `LinearController` by Tustin's. Each u is held until the next one
            arrives.
        delay: The time that u takes to reach the actuator. Before it has, the input is zero.
        pade_order: For a continuous controller, puts the Padé approximant of this order in the
            place of the delay.
        faults: Each `LossOfEffectiveness`, `Bias` or `Jam` by a name. They act in turn, a jam last.
    """

    noise: AbstractSignal | None
    disturbance: AbstractSignal | None
    drift: AbstractSignal | None
    a_error: Matrix | None
    input_gain: Array | None
    actuator_limit: Array | None
    actuator_lag: Array | None
    actuator_rate_limit: Array | None
    sample_period: Scalar | None
    delay: Scalar | None
    pade_order: int | None = eqx.field(static=True)
    faults: Mapping[str, AbstractFault] | None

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
        actuator_rate_limit: Numbers | None = None,
        sample_period: Numbers | None = None,
        delay: Numbers | None = None,
        pade_order: int | None = None,
        faults: Mapping[str, AbstractFault] | None = None,
    ) -> None:
        self.noise = checks.optional(as_signal, "noise", noise)
        self.disturbance = checks.optional(as_signal, "disturbance", disturbance)
        self.drift = checks.optional(as_signal, "drift", drift)
        self.a_error = checks.optional(checks.square, "a_error", a_error)
        self.input_gain = checks.optional(checks.array, "input_gain", input_gain, (0, 1, 2))
        self.actuator_limit = _in_range("actuator_limit", actuator_limit, (0, 1))
        self.actuator_lag = _in_range("actuator_lag", actuator_lag, (0, 1))
        self.actuator_rate_limit = _in_range("actuator_rate_limit", actuator_rate_limit, (0, 1))
        self.sample_period = _in_range("sample_period", sample_period, 0)
        self.delay = _in_range("delay", delay, 0)
        self.pade_order = checks.optional(checks.count, "pade_order", pade_order)
        self.faults = named("faults", faults, AbstractFault, '{"rudder": Jam(time=5)}')
        if self.pade_order and (delay is None or sample_period is not None):
            raise InputError("pade_order is for a delay with no sample_period. Leave it out.")
        if (self.pade_order or 0) > _MOST_PADE_ORDER:
            raise InputError(f"pade_order is {pade_order}. The limit is {_MOST_PADE_ORDER}.")

    def caveats(self) -> list[str]:
        """The effects that are present."""
        return [name for name, x in vars(self).items() if x is not None and name != "pade_order"]

    def drifted(self, t: Scalar, theta_star: Parameters) -> Parameters:
        """θ* at this time."""
        if self.drift is None:
            return theta_star
        return theta_star + self._at("drift", t, theta_star.shape)

    def measured(self, t: Scalar, x: Vector, *longer: tuple[int, ...]) -> Vector:
        """The measurement as the controller gets it. Of a `longer` noise, the end is not used."""
        if self.noise is None:
            return x
        noise = self._at("noise", t, x.shape, *longer)
        return x + (noise[: len(x)] if noise.shape in longer else noise)

    def faulty(self, place: str, x: Array) -> Array:
        """The signal at this place, `"actuator"` or `"sensor"`, with the faults so far."""
        own = [pair for pair in (self.faults or {}).items() if pair[1].on == place]
        for name, fault in sorted(own, key=lambda pair: isinstance(pair[1], Jam)):
            fault._check(name, x.shape)
            x = fault._acting_on(x)
        return x

    def input(self, t: Scalar, x: Array, applied: Array) -> Array:
        """What a plant in the state x gets: the actuator's output, and any disturbance."""
        return plus(applied, self.pushes(t, x, applied.shape)[0])

    def output_offset(self, t: Scalar) -> Scalar | float:
        """What is added to a regression's measured output."""
        return sum(
            self._at(x, t, ()) for x in ("noise", "disturbance") if getattr(self, x) is not None
        )

    def pushes(
        self, t: Scalar, x: Array, inputs: tuple[int, ...]
    ) -> tuple[Array | None, Array | None]:
        """What is added to a plant's input of this shape and to its rate, or `None`."""
        to_input, to_rate = None, None if self.a_error is None else self.a_error @ x
        if self.disturbance is not None:
            push = self._at("disturbance", t, inputs, x.shape)
            if push.shape in ((), inputs):
                to_input = jnp.broadcast_to(push, inputs)
            else:
                to_rate = plus(push, to_rate)
        return to_input, to_rate

    def _at(self, name: str, t: Scalar, *shapes: tuple[int, ...]) -> Array:
        value = evaluate(name, getattr(self, name), t=t)
        if value.size > 1 and value.shape not in shapes:
            wanted = " or ".join(f"shape {shape}" for shape in shapes if shape) or "one number"
            raise InputError(f"{name} gives shape {value.shape}, but it must give {wanted}.")
        return value.reshape(()) if value.size == 1 else value


def _in_range(name: str, value: Numbers | None, ndim: int | tuple[int, ...]) -> Array | None:
    return checks.optional(RANGES[name], name, value, ndim)


def plus(x: Array, push: Array | None) -> Array:
    """x with one of the `Effects.pushes`."""
    return x if push is None else x + push


def for_regression(effects: Effects | None) -> Effects:
    """The effects, if a regression can have them."""
    effects = or_none(effects)
    if others := set(effects.caveats()) - {"noise", "disturbance", "drift"}:
        raise InputError(
            f"A regression has no dynamics, so it cannot have {', '.join(sorted(others))}."
        )
    return effects


def for_plant(
    effects: Effects | None,
    states: tuple[int, ...],
    inputs: tuple[int, ...],
    measured: tuple[int, ...] | None = None,
) -> Effects:
    """The effects, checked against these shapes. By default the whole state is `measured`."""
    effects, measured = or_none(effects), states if measured is None else measured
    if effects.a_error is not None:
        if len(states) != 1:
            raise InputError(f"a_error needs a state that is a vector, not of shape {states}.")
        checks.shaped("a_error", effects.a_error, states * 2, "like the plant's dynamics")
    for name in "input_gain", "actuator_limit", "actuator_lag", "actuator_rate_limit":
        if (shape := np.shape(getattr(effects, name))) not in ((), inputs, inputs * 2):
            matrix = " It can also be a square matrix." * (name == "input_gain")
            raise InputError(
                f"{name} has shape {shape}, but the plant's input has shape {inputs}. "
                f"Give one number, or one for each input.{matrix}"
            )

    def widen(node: object) -> object:
        if isinstance(node, Noise) and not node.std.ndim:
            return eqx.tree_at(lambda noise: noise.std, node, node.std * np.ones(measured))
        return node

    if effects.noise is None:
        return effects
    noise = jax.tree.map(widen, effects.noise, is_leaf=lambda node: isinstance(node, Noise))
    return eqx.tree_at(lambda effects: effects.noise, effects, noise)


def or_none(effects: Effects | None) -> Effects:
    """The effects, which are empty if they were left out."""
    checks.instance("effects", effects, Effects | None, "Effects(noise=..., ...)")
    return Effects() if effects is None else effects
