"""A grid of gains or of the model's numbers, with the same draws at every point."""

import dataclasses
import functools
import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from htjax import checks
from htjax.analysis import metrics as catalogue
from htjax.analysis.summary import Summary
from htjax.analysis.tally import Tally
from htjax.engine.tracing.inspection import available_outputs
from htjax.errors import InputError, ProofWarning
from htjax.shapes import Numbers
from htjax.studies.execution import feasibility, settings
from htjax.studies.execution.driver import Execution
from htjax.studies.execution.work import Outcome, Work
from htjax.studies.problem.definition import Problem, tuner_name
from htjax.studies.problem.gains import check_gains, gains_of, share_out
from htjax.studies.problem.numbers import check_number, model_number, with_numbers
from htjax.studies.questions import replay
from htjax.studies.questions.tallying import Tallies, Tallying, Wanted
from htjax.tuners.base import AbstractTuner

if TYPE_CHECKING:
    import distributed
    import xarray

#: A draw gives up after this many steps, or this many for each unit of time if more.
_STEPS, _STEPS_PER_TIME = 20_000, 400
_MOST_POINTS = 100_000
_State = dict[int, Tallies]


@dataclasses.dataclass(frozen=True, eq=False)
class _Grid(Work[_State]):
    """The work of `one` point, for each in turn. A state holds the tallies by point.

    `paths` says where those of the `axes` are that belong to the model.
    """

    one: Tallying
    axes: dict[str, Any]
    paths: dict[str, str]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes.values()))

    @property
    def span(self) -> int:
        return self.one.span

    @property
    def total(self) -> int:
        return math.prod(self.shape) * self.problem.draws

    def outputs(self, tuner: str) -> Sequence[str]:
        return self.one.outputs(tuner)

    def agrees(self, stored: dict[str, Any]) -> bool | None:
        """Whether the first point of a stored sweep comes out the same again."""
        if stored["kind"] == "progress":
            first = self.one.from_tree(stored["state"][0])
            return replay.of_draws(self.at(0), self.tuners(0), first)
        states = (self(block).state[0] for block in self.one.blocks(0))
        tally, *_ = functools.reduce(self.one.merge, states).values()
        table, metric = stored["table"]["data_vars"], replay.steady(self.one)[0]
        median = np.ravel(table[f"{metric}_median"]["data"])[0]
        found = tally.statistics[f"metric/{metric}"].quantile(0.5)
        return replay.is_close(self.problem, found, median) if np.isfinite(median) else None

    def tuners(self, point: int) -> dict[str, Any]:
        gains = {name: x for name, x in self._values(point).items() if name not in self.paths}
        return share_out(self.problem.tuners, gains)

    def at(self, point: int) -> Tallying:
        """The work on this point's model."""
        if not self.paths:
            return self.one
        values = {self.paths[k]: x for k, x in self._values(point).items() if k in self.paths}
        return dataclasses.replace(self.one, problem=with_numbers(self.problem, values))

    def _values(self, point: int) -> dict[str, Any]:
        indices = np.unravel_index(point, self.shape)
        return {name: axis[i] for (name, axis), i in zip(self.axes.items(), indices, strict=True)}

    def __call__(self, block: range, *_: Any) -> Outcome[_State]:
        point, first = divmod(block.start, self.problem.draws)
        return Outcome(
            {point: self.at(point).run(self.tuners(point), range(first, first + len(block))).state}
        )

    def covered(self, state: _State) -> int:
        return sum(map(self.one.covered, state.values()))

    def merge(self, earlier: _State, later: _State) -> _State:
        both = {k: self.one.merge(earlier[k], x) for k, x in later.items() if k in earlier}
        return earlier | later | both

    def to_tree(self, state: _State) -> Any:
        return [self.one.to_tree(tallies) for tallies in state.values()]

    def from_tree(self, tree: Any) -> _State:
        return dict(enumerate(map(self.one.from_tree, tree)))


def sweep(
    problem: Problem,
    grid: Mapping[str, Numbers] | None = None,
    *,
    tuner: str | None = None,
    against: str | None = None,
    metrics: str | Sequence[str] | None = None,
    out: str | Path | None = None,
    force: bool = False,
    client: "distributed.Client | None" = None,
    progress: bool | None = None,
) -> "xarray.Dataset":
    """Run every draw at every point of a grid of gains. All points share one compilation.

    No point waits for another's steps. Unless the problem sets `max_steps`, a draw gets a tenth
    or so of the usual budget, so that a wild corner is counted as failed instead of stalling.

    Args:
        problem: The model, the tuners and the draws.
        grid: The values of one to three gains, or single numbers of the model or its effects:
            `{"gamma": [0.1, 1], "delay": [0, 0.02]}`. By default the first two gains take 9 values
            each, from a tenth to ten times their own.
        tuner: The tuner to sweep. By default the high-order one, or else the first.
        against: A tuner to compare with on each draw. It takes the swept gains that it has.
        metrics: By default the regret, the tail error and the activity.
        out: As for `compare`, like `force`, `client` and `progress`.

    Returns:
        A dataset with a dimension for each gain. For each metric it has the mean under the
        metric's name, `_standard_error`, `_median`, `_q95` and, with `against`, that tuner's
        mean as `_against` and the share of draws won as `_wins`. `failed` counts draws, `stiff`
        those that Kvaerno5 finished for the default solver, and `proven` marks where the proof
        holds.
    """
    feasibility.check(problem, tuner)
    name = tuner_name(problem, tuner)
    axes, paths = _axes(problem, problem.tuner(name), grid)
    if paths:
        problem = with_numbers(problem, {path: axes[key][0] for key, path in paths.items()})
    if against == name:
        raise InputError(f"{name} cannot be compared with itself. Name another tuner as against.")
    budget = max(_STEPS, round(_STEPS_PER_TIME * (problem.ts[-1] - problem.ts[0])))
    tuners = {key: problem.tuner(key) for key in ([name] if against is None else [name, against])}
    problem = problem.replace(tuners=tuners, max_steps=problem.max_steps or budget)
    activity = catalogue.activity(available_outputs(problem.model, tuners[name]))
    metrics = checks.names(metrics or ["regret", "tail_error", activity])
    wanted = Wanted((), metrics, certify=False, limits={}, per_draw=False)
    work = _Grid(problem, Tallying(problem, wanted, is_repeated=True), axes, paths)
    options = {"kind": "sweep", "grid": {key: x.tolist() for key, x in axes.items()}}
    record = settings.record(problem, work.one.options | options, work.equations)
    with (
        warnings.catch_warnings(action="ignore", category=ProofWarning),  # `proven` says it.
        Execution(out, force, client, progress).begin(problem, record, work.agrees) as driver,
    ):
        return driver.result(lambda: _tabulate(work, driver.fold(work, label=problem.name), record))


def _axes(
    problem: Problem, tuner: AbstractTuner, grid: Mapping[str, Numbers] | None
) -> tuple[dict[str, Any], dict[str, str]]:
    if grid is None:
        given = [(name, x) for name, x in gains_of(tuner).items() if x and name not in problem.vary]
        grid = {name: value * np.logspace(-1, 1, 9) for name, value in given[:2]}
    grid = checks.mapping("grid", grid, '{"gamma": [0.1, 1]}')
    if not 1 <= len(grid) <= 3:
        raise InputError(f"A sweep takes one to three gains, not {len(grid)}.")
    axes: dict[str, Any] = {}
    paths: dict[str, str] = {}
    for name, values in grid.items():
        if (path := model_number(problem, tuner, name)) is None:
            (name,) = check_gains(problem, tuner, name)
            checks.positive(name, values, (0, 1))
        else:
            check_number(paths.setdefault(name, path), values)
        axes[name] = np.unique(checks.array(name, values, (0, 1)))
    if len(axes) < len(grid) or len(set(paths.values())) < len(paths):
        raise InputError(f"The grid names one number twice: {', '.join(grid)}.")
    if (points := math.prod(map(len, axes.values()))) > _MOST_POINTS:
        raise InputError(f"The grid has {points:,} points. Use at most {_MOST_POINTS:,}.")
    return axes, paths


def _tabulate(work: _Grid, state: _State, record: dict[str, Any]) -> "xarray.Dataset":
    import xarray

    problem, rows = work.problem, []
    name, *rivals = problem.tuners
    for tallies in state.values():
        summary = Summary(name, problem.ts, record, tallies[name])
        row: dict[str, Any] = {"failed": summary.failed, "proven": not summary.tally.reasons}
        row["stiff"] = summary.stiff
        for metric, x in summary.metrics.items():
            row |= {metric: x.mean(), f"{metric}_standard_error": x.standard_error()}
            row |= {f"{metric}_median": x.quantile(0.5), f"{metric}_q95": x.quantile(0.95)}
            for rival in rivals:
                row[f"{metric}_against"] = tallies[rival].statistics[f"metric/{metric}"].mean()
                row[f"{metric}_wins"] = summary.tally.counts[f"wins/{metric}/{rival}"] / x.draws
        for rival in rivals:
            row["against_failed"] = Summary(rival, problem.ts, record, tallies[rival]).failed
        rows.append(row)
    variables = {
        key: (list(work.axes), np.reshape([x[key] for x in rows], work.shape)) for key in row
    }
    counts = sum((tallies[name].counts for tallies in state.values()), Counter[str]())
    attributes = {key: record[key] for key in ("name", "draws", "seed")}
    attributes |= {
        "tuner": name,
        "against": "".join(rivals),
        "metrics": " ".join(work.one.wanted.metrics),
        "message": Summary(name, problem.ts, record, Tally({}, counts, ())).message,
    }
    return xarray.Dataset(variables, work.axes, attributes)
