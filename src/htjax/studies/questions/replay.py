"""Tell whether stored numbers are this study's, by running a few of its draws again.

A fingerprint cannot say so across versions: the same equations may be traced differently, and the
same trace may be integrated differently.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from htjax.analysis.metric_set import Metric
from htjax.analysis.tally import Tally
from htjax.ode import tolerances
from htjax.studies.problem.definition import Problem, runs
from htjax.studies.questions.tallying import Tallying

_DRAWS = 3


def of_draws(
    work: Tallying, tallies: Mapping[str, Tally], is_finished: bool = False
) -> bool | None:
    """Whether the worst draws have the stored metrics, or `None` if that is not clear.

    It is not if only the `steady` metrics agree: a release may have corrected another one. But a
    finished study's verdict does not stand unless the metrics with a limit agree too.
    """

    def agrees(name: str, key: str) -> bool | None:
        stored, metric = tallies[name].statistics[f"metric/{key}"], work.cards[name].metrics[key]
        witness = zip(stored.worst_draws.tolist(), stored.worst_values, strict=True)
        output = "" if key in work.problem.metrics or not metric.is_smooth else metric.outputs[0]
        return of_witness(work.problem, name, metric, witness, output, work.outputs(name))

    verdicts = {
        (name, x): agrees(name, x) for name, card in work.cards.items() for x in card.metrics
    }
    decisive = [*steady(work), *(work.problem.limits if is_finished else ())]
    if any(x is False and metric in decisive for (_, metric), x in verdicts.items()):
        return False
    return (True in verdicts.values() and False not in verdicts.values()) or None


def of_witness(
    problem: Problem,
    design: str,
    measure: Metric,
    witness: Iterable[Any],
    output: str = "",
    save: Sequence[str] = (),
) -> bool | None:
    """Whether these draws have these values again, given the size of the `output` behind them.

    One is enough, since another may be so sensitive that no two runs of it agree.
    """
    finite = [(draw, value) for draw, value in witness if np.isfinite(value)]
    for draw, value in finite[:_DRAWS]:
        run, measured = jax.tree.map(
            lambda x: np.asarray(x)[None],
            runs(problem, design, draw).measured(measure.measures, save or measure.outputs),
        )
        run = dataclasses.replace(run, ts=run.ts[0])
        size = np.abs(run.outputs[output]).max() if output else 0
        if run.ok[0] and is_close(problem, measure(run, measured)[0], value, size):
            return True
    return False if finite else None


def steady(work: Tallying) -> list[str]:
    """The study's metrics that a small error cannot move far, or else all of them."""
    names = work.wanted.metrics
    own = [name for name, x in work.problem.metrics.items() if name in names and callable(x)]
    return [name for name in names if name in ("regret", *own)] or list(names)


def is_close(problem: Problem, found: Any, stored: float, size: Any = 0) -> bool:
    """Whether two integrations could differ by this much, in a run that reaches this size."""
    rtol = tolerances.options(problem.rtol, None, None)[0]
    return bool(abs(found - stored) <= min(1000 * rtol, 0.1) * (abs(stored) + size))
