"""Check runs against the stability proof."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from htjax import checks
from htjax.models.base import AbstractModel
from htjax.ode import Over, Reduction, tolerances
from htjax.shapes import AnyArray, Numbers
from htjax.simulation import conditions
from htjax.simulation.closed_loop import ROUNDING
from htjax.simulation.inspection import available_outputs
from htjax.simulation.run import Run
from htjax.simulation.simulate import Solving, solve, told
from htjax.simulation.varying import Batch
from htjax.tuners import gain
from htjax.tuners.base import AbstractTuner
from htjax.tuners.fixed import or_fixed
from htjax.tuners.gradient import Gradient

#: The error over a whole run may be this many times the tolerance of one step.
_ALLOWANCE = 100
_CHECKS = {"lyapunov": "decrease", "lyapunov_rate": "rate"}
#: Runs the same draws again, for these measures.
Rerun: TypeAlias = Callable[[Mapping[str, Reduction]], tuple[Run, dict[str, Any]]]


class Check(NamedTuple):
    """One inequality, over all draws.

    Attributes:
        margin: The least room left, as a share of the bound's size. Below zero it is exceeded.
        draw: The draw with that margin.
        violations: How many draws exceed it by more than the solver's error can explain.
    """

    margin: float
    draw: int
    violations: int


@dataclasses.dataclass(frozen=True)
class Certificate:
    """What the proof says about some runs.

    Attributes:
        checks: `rate` (V̇ is within its bound), `decrease` (V never rises), and
            one for each integral that V(0) bounds: `regret` and, for the high-order law, `lag`.
        reasons: Why the theorem does not apply. Gains outside its conditions are still checked.
    """

    checks: Mapping[str, Check]
    reasons: tuple[str, ...]

    @property
    def applies(self) -> bool:
        """Whether the model, the tuner and its gains meet the theorem's conditions."""
        return not self.reasons

    @property
    def holds(self) -> bool | None:
        """Whether every draw passed every check, or `None` if there was nothing to check."""
        return not any(check.violations for check in self.checks.values()) if self.checks else None

    def __repr__(self) -> str:
        lines = [f"The theorem does not apply: {reason}" for reason in self.reasons]
        if self.checks:
            lines.append(
                f"The inequalities {'hold on every draw' if self.holds else 'are violated'}:"
            )
        lines += [
            f"  {name}: worst margin {margin:.3g} at draw {draw}, {violations:,} violations"
            + " (within the tolerance)" * (margin < 0 and not violations)
            for name, (margin, draw, violations) in self.checks.items()
        ]
        return "\n".join(lines)


def certify(
    model: AbstractModel,
    tuner: AbstractTuner | None,
    theta_star: Numbers | None,
    ts: Numbers,
    **options: Any,
) -> Certificate:
    """Simulate, and check every draw over the whole run. The options are those of `simulate`."""
    starts = {"theta_star": theta_star, "theta0": options.pop("theta0", None)}
    vary, solving = options.pop("vary", None), Solving(**options)
    model = model._told(theta_star is not None) if isinstance(model, AbstractModel) else model
    outside = reasons(model, tuner := or_fixed(tuner), vary)
    checks.save_times(ts)
    if not (wanted := measures(model, tuner)):
        return Certificate({}, outside)
    rerun = functools.partial(
        solve, Batch(told(model, theta_star), tuner, vary, **starts), ts, solving, ()
    )
    return Certificate(check(excesses(*rerun(wanted), rerun, solving)), outside)


def check(found: Mapping[str, tuple[np.ndarray, np.ndarray]], first: int = 0) -> dict[str, Check]:
    """The checks, from the `excesses` of the draws `first`, `first + 1`, ..."""
    return {
        name: Check(0.0 - float(excess.max()), first + int(excess.argmax()), int(broken.sum()))
        for name, (excess, broken) in found.items()
    }


def together(parts: Sequence[Mapping[str, Check]]) -> dict[str, Check]:
    """The checks on several runs as one."""
    found = {name: [part[name] for part in parts] for name in parts[0]}
    return {
        name: min(each)._replace(violations=sum(check.violations for check in each))
        for name, each in found.items()
    }


def reasons(
    model: AbstractModel, tuner: AbstractTuner, vary: Mapping[str, Numbers] | None = None
) -> tuple[str, ...]:
    """Why the theorem does not cover this tuner on this model, on some of the draws in `vary`."""
    gains = [x for name, x in (vary or {}).items() if name.rpartition(".")[2] == "gamma"]
    is_off = isinstance(tuner, Gradient) and gain.is_off(list(map(np.ravel, gains)))
    if parts := [*model.caveats(), *(Gradient(0) if is_off else tuner).caveats()]:
        return (f"it does not cover {', '.join(parts)}.",)
    if "lyapunov" not in available_outputs(model, tuner):
        lacking = f"{type(tuner).__name__} has no proof of stability on {type(model).__name__}"
        return (f"{model._why_no_ideal() or lacking}.",)
    batch = Batch(model, tuner, vary)
    draws = batch.structure, batch.operands()
    failed = (f"{conditions.in_words(x)}." for x in conditions.failed(*draws))
    return (*failed, *conditions.unmet(*draws))


def outputs_for(model: AbstractModel, tuner: AbstractTuner) -> list[str]:
    """What a run has to save to be checked. It is nothing if there is no theorem to check."""
    offered = available_outputs(model, tuner)
    if model.caveats() or tuner.caveats() or "lyapunov" not in offered:
        return []
    bounds = [name for name in offered if name.endswith("_bound")]
    return ["lyapunov", *(name.removesuffix("_bound") for name in bounds), *bounds]


def measures(model: AbstractModel, tuner: AbstractTuner) -> dict[str, Reduction]:
    """For each inequality, its largest excess over the run, and its bound's size."""
    names, found = outputs_for(model, tuner), {}
    if names:
        found["excess/lyapunov"] = Reduction(_rise, ("lyapunov",))
        found["size/lyapunov"] = Reduction(_size, ("lyapunov",))
    for bound in (name for name in names if name.endswith("_bound")):
        name = bound.removesuffix("_bound")
        found[f"excess/{name}"] = Reduction(_excess, (name, bound))
        found[f"size/{name}"] = Reduction(_size, (bound,))
    return found


def excesses(
    run: Run, measured: Mapping[str, AnyArray], rerun: Rerun, solving: Solving
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each check, every draw's relative excess over the bound, and whether that breaks it.

    All is relative to the bound's size, so units do not matter. A run that starts at θ* has bounds
    of size zero and values that are all rounding, so an excess is also held against that.
    """
    relative, absolute, *_ = tolerances.options(solving.rtol, solving.atol, None)
    is_ok, measured = np.asarray(run.status) == 0, jax.device_get(measured)
    names = [key.removeprefix("excess/") for key in measured if key.startswith("excess/")]

    def judge(name: str, rounding: ArrayLike = 0) -> tuple[np.ndarray, np.ndarray]:
        excess, size = measured[f"excess/{name}"], measured[f"size/{name}"]
        # Nothing shows that a failed draw kept to the bounds.
        known = is_ok & np.isfinite(excess)
        share = np.where(excess == 0, 0, excess / (size + absolute + rounding / relative))
        broken = excess > _ALLOWANCE * (absolute + relative * size + rounding)
        return np.where(known, share, np.inf), ~known | broken

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        found = {name: judge(name) for name in sorted(names, key=lambda x: (x != "lyapunov", x))}
        if any((broken & is_ok).any() for _, broken in found.values()):
            _, rounded = rerun({name: Reduction(_size, (ROUNDING + name,)) for name in found})
            found = {name: judge(name, np.asarray(rounded[name])) for name in found}
    return {_CHECKS.get(name, name): x for name, x in found.items()}


def _excess(over: Over, value: Array, bound: Array) -> Array:
    return over.largest(over.to_scale(value - bound, _size(over, bound)))


def _size(over: Over, bound: Array) -> Array:
    """The bound's largest size. It only scales a tolerance, so each interval's start will do."""
    return over.shared(_largest_start, bound)


def _largest_start(over: Over, x: Array) -> Array:
    return over.highest(abs(x[0]))


def _rise(over: Over, value: Array) -> Array:
    """The most that V rises above its lowest at the start of an earlier interval."""
    return over.largest(over.to_scale(value + over.highest(-value[0]), _size(over, value)))
