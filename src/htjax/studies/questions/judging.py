"""Compare tuned gains with the given ones, on draws that were not tuned on."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from htjax.analysis import certificates, intervals, metrics, tails
from htjax.analysis.certificates import Certificate, Check
from htjax.analysis.intervals import Interval
from htjax.studies.execution.work import Outcome
from htjax.studies.problem.definition import Runs
from htjax.studies.problem.gains import with_gains
from htjax.studies.questions.objectives import Scoring


class Evidence(NamedTuple):
    """Each draw's value before and after, as two rows; and the proof's word on the tuned gains."""

    values: Any
    checks: dict[str, Check]
    reasons: tuple[str, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Judging(Scoring[Evidence]):
    """The draws from `first` on, of which the worst `share` counts. A block takes the new gains."""

    first: int
    share: float

    def __call__(self, block: range, *gains: Any) -> Outcome[Evidence]:
        problem, start = self.problem, self.first + block.start
        given, sample = problem.tuners[self.name], problem.sample(range(start, start + len(block)))
        measures, values = certificates.measures(problem.model, given, len(problem.ts)), []
        for tuner in given, with_gains(given, *gains):
            runs = Runs(problem, tuner, sample)
            run, measured = jax.device_get(runs.measured(measures, self.measure.outputs))
            values.append(metrics.unless_failed(np.asarray(self.measure(run), float), run.status))
        found = certificates.excesses(run, measured, runs.measured, runs.solving)
        return Outcome(Evidence(np.stack(values), certificates.check(found, start), runs.reasons()))

    def merge(self, earlier: Evidence, later: Evidence) -> Evidence:
        values = np.hstack([earlier.values, later.values])
        checks = certificates.together([earlier.checks, later.checks])
        return Evidence(values, checks, earlier.reasons or later.reasons)

    def covered(self, state: Evidence) -> int:
        return state.values.shape[1]

    def from_tree(self, tree: Any) -> Evidence:
        values, checks, reasons = tree
        return Evidence(values, {name: Check(*x) for name, x in checks.items()}, tuple(reasons))

    def verdict(self, tree: Any) -> tuple[Interval, Interval, Interval, Certificate]:
        """The objective before and after, their difference, and the certificate."""
        values, checks, reasons = self.from_tree(tree)
        with np.errstate(invalid="ignore"):
            terms = [tails.terms(x, self.share) for x in values]
            before, after, improvement = map(intervals.of_sample, (*terms, terms[0] - terms[1]))
        if math.isinf(after.value):
            improvement = Interval(-math.inf, -math.inf, math.inf)
        return before, after, improvement, Certificate(checks, reasons)
