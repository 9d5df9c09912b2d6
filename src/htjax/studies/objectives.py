"""What the differentiable studies measure."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from htjax import checks
from htjax.analysis import metrics
from htjax.engine.run import Run
from htjax.engine.simulate import DEFAULT_OUTPUTS
from htjax.engine.tracing.inspection import available_outputs
from htjax.errors import InputError
from htjax.studies.problem import Problem

#: A metric's name, or a function that gives one number for each draw of a run.
MetricLike: TypeAlias = str | Callable[[Run], Any]
NAN_ADVICE = "Look for a root, a logarithm or a division at zero."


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
    problem: Problem, metric: MetricLike, save: str | Sequence[str] | None = None, price: float = 0
) -> Objective:
    """The metric plus `price` times the activity: of the control if there is one, else of θ."""
    offered = available_outputs(problem.model, problem.tuner())
    if callable(metric):
        name = getattr(metric, "__name__", "the objective")
        outputs = list(DEFAULT_OUTPUTS if save is None else checks.names(save))
    else:
        checks.instance("metric", metric, str, "one metric's name, or a function of a run")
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
