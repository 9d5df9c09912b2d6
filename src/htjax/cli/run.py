"""`htjax run`."""

from pathlib import Path

from htjax.cli import parsing
from htjax.cli.options import Cluster, Gains, Output, Setup


def command(
    problem: str,
    /,
    *,
    setup: Setup = Setup(),
    start: Gains = Gains(),
    output: Output = Output(),
    cluster: Cluster = Cluster(),
    tuner: parsing.Many = None,
    certify: bool = False,
    limits: parsing.Many = None,
    per_draw: bool = False,
    example: int | None = None,
) -> None:
    """Compare a problem's tuners in a Monte Carlo study.

    Args:
        problem: A scenario's name or a study file.
        tuner: Run only these tuners.
        certify: Check every draw against the stability proof.
        limits: Bound the probability that a metric is above a limit, as in peak_error=5.
        per_draw: Write every draw's metrics to draws.csv.
        example: Show the draw with this index in the figures.
    """
    from htjax.cli import reports
    from htjax.cli.cluster import execution
    from htjax.cli.problems import choose
    from htjax.cli.records import deliver
    from htjax.io import export
    from htjax.plots.files import write_figures
    from htjax.studies.questions.monte_carlo import compare

    chosen = choose(problem, setup, start)
    if tuner:
        chosen = chosen.replace(tuners={name: chosen.tuner(name) for name in tuner})
    if example is not None:
        chosen = chosen.replace(example=example)
    highest = parsing.assignments("--limits", limits, "peak_error=5", parsing.number)
    with execution(output, cluster) as how:
        result = compare(chosen, certify=certify, limits=highest, per_draw=per_draw, **how)

    def write(out: Path) -> None:
        export.write_comparison(result, out)
        write_figures(result, out)

    deliver(output, reports.as_tree(result), write, lambda: reports.show(result))
