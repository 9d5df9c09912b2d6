"""Take each draw's derivative in some numbers, and keep sums of them that merge."""

import dataclasses
import functools
from collections import Counter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from htjax import checks
from htjax.analysis.limits import NAN_ADVICE
from htjax.analysis.statistics import Statistics
from htjax.analysis.tally import Tally
from htjax.errors import InputError
from htjax.ode import status
from htjax.ode.status import Ending
from htjax.studies.execution.work import Outcome
from htjax.studies.problem.gains import Following
from htjax.studies.problem.numbers import Number, drawn_as, gains, set_in, value, value_in
from htjax.studies.problem.runs import Runs
from htjax.studies.questions.objectives import Scoring

#: Up to this many draws, the quantiles of their own elasticities are exact.
_MOST_EXACT_DRAWS = 10**6
_DRAWS_AVERAGED = 2**16


class DerivativeSums(NamedTuple):
    """What is kept of some draws. Only the tally's counts, by `Ending`, include failed ones.

    They also have those that finished with a value that is not finite, as `undefined`.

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
class Differentiating(Scoring[DerivativeSums]):
    """The work of `sensitivity`, in these `numbers`, with this `output` followed over time."""

    numbers: list[Number]
    output: str

    @property
    def copies(self) -> int:
        return 2 * (1 + len(self.numbers))

    @property
    def saved(self) -> tuple[str, ...]:
        return checks.names([*self.card.saved, self.output])

    @functools.cached_property
    def following(self) -> list[Number]:
        """The gains that follow the others, as μ can."""
        unset = [x for x in gains(self.design) if value(self.design, x) is None]
        return [x for x in unset if not drawn_as(self.design, x)]

    @functools.cached_property
    def values(self) -> dict[str, float]:
        """The value of each of the `numbers`. For one that is drawn, it is a mean."""
        runs = self.shifted(
            range(min(self.problem.draws, _DRAWS_AVERAGED)), [0] * len(self.numbers)
        )
        return {x.name: float(np.mean(value_in(runs, x))) for x in self.numbers}

    def shifted(self, block: range, shifts: Any) -> Runs:
        """The runs with a shift of each number. One that follows the others does so first."""
        runs = self.runs(block)
        shift = dict(zip(self.numbers, shifts, strict=True))
        moved = {x: value_in(runs, x) + shift[x] for x in shift if x not in self.following}
        if followers := [x for x in shift if x in self.following]:
            design, _ = self._completing.at({x: y for x, y in moved.items() if not np.ndim(y)})
            moved |= {x: value(design, x) + shift[x] for x in followers}
        return set_in(runs, moved)

    @functools.cached_property
    def _completing(self) -> Following:
        return Following(self.problem, self.name)

    def __call__(self, block: range, *_: object) -> Outcome[DerivativeSums]:
        def evaluate(shifts: Array) -> tuple[Any, Any]:
            run, measured = self.measured(self.shifted(block, shifts))
            followed = run.outputs[self.output].reshape(len(block), len(run.ts), -1)[..., 0]
            results = self.objective(run, measured), followed
            return results, (results, run.endings)

        found = jax.jacfwd(evaluate, has_aux=True)(jnp.zeros(len(self.numbers)))
        (slopes, curve_slopes), ((scores, curves), endings) = jax.device_get(found)
        is_undefined = (endings <= Ending.OK) & ~np.isfinite(scores)
        ok = (endings <= Ending.OK) & ~is_undefined
        if not (is_finite := np.isfinite(slopes.sum(1)) | ~ok).all():
            raise InputError(
                f"The derivative of {self.objective.name} is NaN or infinite on draw "
                f"{block[np.argmin(is_finite)]}. {NAN_ADVICE}"
            )
        scores, slopes = scores[ok].astype(float), slopes[ok].astype(float)
        history = np.vstack([curves[ok].sum(0, float), curve_slopes[ok].sum(0, float).T])
        factor = np.linalg.qr(np.column_stack([np.ones_like(scores), scores, slopes]), "r")
        counts = Counter({x.name: n for x, n in status.count(endings).items()})
        counts["undefined"] = int(is_undefined.sum())
        runs = self.shifted(block, [0] * len(self.numbers))
        values = [np.broadcast_to(value_in(runs, x), ok.shape)[ok] for x in self.numbers]
        statistics = self._statistics(scores, slopes, values, block.start) if ok.any() else {}
        if statistics:
            worst = np.array(block)[ok][statistics["score"].worst_draws - block.start]
            statistics["score"] = dataclasses.replace(statistics["score"], worst_draws=worst)
        return Outcome(DerivativeSums(Tally(statistics, counts, ()), factor, history))

    def _statistics(
        self, scores: np.ndarray, slopes: np.ndarray, values: list[np.ndarray], first: int
    ) -> dict[str, Statistics]:
        scrambles = self.sampler.scrambles
        of = functools.partial(Statistics.of, first=first, exact=False, scrambles=scrambles)
        found, exact = {"score": of(scores)}, self.problem.draws <= _MOST_EXACT_DRAWS
        for name, drawn, own in zip(self.values, values, slopes.T, strict=True):
            found[f"slope/{name}"] = of(own)
            found[f"elasticity/{name}"] = of(ratio(drawn * own, scores), exact=exact)
        return found

    def merge(self, earlier: DerivativeSums, later: DerivativeSums) -> DerivativeSums:
        factor = np.linalg.qr(np.vstack([earlier.factor, later.factor]), "r")
        return DerivativeSums(
            earlier.tally.merge(later.tally), factor, earlier.history + later.history
        )

    def covered(self, state: DerivativeSums) -> int:
        return state.tally.counts.total() - state.tally.counts["undefined"]

    def to_tree(self, state: DerivativeSums) -> Any:
        return [state.tally.to_tree(), state.factor, state.history]

    def from_tree(self, tree: PyTree) -> DerivativeSums:
        return DerivativeSums(Tally.from_tree(tree[0]), *tree[1:])

    def witness(self, state: DerivativeSums) -> list[tuple[int, float]]:
        if (x := state.tally.statistics.get("score")) is None:
            return []
        return list(zip(x.worst_draws.tolist(), x.worst_values.tolist(), strict=True))


def ratio(change: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The relative change, taken as 0 for a quantity that is itself 0."""
    return np.where(size == 0, 0, change / np.where(size == 0, 1, size))
