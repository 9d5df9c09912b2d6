"""`htjax paper --tuned`."""

from pathlib import Path
from typing import Any

from htjax.cli import printing
from htjax.cli.cluster import execution
from htjax.cli.options import Cluster, Output, Setup
from htjax.cli.problems import choose
from htjax.files import check_directory
from htjax.io import export
from htjax.scenarios.catalogue import TEXTBOOK
from htjax.scenarios.contest import Result, contest
from htjax.text import in_words


def hold(setup: Setup, output: Output, cluster: Cluster) -> None:
    """Run the contest on each scenario, and write and print one table."""
    check_directory(out := output.out or Path("results"))
    with execution(output, cluster) as how:
        results = {x: contest(choose(x, setup), **how | {"out": out / x}) for x in TEXTBOOK}
    rows = [
        {"scenario": name, "measure": key, "first_order": x.means[key], **change._asdict()}
        for name, x in results.items()
        for key, change in x.changes.items()
    ]
    export.write_csv(out / "tuned.csv", rows)
    printing.wrote(out)
    if output.json:
        printing.as_json(results)
        return
    title = "How much more the high-order law has than the first-order law, with 95% intervals"
    printing.table(title, [{"scenario": name, **_cells(x)} for name, x in results.items()])
    for name, x in results.items():
        gains = "; ".join(f"{law} has {in_words(found)}" for law, found in x.gains.items())
        beyond = f" {x.beyond:,} delay margins lie beyond the range, and count as its end."
        printing.note(f"{name}: {gains}.{beyond * bool(x.beyond)}")


def _cells(result: Result) -> dict[str, Any]:
    shown = "{:+.1f}% ({:+.1f} to {:+.1f})"
    return {key.replace("_", " "): shown.format(*x) for key, x in result.changes.items()}
