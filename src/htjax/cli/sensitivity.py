"""`htjax sensitivity`."""

from htjax.cli import options, printing
from htjax.io import export
from htjax.studies.sensitivity import sensitivity


def command(
    problem: str,
    /,
    *,
    setup: options.Setup | None = None,
    start: options.Gains | None = None,
    output: options.Output | None = None,
    metric: str = "regret",
    tuner: str | None = None,
    gains: options.Many = None,
) -> None:
    """Show how much a metric changes with each gain, over 1,024 draws by default.

    Args:
        problem: A scenario's name or a study file.
        metric: The metric to differentiate. By default the regret.
        tuner: The tuner. By default the high-order one.
        gains: The gains to differentiate in. By default all.
    """
    output = output or options.Output()
    chosen = (start or options.Gains()).apply((setup or options.Setup()).problem(problem, 1024))
    record = output.claim("sensitivity", chosen, metric=metric, tuner=tuner, gains=gains)
    result = sensitivity(chosen, metric, tuner=tuner, gains=gains, progress=True)
    summary = {
        key: getattr(result, key) for key in ("metric", "mean", "failed", "gains", "following")
    }
    if output.json:
        printing.as_json(summary)
    else:
        rows = [
            {
                "gain": name,
                "value": x.value,
                "gradient": x.gradient,
                "± s.e.": x.gradient_error,
                "s.d. of draws": x.gradient_std,
            }
            | {
                "elasticity": x.elasticity,
                " ± s.e.": x.elasticity_error,
                "5% of draws": x.elasticity_low,
                "95%": x.elasticity_high,
            }
            for name, x in result.gains.items()
        ]
        printing.table(
            f"{chosen.name}, {chosen.tuner_name(tuner)}: mean {result.metric} = {result.mean:.4g}",
            rows,
        )
        printing.note(
            "\nAn elasticity is the per cent that the metric changes for one per cent of the gain."
        )
        for name in result.following:
            printing.note(
                f"{name} follows the other gains in their rows. Give --{name} to hold it."
            )
        printing.note(result.message + (" They are left out." if result.failed else ""))
    if output.out is not None:
        from htjax.plots import style

        figure, (left, right) = style.grid(
            1, 2, f"{chosen.name}: sensitivity of {chosen.tuner_name(tuner)}"
        )
        result.plot(ax=left)
        result.plot(over_time=True, ax=right)
        style.save(figure, output.out / "sensitivity.png")
        export.write_csv(
            output.out / "sensitivity.csv",
            ({"gain": k} | x._asdict() for k, x in result.gains.items()),
        )
        export.write_columns(
            output.out / "sensitivity-over-time.csv", {"time": result.ts, **result.over_time}
        )
        output.record("sensitivity", summary | {"settings": record})
