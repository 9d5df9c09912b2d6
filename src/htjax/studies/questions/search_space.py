"""Coordinates for tuning, in which the bounds and the proof's conditions are one box."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from htjax import checks
from htjax.errors import InputError
from htjax.studies.problem.definition import Problem
from htjax.studies.problem.gains import (
    UNIT_PASSIVITY,
    check_gains,
    gain,
    gains_of,
    shared_passivity,
    with_gains,
)
from htjax.tuners.base import AbstractTuner

_DEFAULT_RANGE = 100


class SearchSpace:
    """A coordinate is the logarithm of a gain.

    For a gain that the proof bounds from below, it is the logarithm of the ratio to that bound,
    and never negative. Such a gain is tuned even if it is not named, since it has to keep up.

    Attributes:
        names: The gain behind each coordinate.
        start: The first point, inside the box from `low` to `high`.
    """

    def __init__(
        self,
        problem: Problem,
        tuner: AbstractTuner,
        gains: str | Sequence[str] | None,
        bounds: Mapping[str, tuple[float, float]],
        leave_proof: bool,
    ) -> None:
        given = gains_of(tuner)
        if gains is None:  # A modification's numbers are limits that the user chose, not gains.
            gains = [name for name, x in gains_of(getattr(tuner, "tuner", tuner)).items() if x]
        names = check_gains(problem, tuner, gains)
        is_bounded = not leave_proof and tuner.conditions(UNIT_PASSIVITY)
        self._passivity = None
        values: Any = given
        if is_bounded or any(given[name] is None for name in names):
            self._passivity = shared_passivity(problem)
            values = gains_of(tuner.complete(self._passivity))
        self._tuner = with_gains(tuner, {name: values[name] for name in names})
        floors = {} if leave_proof else self._floors(self._tuner)
        self._relative = list(floors)
        self.names = list(dict.fromkeys([*names, *floors]))

        boxes, reach = {}, math.log(_DEFAULT_RANGE)
        for name in self.names:
            first = math.log(checks.positive(name, values[name]) / floors.get(name, 1))
            ends = (0, max(first, 0) + reach) if name in floors else (first - reach, first + reach)
            boxes[name] = [ends[0], first, ends[1]]
        for key, pair in bounds.items():
            (name,) = check_gains(problem, tuner, [key])
            boxes[name][::2] = self._checked(name, pair)
        self.low, start, self.high = np.array(list(boxes.values())).T
        self.start = np.clip(start, self.low, self.high)

    def tuner(self, point: Any) -> AbstractTuner:
        """The tuner at a point, which may be traced."""
        # A line search can look outside the box. The margin keeps the derivative on its faces.
        inside = jnp.clip(point, self.low - 1e-6, self.high + 1e-6)
        sizes = dict(zip(self.names, jnp.exp(inside), strict=True))
        absolute = {name: x for name, x in sizes.items() if name not in self._relative}
        tuner = with_gains(self._tuner, absolute)
        floors = self._floors(tuner)
        return with_gains(tuner, {name: floors[name] * sizes[name] for name in self._relative})

    def gains(self, point: Any) -> dict[str, float]:
        """The tuned gains at a point."""
        tuner = self.tuner(point)
        return {name: float(gain(tuner, name)) for name in self.names}

    def on_bounds(self, point: Any) -> dict[str, str]:
        """The gains that are on a bound, each with `lower`, `upper` or `proof`."""
        found = {}
        for name, x, low, high in zip(self.names, point, self.low, self.high, strict=True):
            if x <= low + 1e-3:
                found[name] = "proof" if name in self._relative else "lower"
            elif x >= high - 1e-3:
                found[name] = "upper"
        return found

    def _floors(self, tuner: AbstractTuner) -> dict[str, Any]:
        conditions = [] if self._passivity is None else tuner.conditions(self._passivity)
        return {condition.gain: condition.least for condition in conditions}

    def _checked(self, name: str, pair: tuple[float, float]) -> Any:
        if name not in self.names:
            raise InputError(f"{name} has bounds but is not tuned. Name it among the gains.")
        if name in self._relative:
            raise InputError(
                f"The proof bounds {name}. To set your own bounds, pass leave_proof=True "
                "(--leave-proof)."
            )
        ends = checks.positive(f"The bounds of {name}", pair, None)
        if ends.shape != (2,) or ends[0] > ends[1]:
            raise InputError(f"The bounds of {name} must be a low and a high value, not {pair}.")
        return np.log(ends)
