"""Signals given by a table of times and values."""

import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.shapes import Numbers, Scalar
from htjax.signals.base import AbstractSignal, first_after, reached


class _AbstractTable(AbstractSignal):
    times: Array
    values: Array

    def next_jump(self, t: Scalar) -> Scalar:
        return first_after(self.times, t)


class Steps(_AbstractTable):
    """`values[i]`, a scalar or a vector, from `times[i]` on. Zero before `times[0]`."""

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times, self.values = _checked(times, values)

    def __call__(self, t: Scalar) -> Array:
        levels = jnp.concatenate([jnp.zeros_like(self.values[:1]), self.values])
        return levels[reached(self.times, t)]


class Sampled(_AbstractTable):
    """Recorded data, joined by straight lines. The times may be uneven.

    The first value holds before the record, and the last one after it. For data that holds
    between samples, use `Steps`.
    """

    def __init__(self, times: Numbers, values: Numbers) -> None:
        self.times, self.values = _checked(times, values)

    def __call__(self, t: Scalar) -> Array:
        times, values = jnp.asarray(self.times), jnp.asarray(self.values)
        if len(times) == 1:
            return values[0]
        i = jnp.clip(reached(times, t), 1, len(times) - 1)
        fraction = jnp.clip((t - times[i - 1]) / (times[i] - times[i - 1]), 0, 1)
        return values[i - 1] + fraction * (values[i] - values[i - 1])


def _checked(times: Numbers, values: Numbers) -> tuple[Array, Array]:
    times, values = checks.increasing("times", times), checks.array("values", values)
    if values.shape[:1] != times.shape:
        raise InputError(
            f"There are {len(times)} times, but values has shape {values.shape}. "
            "Give one value or one row for each time."
        )
    return times, values
