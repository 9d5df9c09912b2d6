"""Check runs against the stability proof."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from htjax.engine import conditions, tolerances
from htjax.engine.run import Run
from htjax.engine.simulate import simulate
from htjax.engine.tracing.closed_loop import ROUNDING
from htjax.engine.tracing.inspection import available_outputs
from htjax.engine.tracing.varying import Batch
from htjax.linalg import namespace
from htjax.models.base import AbstractModel
from htjax.shapes import Numbers
from htjax.tuners.base import AbstractTuner

#: The error over a whole run may be this many times the tolerance of one step.
_ALLOWANCE = 100
_CHECKS = {"lyapunov": "decrease", "lyapunov_rate": "rate"}
#: Gives the same draws' run again, with the outputs of these names.
Rerun: TypeAlias = Callable[[Sequence[str]], Run]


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
        checks: `rate` (V̇ is within its bound), `decrease` (V never rises between save times), and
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
    model: AbstractModel, tuner: AbstractTuner, theta_star: Numbers, ts: Numbers, **options: Any
) -> Certificate:
    """Simulate, and check every draw at every save time. The options are those of `simulate`."""
    outside = reasons(model, tuner, options.get("vary"))
    if not (save := outputs_for(model, tuner)):
        return Certificate({}, outside)

    def rerun(names: Sequence[str]) -> Run:
        return jax.device_get(simulate(model, tuner, theta_star, ts, save=names, **options))

    return Certificate(check(rerun(save), rerun, options.get("rtol"), options.get("atol")), outside)


def check(
    run: Run, rerun: Rerun, rtol: float | None, atol: float | None, first: int = 0
) -> dict[str, Check]:
    """The checks on a run that saved `outputs_for`, and whose first draw has the index `first`."""
    return {
        name: Check(0.0 - float(excess.max()), first + int(excess.argmax()), int(broken.sum()))
        for name, (excess, broken) in excesses(run, rerun, rtol, atol).items()
    }


def together(parts: Sequence[Mapping[str, Check]]) -> dict[str, Check]:
    """The checks on several runs as one."""
    found = {name: [part[name] for part in parts] for name in parts[0]}
    return {
        name: min(checks)._replace(violations=sum(check.violations for check in checks))
        for name, checks in found.items()
    }


def reasons(
    model: AbstractModel, tuner: AbstractTuner, vary: Mapping[str, Any] | None = None
) -> tuple[str, ...]:
    """Why the theorem does not cover this tuner on this model, on some of the draws in `vary`."""
    if parts := [*model.caveats(), *tuner.caveats()]:
        return (f"it does not cover {', '.join(parts)}.",)
    if "lyapunov" not in available_outputs(model, tuner):
        return (f"{type(tuner).__name__} has no proof of stability on {type(model).__name__}.",)
    batch = Batch(model, tuner, vary)
    return tuple(conditions.unmet(batch.structure, batch.operands()))


def outputs_for(model: AbstractModel, tuner: AbstractTuner) -> list[str]:
    """What a run has to save to be checked. It is nothing if there is no theorem to check."""
    offered = available_outputs(model, tuner)
    if model.caveats() or tuner.caveats() or "lyapunov" not in offered:
        return []
    bounds = [name for name in offered if name.endswith("_bound")]
    return ["lyapunov", *(name.removesuffix("_bound") for name in bounds), *bounds]


def excesses(
    run: Run, rerun: Rerun, rtol: float | None, atol: float | None
) -> dict[str, tuple[Any, Any]]:
    """For each check, every draw's relative excess over the bound, and whether that breaks it.

    All is relative to the bound's size, so units do not matter. A run that starts at θ* has bounds
    of size zero and values that are all rounding, so an excess is also held against that.
    """
    if "lyapunov_rate_bound" not in run.outputs:
        return {}
    relative, absolute, *_ = tolerances.limits(rtol, atol, None)
    xp, lyapunov = namespace(run.lyapunov), run.lyapunov
    pairs = {"lyapunov": (lyapunov[..., 1:], lyapunov[..., :-1])} if len(run.ts) > 1 else {}
    for name, bound in run.outputs.items():
        if name.endswith("_bound") and (base := name.removesuffix("_bound")) in run.outputs:
            pairs[base] = run.outputs[base], bound

    def judge(name: str, rounding: Any = 0) -> tuple[Any, Any]:
        value, bound = pairs[name]
        excess, size = (value - bound).max(-1), xp.maximum(bound.max(-1), -bound.min(-1))
        # Nothing shows that a failed draw kept to the bounds.
        known = (run.status == 0) & xp.isfinite(excess)
        share = xp.where(excess == 0, 0, excess / (size + absolute + rounding / relative))
        broken = excess > _ALLOWANCE * (absolute + relative * size + rounding)
        return xp.where(known, share, np.inf), ~known | broken

    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        found = {name: judge(name) for name in pairs}
        if any((broken & (run.status == 0)).any() for _, broken in found.values()):
            rounded = rerun([ROUNDING + name for name in pairs]).outputs
            found = {
                name: judge(name, xp.asarray(rounded[ROUNDING + name]).max(-1)) for name in pairs
            }
    return {_CHECKS.get(name, name): x for name, x in found.items()}
