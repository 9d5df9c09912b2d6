"""Find and set single numbers of a problem's model by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from htjax import checks
from htjax.engine.tracing import naming
from htjax.errors import InputError, unknown
from htjax.models.effects import RANGES
from htjax.models.wired import AbstractWired
from htjax.studies.problem.definition import Problem
from htjax.tuners.base import AbstractTuner

#: The effects that one number sets, whether or not the model has them yet.
_EFFECTS = RANGES | {
    "actuator_limit": checks.positive,
    "actuator_lag": checks.positive,
    "input_gain": checks.array,
}


def model_number(problem: Problem, tuner: AbstractTuner, name: str) -> str | None:
    """The path of the model's number with this name, or `None` if the tuner has such a gain."""
    if naming.matches(tuner, name):
        return None
    parts = {"model": problem.model}
    numbers, unset = naming.numbers(parts), [f"model.effects.{x}" for x in _EFFECTS]
    unset *= isinstance(problem.model, AbstractWired)
    single = [k for k, x in numbers.items() if (k in unset if x is None else _is_single(x))]
    if not naming.matches(parts, name):
        paths = [*naming.numbers(tuner), *single]
        raise unknown("gain", name, [naming.short_name(path, paths) for path in paths])
    if (path := naming.resolve(parts, name)) not in single:
        raise InputError(f"{name} is not a single number here, so it cannot be swept.")
    if any(path in naming.matches(parts, key) for key in problem.vary):
        raise InputError(f"{name} varies by draw in this problem. Take it out of vary first.")
    return path


def check_number(path: str, values: Any) -> None:
    """Refuse values that an effect cannot have."""
    if (name := path.removeprefix("model.effects.")) in _EFFECTS:
        _EFFECTS[name](name, values, (0, 1))


def with_numbers(problem: Problem, values: Mapping[str, Any]) -> Problem:
    """The problem with new values at these paths."""
    arrays = {path: np.asarray(x, float) for path, x in values.items()}
    return problem.replace(**naming.replace({"model": problem.model}, arrays))


def _is_single(x: Any) -> bool:
    return np.ndim(x) == 0 and not naming.is_key(x) and np.result_type(x).kind == "f"
