"""Put the numbers that a caller gives for each draw in their places in a closed loop."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from htjax import checks
from htjax.engine.tracing import naming
from htjax.engine.tracing.differentiable import is_float
from htjax.engine.tracing.inspection import partition, positions, take_apart
from htjax.engine.tracing.structure import in_working_precision
from htjax.errors import InputError
from htjax.models.base import AbstractModel
from htjax.models.effects import RANGES
from htjax.tuners.base import AbstractTuner


class Batch:
    """A closed loop with some of its numbers given anew, for one draw or for each.

    Attributes:
        structure: The loop without its numbers.
        parts: Those of θ.
        draws: How many draws there are. It is known before any of them is copied.
    """

    def __init__(
        self,
        model: AbstractModel,
        tuner: AbstractTuner,
        vary: Mapping[str, Any] | None,
        **given: Any,
    ) -> None:
        """`vary` has numbers of the model and the tuner, and `given` the loop's other fields."""
        self.model, self.tuner = model, tuner
        self.structure, self._nominal = take_apart(model, tuner)
        self.parts = partition(self.structure)
        given = {name: self.parts.join(name, x) for name, x in given.items()}
        if vary := checks.mapping("vary", vary, '{"gamma": gammas}'):
            parts = {"model": model, "tuner": tuner}
            varied = {naming.resolve(parts, name): x for name, x in vary.items()}
            self.structure, self._nominal = take_apart(**_make_room(parts, varied))
            _keep_gains_positive(parts, varied)
            check_effects(varied)
            given |= varied
        self._positions = positions(self.structure)
        self._given = {path: _numbers(path, x) for path, x in given.items() if x is not None}
        self.draws = self._count()

    def operands(self, t0: Any = None) -> list[Any]:
        """The loop's numbers, with the draws on a leading axis of those that vary."""
        operands = list(self._nominal)
        if t0 is not None:
            operands[self._positions["t0"]] = t0
        for path, x in self._given.items():
            position = self._positions[path]
            operands[position] = _cast(path, x, operands[position].dtype)
        return operands

    def _count(self) -> int:
        counts = {}
        for path, x in self._given.items():
            shape = self._nominal[self._positions[path]].shape
            if x.ndim == len(shape) + 1 and x.shape[1:] == shape:
                counts[path] = len(x)
            elif x.shape != shape:
                batch = ", ".join(map(str, ("draws", *shape)))
                raise InputError(
                    f"{path} has shape {x.shape}, but this problem needs {shape} for one draw, "
                    f"or ({batch}) for several."
                )
        if len(set(counts.values())) > 1:
            found = ", ".join(f"{path} has {count}" for path, count in counts.items())
            raise InputError(f"The numbers of draws differ: {found}. Make them equal.")
        return max(counts.values(), default=1)


def _numbers(path: str, value: Any) -> Any:
    """Whole numbers stay whole, since a float32 would lose the last bits of a seed."""
    if (
        isinstance(value, jax.Array)
        and not is_float(value)
        and path not in ("theta_star", "theta0")
    ):
        return in_working_precision(value)
    return checks.real(path, value)


def _make_room(parts: dict[str, Any], varied: Mapping[str, Any]) -> dict[str, Any]:
    """The model and the tuner, with a number for each varied gain that was left as `None`."""
    unset = [path for path, x in naming.numbers(parts).items() if x is None and path in varied]
    if any(path.startswith("model.") for path in unset):
        raise InputError(f"{unset[0]} cannot vary, because it is not set. Give it a value first.")
    return naming.replace(parts, dict.fromkeys(unset, 1.0))


def _keep_gains_positive(parts: dict[str, Any], varied: Mapping[str, Any]) -> None:
    for path, nominal in naming.numbers(parts).items():
        is_gain = path in varied and path.startswith("tuner.") and not checks.is_traced(nominal)
        is_gain = is_gain and not naming.is_key(nominal)
        if is_gain and (nominal is None or (np.ndim(nominal) < 2 and np.all(nominal > 0))):
            checks.positive(path, varied[path], None)


def check_effects(varied: Mapping[str, Any]) -> None:
    """Refuse numbers that `Effects` would. `varied` has them by their paths."""
    for path, x in varied.items():
        if (name := path.rpartition(".effects.")[2]) in RANGES:
            RANGES[name](name, x, None)


def _cast(path: str, value: Any, dtype: Any) -> Any:
    if checks.is_traced(value):
        return value.astype(dtype)
    numbers = checks.array(path, value, copy=False)
    if dtype.kind != "f" and np.any(numbers % 1):
        raise InputError(
            f"{path} holds whole numbers, so it cannot take fractions. Make it a float."
        )
    return numbers.astype(dtype)
