"""How much a metric changes with each gain."""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from htjax.analysis.statistics import Statistics
from htjax.analysis.tally import Tally
from htjax.engine import status
from htjax.engine.status import Ending
from htjax.errors import InputError
from htjax.storage import tallies
from htjax.studies.execution import feasibility
from htjax.studies.execution.driver import Execution
from htjax.studies.execution.work import Outcome
from htjax.studies.problem.definition import Problem, Runs, sampler, tuner_name
from htjax.studies.problem.gains import check_gains, gain, gains_of, shared_passivity, with_gains
from htjax.studies.questions import objectives, replay
from htjax.studies.questions.objectives import MetricLike, Scoring
from htjax.tuners.base import AbstractTuner

if TYPE_CHECKING:
    import distributed
    from matplotlib.axes import Axes

#: Up to this many draws, the quantiles of their own elasticities are exact.
_MOST_EXACT_DRAWS = 10**6


class Derivative(NamedTuple):
    """What one gain does to the mean of a metric.

    Attributes:
        value: The gain's value.
        gradient: The derivative of the mean.
        gradient_error: Its standard error.
        gradient_std: The standard deviation of the draws' own derivatives.
        elasticity: The per cent that the mean changes for one per cent of the gain.
        elasticity_error: Its standard error.
        elasticity_low: The 5% quantile of the draws' own elasticities.
        elasticity_high: Their 95% quantile.
    """

    value: float
    gradient: float
    gradient_error: float
    gradient_std: float
    elasticity: float
    elasticity_error: float
    elasticity_low: float
    elasticity_high: float


@dataclasses.dataclass(frozen=True, eq=False)
class Sensitivity:
    """The result of `sensitivity`. Failed draws have no derivative: they are counted and left out.

    Attributes:
        name: The tuner's name.
        metric: The metric's name.
        mean: Its mean.
        gains: Each gain's `Derivative`.
        following: The gains that follow the others in the others' derivatives, as μ can.
        output: The output that is followed over time.
        ts: The save times.
        over_time: For each gain, the elasticity of the mean of `output` at each of `ts`.
        draws: The number of draws.
        failed: How many of them failed.
        message: Why, and what to do about it.
    """

    name: str
    metric: str
    mean: float
    gains: dict[str, Derivative]
    following: tuple[str, ...]
    output: str
    ts: Any
    over_time: dict[str, Any]
    draws: int
    failed: int
    message: str
    labels: Mapping[str, Any]

    def plot(self, *, over_time: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw the elasticities with their spread, or against time."""
        from htjax.plots import gains

        draw = gains.plot_elasticities_over_time if over_time else gains.plot_elasticities
        return draw(self, ax)

    def __repr__(self) -> str:
        lines = [
            f"  {name} = {x.value:.4g}: gradient {x.gradient:.4g} ± {x.gradient_error:.2g}, "
            f"elasticity {x.elasticity:.3g} ± {x.elasticity_error:.2g}"
            for name, x in self.gains.items()
        ]
        title = f"Sensitivity of {self.name}, mean {self.metric} = {self.mean:.4g}: {self.message}"
        return "\n".join([title, *lines])


def sensitivity(
    problem: Problem,
    metric: MetricLike = "regret",
    *,
    tuner: str | None = None,
    gains: str | Sequence[str] | None = None,
    save: str | Sequence[str] | None = None,
    out: str | Path | None = None,
    force: bool = False,
    client: "distributed.Client | None" = None,
    progress: bool | None = None,
) -> Sensitivity:
    """The derivative of a metric in each gain, on every draw.

    With `mu=None`, μ follows γ and β in their derivatives. Its own is taken with them held.

    Args:
        problem: The model, the tuners and the draws.
        metric: A metric's name, or a `jax.numpy` function from a run to a number for each draw.
        tuner: The tuner's name. By default the high-order one, or else the first.
        gains: The gains' names. By default all that are single numbers.
        save: The outputs that a function given as the metric reads.
        out: As for `compare`, like `force`, `client` and `progress`.
    """
    feasibility.check(problem, tuner)
    law, measure = problem.tuner(tuner), objectives.objective(problem, metric, save)
    if gains is None:
        gains = [name for name in gains_of(law) if name not in problem.vary]
    output = next((x for x in measure.outputs if x in ("regret", "parameter_error")), "error_norm")
    measure = measure._replace(outputs=tuple(dict.fromkeys([*measure.outputs, output])))
    names = check_gains(problem, law, gains)
    work = _Differentiating(problem, tuner_name(problem, tuner), measure, names, output)
    with Execution(out, force, client, progress).begin(
        problem,
        work.record("sensitivity", gains=list(work.values)),
        lambda stored: replay.of_witness(problem, law, measure, stored["witness"]),
    ) as driver:
        tree = driver.stage("all", lambda: work.to_tree(driver.fold(work, label=problem.name)))
        result = work.result(work.from_tree(tree))
        driver.keep_stages()
    return result


class _Sums(NamedTuple):
    """What is kept of some draws. Only the tally's counts, by `Ending`, include failed ones.

    Attributes:
        tally: The statistics of the `score`, and of each gain's `slope` and `elasticity`.
        factor: The R of the QR factoring of the columns 1, the score and the slopes. It gives the
            spread of any mix of them, also where they nearly cancel.
        history: The sum of the output at each time, and then those of its derivatives.
    """

    tally: Tally
    factor: Any
    history: Any


@dataclasses.dataclass(frozen=True, eq=False)
class _Differentiating(Scoring[_Sums]):
    gains: list[str]
    output: str

    @property
    def copies(self) -> int:
        return 2 * (1 + len(self.gains))

    @functools.cached_property
    def following(self) -> list[str]:
        return [name for name, x in gains_of(self.problem.tuners[self.name]).items() if x is None]

    def completed(self, tuner: AbstractTuner) -> AbstractTuner:
        """With values for the gains that follow, if one of them is studied."""
        return tuner.complete(self.passivity) if set(self.gains) & set(self.following) else tuner

    @functools.cached_property
    def passivity(self) -> Any:
        return shared_passivity(self.problem)

    @functools.cached_property
    def values(self) -> dict[str, Any]:
        values = gains_of(self.completed(self.problem.tuners[self.name]))
        return {name: values[name] for name in self.gains}

    def shifted(self, shifts: Any) -> AbstractTuner:
        """The tuner with a shift of each gain. One that follows the others does so first."""
        shift = dict(zip(self.gains, shifts, strict=True))

        def move(tuner: AbstractTuner, follows: bool) -> AbstractTuner:
            these = (name for name in self.gains if (name in self.following) == follows)
            return with_gains(tuner, {name: gain(tuner, name) + shift[name] for name in these})

        moved = move(self.problem.tuners[self.name], follows=False)
        return move(self.completed(moved), follows=True)

    def __call__(self, block: range, *_: Any) -> Outcome[_Sums]:
        def evaluate(shifts: Any) -> tuple[Any, Any]:
            runs = Runs(self.problem, self.shifted(shifts), self.problem.sample(block))
            run = runs.saved(self.measure.outputs)
            results = self.measure(run), run.outputs[self.output]
            return results, (results, run.endings)

        found = jax.jacfwd(evaluate, has_aux=True)(jnp.zeros(len(self.gains)))
        (slopes, curve_slopes), ((scores, curves), endings) = jax.device_get(found)
        ok = endings <= Ending.OK
        if not (is_finite := np.isfinite(scores + slopes.sum(1)) | ~ok).all():
            raise InputError(
                f"{self.measure.name} or its derivative is NaN or infinite on draw "
                f"{block[np.argmin(is_finite)]}. {objectives.NAN_ADVICE}"
            )
        scores, slopes = scores[ok].astype(float), slopes[ok].astype(float)
        history = np.vstack([curves[ok].sum(0, float), curve_slopes[ok].sum(0, float).T])
        factor = np.linalg.qr(np.column_stack([np.ones_like(scores), scores, slopes]), "r")
        counts = Counter({x.name: n for x, n in status.count(endings).items()})
        statistics = self._statistics(scores, slopes, block.start) if ok.any() else {}
        if statistics:
            worst = np.array(block)[ok][statistics["score"].worst_draws - block.start]
            statistics["score"] = dataclasses.replace(statistics["score"], worst_draws=worst)
        return Outcome(_Sums(Tally(statistics, counts, ()), factor, history))

    def _statistics(self, scores: Any, slopes: Any, first: int) -> dict[str, Statistics]:
        scrambles = sampler(self.problem).scrambles
        of = functools.partial(Statistics.of, first=first, exact=False, scrambles=scrambles)
        found, exact = {"score": of(scores)}, self.problem.draws <= _MOST_EXACT_DRAWS
        for (name, value), own in zip(self.values.items(), slopes.T, strict=True):
            found[f"slope/{name}"] = of(own)
            found[f"elasticity/{name}"] = of(_ratio(value * own, scores), exact=exact)
        return found

    def merge(self, earlier: _Sums, later: _Sums) -> _Sums:
        factor = np.linalg.qr(np.vstack([earlier.factor, later.factor]), "r")
        return _Sums(earlier.tally.merge(later.tally), factor, earlier.history + later.history)

    def covered(self, state: _Sums) -> int:
        return state.tally.counts.total()

    def to_tree(self, state: _Sums) -> Any:
        return [tallies.to_tree(state.tally), state.factor, state.history]

    def from_tree(self, tree: Any) -> _Sums:
        return _Sums(tallies.from_tree(tree[0]), *tree[1:])

    def witness(self, state: _Sums) -> list[tuple[int, float]]:
        if (x := state.tally.statistics.get("score")) is None:
            return []
        return list(zip(x.worst_draws.tolist(), x.worst_values.tolist(), strict=True))

    def result(self, state: _Sums) -> Sensitivity:
        message = status.explain({x: state.tally.counts[x.name] for x in Ending})
        if (scores := state.tally.statistics.get("score")) is None:
            raise InputError(f"There is nothing to differentiate: {message}")
        pairs = zip(self.values.items(), state.history[1:], strict=True)
        return Sensitivity(
            name=self.name,
            metric=self.measure.name,
            mean=float(scores.mean()),
            gains={name: self._derivative(name, state) for name in self.gains},
            following=tuple(self.following),
            output=self.output,
            ts=self.problem.ts,
            over_time={name: _ratio(value * x, state.history[0]) for (name, value), x in pairs},
            draws=self.problem.draws,
            failed=self.problem.draws - scores.draws,
            message=message,
            labels=self.problem.labels,
        )

    def _derivative(self, name: str, state: _Sums) -> Derivative:
        found, value = state.tally.statistics, self.values[name]
        scores, slopes = found["score"], found[f"slope/{name}"]
        if scores.draws < self.problem.draws:  # The scrambles then differ in size.
            scores, slopes = (
                dataclasses.replace(x, scramble_sums=np.zeros(0)) for x in (scores, slopes)
            )
        elasticity = _ratio(value * slopes.mean(), scores.mean())
        # The delta method: to first order, a ratio of means is the mean of this mix.
        mix = _ratio(np.array([-elasticity, value]), scores.mean())
        columns = state.factor[1:, [1, 2 + self.gains.index(name)]]
        influence = dataclasses.replace(
            scores,
            deviation=math.hypot(*columns @ mix) ** 2,
            scramble_sums=mix @ [scores.scramble_sums, slopes.scramble_sums],
        )
        moments = slopes.mean(), slopes.standard_error(), slopes.std()
        spread = found[f"elasticity/{name}"].quantile([0.05, 0.95])
        return Derivative(
            *map(float, (value, *moments, elasticity, influence.standard_error(), *spread))
        )


def _ratio(change: Any, size: Any) -> Any:
    """The relative change, taken as 0 for a quantity that is itself 0."""
    return np.where(size == 0, 0, change / np.where(size == 0, 1, size))
