"""`htjax paper`."""

import concurrent.futures
import contextlib
import dataclasses
import gc
from pathlib import Path
from typing import Any

from htjax.cli import printing
from htjax.cli.options import Cluster, Output, Setup

_MOST_DRAWS_SIDE_BY_SIDE = 10_000
_FAMILIES = ("exciting", "slow", "one-period", "one-sine"), ("f16", "one-step", "two-steps")


def command(
    *, setup: Setup = Setup(), output: Output = Output(), cluster: Cluster = Cluster()
) -> None:
    """Run the paper's experiments and judge its claims.

    The figures and numbers go to the directory `results`, unless --out names another.
    """
    from htjax.cli import reports
    from htjax.cli.cluster import execution
    from htjax.cli.problems import choose
    from htjax.engine.backends import interrupts
    from htjax.files import check_directory
    from htjax.io import export
    from htjax.plots.files import write_figures
    from htjax.progress import track
    from htjax.scenarios import claims
    from htjax.scenarios.catalogue import PAPER
    from htjax.studies.questions.monte_carlo import compare

    check_directory(out := output.out or Path("results"))
    problems = {name: choose(name, setup) for name in PAPER}

    is_small = problems["f16"].draws <= _MOST_DRAWS_SIDE_BY_SIDE

    def run(name: str) -> Any:
        options: Any = how | {"out": out / name, "progress": not is_small}
        result = compare(problems[name], certify=True, **options)
        export.write_comparison(result, out / name)
        # Compact, it does not hold every draw in memory.
        summaries = {k: dataclasses.replace(x, tally=x.tally.compact()) for k, x in result.items()}
        return dataclasses.replace(result, summaries=summaries)

    results = {}
    with contextlib.ExitStack() as stack:
        how = stack.enter_context(execution(output, cluster))
        advance = stack.enter_context(track("scenarios", len(PAPER), is_small))
        # A small study's time goes to tracing and compiling. Two families of equations do so side
        # by side, and Python searches their many lasting objects for garbage less often.
        stack.callback(gc.set_threshold, *gc.get_threshold())
        gc.set_threshold(100_000 if is_small else gc.get_threshold()[0])
        futures: dict[Any, str] = {}
        for family in _FAMILIES if is_small else ():
            submit = stack.enter_context(interrupts.pool(1))
            futures |= {submit(run, name): name for name in family}
        done = ((futures[x], x.result()) for x in concurrent.futures.as_completed(futures))
        for name, result in done if is_small else ((x, run(x)) for x in PAPER):
            results[name] = result
            write_figures(result, out / name)
            advance(1)
    results = {name: results[name] for name in PAPER}

    rows = [{"scenario": name} | row for name in PAPER for row in reports.medians(results[name])]
    verdicts = [verdict._asdict() for verdict in claims.verdicts(problems, results)]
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
