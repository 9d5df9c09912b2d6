"""How much a metric changes with each gain."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from htjax.analysis.statistics import Statistics
from htjax.engine.status import explain
from htjax.errors import InputError
from htjax.progress import track
from htjax.studies import objectives
from htjax.studies.objectives import MetricLike, gains_of, with_gains
from htjax.studies.problem import Problem
from htjax.studies.sampling import SCRAMBLES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK = 1024


class Effect(NamedTuple):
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
        mean: The metric's mean.
        gains: Each gain's `Effect`.
        following: The gains that follow the others in the others' derivatives, as μ can.
        over_time: For each gain, the elasticity of the mean of `output` at each of `ts`.
    """

    metric: str
    mean: float
    gains: dict[str, Effect]
    following: tuple[str, ...]
    output: str
    ts: Any
    over_time: dict[str, Any]
    failed: int
    message: str

    def plot(self, *, over_time: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw the elasticities with their spread, or against time."""
        from htjax.plots import gains

        return (gains.plot_elasticities_over_time if over_time else gains.plot_elasticities)(
            self, ax
        )

    def __repr__(self) -> str:
        lines = [
            f"  {name} = {x.value:.4g}: gradient {x.gradient:.4g} ± {x.gradient_error:.2g}, "
            f"elasticity {x.elasticity:.3g} ± {x.elasticity_error:.2g}"
            for name, x in self.gains.items()
        ]
        return "\n".join(
            [f"Sensitivity of mean {self.metric} = {self.mean:.4g}: {self.message}", *lines]
        )


def sensitivity(
    problem: Problem,
    metric: MetricLike = "regret",
    *,
    tuner: str | None = None,
    gains: Sequence[str] | None = None,
    save: Sequence[str] | None = None,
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
        progress: Show a progress bar. By default only on a terminal.
    """
    law, measure = problem.tuner(tuner), objectives.objective(problem, metric, save)
    given = gains_of(law)
    if gains is None:
        gains = [name for name in given if name not in problem.vary]
    names = objectives.check_gains(problem, law, gains)
    following = tuple(name for name, value in given.items() if value is None)
    moved = [name for name in names if name in following]
    passivity = objectives.shared_passivity(problem) if moved else None
    values = gains_of(law.complete(passivity)) if moved else given
    output = next((x for x in measure.outputs if x in ("regret", "parameter_error")), "error_norm")

    def evaluate(shifts: Any, draws: range) -> tuple[Any, Any]:
        shift = dict(zip(names, shifts, strict=True))
        shifted = with_gains(law, {x: values[x] + shift[x] for x in names if x not in moved})
        if moved:
            shifted = shifted.complete(passivity)
            shifted = with_gains(
                shifted, {x: objectives.gain(shifted, x) + shift[x] for x in moved}
            )
        run = problem.simulate(shifted, draws, save=[*measure.outputs, output])
        results = measure(run), run.outputs[output]
        return results, (results, run.status)

    per_draw, history, history_slope = [], 0.0, 0.0
    with track(problem.name, problem.draws, progress) as advance:
        for start in range(0, problem.draws, _BLOCK):
            draws = range(start, min(start + _BLOCK, problem.draws))
            found = jax.jacfwd(evaluate, has_aux=True)(jnp.zeros(len(names)), draws)
            (slopes, curve_slopes), ((scores, curves), status) = jax.device_get(found)
            per_draw.append((scores, slopes, status))
            history += curves[status == 0].sum(0)
            history_slope += curve_slopes[status == 0].sum(0)
            advance(len(draws))
    scores, slopes, status = map(np.concatenate, zip(*per_draw, strict=True))
    ok, message = status == 0, explain(len(status), *np.bincount(status, minlength=3)[1:])
    if not ok.any():
        raise InputError(f"There is nothing to differentiate: {message}")
    if not (is_finite := np.isfinite(scores + slopes.sum(1)) | ~ok).all():
        raise InputError(
            f"{measure.name} or its derivative is NaN or infinite on draw {np.argmin(is_finite)}. "
            + objectives.NAN_ADVICE
        )
    scrambles = SCRAMBLES if problem.sampling == "sobol" and ok.all() else 0
    point: Any = np.array([values[name] for name in names])
    effects = [
        _effect(x, scores[ok], slope, scrambles)
        for x, slope in zip(point, slopes[ok].T, strict=True)
    ]
    over_time = _ratio(np.transpose(point * history_slope), history)
    return Sensitivity(
        metric=measure.name,
        mean=float(scores[ok].mean()),
        gains=dict(zip(names, effects, strict=True)),
        following=following,
        output=output,
        ts=problem.ts,
        over_time=dict(zip(names, over_time, strict=True)),
        failed=int((~ok).sum()),
        message=message,
    )


def _effect(value: float, scores: Any, slopes: Any, scrambles: int) -> Effect:
    gradient = Statistics.of(slopes, scrambles=scrambles)
    elasticity = _ratio(value * slopes.mean(), scores.mean())
    # The delta method: to first order, a ratio of means is the mean of these.
    influence = Statistics.of(
        _ratio(value * slopes - elasticity * scores, scores.mean()), scrambles=scrambles
    )
    spread = np.quantile(_ratio(value * slopes, scores), [0.05, 0.95])
    moments = gradient.mean(), gradient.standard_error(), gradient.std()
    return Effect(*map(float, (value, *moments, elasticity, influence.standard_error(), *spread)))


def _ratio(change: Any, size: Any) -> Any:
    """The relative change, taken as 0 for a quantity that is itself 0."""
    return np.where(size == 0, 0, change / np.where(size == 0, 1, size))
