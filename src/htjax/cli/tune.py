"""`htjax tune`."""

from typing import Any

from htjax.cli import options, printing, reports
from htjax.engine import naming
from htjax.errors import InputError
from htjax.io import export
from htjax.studies.problem import Problem
from htjax.studies.tuning import Tuning, tune


def command(
    problem: str,
    /,
    *,
    setup: options.Setup | None = None,
    start: options.Gains | None = None,
    output: options.Output | None = None,
    metric: str | None = None,
    price: float | None = None,
    cvar: float | None = None,
    tuner: options.Many = None,
    gains: options.Many = None,
    bounds: options.Many = None,
    steps: int = 60,
    leave_proof: bool = False,
) -> None:
    """Tune the gains of the high-order law, and of the first-order law in the same way.

    It tunes on 256 draws by default, and judges the result on four times as many fresh ones.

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
    output = output or options.Output()
    chosen = (start or options.Gains()).apply((setup or options.Setup()).problem(problem, 256))
    names = list(dict.fromkeys(tuner or [chosen.tuner_name(), *{"gradient"} & set(chosen.tuners)]))
    ranges = {
        name: _range(name, x)
        for name, x in options.assignments("--bounds", bounds, "gamma=0.01:2").items()
    }
    shared: dict[str, Any] = {
        "price": price,
        "cvar": cvar,
        "steps": steps,
        "keep_proof": not leave_proof,
    }
    record = output.claim(
        "tuning", chosen, metric=metric, tuned=names, gains=gains, bounds=ranges, **shared
    )
    results: list[Tuning] = []
    try:
        for name in names:
            # The first tuner has to have every gain that is named. The others take what they have.
            own = _own(chosen, name, [*(gains or []), *ranges], is_first=not results)
            limits = {gain: pair for gain, pair in ranges.items() if gain in own}
            tuned = [gain for gain in gains or [] if gain in own] or None
            results.append(
                tune(
                    chosen,
                    metric,
                    tuner=name,
                    gains=tuned,
                    bounds=limits,
                    draws=chosen.draws,
                    progress=True,
                    **shared,
                )
            )
    finally:  # What is finished is shown even if the next tuner is interrupted.
        if results:
            _show(results, output.json)
    if output.out is not None:
        from htjax.plots import style
        from htjax.plots.gains import plot_path

        figure, (left, right) = style.grid(1, 2, f"{chosen.name}: the path of the tuning")
        plot_path(results, False, left)
        plot_path(results, True, right)
        style.save(figure, output.out / "tuning.png")
        keys = dict.fromkeys(key for result in results for key in result.path)
        rows = [
            {"tuner": x.name, "step": step}
            | {key: x.path[key][step] if key in x.path else None for key in keys}
            for x in results
            for step in range(len(x.path["objective"]))
        ]
        export.write_csv(output.out / "tuning.csv", rows)
        output.record("tuning", _as_tree(results) | {"settings": record})


def _own(problem: Problem, tuner: str, names: list[str], *, is_first: bool) -> list[str]:
    return [name for name in names if is_first or naming.matches(problem.tuner(tuner), name)]


def _range(name: str, text: str) -> tuple[float, float]:
    low, separator, high = text.partition(":")
    if not separator:
        raise InputError(f"--bounds takes NAME=LOW:HIGH, such as gamma=0.01:2, not {name}={text}.")
    return options.number("--bounds", low), options.number("--bounds", high)


def _as_tree(results: list[Tuning]) -> dict[str, Any]:
    keys = "gains", "on_bounds", "value", "before", "after", "improvement"
    tuners = {
        x.name: {key: getattr(x, key) for key in keys}
        | {"certificate": reports.proof_tree(x.certificate)}
        for x in results
    }
    return {"objective": results[0].objective, "tuners": tuners}


def _show(results: list[Tuning], json: bool) -> None:
    if json:
        printing.as_json(_as_tree(results))
        return
    rows = [
        {"tuner": x.name, "tuned gains": ", ".join(f"{k} {v:.4g}" for k, v in x.gains.items())}
        | {key: repr(getattr(x, key)) for key in ("before", "after", "improvement")}
        | {"proof": reports.proof_word(x.certificate)}
        for x in results
    ]
    printing.table(f"The {results[0].objective} on fresh draws, with 95% intervals", rows)
    for x in results:
        for gain, kind in x.on_bounds.items():
            remedy = "" if kind == "proof" else " Widen it with --bounds, or raise --price."
            printing.note(f"{x.name}: {gain} ended on its {kind} bound.{remedy}")
