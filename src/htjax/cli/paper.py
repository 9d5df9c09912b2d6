"""`htjax paper`."""

from pathlib import Path
from typing import Any

from htjax.cli import printing
from htjax.cli.options import Output, Setup

_MOST_DRAWS_SIDE_BY_SIDE = 10_000


def command(*, setup: Setup = Setup(), output: Output = Output()) -> None:
    """Run the paper's experiments and judge its claims.

    The figures and numbers go to the directory `results`, unless --out names another.
    """
    from htjax.cli import reports
    from htjax.cli.problems import choose
    from htjax.engine.backends import interrupts
    from htjax.files import check_directory
    from htjax.io import export
    from htjax.plots.files import write_figures
    from htjax.progress import track
    from htjax.scenarios import claims
    from htjax.scenarios.catalogue import PAPER
    from htjax.storage.results import RESULT, load
    from htjax.studies.questions.monte_carlo import compare

    check_directory(out := output.out or Path("results"))
    problems = {name: choose(name, setup) for name in PAPER}

    is_small = problems["f16"].draws <= _MOST_DRAWS_SIDE_BY_SIDE

    def run(name: str) -> Any:
        result = compare(
            problems[name], certify=True, out=out / name, force=output.force, progress=not is_small
        )
        export.write_comparison(result, out / name)
        return load(out / name / RESULT)  # Reopened, it does not hold every draw in memory.

    # A small study's time goes to compiling, so two run at once, and new equations come first.
    order = list(dict.fromkeys(["exciting", "f16", "one-step", *reversed(PAPER)]))
    results = {}
    with interrupts.pool(2) as submit, track("scenarios", len(order), is_small) as advance:
        futures = {name: submit(run, name) for name in order if is_small}
        for name in order:
            results[name] = futures[name].result() if is_small else run(name)
            write_figures(results[name], out / name)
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
