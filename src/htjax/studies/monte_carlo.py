"""Monte Carlo studies: any number of draws, in blocks, with bounded memory."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import diffrax

from htjax import checks
from htjax.analysis import metrics as catalogue
from htjax.analysis.comparison import Comparison
from htjax.analysis.summary import Summary
from htjax.engine.simulate import DEFAULT_OUTPUTS
from htjax.engine.tracing.inspection import available_outputs
from htjax.errors import InputError
from htjax.models.base import AbstractModel
from htjax.priors import AbstractPrior
from htjax.shapes import Numbers
from htjax.storage import checkpoint
from htjax.studies import driver, feasibility, replay, settings
from htjax.studies.blocks import Plan
from htjax.studies.draws import example
from htjax.studies.problem import Problem
from htjax.tuners.base import AbstractTuner

if TYPE_CHECKING:
    import distributed


def monte_carlo(
    model: AbstractModel,
    tuner: AbstractTuner,
    prior: AbstractPrior,
    ts: Numbers,
    *,
    draws: int,
    seed: int = 0,
    sampling: str = "random",
    theta0: Numbers | AbstractPrior | None = None,
    vary: Mapping[str, AbstractPrior] | None = None,
    solver: diffrax.AbstractSolver | str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_steps: int | None = None,
    save: str | Sequence[str] = DEFAULT_OUTPUTS,
    metrics: str | Sequence[str] | None = None,
    certify: bool = False,
    limits: Mapping[str, float] | None = None,
    out: str | Path | None = None,
    force: bool = False,
    per_draw: bool = False,
    client: "distributed.Client | None" = None,
    progress: bool | None = None,
) -> Summary:
    """Summarise one tuner over random θ*.

    The arguments up to `max_steps` are those of `Problem`. The rest are those of `compare`, except
    that the metrics are by default those that the saved outputs give.
    """
    checks.instance("tuner", tuner, AbstractTuner, "one tuner (compare takes several)")
    problem = Problem(
        model,
        tuner,
        prior,
        ts,
        draws=draws,
        seed=seed,
        sampling=sampling,
        theta0=theta0,
        vary={} if vary is None else vary,
        solver=solver,
        rtol=rtol,
        atol=atol,
        max_steps=max_steps,
    )
    feasibility.check(problem)
    metrics = catalogue.available(checks.names(save)) if metrics is None else metrics
    plan = _plan(problem, save, metrics, certify, limits, per_draw)

    def only(summaries: dict[str, Summary], _: dict[str, Any]) -> Summary:
        return next(iter(summaries.values()))

    return _run(plan, "summary", only, out, force, client, progress)


def compare(
    problem: Problem,
    *,
    save: str | Sequence[str] = ("error_norm", "regret"),
    metrics: str | Sequence[str] | None = None,
    certify: bool = False,
    limits: Mapping[str, float] | None = None,
    out: str | Path | None = None,
    force: bool = False,
    per_draw: bool = False,
    client: "distributed.Client | None" = None,
    progress: bool | None = None,
) -> Comparison:
    """Summarise each of a problem's tuners on the same draws, and count which wins on each.

    Args:
        problem: The model, the tuners and the draws.
        save: The outputs to summarise at every time.
        metrics: The per-draw metrics to summarise. By default all, with one kind of activity.
        certify: Check every draw against the stability proof.
        limits: For some metrics, a limit whose risk of being broken is wanted.
        out: A directory for the result and for progress. The same call goes on from there.
        force: Compute afresh. Whatever result is in `out` is replaced once this one is finished.
        per_draw: Also write every draw's metrics to `draws.csv` in `out`.
        client: A Dask client whose workers run the blocks. By default local devices do.
        progress: Show a progress bar. By default only on a terminal.
    """
    feasibility.check(problem)
    if metrics is None:
        offered = available_outputs(problem.model, problem.tuner())
        metrics = [name for name in catalogue.METRICS if not name.endswith("activity")]
        metrics.append(catalogue.activity(offered))
    plan = _plan(problem, save, metrics, certify, limits, per_draw)

    def together(summaries: dict[str, Summary], record: dict[str, Any]) -> Comparison:
        examples = {name: example(problem, tuner) for name, tuner in problem.tuners.items()}
        return Comparison(summaries, record, examples)

    return _run(plan, "comparison", together, out, force, client, progress)


def _plan(
    problem: Problem,
    save: str | Sequence[str],
    metrics: str | Sequence[str],
    certify: bool,
    limits: Mapping[str, float] | None,
    per_draw: bool,
) -> Plan:
    given = checks.mapping("limits", limits, '{"peak_error": 5}')
    limits = {name: float(checks.array(name, x, 0)) for name, x in given.items()}
    if limits and problem.sampling != "random":
        raise InputError("An exact bound on a limit needs independent draws. Use random sampling.")
    names = checks.names([*checks.names(metrics), *limits])
    return Plan(problem, checks.names(save), names, certify, limits, per_draw)


def _run(
    plan: Plan,
    kind: str,
    finish: Callable[[dict[str, Summary], dict[str, Any]], Any],
    out: str | Path | None,
    force: bool,
    client: Any,
    progress: bool | None,
) -> Any:
    problem = plan.problem
    if plan.per_draw and out is None:
        raise InputError("Per-draw metrics are written to disk. Give out (--out) a directory.")
    record = settings.record(problem, plan.options | {"kind": kind}, plan.equations)
    for name in problem.tuners:
        feasibility.check_held(problem, name, min(plan.size, problem.draws), plan.outputs(name), 4)

    def agrees(state: dict[str, Any]) -> bool | None:
        tallies = plan.from_tree(state["state" if state["kind"] == "progress" else "tallies"])
        return replay.of_draws(plan, problem.tuners, tallies)

    def compute(saved: checkpoint.Checkpoint | None) -> Any:
        if saved is None or not saved.blocks:
            for name in problem.tuners:
                feasibility.check_progress(problem, name, plan.outputs(name))
        tallies = driver.fold(plan, problem.name, saved, client, progress)
        return finish(
            {name: Summary(name, problem.ts, record, x) for name, x in tallies.items()}, record
        )

    return driver.stored(compute, problem, agrees, record, out, force)
