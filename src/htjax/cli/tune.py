"""`htjax tune`."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from htjax.cli import parsing, printing
from htjax.cli.options import Cluster, Gains, Output, Setup
from htjax.errors import InputError
from htjax.text import in_words

if TYPE_CHECKING:
    from htjax.studies.questions.tuning import Tuning

_RECORD = "tuning.json"


def command(
    problem: str,
    /,
    *,
    setup: Setup = Setup(),
    start: Gains = Gains(),
    output: Output = Output(),
    cluster: Cluster = Cluster(),
    metric: str | None = None,
    price: float | None = None,
    cvar: float | None = None,
    tuner: parsing.Many = None,
    gains: parsing.Many = None,
    bounds: parsing.Many = None,
    steps: int = 60,
    leave_proof: bool = False,
) -> None:
    """Find good gains by gradient descent.

    It tunes the high-order law, and the first-order law in the same way.

    By default it tunes on at most 256 draws. At least four times as many fresh ones judge it.

    Args:
        problem: A scenario's name or a study file.
        metric: The metric to minimise. By default the regret, with a price of 1 on activity.
        price: The price of control activity, or of parameter activity if there is no control.
        cvar: Minimise the mean over this worst share of the draws, such as 0.05.
        tuner: Tune these tuners instead.
        gains: Tune only these gains. Name mu to tune it above the least that the proof allows.
        bounds: Bounds on a gain, as in gamma=0.01:2. By default a factor of 100 either way.
        steps: The most steps to take. By default 60.
        leave_proof: Let the gains leave the conditions of the proof.
    """
    from htjax.cli.cluster import execution
    from htjax.cli.problems import choose
    from htjax.cli.records import check_free, deliver
    from htjax.io import export
    from htjax.plots.files import write_figures
    from htjax.studies.execution.settings import record
    from htjax.studies.problem.definition import tuner_name
    from htjax.studies.problem.gains import owned
    from htjax.studies.questions.tuning import DRAWS, tune
    from htjax.tuners.gradient import Gradient

    chosen = choose(problem, setup, start, most_draws=DRAWS)
    first_order = [name for name, law in chosen.tuners.items() if isinstance(law, Gradient)]
    names = tuner or [tuner_name(chosen, None), *first_order[:1]]
    tuners = {name: chosen.tuner(name) for name in names}
    ranges = parsing.assignments("--bounds", bounds, "gamma=0.01:2", _range)
    shared: dict[str, Any] = {"metric": metric, "price": price, "cvar": cvar, "steps": steps}
    shared |= {"leave_proof": leave_proof, "draws": chosen.draws}
    settings = record(chosen, shared | {"tuned": list(tuners), "gains": gains, "bounds": ranges})
    check_free(output, _RECORD, settings)

    results: list["Tuning"] = []

    def write(out: Path) -> None:
        export.write_tunings(results, out)
        write_figures(results, out, chosen.name)

    try:
        with execution(output, cluster) as how:
            for name, law in tuners.items():
                # The first tuner has to have every gain that is named. Others take what they have.
                if results:
                    own = list(owned(law, dict.fromkeys(gains or []))) or None
                    named: dict[str, Any] = {"gains": own, "bounds": owned(law, ranges)}
                else:
                    named = {"gains": gains, "bounds": ranges}
                results.append(tune(chosen, tuner=name, **named, **shared, **how))
    finally:  # What is finished is kept even if the next tuner fails or is interrupted.
        if results:
            show = functools.partial(_show, results, chosen.name)
            deliver(output, _as_tree(results), write, show, (_RECORD, settings))


def _range(name: str, text: str) -> tuple[float, float]:
    low, separator, high = text.partition(":")
    if not separator:
        raise InputError(f"--bounds takes NAME=LOW:HIGH, such as gamma=0.01:2, not {name}={text}.")
    return parsing.number(name, low), parsing.number(name, high)


def _as_tree(results: list["Tuning"]) -> dict[str, Any]:
    from htjax.cli import reports

    def described(x: "Tuning") -> dict[str, Any]:
        found = printing.pick(x, "gains", "on_bounds", "value", "before", "after", "improvement")
        return found | {"certificate": reports.certificate_tree(x.certificate)}

    tuners = {x.name: described(x) for x in results}
    return printing.pick(results[0], "objective", "draws") | {"tuners": tuners}


def _show(results: list["Tuning"], title: str) -> None:
    from htjax.cli import reports

    def row(x: "Tuning") -> dict[str, str]:
        return {
            "tuner": x.name,
            "tuned gains": in_words(x.gains),
            **{key: repr(getattr(x, key)) for key in ("before", "after", "improvement")},
            "proof": reports.certificate_word(x.certificate),
        }

    printing.table(f"{title}: {results[0].objective}", map(row, results))
    printing.note(f"\nTuned on {results[0].draws:,} draws. The 95% intervals are from fresh ones.")
    for x in results:
        for gain, kind in x.on_bounds.items():
            remedy = "" if kind == "proof" else " To look further, widen it with --bounds."
            printing.note(f"{x.name}: {gain} ended on its {kind} bound.{remedy}")
