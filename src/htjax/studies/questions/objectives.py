"""What the differentiable studies measure."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from htjax import checks, sources
from htjax.analysis import metrics
from htjax.engine.run import Run
from htjax.engine.simulate import DEFAULT_OUTPUTS
from htjax.engine.tracing.digest import digest
from htjax.engine.tracing.graph import Graph
from htjax.engine.tracing.inspection import available_outputs, describe
from htjax.errors import InputError
from htjax.studies.execution import feasibility, settings
from htjax.studies.execution.work import State, Work, batch_size
from htjax.studies.problem.definition import Problem

#: A metric's name, or a function that gives one number for each draw of a run.
MetricLike: TypeAlias = str | Callable[[Run], Any]
NAN_ADVICE = "Look for a root, a logarithm or a division at zero."


class Objective(NamedTuple):
    """One differentiable number for each draw, and the outputs that it reads."""

    name: str
    outputs: tuple[str, ...]
    function: Callable[[Run], Any]
    #: The name or the function that the user gave.
    source: MetricLike = ""

    def __call__(self, run: Run) -> Any:
        """Each draw's value."""
        values = self.function(run)
        if np.shape(values) != run.status.shape:
            raise InputError(
                f"{self.name} must give one number for each draw, shape {run.status.shape}, "
                f"but it gave shape {np.shape(values)}."
            )
        return values


@dataclasses.dataclass(frozen=True, eq=False)
class Scoring(Work[State]):
    """Work that takes an objective of the runs of the problem's tuner with this name."""

    name: str
    measure: Objective

    @property
    def copies(self) -> int:
        """How many times a batch's outputs are held."""
        return 2

    @property
    def bytes_per_draw(self) -> int:
        """Of all those copies."""
        system = describe(self.problem.model, self.problem.tuners[self.name], self.measure.outputs)
        return self.copies * system.bytes_per_draw(len(self.problem.ts))

    @functools.cached_property
    def span(self) -> int:
        span = batch_size(self.bytes_per_draw, most_on_cpu=2048)
        feasibility.check_held(self.problem, min(span, self.problem.draws), 2 * self.bytes_per_draw)
        return span

    @functools.cached_property
    def equations(self) -> str:
        model, ts, outputs = self.problem.model, self.problem.ts, self.measure.outputs
        system = describe(model, self.problem.tuners[self.name], outputs)
        pairs = zip(outputs, system.output_shapes, strict=True)
        kinds = {
            x: jax.ShapeDtypeStruct((2, len(ts), *shape), system.time.dtype) for x, shape in pairs
        }
        status = jax.ShapeDtypeStruct((2,), np.int32)
        try:
            own = digest(Graph(lambda *x: self.measure(Run(ts, *x)), kinds, status)).hex()
        except Exception:  # It may branch on values, and so have no trace. Its faults show later.
            own = repr(sources.contents([self.measure.source]))
        return settings.equations(self.problem, lambda x: outputs if x == self.name else ()) + own

    def record(self, kind: str, **options: Any) -> dict[str, Any]:
        """The settings of a study of this kind, with the `options` that decide its result."""
        options |= {"kind": kind, "tuner": self.name, "metric": self.measure.name}
        options |= {"save": self.measure.outputs, "block_size": self.span}
        return settings.record(self.problem, options, self.equations)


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

    return Objective(name, checks.names(outputs), function, metric)


@functools.partial(jax.jit, static_argnums=1)
def _named(run: Run, name: str) -> Any:
    """Compiled whole, since each of its operations would otherwise be compiled alone."""
    return metrics.metrics(run, [name])[name]
