"""Search the prior's support for the θ* that makes a metric worst."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from htjax import checks
from htjax.engine.run import Run
from htjax.engine.tracing import inspection
from htjax.errors import InputError
from htjax.priors import AbstractPrior
from htjax.studies.execution import feasibility
from htjax.studies.execution.driver import Driver, Execution
from htjax.studies.execution.work import Outcome
from htjax.studies.problem.definition import Problem, Runs, sampler, tuner_name
from htjax.studies.problem.examples import example
from htjax.studies.questions import objectives, replay
from htjax.studies.questions.objectives import MetricLike, Scoring

if TYPE_CHECKING:
    import distributed
    from matplotlib.axes import Axes

DRAWS = 10_000
_STARTS = 32
#: An unbounded prior is searched between this quantile and its complement, for each entry.
_TAIL = 1e-6


@dataclasses.dataclass(frozen=True, eq=False)
class WorstCase:
    """The result of `worst_case`.

    Attributes:
        name: The tuner's name.
        metric: The metric's name.
        theta_star: The worst θ* found, or `None` for a problem without one.
        value: The metric there. It is infinite if the run fails.
        run: The run there.
        draw: The draw that the search began from. It supplies whatever else varies by draw.
        draws: The number of random draws.
        sampled_value: The worst value among them.
        vary: For a problem without θ*, the worst values found of the numbers that vary.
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
    vary: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def plot(self, name: str = "error_norm", *, ax: "Axes | None" = None) -> "Axes":
        """Draw one output of the worst run against time."""
        from htjax.plots.trajectories import plot_run

        return plot_run(self.run, name, ax, self.labels["time"])

    def __repr__(self) -> str:
        found = self.vary if self.theta_star is None else {"θ*": self.theta_star}
        where = ", ".join(f"{name} = {x}" for name, x in found.items())
        return (
            f"The worst {self.metric} of {self.name} found is {self.value:.6g}, "
            f"at {where}.\n"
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
    out: str | Path | None = None,
    force: bool = False,
    client: "distributed.Client | None" = None,
    progress: bool | None = None,
) -> WorstCase:
    """Climb by gradient from the worst of many random draws. It is a local search, not a bound.

    It moves θ*. In a problem without one it moves all that varies, except what has no derivative:
    a digital controller's period and delay, and the times of a signal's jumps.

    Args:
        problem: The model, the tuners and the prior.
        metric: A metric's name, or a `jax.numpy` function from a run to a number for each draw.
        tuner: The tuner's name. By default the high-order one, or else the first.
        draws: How many random draws to choose the starting points from.
        steps: The steps of the climb.
        save: The outputs that a function given as the metric reads.
        out: As for `compare`, like `force`, `client` and `progress`.
    """
    feasibility.check(problem, tuner)
    measure, steps = objectives.objective(problem, metric, save), checks.count("steps", steps)
    problem, law = problem.replace(draws=draws), problem.tuner(tuner)
    work = _Ranking(problem, tuner_name(problem, tuner), measure)
    if not sampler(problem).priors:
        raise InputError("No number varies in this problem, so there is nothing to search.")
    with Execution(out, force, client, progress).begin(
        problem,
        work.record("worst-case", steps=steps),
        lambda stored: replay.of_witness(problem, law, measure, stored["witness"]),
    ) as driver:
        sampled = _Worst(*driver.stage("sampled", lambda: driver.fold(work, label=problem.name)))
        units, values = _climb(work, sampled, steps, driver)
        driver.keep_stages()
    worst = np.argmax(values)
    draw, source = int(sampled.draws[worst]), sampler(problem)
    found = source.one(source.at([x[worst, None] for x in units], np.array([draw])))
    drawn = found.vary | {"theta0": found.theta0}
    return WorstCase(
        name=work.name,
        metric=measure.name,
        theta_star=found.theta_star,
        value=float(values[worst]),
        run=example(problem, law, found),
        draw=draw,
        draws=problem.draws,
        sampled_value=float(sampled.values[0]),
        labels=problem.labels,
        vary={name: drawn[name] for name in source.priors if problem.prior is None},
    )


class _Worst(NamedTuple):
    """Of the first `seen` draws, the worst ones and their values, worst first."""

    seen: int
    draws: Any
    values: Any

    def trimmed(self) -> "_Worst":
        order = np.argsort(-self.values, stable=True)[:_STARTS]
        return _Worst(self.seen, self.draws[order], self.values[order])


class _Ranking(Scoring[_Worst]):
    def score(self, points: list[Any], indices: Any) -> tuple[Any, Any]:
        """At these points for each prior, the sum, and then the values and the status."""
        draws = sampler(self.problem).at(points, indices)
        run = Runs(self.problem, self.problem.tuners[self.name], draws).saved(self.measure.outputs)
        values = self.measure(run)
        return values.sum(), (values, run.status)

    def ranked(self, values: Any, status: Any) -> Any:
        is_ok = np.asarray(status) == 0
        if np.isnan(np.asarray(values)[is_ok]).any():
            raise InputError(f"{self.measure.name} is NaN on some draws. {objectives.NAN_ADVICE}")
        return np.where(is_ok, values, np.inf)

    def __call__(self, block: range, *_: Any) -> Outcome[_Worst]:
        points, indices = sampler(self.problem).units(block), np.array(block)
        values = self.ranked(*self.score(points, indices)[1])
        return Outcome(_Worst(len(block), indices, values).trimmed())

    def merge(self, earlier: _Worst, later: _Worst) -> _Worst:
        draws, values = (
            np.append(earlier.draws, later.draws),
            np.append(earlier.values, later.values),
        )
        return _Worst(earlier.seen + later.seen, draws, values).trimmed()

    def covered(self, state: _Worst) -> int:
        return state.seen

    def from_tree(self, tree: Any) -> _Worst:
        return _Worst(*tree)

    def witness(self, state: _Worst) -> list[tuple[int, float]]:
        return list(zip(state.draws.tolist(), state.values.tolist(), strict=True))


def _climb(work: _Ranking, starts: _Worst, steps: int, driver: Driver) -> tuple[Any, Any]:
    """The best point that each start has reached, for each prior, and the value there."""
    source, moved = sampler(work.problem), _moved(work)
    each = [source.units(range(draw, draw + 1)) for draw in starts.draws.tolist()]
    points = dict(zip(source.priors, map(np.concatenate, zip(*each, strict=True)), strict=True))
    if not moved:
        return list(points.values()), starts.values
    priors = [source.priors[name] for name in moved]
    edges = np.cumsum([0, *(prior.dimension for prior in priors)])
    best, values = np.hstack([points[name] for name in moved]), starts.values

    def placed(trial: Any) -> list[Any]:
        parts = {name: trial[:, edges[i] : edges[i + 1]] for i, name in enumerate(moved)}
        return list((points | parts).values())

    def look(trial: Any) -> list[Any]:
        slopes, found = jax.grad(lambda x: work.score(placed(x), starts.draws), has_aux=True)(trial)
        return [np.sign(np.asarray(slopes)), work.ranked(*found)]

    margin = np.concatenate(list(map(_margin, priors)))
    trial, directions, lengths = best, np.zeros_like(best), np.full(len(best), 0.1)
    with driver.track("climbing", steps) as advance:
        for step in range(steps):
            if np.isinf(values).any():
                break
            signs, reached = driver.stage(step, functools.partial(look, trial))
            is_better = reached > values
            best, values = np.where(is_better[:, None], trial, best), np.maximum(values, reached)
            directions = np.where(is_better[:, None] | (step == 0), signs, directions)
            lengths *= np.where(is_better | (step == 0), 1.2, 0.4)
            trial = np.clip(best + lengths[:, None] * directions, margin, 1 - margin)
            advance(1)
    return placed(best), values


def _moved(work: _Ranking) -> list[str]:
    """The names of the priors that the climb moves in."""
    if work.problem.prior is not None:
        return ["theta_star"]
    model, tuner = work.problem.model, work.problem.tuners[work.name]
    names = sampler(work.problem).priors
    return [x for x in names if x == "theta0" or inspection.has_derivative(model, tuner, x)]


def _margin(prior: AbstractPrior) -> Any:
    corners: Any = np.outer([0.0, 1.0], np.ones(prior.dimension))
    return np.full(prior.dimension, 0 if np.isfinite(prior.transform(corners)).all() else _TAIL)
