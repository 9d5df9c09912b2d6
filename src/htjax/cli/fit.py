"""`htjax fit`."""

import hashlib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import cyclopts

from htjax.cli import parsing, printing
from htjax.cli.options import Output
from htjax.text import in_words

if TYPE_CHECKING:
    from htjax.discrete.fitting import Fit

_RECORD = "fit.json"


def command(
    file: Path,
    /,
    *,
    target: str,
    features: parsing.Many = None,
    lags: Annotated[list[int] | None, cyclopts.Parameter(consume_multiple=True)] = None,
    intercept: bool = False,
    time: str | None = None,
    tuner: parsing.Many = None,
    gamma: float | None = None,
    beta: float | None = None,
    regularization: float | None = None,
    forgetting: float | None = None,
    p0: float | None = None,
    no_scale: bool = False,
    tune: bool = False,
    decimal: str | None = None,
    header: int | None = None,
    separator: str | None = None,
    table: str | None = None,
    output: Output = Output(),
) -> None:
    """Run the discrete tuners on a recorded table.

    Args:
        file: A text table, a serial capture, a workbook, or a .lvm, .mat, .npy or .npz file.
        target: The column to predict, by name or by number from 1.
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
        header: The line of the header, or 0 for none, for a file that does not show it.
        separator: One of , ; | tab and space, for a file that does not show it.
        table: The sheet, variable, type of message or segment, where the file has several.
    """
    from htjax.cli.records import check_free, deliver
    from htjax.config import configure
    from htjax.discrete.fitting import TUNERS, fit
    from htjax.io import export
    from htjax.io.logs.tables import read_table
    from htjax.plots.files import write_figures

    configure()
    gains = {"gamma": gamma, "beta": beta, "regularization": regularization}
    gains |= {"forgetting": forgetting, "p0": p0}
    choices: dict[str, Any] = {
        "target": target,
        "features": features,
        "lags": lags or 0,
        "intercept": intercept,
        "time": time,
        "tuner": [name.lower() for name in tuner or TUNERS],
        "gains": {name: x for name, x in gains.items() if x is not None},
        "scale": not no_scale,
        "tune": tune,
    }
    layout: dict[str, Any] = {"header": header, "separator": separator, "table": table}
    log = read_table(file, [target, *(features or [])], time=time, decimal=decimal, **layout)
    digest = hashlib.sha256(repr(choices | log.attrs).encode() + log.to_numpy().tobytes())
    settings = choices | {"fingerprint": digest.hexdigest()}
    check_free(output, _RECORD, settings)
    result = fit(log, **choices)

    def write(out: Path) -> None:
        export.write_fit(result, log.index, out)
        write_figures(result, out)

    deliver(output, _as_tree(result), write, lambda: _show(result, tune), (_RECORD, settings))


def _as_tree(result: "Fit") -> dict[str, Any]:
    def described(estimators: dict[str, Any]) -> dict[str, Any]:
        keys = "theta", "rms_error", "late_rms_error", "gains"
        return {name: printing.pick(x, *keys) for name, x in estimators.items()}

    return {
        "target": result.target,
        "rows": len(result.data.rows),
        "skipped": sum(result.data.skipped.values()),
        "skipped_by_cause": result.data.skipped,
        "tuners": described(result.tuners),
        "yardsticks": described(result.yardsticks),
        "unexcited": result.unexcited,
    }


def _show(result: "Fit", is_tuned: bool) -> None:
    from htjax.io import export

    printing.table(f"Coefficients for {result.target}", export.coefficients(result), digits=6)
    rows = [
        {
            "predictor": name,
            **({} if is_tuned else {"all rows": x.rms_error}),
            "second half": x.late_rms_error,
            "gains": in_words({gain: value for gain, value in x.gains.items() if value}),
        }
        for name, x in (result.tuners | result.yardsticks).items()
    ]
    how = ", with gains chosen on the first half" if is_tuned else ""
    printing.table(f"RMS error one step ahead{how}", rows)
    skipped = ", ".join(f"{count:,} {cause}" for cause, count in result.data.skipped.items())
    printing.note(f"\n{len(result.data.rows):,} rows used. Rows skipped: {skipped or 'none'}.")
    printing.note("Least squares is fitted to all rows with hindsight. The tuners start from zero.")
