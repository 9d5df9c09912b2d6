"""What the differentiable studies measure, and the gains that they move."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from htjax import checks
from htjax.analysis import metrics
from htjax.engine import naming
from htjax.engine.run import Run
from htjax.engine.simulate import DEFAULT_OUTPUTS, available_outputs
from htjax.errors import InputError
from htjax.seam import Passivity
from htjax.studies.problem import Problem
from htjax.tuners.base import AbstractTuner

#: A metric's name, or a function that gives one number for each draw of a run.
MetricLike: TypeAlias = str | Callable[[Run], Any]
NAN_ADVICE = "Look for a root, a logarithm or a division at zero."
#: For asking a tuner which gains and conditions it has, when their values do not matter.
UNIT_PASSIVITY = Passivity(1.0, 1.0)


class Objective(NamedTuple):
    """One differentiable number for each draw, and the outputs that it reads."""

    name: str
    outputs: tuple[str, ...]
    function: Callable[[Run], Any]

    def __call__(self, run: Run) -> Any:
        """Each draw's value."""
        values = self.function(run)
        if np.shape(values) != run.status.shape:
            raise InputError(
                f"{self.name} must give one number for each draw, shape {run.status.shape}, "
                f"but it gave shape {np.shape(values)}."
            )
        return values


def objective(
    problem: Problem, metric: MetricLike, save: Sequence[str] | None = None, price: float = 0
) -> Objective:
    """The metric plus `price` times the activity: of the control if there is one, else of θ."""
    offered = available_outputs(problem.model, problem.tuner())
    if callable(metric):
        name = getattr(metric, "__name__", "the objective")
        outputs = list(DEFAULT_OUTPUTS if save is None else checks.names(save))
    else:
        name, outputs = metric, metrics.outputs_for([metric], offered)
        if not metrics.METRICS[metric].has_derivative:
            smooth = [x for x in metrics.available(offered) if metrics.METRICS[x].has_derivative]
            raise InputError(f"{metric} has no derivative. Use one of: {', '.join(smooth)}.")
    activity = metrics.activity(offered)
    if checks.not_negative("price", price):
        name = f"{name} + {price:g} × {activity}"
        outputs += metrics.outputs_for([activity], offered)

    def function(run: Run) -> Any:
        values = metric(run) if callable(metric) else _named(run, metric)
        return values + price * _named(run, activity) if price else values

    return Objective(name, checks.names(outputs), function)


@functools.partial(jax.jit, static_argnums=1)
def _named(run: Run, name: str) -> Any:
    """Compiled whole, since each of its operations would otherwise be compiled alone."""
    return metrics.metrics(run, [name])[name]


def refuse_nan(measure: Objective, values: Any, status: Any) -> Any:
    """The values, if they are numbers on every draw that did not fail."""
    if np.any(np.isnan(values) & (np.asarray(status) == 0)):
        raise InputError(f"{measure.name} is NaN on some draws. {NAN_ADVICE}")
    return np.asarray(values)


def gains_of(tuner: AbstractTuner) -> dict[str, float | None]:
    """The tuner's scalar gains by name. One that follows the others, as μ can, is `None`."""
    numbers = naming.numbers(tuner)
    return {
        naming.short_name(path, list(numbers)): None if x is None else float(x)
        for path, x in numbers.items()
        if np.ndim(x) == 0 and (x is not None or _can_follow(tuner, path))
    }


def with_gains(tuner: AbstractTuner, gains: Mapping[str, Any]) -> AbstractTuner:
    """The tuner with new values for the named gains."""
    arrays = {name: np.asarray(x) if isinstance(x, float) else x for name, x in gains.items()}
    return naming.replace(tuner, {naming.resolve(tuner, k, "gain"): x for k, x in arrays.items()})


def check_gains(problem: Problem, tuner: AbstractTuner, names: Sequence[str]) -> list[str]:
    """The names, once each, if they are scalar gains that are the same for every draw."""
    known, paths = gains_of(tuner), list(naming.numbers(tuner))
    drawn = [path for name in problem.vary for path in naming.matches({"tuner": tuner}, name)]
    chosen = []
    for name in checks.names(names):
        path = naming.resolve(tuner, name, "gain")
        chosen.append(naming.short_name(path, paths))
        if chosen[-1] not in known:
            raise InputError(
                f"{name} is not a single number here, so it cannot be studied as a gain."
            )
        if f"tuner.{path}" in drawn:
            raise InputError(f"{name} varies by draw in this problem. Take it out of vary first.")
    if not chosen:
        raise InputError(f"{type(tuner).__name__} has no gain to study. Keep its gains in fields.")
    return list(dict.fromkeys(chosen))


def shared_passivity(problem: Problem) -> Passivity | None:
    """The model's constants, for a study that needs them to be the same in every draw."""
    parts, found = {"model": problem.model}, []
    for draw in range(2 if problem.vary else 1):
        drawn = problem.one_draw(draw).vary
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


def gain(tuner: AbstractTuner, name: str) -> Any:
    """The value of the gain with this name, which may be traced."""
    return naming.numbers(tuner)[naming.resolve(tuner, name, "gain")]
