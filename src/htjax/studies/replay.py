"""Tell whether stored numbers are this study's, by running a few of its draws again.

A fingerprint cannot say so across versions: the same equations may be traced differently, and the
same trace may be integrated differently.
"""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from htjax.analysis import metrics
from htjax.analysis.tally import Tally
from htjax.engine import tolerances
from htjax.studies import draws
from htjax.studies.blocks import Plan
from htjax.studies.problem import Problem
from htjax.tuners.base import AbstractTuner

_DRAWS = 3


def of_draws(
    plan: Plan, tuners: Mapping[str, AbstractTuner], tallies: Mapping[str, Tally]
) -> bool | None:
    """Whether the worst draws have the stored metrics, or `None` if that is not clear.

    It is not if only the `steady` metrics agree: a release may have corrected another one.
    """
    verdicts = {
        (name, metric): _agrees(plan, name, tuner, metric, tallies[name])
        for name, tuner in tuners.items()
        for metric in plan.metrics
        if metrics.METRICS[metric].has_derivative or metric in steady(plan)
    }
    if any(x is False and metric in steady(plan) for (_, metric), x in verdicts.items()):
        return False
    return (True in verdicts.values() and False not in verdicts.values()) or None


def steady(plan: Plan) -> list[str]:
    """The plan's metrics that a small error cannot move far, or else all of them."""
    return [name for name in plan.metrics if name in ("regret", "peak_error")] or list(plan.metrics)


def is_close(problem: Problem, found: Any, stored: Any, size: Any = 0) -> bool:
    """Whether two integrations could differ by this much, in a run that reaches this size."""
    rtol = tolerances.limits(problem.rtol, None, None)[0]
    return bool(abs(found - stored) <= min(1000 * rtol, 0.1) * (abs(stored) + size))


def _agrees(plan: Plan, name: str, tuner: AbstractTuner, metric: str, tally: Tally) -> bool | None:
    """One draw is enough, since another may be so sensitive that no two runs of it agree."""
    problem, stored = plan.problem, tally.statistics[f"metric/{metric}"]
    pairs = zip(stored.worst_draws.tolist(), stored.worst_values, strict=True)
    finite = [(draw, value) for draw, value in pairs if np.isfinite(value)]
    for draw, value in finite[:_DRAWS]:
        run = jax.device_get(draws.run(problem, tuner, problem.sample(draw), plan.outputs(name)))
        size = np.abs(run.outputs[metrics.METRICS[metric].output]).max()
        if run.ok and is_close(problem, metrics.metrics(run, metric)[metric], value, size):
            return True
    return False if finite else None
