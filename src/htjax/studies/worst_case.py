"""Search the prior's support for the θ* that makes a metric worst."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from htjax import checks
from htjax.progress import track
from htjax.studies import objectives
from htjax.studies.objectives import MetricLike
from htjax.studies.problem import Problem

_STARTS, _BLOCK = 32, 2048
#: An unbounded prior is searched between this quantile and its complement, for each entry.
_TAIL = 1e-6


class WorstCase(NamedTuple):
    """The result of `worst_case`.

    Attributes:
        theta_star: The worst θ* found.
        value: The metric there. It is infinite if the run fails.
        draw: The draw that the search began from. It supplies whatever else varies by draw.
        sampled_value: The worst value among the random draws.
    """

    theta_star: Any
    value: float
    draw: int
    sampled_value: float


def worst_case(
    problem: Problem,
    metric: MetricLike = "regret",
    *,
    tuner: str | None = None,
    draws: int = 10_000,
    steps: int = 40,
    save: Sequence[str] | None = None,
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
    measure, draws = objectives.objective(problem, metric, save), checks.count("draws", draws)

    def score(units: Any, others: list[Any], indices: Any) -> tuple[Any, Any]:
        run = problem.simulate(
            tuner, problem.transform([units, *others], indices), save=measure.outputs
        )
        values = measure(run)
        return values.sum(), (values, run.status)

    def ranked(values: Any, status: Any) -> Any:
        return np.where(
            np.asarray(status) == 0, objectives.refuse_nan(measure, values, status), np.inf
        )

    units, *others = problem.units(range(draws))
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
    theta_star = problem.prior.transform(best)[worst]
    return WorstCase(theta_star, float(values[worst]), int(starts[worst]), float(sampled.max()))
