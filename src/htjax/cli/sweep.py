"""`htjax sweep`."""

from typing import Any

import numpy as np

from htjax import checks
from htjax.cli import options, printing, reports
from htjax.errors import InputError
from htjax.io import export
from htjax.studies.dispatch import cluster
from htjax.studies.objectives import gains_of
from htjax.studies.sweep import sweep


def command(
    problem: str,
    /,
    *,
    setup: options.Setup | None = None,
    output: options.Output | None = None,
    machines: options.Cluster | None = None,
    gamma: options.Many = None,
    beta: options.Many = None,
    mu: options.Many = None,
    grid: options.Many = None,
    metric: options.Many = None,
    tuner: str | None = None,
    against: str | None = None,
) -> None:
    """Map metrics over a grid of one to three gains, with 256 draws at each point by default.

    With no grid, the first two gains each take 9 values, from a tenth to ten times their own.

    Args:
        problem: A scenario's name or a study file.
        gamma: Values of γ: a list such as 0.1,0.3,1, or LOW:HIGH:COUNT spaced logarithmically.
        beta: Values of β, likewise.
        mu: Values of μ, likewise. By default it follows γ and β.
        grid: Values of other gains, as in c=0.01:1:5.
        metric: The metrics. By default the regret, the tail error and the activity.
        tuner: The tuner to sweep. By default the high-order one.
        against: Count the draws won against this tuner, which takes the swept gains that it has.
    """
    output, machines = output or options.Output(), machines or options.Cluster()
    chosen = (setup or options.Setup()).problem(problem, 256)
    lists = {"gamma": gamma, "beta": beta, "mu": mu}
    texts = {name: ",".join(x) for name, x in lists.items() if x}
    texts |= options.assignments("--grid", grid, "c=0.01:1:5")
    axes = {name: _values(name, text) for name, text in texts.items()}
    if not axes:
        given = [(name, x) for name, x in gains_of(chosen.tuner(tuner)).items() if x]
        axes = {name: value * np.logspace(-1, 1, 9) for name, value in given[:2]}
    with cluster(machines.workers, machines.scheduler) as client:
        result = sweep(
            chosen,
            axes,
            tuner=tuner,
            against=against,
            metrics=metric,
            out=output.out,
            force=output.force,
            client=client,
            progress=True,
        )
    points = result.to_dataframe().reset_index().to_dict("records")
    if output.json:
        printing.as_json({**result.attrs, "points": points})
    else:
        rows = []
        for name in result.attrs["metrics"].split():
            best = min(points, key=lambda point: point[name])
            row = {"metric": name} | {str(gain): best[gain] for gain in result[name].dims}
            row |= {"mean": best[name], "± s.e.": best[f"{name}_standard_error"]}
            rows.append(row | {"proven": "yes" if best["proven"] else "no"})
        printing.table(f"{chosen.name}: the best of {len(points):,} points for each metric", rows)
        failed = sum(point["failed"] > 0 for point in points)
        remedy = " For stiff gains, raise --max-steps or use --solver Kvaerno5." if failed else ""
        printing.note(f"\nDraws failed at {failed:,} points.{remedy}")
    if output.out is not None:
        export.write_csv(output.out / "sweep.csv", points)
        reports.write_figures(result, output.out)
        printing.wrote(output.out)


def _values(name: str, text: str) -> Any:
    parts = [options.number(name, part) for part in text.split(":" if ":" in text else ",")]
    if ":" not in text:
        return parts
    if len(parts) != 3:
        raise InputError(f"{name} takes LOW:HIGH:COUNT, such as 0.01:10:20, not {text!r}.")
    if (count := checks.count(f"The count of {name}", parts[2])) > 10_000:
        raise InputError(f"{name} has {count:,} values. Use at most 10,000.")
    checks.positive(name, parts[:2], 1)
    return np.geomspace(parts[0], parts[1], count)
