"""Monte Carlo studies: any number of draws, in blocks, with bounded memory."""

from collections.abc import Mapping, Sequence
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
from htjax.studies.execution import feasibility, settings
from htjax.studies.execution.driver import Execution
from htjax.studies.problem.definition import Problem
from htjax.studies.problem.examples import example
from htjax.studies.questions import replay
from htjax.studies.questions.tallying import Tallying, Wanted
from htjax.tuners.base import AbstractTuner

if TYPE_CHECKING:
    import distributed


def monte_carlo(
    model: AbstractModel,
    tuner: AbstractTuner,
    prior: AbstractPrior | None,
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
    wanted = _checked(problem, Wanted(save, metrics, certify, limits, per_draw))
    return _run(Tallying(problem, wanted), "summary", Execution(out, force, client, progress))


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
        metrics = [name for name in catalogue.available(offered) if not name.endswith("activity")]
        metrics.append(catalogue.activity(offered))
    wanted = _checked(problem, Wanted(save, metrics, certify, limits, per_draw))
    return _run(Tallying(problem, wanted), "comparison", Execution(out, force, client, progress))


def _checked(problem: Problem, wanted: Wanted) -> Wanted:
    given = checks.mapping("limits", wanted.limits, '{"peak_error": 5}')
    limits = {name: float(checks.array(name, x, 0)) for name, x in given.items()}
    if limits and problem.sampling != "random":
        raise InputError("An exact bound on a limit needs independent draws. Use random sampling.")
    names = checks.names([*checks.names(wanted.metrics), *limits])
    return wanted._replace(save=checks.names(wanted.save), metrics=names, limits=limits)


def _run(work: Tallying, kind: str, execution: Execution) -> Any:
    problem = work.problem
    if work.wanted.per_draw and execution.out is None:
        raise InputError("Per-draw metrics are written to disk. Give out (--out) a directory.")
    record = settings.record(problem, work.options | {"kind": kind}, work.equations)
    feasibility.check_held(problem, min(work.size, problem.draws), 4 * max(work.bytes_per_draw))

    def agrees(state: dict[str, Any]) -> bool | None:
        tallies = work.from_tree(state["state" if state["kind"] == "progress" else "tallies"])
        return replay.of_draws(work, problem.tuners, tallies)

    def compute() -> Summary | Comparison:
        for name in () if driver.is_resumed else problem.tuners:
            work.check_progress(name)
        tallies = driver.fold(work, label=problem.name)
        summaries = {name: Summary(name, problem.ts, record, x) for name, x in tallies.items()}
        if kind == "summary":
            return next(iter(summaries.values()))
        examples = {name: example(problem, tuner) for name, tuner in problem.tuners.items()}
        return Comparison(summaries, record, examples)

    with execution.begin(problem, record, agrees) as driver:
        return driver.result(compute)
