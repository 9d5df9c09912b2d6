"""`htjax paper`."""

import concurrent.futures
import contextlib
import dataclasses
import functools
import gc
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

from htjax.cli import helper, printing
from htjax.cli.options import Cluster, Output, Setup

_MOST_DRAWS_SIDE_BY_SIDE = 10_000
#: These share their compiled code, and no verdict runs them again. The helper takes them.
_APART = "one-step", "two-steps"


def command(
    *,
    tuned: bool = False,
    setup: Setup = Setup(),
    output: Output = Output(),
    cluster: Cluster = Cluster(),
) -> None:
    """Run the paper's experiments and judge its claims.

    The figures and numbers go to the directory `results`, unless --out names another.

    Args:
        tuned: Instead, tune the first-order and the high-order law on equal terms on the ready
            controllers' scenarios, and compare them. It takes some minutes.
    """
    if tuned:
        from htjax.cli import contests

        contests.hold(setup, output, cluster)
        return
    out, is_small = output.out or Path("results"), (setup.draws or 0) <= _MOST_DRAWS_SIDE_BY_SIDE
    with contextlib.ExitStack() as stack:
        call: Callable[..., Any] = operator.call
        if is_small and cluster == Cluster():  # It starts while this process imports JAX.
            call = stack.enter_context(helper.started("htjax.cli.reports", "htjax.plots.panels"))

        from htjax.cli import reports
        from htjax.cli.cluster import execution
        from htjax.cli.problems import choose
        from htjax.engine.backends import interrupts, threads
        from htjax.files import check_directory
        from htjax.io import export
        from htjax.plots.files import write_figures
        from htjax.progress import track
        from htjax.scenarios import claims
        from htjax.scenarios.catalogue import PAPER

        check_directory(out)
        problems = {name: choose(name, setup) for name in PAPER}
        if threads.core_count() == 1 or threads.current_device().platform != "cpu":
            call = operator.call
        how = stack.enter_context(execution(output, cluster)) | {"progress": not is_small}
        advance = stack.enter_context(track("scenarios", len(PAPER), is_small))

        tasks = {name: (name, setup, how | {"out": out / name}) for name in PAPER}
        aside = stack.enter_context(interrupts.pool(1))
        done = ((name, _experiment(*task)) for name, task in tasks.items())
        if is_small:  # Its time goes to tracing and compiling, which unlike models do side by side.
            stack.callback(gc.set_threshold, *gc.get_threshold())
            gc.set_threshold(helper.OBJECTS_BETWEEN_COLLECTIONS)
            submit = dict.fromkeys(PAPER, stack.enter_context(interrupts.pool(1)))
            submit |= dict.fromkeys(_APART, functools.partial(aside, call))
            submit["f16"] = stack.enter_context(interrupts.pool(1))
            names = {submit[name](_experiment, *task): name for name, task in tasks.items()}
            done = ((names[x], x.result()) for x in concurrent.futures.as_completed(names))
        results: dict[str, Any] = dict.fromkeys(PAPER)
        figures = []
        for name, result in done:
            results[name] = result
            figures.append(aside(call, write_figures, result, out / name))
            advance(1)
        verdicts = [verdict._asdict() for verdict in claims.verdicts(problems, results)]
        for future in figures:
            future.result()

    rows = [{"scenario": name} | row for name in PAPER for row in reports.medians(results[name])]
    export.write_csv(out / "comparison.csv", rows)
    export.write_csv(out / "verdicts.csv", verdicts)
    printing.wrote(out)
    if output.json:
        scenarios = {name: reports.as_tree(result) for name, result in results.items()}
        printing.as_json({"scenarios": scenarios, "verdicts": verdicts})
    else:
        printing.table(
            f"Medians over {problems['f16'].draws:,} draws",
            [{key.replace("_", " "): x for key, x in row.items()} for row in rows],
        )
        printing.table("The paper's claims, at its example gains", verdicts)


def _experiment(name: str, setup: Setup, how: dict[str, Any]) -> Any:
    """Run a scenario and write its numbers. The result does not hold every draw in memory."""
    from htjax.cli.problems import choose
    from htjax.io import export
    from htjax.studies.questions.monte_carlo import compare

    result = compare(choose(name, setup), certify=True, **how)
    export.write_comparison(result, how["out"])
    summaries = {k: dataclasses.replace(x, tally=x.tally.compact()) for k, x in result.items()}
    return dataclasses.replace(result, summaries=summaries)
