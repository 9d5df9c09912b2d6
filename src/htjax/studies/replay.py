"""Tell whether stored numbers are this study's, by running a few of its draws again.

A fingerprint cannot say so across versions: the same equations may be traced differently, and the
same trace may be integrated differently.
"""

from collections.abc import Mapping
from typing import Any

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
    """Whether the worst draws have the stored metrics. `None` if there is nothing to compare."""
    problem, verdicts = plan.problem, []
    for name, tuner in tuners.items():
        for metric in smooth(plan):
            stored = tallies[name].statistics[f"metric/{metric}"]
            is_finite = np.isfinite(stored.worst_values)
            found = [
                metrics.metrics(draws.run(problem, tuner, sample, plan.outputs(name)), metric)
                for sample in map(problem.sample, stored.worst_draws[is_finite][:_DRAWS].tolist())
            ]
            pairs = zip(found, stored.worst_values[is_finite], strict=False)
            # A single draw may be so sensitive that no two integrations of it agree.
            verdicts += [any(is_close(problem, x[metric], y) for x, y in pairs)] if found else []
    return all(verdicts) if verdicts else None


def smooth(plan: Plan) -> list[str]:
    """The plan's metrics that a small error cannot move far, if it has any."""
    steady = [name for name in plan.metrics if name in ("regret", "peak_error")]
    return steady or list(plan.metrics)


def is_close(problem: Problem, found: Any, stored: Any) -> bool:
    """Whether two integrations could differ by this much."""
    rtol = tolerances.limits(problem.rtol, None, None)[0]
    return bool(abs(found - stored) <= min(1000 * rtol, 0.1) * abs(stored))
