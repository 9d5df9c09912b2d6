"""Search the prior's support for the θ* that makes a metric worst."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from htjax import checks
from htjax.engine.run import Run
from htjax.errors import InputError
from htjax.progress import track
from htjax.studies import draws as drawing
from htjax.studies import feasibility, objectives
from htjax.studies.objectives import MetricLike
from htjax.studies.problem import Problem, tuner_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DRAWS = 10_000
_STARTS, _BLOCK = 32, 2048
#: An unbounded prior is searched between this quantile and its complement, for each entry.
_TAIL = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class WorstCase:
    """The result of `worst_case`.

    Attributes:
        name: The tuner's name.
        metric: The metric's name.
        theta_star: The worst θ* found.
        value: The metric there. It is infinite if the run fails.
        run: The run there.
        draw: The draw that the search began from. It supplies whatever else varies by draw.
        draws: The number of random draws.
        sampled_value: The worst value among them.
    """

    name: str
    metric: str
    theta_star: Any
    value: float
    run: Run
    draw: int
    draws: int
    sampled_value: float
    labels: Mapping[str, Any]

    def plot(self, name: str = "error_norm", *, ax: "Axes | None" = None) -> "Axes":
        """Draw one output of the worst run against time."""
        from htjax.plots.trajectories import plot_run

        return plot_run(self.run, name, ax, self.labels["time"])

    def __repr__(self) -> str:
        return (
            f"The worst {self.metric} of {self.name} found is {self.value:.6g}, "
            f"at θ* = {self.theta_star}.\n"
            f"The worst of {self.draws:,} random draws has {self.sampled_value:.6g}."
        )


def worst_case(
    problem: Problem,
    metric: MetricLike = "regret",
    *,
    tuner: str | None = None,
    draws: int = DRAWS,
    steps: int = 40,
    save: str | Sequence[str] | None = None,
    progress: bool | None = None,
) -> WorstCase:
    """Climb by gradient from the worst of many random draws. It is a local search, not a bound.

    Args:
        problem: The model, the tuners and the prior.
        metric: A metric's name, or a `jax.numpy` function from a run to a number for each draw.
        tuner: The tuner's name. By default the high-order one, or else the first.
        draws: How many random draws to choose the starting points from.
        steps: The steps of the climb.
        save: The outputs that a function given as the metric reads.
        progress: Show a progress bar. By default only on a terminal.
    """
    feasibility.check(problem, tuner)
    measure, draws = (
        objectives.objective(problem, metric, save),
        drawing.count(draws, problem.sampling),
    )
    law = problem.tuner(tuner)

    def score(units: Any, others: list[Any], indices: Any) -> tuple[Any, Any]:
        sample = drawing.at(problem, [units, *others], indices)
        run = drawing.run(problem, law, sample, measure.outputs)
        values = measure(run)
        return values.sum(), (values, run.status)

    def ranked(values: Any, status: Any) -> Any:
        is_ok = np.asarray(status) == 0
        if np.isnan(np.asarray(values)[is_ok]).any():
            raise InputError(f"{measure.name} is NaN on some draws. {objectives.NAN_ADVICE}")
        return np.where(is_ok, values, np.inf)

    units, *others = drawing.units(problem, range(draws))
    blocks = np.split(np.arange(draws), range(_BLOCK, draws, _BLOCK))
    sampled = np.concatenate(
        [ranked(*score(units[i], [x[i] for x in others], i)[1]) for i in blocks]
    )
    starts = np.argsort(-sampled, stable=True)[:_STARTS]
    best, values, others = units[starts], sampled[starts], [x[starts] for x in others]

    corners: Any = np.outer([0.0, 1.0], np.ones(problem.prior.dimension))
    margin = 0 if np.isfinite(problem.prior.transform(corners)).all() else _TAIL
    trial, directions, lengths = best, np.zeros_like(best), np.full(len(best), 0.1)
    with track("climbing", checks.count("steps", steps), progress) as advance:
        for step in range(steps):
            if np.isinf(values).any():
                break
            slopes, found = jax.grad(score, has_aux=True)(trial, others, starts)
            reached = ranked(*found)
            is_better = reached > values
            best, values = np.where(is_better[:, None], trial, best), np.maximum(values, reached)
            directions = np.where(is_better[:, None] | (step == 0), np.sign(slopes), directions)
            lengths *= np.where(is_better | (step == 0), 1.2, 0.4)
            trial = np.clip(best + lengths[:, None] * directions, margin, 1 - margin)
            advance(1)
    worst = np.argmax(values)
    theta_star, draw = problem.prior.transform(best)[worst], int(starts[worst])
    run = drawing.example(problem, law, problem.sample(draw)._replace(theta_star=theta_star))
    return WorstCase(
        name=tuner_name(problem, tuner),
        metric=measure.name,
        theta_star=theta_star,
        value=float(values[worst]),
        run=run,
        draw=draw,
        draws=draws,
        sampled_value=float(sampled.max()),
        labels=problem.labels,
    )
