"""Read and set a tuner's gains by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from htjax import checks
from htjax.engine.tracing import naming
from htjax.errors import InputError
from htjax.seam import Passivity
from htjax.studies.problem.definition import Problem
from htjax.tuners.base import AbstractTuner

#: For asking a tuner which gains and conditions it has, when their values do not matter.
UNIT_PASSIVITY = Passivity(1.0, 1.0)


def gains_of(tuner: AbstractTuner) -> dict[str, float | None]:
    """The tuner's scalar gains by name. One that follows the others, as μ can, is `None`."""
    numbers = naming.numbers(tuner)
    return {
        naming.short_name(path, list(numbers)): None if x is None else float(x)
        for path, x in numbers.items()
        if np.ndim(x) == 0 and (x is not None or _can_follow(tuner, path))
    }


def gain(tuner: AbstractTuner, name: str) -> Any:
    """The value of the gain with this name, which may be traced."""
    return naming.numbers(tuner)[naming.resolve(tuner, name, "gain")]


def with_gains(tuner: AbstractTuner, gains: Mapping[str, Any]) -> AbstractTuner:
    """The tuner with new values for the named gains."""
    arrays = {name: np.asarray(x) if isinstance(x, float) else x for name, x in gains.items()}
    return naming.replace(tuner, {naming.resolve(tuner, k, "gain"): x for k, x in arrays.items()})


def owned(tuner: AbstractTuner, gains: Mapping[str, Any]) -> dict[str, Any]:
    """The entries for the gains that this tuner has."""
    return {name: x for name, x in gains.items() if naming.matches(tuner, name)}


def share_out(
    tuners: Mapping[str, AbstractTuner], gains: Mapping[str, Any]
) -> dict[str, AbstractTuner]:
    """The tuners, each with new values for those of the gains that it has."""
    return {name: with_gains(tuner, owned(tuner, gains)) for name, tuner in tuners.items()}


def check_not_drawn(problem: Problem, tuner: AbstractTuner, name: str) -> None:
    """Refuse a gain that the problem draws anew for each run, which would undo any value set."""
    drawn = [path for key in problem.vary for path in naming.matches({"tuner": tuner}, key)]
    if f"tuner.{naming.resolve(tuner, name, 'gain')}" in drawn:
        raise InputError(f"{name} varies by draw in this problem. Take it out of vary first.")


def check_gains(problem: Problem, tuner: AbstractTuner, names: str | Sequence[str]) -> list[str]:
    """The names, once each, if they are scalar gains that are the same for every draw."""
    known, paths = gains_of(tuner), list(naming.numbers(tuner))
    chosen = []
    for name in checks.names(names):
        path = naming.resolve(tuner, name, "gain")
        chosen.append(naming.short_name(path, paths))
        if chosen[-1] not in known:
            raise InputError(
                f"{name} is not a single number here, so it cannot be studied as a gain."
            )
        check_not_drawn(problem, tuner, name)
    if not chosen:
        raise InputError(f"{type(tuner).__name__} has no gain to study. Keep its gains in fields.")
    return list(dict.fromkeys(chosen))


def shared_passivity(problem: Problem) -> Passivity | None:
    """The model's constants, for a study that needs them to be the same in every draw."""
    parts, found = {"model": problem.model}, []
    for draw in range(2 if problem.vary else 1):
        drawn = problem.sample(draw).vary
        values = {
            naming.resolve(parts, x): drawn[x] for x in problem.vary if naming.matches(parts, x)
        }
        model = naming.replace(parts, values)["model"]
        found.append(jax.tree.map(float, model.passivity()))
    if found[0] != found[-1]:
        raise InputError(
            "The least mu differs by draw in this problem, because the plant does. "
            "Leave mu to follow the other gains, and name only those."
        )
    return found[0]


def _can_follow(tuner: AbstractTuner, path: str) -> bool:
    return naming.numbers(tuner.complete(UNIT_PASSIVITY))[path] is not None
