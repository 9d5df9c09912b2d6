"""`htjax fit`."""

import hashlib
from pathlib import Path
from typing import Annotated, Any

import cyclopts

from htjax.cli import options, printing
from htjax.config import configure
from htjax.discrete.fitting import TUNERS, Fit, fit
from htjax.io import export
from htjax.io.tables import read_table


def command(
    file: Path,
    /,
    *,
    target: str,
    features: options.Many = None,
    lags: Annotated[list[int] | None, cyclopts.Parameter(consume_multiple=True)] = None,
    intercept: bool = False,
    time: str | None = None,
    tuner: options.Many = None,
    gamma: float | None = None,
    beta: float | None = None,
    regularization: float | None = None,
    forgetting: float | None = None,
    p0: float | None = None,
    no_scale: bool = False,
    tune: bool = False,
    decimal: str | None = None,
    output: options.Output | None = None,
) -> None:
    """Run the discrete tuners on a recorded table, one row at a time.

    Args:
        file: A CSV, TSV or xlsx file.
        target: The column to predict.
        features: The columns to predict it from.
        lags: Use this many past values of the target and of each feature. Two numbers set them
            apart, and a second number of 0 uses the features' present values.
        intercept: Add a constant feature.
        time: The column of times, as seconds or dates. Lags do not reach across a gap in it.
        tuner: high-order, nlms or rls. By default all three.
        gamma: The step of high-order and nlms.
        beta: The friction of high-order.
        regularization: The pull of high-order towards zero.
        forgetting: The forgetting factor of rls. By default 1.
        p0: The first covariance of rls.
        no_scale: Do not divide each feature by its root mean square so far.
        tune: Choose the gains on the first half of the rows, and report on the second.
        decimal: The decimal mark, for a file that does not show it.
    """
    configure()
    output = output or options.Output()
    given = {
        "gamma": gamma,
        "beta": beta,
        "regularization": regularization,
        "forgetting": forgetting,
        "p0": p0,
    }
    choices: dict[str, Any] = {
        "lags": lags or 0,
        "intercept": intercept,
        "time": time,
        "tuners": [name.lower() for name in tuner or TUNERS],
        "gains": {name: x for name, x in given.items() if x is not None},
        "scale": not no_scale,
        "tune": tune,
    }
    table = read_table(file, [target, *(features or [])], time=time, decimal=decimal)
    record = {"target": target, "features": features, **choices}
    record["fingerprint"] = hashlib.sha256(
        repr(record).encode() + table.to_numpy().tobytes()
    ).hexdigest()
    output.protect("fit", record)
    result = fit(table, target, features, **choices)
    if output.json:
        printing.as_json(_as_tree(result))
    else:
        _show(result, tune)
    if output.out is not None:
        from htjax.plots import fits, style

        data = result.data
        columns = {"line": table.index[data.rows]} | ({} if time is None else {"time": data.times})
        columns |= {"target": data.targets} | {
            k: x.predictions for k, x in (result.tuners | result.yardsticks).items()
        }
        export.write_columns(output.out / "predictions.csv", columns)
        export.write_csv(output.out / "coefficients.csv", _coefficients(result))
        style.save(fits.fit_figure(result), output.out / "fit.png")
        output.record("fit", _as_tree(result) | {"settings": record})


def _coefficients(result: Fit) -> list[dict[str, Any]]:
    fitted = {name: x.theta for name, x in (result.tuners | result.yardsticks).items() if x.theta}
    return [
        {"feature": name} | {key: theta[name] for key, theta in fitted.items()}
        for name in result.data.names
    ]


def _as_tree(result: Fit) -> dict[str, Any]:
    def described(estimators: dict[str, Any]) -> dict[str, Any]:
        keys = "theta", "rms_error", "late_rms_error", "gains"
        return {name: {key: getattr(x, key) for key in keys} for name, x in estimators.items()}

    return {
        "target": result.target,
        "rows": len(result.data.rows),
        "skipped": sum(result.data.skipped.values()),
        "skipped_by_cause": result.data.skipped,
        "tuners": described(result.tuners),
        "yardsticks": described(result.yardsticks),
        "unexcited": result.unexcited,
    }


def _show(result: Fit, is_tuned: bool) -> None:
    printing.table(f"Coefficients for {result.target}", _coefficients(result), digits=6)
    rows = [
        {"predictor": name}
        | ({} if is_tuned else {"all rows": x.rms_error})
        | {
            "second half": x.late_rms_error,
            "gains": ", ".join(f"{k} {v:.4g}" for k, v in x.gains.items() if v),
        }
        for name, x in (result.tuners | result.yardsticks).items()
    ]
    printing.table(
        "RMS error one step ahead" + ", with gains chosen on the first half" * is_tuned, rows
    )
    skipped = ", ".join(f"{count:,} {cause}" for cause, count in result.data.skipped.items())
    printing.note(f"\n{len(result.data.rows):,} rows used. Rows skipped: {skipped or 'none'}.")
    printing.note("Least squares is fitted to all rows with hindsight. The tuners start from zero.")
