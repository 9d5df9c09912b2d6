"""The wire from a controller to its plant: the delay, the limits, the lag, the gain, the faults."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.models.effects import Effects
from htjax.shapes import Scalar


class Order(NamedTuple):
    """What a digital controller sends. A rate limit ramps to it from a `start` at its `time`."""

    control: Array
    start: Array | None = None
    time: Scalar | None = None


class Past(NamedTuple):
    """What a continuous controller sent one delay ago, and its slope. The solver supplies both."""

    control: Array
    slope: Array


class Wire(NamedTuple):
    """The state of the wire.

    Attributes:
        position: The actuator's, if it has a lag or follows a continuous controller slowly.
        transit: The `Past`, the Padé approximant's states, or the last `Order` that has arrived.
    """

    position: Array | None
    transit: Any


def at_rest(effects: Effects, shape: tuple[int, ...]) -> Wire | None:
    """The wire before any control of this shape has passed, or `None` if it has no state."""
    zeros = jnp.zeros(shape)
    position = zeros if effects.actuator_lag is not None or follows(effects) else None
    if effects.sample_period is not None:
        return Wire(
            position, Order(zeros, zeros, jnp.zeros(())) if _ramps(effects) else Order(zeros)
        )
    if effects.pade_order:
        return Wire(position, jnp.zeros((effects.pade_order, *shape)))
    if has_history(effects):
        return Wire(position, Past(zeros, zeros))
    return None if position is None else Wire(position, None)


def actuate(effects: Effects, t: Scalar, u: Array, wire: Wire | None) -> tuple[Array, Wire | None]:
    """The input that reaches the plant, and the wire's rate."""
    position, transit = wire or (None, None)
    u, transit_rate = _demand(effects, t, u, transit)
    lag, limit, rate = effects.actuator_lag, effects.actuator_rate_limit, None
    if position is not None and lag is not None:
        u, rate = position, clipped((u - position) / lag, limit)
    elif position is not None and limit is not None:  # Once it has caught up, this slides.
        u, rate = position, limit * jnp.sign(u - position)
    return effective(effects, u), wire and Wire(rate, transit_rate)


def effective(effects: Effects, position: Array) -> Array:
    """The input that the plant feels."""
    if (gain := effects.input_gain) is not None:
        position = gain @ position if gain.ndim == 2 else gain * position
    return effects.faulty("actuator", position)


def follows(effects: Effects) -> bool:
    """Whether the actuator moves exactly with a continuous controller, as far as its rate can."""
    return _ramps(effects) and effects.sample_period is None


def has_history(effects: Effects) -> bool:
    """Whether a continuous controller has a true delay."""
    return effects.delay is not None and effects.sample_period is None and not effects.pade_order


def order(effects: Effects, t: Scalar, u: Array, last: Order) -> Order:
    """What a digital controller sends. A delay changes no ramp, so this end can work it out."""
    u = clipped(u, effects.actuator_limit)
    if last.start is None:
        return Order(u)
    rate: Any = effects.actuator_rate_limit
    reach = rate * effects.sample_period
    return Order(u, last.start + clipped(last.control - last.start, reach), t)


def ramp(effects: Effects, t: Scalar, order: Order) -> tuple[Array, Array, Array]:
    """The actuator under an order with a ramp: its position, whether it moves, and until when."""
    assert order.time is not None
    assert order.start is not None
    rate: Any = effects.actuator_rate_limit
    begin, gap = (
        order.time + (0 if effects.delay is None else effects.delay),
        order.control - order.start,
    )
    end = begin + jnp.abs(gap) / rate
    moved = order.start + jnp.sign(gap) * rate * (t - begin)
    return jnp.where(t < end, moved, order.control), t < end, end


def _ramps(effects: Effects) -> bool:
    return effects.actuator_lag is None and effects.actuator_rate_limit is not None


def _demand(effects: Effects, t: Scalar, u: Array, transit: Any) -> tuple[Array, Any]:
    if isinstance(transit, Order):
        u = transit.control if transit.time is None else ramp(effects, t, transit)[0]
        return u, jax.tree.map(jnp.zeros_like, transit)
    rate: Any = None
    if isinstance(transit, Past):
        u = jnp.where(effects.delay == 0, u, transit.control)
        rate = Past(transit.slope, jnp.zeros_like(transit.slope))
    elif transit is not None:
        assert effects.delay is not None
        u, rate = _pade(effects.delay, u, transit)
    return clipped(u, effects.actuator_limit), rate


def clipped(x: Array, limit: Array | None) -> Array:
    """x within ± the limit, if there is one."""
    return x if limit is None else jnp.clip(x, -limit, limit)


def _pade(delay: Scalar, u: Array, state: Array) -> tuple[Array, Array]:
    """The output and the rate of the approximant of exp(-delay s). A delay of 0 gives u."""
    first = np.eye(len(state))[0].reshape(-1, *[1] * u.ndim)
    flow = jnp.tensordot(_ladder(len(state)), first * u[None] - state, 1)
    is_delayed = delay != 0
    frequency = jnp.where(is_delayed, 2 / jnp.where(is_delayed, delay, 1), 0)
    return u - jnp.where(is_delayed, 2, 0) * flow[0], frequency * flow


@functools.cache
def _ladder(order: int) -> np.ndarray:
    """exp(-2x) = (1 - tanh x)/(1 + tanh x), and tanh x = 1/(1/x + 1/(3/x + 1/(5/x + ...))).

    Cut short, the fraction is the Padé approximant. As a ladder of integrators it keeps every state
    about as large as u, where a companion form would spread them over many decades.
    """
    rungs = np.eye(order, k=1) - np.eye(order, k=-1) + np.diag(np.eye(order)[0])
    return np.rint(np.linalg.inv(rungs)) * np.arange(1, 2 * order, 2)[None]
