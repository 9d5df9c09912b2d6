"""`htjax run`."""

from htjax.cli import options, printing, reports
from htjax.io import export
from htjax.studies.dispatch import cluster
from htjax.studies.monte_carlo import compare


def command(
    problem: str,
    /,
    *,
    setup: options.Setup | None = None,
    gains: options.Gains | None = None,
    output: options.Output | None = None,
    machines: options.Cluster | None = None,
    tuner: options.Many = None,
    certify: bool = False,
    limit: options.Many = None,
    per_draw: bool = False,
    example: int | None = None,
) -> None:
    """Compare a problem's tuners in a Monte Carlo study.

    Args:
        problem: A scenario's name or a study file.
        tuner: Run only these tuners.
        certify: Check every draw against the stability proof.
        limit: Bound the probability that a metric is above a limit, as in peak_error=5.
        per_draw: Write every draw's metrics to draws.csv.
        example: Show the draw with this index in the figures.
    """
    output, machines = output or options.Output(), machines or options.Cluster()
    chosen = (gains or options.Gains()).apply((setup or options.Setup()).problem(problem))
    if tuner:
        chosen = chosen.replace(tuners={name: chosen.tuner(name) for name in tuner})
    if example is not None:
        chosen = chosen.replace(example=example)
    limits = options.assignments("--limit", limit, "peak_error=5")
    with cluster(machines.workers, machines.scheduler) as client:
        result = compare(
            chosen,
            certify=certify,
            limits={name: options.number("--limit", text) for name, text in limits.items()},
            out=output.out,
            force=output.force,
            per_draw=per_draw,
            client=client,
            progress=True,
        )
    if output.json:
        printing.as_json(reports.as_tree(result))
    else:
        reports.show(result)
    if output.out is not None:
        export.write_comparison(result, output.out)
        reports.write_figures(result, output.out)
        printing.wrote(output.out)
