"""Periodic signals."""

import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.shapes import Numbers, Scalar
from htjax.signals.base import AbstractSignal


class Sinusoid(AbstractSignal):
    """amplitude · sin(frequency · t + phase), with the frequency in rad/s.

    Vectors give one sinusoid for each entry.
    """

    amplitude: Array
    frequency: Array
    phase: Array

    def __init__(self, amplitude: Numbers, frequency: Numbers, *, phase: Numbers = 0) -> None:
        self.amplitude = checks.array("amplitude", amplitude, (0, 1))
        self.frequency = checks.array("frequency", frequency, (0, 1))
        self.phase = checks.array("phase", phase, (0, 1))
        lengths = {self.amplitude.size, self.frequency.size, self.phase.size} - {1}
        if len(lengths) > 1:
            raise InputError(
                f"amplitude, frequency and phase have the lengths {sorted(lengths)}. "
                "Make each a single number, or all vectors of one length."
            )

    def __call__(self, t: Scalar) -> Array:
        return self.amplitude * jnp.sin(self.frequency * t + self.phase)


class Square(AbstractSignal):
    """+amplitude for the first half of each period from t = 0, and -amplitude for the second."""

    amplitude: Array
    period: Scalar

    def __init__(self, amplitude: Numbers, period: Numbers) -> None:
        self.amplitude = checks.array("amplitude", amplitude, (0, 1))
        self.period = checks.positive("period", period)

    def __call__(self, t: Scalar) -> Array:
        periods = ticks(t, self.period / 2) / 2  # A remainder would be a call to the library.
        return jnp.where(periods == jnp.floor(periods), self.amplitude, -self.amplitude)

    def next_jump(self, t: Scalar) -> Scalar:
        return (ticks(t, self.period / 2) + 1) * (self.period / 2)


def ticks(t: Scalar, interval: Scalar) -> Scalar:
    """The whole number k with k · interval ≤ t < (k + 1) · interval, as rounded."""
    k = jnp.round(t / interval)
    return jnp.where(k * interval > t, k - 1, k)
