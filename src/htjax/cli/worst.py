"""`htjax worst`."""

from htjax.cli import options, printing
from htjax.studies.worst_case import worst_case


def command(
    problem: str,
    /,
    *,
    setup: options.Setup | None = None,
    gains: options.Gains | None = None,
    metric: str = "regret",
    tuner: str | None = None,
    json: bool = False,
) -> None:
    """Search the prior for the θ* that makes a metric worst, starting from 10,000 draws by default.

    Args:
        problem: A scenario's name or a study file.
        metric: The metric to make worst. By default the regret.
        tuner: The tuner. By default the high-order one.
        json: Print JSON instead of text.
    """
    setup = setup or options.Setup()
    chosen = (gains or options.Gains()).apply(setup.problem(problem))
    draws = 10_000 if setup.draws is None else chosen.draws
    found = worst_case(chosen, metric, tuner=tuner, draws=draws, progress=True)
    if json:
        printing.as_json(found)
    else:
        printing.note(f"The worst {metric} found is {found.value:.6g}, at θ* = {found.theta_star}.")
        printing.note(f"The worst of {draws:,} random draws has {found.sampled_value:.6g}.")
