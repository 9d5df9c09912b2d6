"""How much a metric changes with each gain."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from htjax import checks
from htjax.analysis.statistics import Statistics
from htjax.engine.status import count, explain
from htjax.errors import InputError
from htjax.progress import track
from htjax.studies import draws, feasibility, objectives
from htjax.studies.gains import check_gains, gain, gains_of, shared_passivity, with_gains
from htjax.studies.objectives import MetricLike
from htjax.studies.problem import Problem, tuner_name
from htjax.tuners.base import AbstractTuner

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BLOCK = 1024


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
    feasibility.check(problem, tuner)
    law, measure = problem.tuner(tuner), objectives.objective(problem, metric, save)
    if gains is None:
        gains = [name for name in gains_of(law) if name not in problem.vary]
    values, shifted = _shifting(problem, law, check_gains(problem, law, gains))
    output = next((x for x in measure.outputs if x in ("regret", "parameter_error")), "error_norm")

    feasibility.check_held(
        problem, tuner, min(problem.draws, _BLOCK), measure.outputs, 8 * len(values)
    )
    kept = 32 * problem.draws * (1 + len(values))
    checks.fits(f"The derivatives of {problem.draws:,} draws", kept, "Use fewer draws.")

    def evaluate(shifts: Any, indices: range) -> tuple[Any, Any]:
        run = draws.run(
            problem, shifted(shifts), problem.sample(indices), [*measure.outputs, output]
        )
        results = measure(run), run.outputs[output]
        return results, (results, run.endings)

    per_draw, history, history_slope = [], 0.0, 0.0
    with track(problem.name, problem.draws, progress) as advance:
        for start in range(0, problem.draws, _BLOCK):
            indices = range(problem.draws)[start : start + _BLOCK]
            found = jax.jacfwd(evaluate, has_aux=True)(jnp.zeros(len(values)), indices)
            (slopes, curve_slopes), ((scores, curves), status) = jax.device_get(found)
            per_draw.append((scores, slopes, status))
            history += curves[status == 0].sum(0)
            history_slope += curve_slopes[status == 0].sum(0)
            advance(len(indices))

    scores, slopes, status = map(np.concatenate, zip(*per_draw, strict=True))
    ok, message = status == 0, explain(count(status))
    if not ok.any():
        raise InputError(f"There is nothing to differentiate: {message}")
    if not (is_finite := np.isfinite(scores + slopes.sum(1)) | ~ok).all():
        raise InputError(
            f"{measure.name} or its derivative is NaN or infinite on draw {np.argmin(is_finite)}. "
            + objectives.NAN_ADVICE
        )
    scrambles, derivatives, over_time = draws.scrambles(problem) if ok.all() else 0, {}, {}
    for i, (name, value) in enumerate(values.items()):
        derivatives[name] = _derivative(value, scores[ok], slopes[ok, i], scrambles)
        over_time[name] = _ratio(value * np.transpose(history_slope)[i], history)
    return Sensitivity(
        name=tuner_name(problem, tuner),
        metric=measure.name,
        mean=float(scores[ok].mean()),
        gains=derivatives,
        following=tuple(name for name, value in gains_of(law).items() if value is None),
        output=output,
        ts=problem.ts,
        over_time=over_time,
        draws=problem.draws,
        failed=int((~ok).sum()),
        message=message,
        labels=problem.labels,
    )


def _shifting(
    problem: Problem, tuner: AbstractTuner, names: list[str]
) -> tuple[dict[str, Any], Callable[[Any], AbstractTuner]]:
    """The gains' values, and a function from a shift of each to the tuner.

    A gain that follows the others does so first, and then gets its own shift.
    """
    following = [name for name in names if gains_of(tuner)[name] is None]
    passivity = shared_passivity(problem) if following else None

    def shifted(shifts: Any) -> AbstractTuner:
        shift = dict(zip(names, shifts, strict=True))

        def move(tuner: AbstractTuner, these: list[str]) -> AbstractTuner:
            return with_gains(tuner, {name: gain(tuner, name) + shift[name] for name in these})

        moved = move(tuner, [name for name in names if name not in following])
        return move(moved.complete(passivity), following) if following else moved

    values = gains_of(tuner.complete(passivity) if following else tuner)
    return {name: values[name] for name in names}, shifted


def _derivative(value: float, scores: Any, slopes: Any, scrambles: int) -> Derivative:
    gradient = Statistics.of(slopes, scrambles=scrambles)
    elasticity = _ratio(value * slopes.mean(), scores.mean())
    # The delta method: to first order, a ratio of means is the mean of these.
    influence = Statistics.of(
        _ratio(value * slopes - elasticity * scores, scores.mean()), scrambles=scrambles
    )
    spread = np.quantile(_ratio(value * slopes, scores), [0.05, 0.95])
    moments = gradient.mean(), gradient.standard_error(), gradient.std()
    return Derivative(
        *map(float, (value, *moments, elasticity, influence.standard_error(), *spread))
    )


def _ratio(change: Any, size: Any) -> Any:
    """The relative change, taken as 0 for a quantity that is itself 0."""
    return np.where(size == 0, 0, change / np.where(size == 0, 1, size))
