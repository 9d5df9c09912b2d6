"""Take each draw's derivative in the gains, and keep sums of them that merge."""

import dataclasses
import functools
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from htjax.analysis.statistics import Statistics
from htjax.analysis.tally import Tally
from htjax.engine import status
from htjax.engine.status import Ending
from htjax.errors import InputError
from htjax.storage import tallies
from htjax.studies.execution.work import Outcome
from htjax.studies.problem.definition import Runs, sampler
from htjax.studies.problem.gains import gain, gains_of, shared_passivity, with_gains
from htjax.studies.questions import objectives
from htjax.studies.questions.objectives import Scoring
from htjax.tuners.base import AbstractTuner

#: Up to this many draws, the quantiles of their own elasticities are exact.
_MOST_EXACT_DRAWS = 10**6


class Sums(NamedTuple):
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
class Differentiating(Scoring[Sums]):
    """The work of `sensitivity`, in these `gains`, with this `output` followed over time."""

    gains: list[str]
    output: str

    @property
    def copies(self) -> int:
        return 2 * (1 + len(self.gains))

    @functools.cached_property
    def following(self) -> list[str]:
        """The gains that follow the others, as μ can."""
        return [name for name, x in gains_of(self.problem.tuners[self.name]).items() if x is None]

    def completed(self, tuner: AbstractTuner) -> AbstractTuner:
        """With values for the gains that follow, if one of them is studied."""
        return tuner.complete(self.passivity) if set(self.gains) & set(self.following) else tuner

    @functools.cached_property
    def passivity(self) -> Any:
        """The model's constants, which those need."""
        return shared_passivity(self.problem)

    @functools.cached_property
    def values(self) -> dict[str, Any]:
        """The value of each of the `gains`."""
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

    def __call__(self, block: range, *_: Any) -> Outcome[Sums]:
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
        return Outcome(Sums(Tally(statistics, counts, ()), factor, history))

    def _statistics(self, scores: Any, slopes: Any, first: int) -> dict[str, Statistics]:
        scrambles = sampler(self.problem).scrambles
        of = functools.partial(Statistics.of, first=first, exact=False, scrambles=scrambles)
        found, exact = {"score": of(scores)}, self.problem.draws <= _MOST_EXACT_DRAWS
        for (name, value), own in zip(self.values.items(), slopes.T, strict=True):
            found[f"slope/{name}"] = of(own)
            found[f"elasticity/{name}"] = of(ratio(value * own, scores), exact=exact)
        return found

    def merge(self, earlier: Sums, later: Sums) -> Sums:
        factor = np.linalg.qr(np.vstack([earlier.factor, later.factor]), "r")
        return Sums(earlier.tally.merge(later.tally), factor, earlier.history + later.history)

    def covered(self, state: Sums) -> int:
        return state.tally.counts.total()

    def to_tree(self, state: Sums) -> Any:
        return [tallies.to_tree(state.tally), state.factor, state.history]

    def from_tree(self, tree: Any) -> Sums:
        return Sums(tallies.from_tree(tree[0]), *tree[1:])

    def witness(self, state: Sums) -> list[tuple[int, float]]:
        if (x := state.tally.statistics.get("score")) is None:
            return []
        return list(zip(x.worst_draws.tolist(), x.worst_values.tolist(), strict=True))


def ratio(change: Any, size: Any) -> Any:
    """The relative change, taken as 0 for a quantity that is itself 0."""
    return np.where(size == 0, 0, change / np.where(size == 0, 1, size))
