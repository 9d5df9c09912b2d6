"""Find good gains by gradient descent on a simulated objective."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from htjax import checks
from htjax.analysis import certificates
from htjax.analysis.certificates import Report
from htjax.analysis.statistics import Statistics
from htjax.errors import InputError
from htjax.progress import track
from htjax.studies import objectives
from htjax.studies.objectives import MetricLike
from htjax.studies.problem import Problem
from htjax.studies.search_space import SearchSpace
from htjax.tuners.base import AbstractTuner

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FRESH_DRAWS_PER_DRAW, _NORMAL_95, _PATIENCE = 4, 1.959964, 6


class Estimate(NamedTuple):
    """A value with its 95% confidence interval."""

    value: float
    low: float
    high: float

    def __repr__(self) -> str:
        return f"{self.value:.4g} ({self.low:.4g} to {self.high:.4g})"


@dataclasses.dataclass(frozen=True, eq=False)
class Tuning:
    """The result of `tune`.

    Attributes:
        name: The tuner's name.
        objective: What was minimised, in words.
        tuner: The tuner with the best gains.
        gains: Those gains.
        on_bounds: The gains that ended on a bound: `lower`, `upper` or the `proof`'s.
        value: The best objective on the draws that were tuned on.
        before: The objective of the given gains, on fresh draws.
        after: That of the tuned gains, on the same fresh draws.
        improvement: Their difference, paired by draw.
        certificate: The tuned gains checked against the proof on the fresh draws.
        path: The objective and each gain at every step.
    """

    name: str
    objective: str
    tuner: AbstractTuner
    gains: dict[str, float]
    on_bounds: dict[str, str]
    value: float
    before: Estimate
    after: Estimate
    improvement: Estimate
    certificate: Report
    path: dict[str, Any]

    def plot(self, *, gains: bool = False, ax: "Axes | None" = None) -> "Axes":
        """Draw the objective, or the gains, at every step."""
        from htjax.plots.gains import plot_path

        return plot_path([self], gains, ax)

    def __repr__(self) -> str:
        lines = [
            f"Tuned {self.name} on {self.objective}: {_in_words(self.gains)}",
            f"  on fresh draws: {self.before} before, {self.after} after",
            *(f"  {name} ended on its {kind} bound" for name, kind in self.on_bounds.items()),
        ]
        return "\n".join([*lines, repr(self.certificate)])


class TuningInterrupted(KeyboardInterrupt):
    """Ctrl-C during `tune`. `gains` holds the best so far."""

    def __init__(self, name: str, gains: dict[str, float], value: float) -> None:
        super().__init__(
            f"the best gains of {name} so far are {_in_words(gains)} (objective {value:.6g})."
        )
        self.gains = gains


def tune(
    problem: Problem,
    metric: MetricLike | None = None,
    *,
    tuner: str | None = None,
    gains: Sequence[str] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    price: float | None = None,
    cvar: float | None = None,
    keep_proof: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 60,
    draws: int = 256,
    save: Sequence[str] | None = None,
    progress: bool | None = None,
) -> Tuning:
    """Minimise the mean of `metric` + `price` × activity over the logarithms of the gains.

    Args:
        problem: The model, the tuners and the prior. The tuner's gains are the starting point.
        metric: A metric's name, or a `jax.numpy` function from a run to a number for each draw.
            By default the regret.
        tuner: The tuner's name. By default the high-order one, or else the first.
        gains: The gains to tune. By default all that are set, so `mu=None` keeps following.
        bounds: A (low, high) for some gains. By default a factor of 100 either way.
        price: The price of control activity, or of parameter activity for a model with no
            control. Regret alone has no best gain, so it is 1 if no metric is given, and else 0.
        cvar: Take the mean over only this worst share of the draws, such as 0.05.
        keep_proof: Keep every step inside the conditions of the proof.
        optimizer: Any optax optimiser. By default Adam with a decaying rate.
        steps: The most steps. It stops sooner once the gains have settled.
        draws: Tune on the problem's first so many draws. Four times as many judge the result.
        save: The outputs that a function given as the metric reads.
        progress: Show a progress bar. By default only on a terminal.
    """
    name = problem.tuner_name(tuner)
    draws, steps = checks.count("draws", draws), checks.count("steps", steps)
    price = float(metric is None) if price is None else price
    measure = objectives.objective(problem, "regret" if metric is None else metric, save, price)
    share = 1.0 if cvar is None else float(checks.positive("cvar", cvar))
    if share > 1:
        raise InputError(f"cvar is a share of the draws, such as 0.05, but it is {share:g}.")
    space = SearchSpace(problem, problem.tuner(name), gains, bounds or {}, keep_proof)
    training = problem.sample(range(draws))

    def loss(point: Any) -> tuple[Any, Any]:
        run = problem.simulate(space.tuner(point), training, save=measure.outputs)
        return jax.lax.top_k(measure(run), math.ceil(share * draws))[0].mean(), run

    if optimizer is None:
        optimizer = optax.adam(optax.cosine_decay_schedule(0.4, steps, 0.02), b1=0.7, b2=0.9)
    visited: list[tuple[float, Any]] = []
    try:
        with track(f"tuning {name}", steps, progress) as advance:
            for step in _descend(loss, space, optimizer, steps, measure.name):
                visited.append(step)
                advance(1)
                if _has_settled(visited):
                    advance(steps - len(visited))
                    break
        value, best = min(visited, key=lambda step: step[0])
        tuned = objectives.with_gains(space.tuner(best), space.gains(best))
        fresh = range(draws, (1 + _FRESH_DRAWS_PER_DRAW) * draws)
        judged = _judge(problem, measure, share, fresh, problem.tuner(name), tuned)
    except KeyboardInterrupt:
        value, best = min(visited, key=lambda step: step[0], default=(math.nan, space.start))
        raise TuningInterrupted(name, space.gains(best), value) from None
    trail = [{"objective": x} | space.gains(point) for x, point in visited]
    path = {key: np.array([row[key] for row in trail]) for key in trail[0]}
    words = f"mean {measure.name}" + (f" over the worst {100 * share:g}%" if share < 1 else "")
    return Tuning(
        name, words, tuned, space.gains(best), space.on_bounds(best), value, *judged, path
    )


def _descend(
    loss: Callable[[Any], Any], space: SearchSpace, optimizer: Any, steps: int, what: str
) -> Any:
    """Each point that is tried, after its objective. From one where a draw fails, step back."""
    optimizer = optax.with_extra_args_support(optimizer)
    point = jnp.asarray(space.start, float)
    state, safe, scale = optimizer.init(point), None, 0.0
    for _ in range(steps):
        (value, run), slope = jax.value_and_grad(loss, has_aux=True)(point)
        if np.any(np.asarray(run.status)):
            if safe is None:
                raise InputError(
                    f"Tuning cannot start at {_in_words(space.gains(point))}: {run.message}"
                )
            yield math.inf, point
            point = (point + safe) / 2
            continue
        if not np.isfinite(np.append(slope, value)).all():
            raise InputError(
                f"The objective {what} or its gradient is NaN or infinite at "
                f"{_in_words(space.gains(point))}. {objectives.NAN_ADVICE}"
            )
        yield float(value), point
        # In units of the first objective, a learning rate means the same on every problem.
        scale = scale or abs(float(value)) or 1.0
        safe = point
        extra = {
            "value": value / scale,
            "grad": slope / scale,
            "value_fn": lambda x, s=scale: loss(x)[0] / s,
        }
        updates, state = optimizer.update(slope / scale, state, point, **extra)
        point = jnp.clip(point + updates, space.low, space.high)


def _has_settled(visited: list[tuple[float, Any]]) -> bool:
    """Whether the last few steps changed neither the objective nor the gains by much."""
    values, points = zip(*visited[-_PATIENCE:], strict=True)
    if len(values) < _PATIENCE or math.inf in values:
        return False
    return bool(np.ptp(values) <= 1e-3 * abs(min(values)) and np.ptp(points, axis=0).max() < 0.1)


def _judge(
    problem: Problem,
    measure: objectives.Objective,
    share: float,
    fresh: range,
    given: AbstractTuner,
    tuned: AbstractTuner,
) -> tuple[Estimate, Estimate, Estimate, Report]:
    save = [*measure.outputs, *certificates.outputs_for(problem.model, tuned)]
    # Independent draws, whatever was tuned on, so that the interval holds.
    independent = problem.replace(sampling="random")
    terms = []
    for law in given, tuned:
        run = jax.device_get(independent.simulate(law, fresh, save=save))
        values = np.where(run.status == 0, measure(run), np.inf)
        with np.errstate(invalid="ignore"):
            # The mean of these is the mean of the worst share, and their spread gives its error.
            edge = np.quantile(values, 1 - share, method="inverted_cdf")
            terms.append(edge + np.maximum(values - edge, 0) / share)
    with np.errstate(invalid="ignore"):
        before, after, improvement = map(_estimate, (*terms, terms[0] - terms[1]))
    if math.isinf(after.value):
        improvement = Estimate(-math.inf, -math.inf, math.inf)
    report = certificates.report(problem.model, tuned, run, problem.rtol, problem.atol, fresh.start)
    return before, after, improvement, report


def _estimate(values: Any) -> Estimate:
    statistics = Statistics.of(values)
    mean, radius = float(statistics.mean()), _NORMAL_95 * float(statistics.standard_error())
    return Estimate(mean, mean - radius, mean + radius)


def _in_words(gains: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in gains.items())
