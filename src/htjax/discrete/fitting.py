"""Run the discrete tuners on recorded data, beside two yardsticks."""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from htjax import checks
from htjax.analysis.excitation import unexcited
from htjax.discrete import base, regressors
from htjax.discrete.high_order import HighOrder
from htjax.discrete.nlms import NLMS
from htjax.discrete.rls import RLS
from htjax.errors import InputError, ProofWarning, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TUNERS: dict[str, type[base.AbstractTuner]] = {"high-order": HighOrder, "nlms": NLMS, "rls": RLS}
#: The values that `tune` tries. The high-order tuner's reach well beyond its proof.
_CANDIDATES: dict[str, dict[str, Any]] = {
    "high-order": {"gamma": np.geomspace(0.005, 20, 10), "beta": [0.03, 0.1, 0.3, 0.6, 0.9]},
    "nlms": {"gamma": np.geomspace(0.002, 1.9, 20)},
    "rls": {"forgetting": [1, *(1 - np.geomspace(1e-4, 0.2, 12))]},
}
#: A direction with less than this share of the features' energy counts as not excited.
_UNEXCITED = 1e-9


class Estimator(NamedTuple):
    """How one tuner or yardstick did. Its errors are infinite if it diverged.

    Attributes:
        theta: The final coefficients by name, in the user's units.
        rms_error: The root mean square of its errors over all rows.
        late_rms_error: The same over the second half of the rows.
        gains: The gains that it ran with.
        predictions: Its prediction of each row's target.
        history: Its coefficients after each row.
    """

    theta: dict[str, float]
    rms_error: float
    late_rms_error: float
    gains: dict[str, float]
    predictions: Any
    history: Any = None


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`.

    Attributes:
        tuners: Each tuner's one-step-ahead results.
        yardsticks: `least-squares`, fitted with hindsight to all rows, and `last-value`.
        data: The rows that were used, and how many were skipped and why.
        unexcited: The combinations of coefficients that the data cannot determine.
    """

    target: str
    time: str | None
    tuners: dict[str, Estimator]
    yardsticks: dict[str, Estimator]
    data: regressors.Regressors
    unexcited: list[dict[str, float]]

    def plot(self, coefficient: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the errors over time, or the estimates of one coefficient."""
        from htjax.plots import fits

        return (
            fits.plot_errors(self, ax)
            if coefficient is None
            else fits.plot_estimates(self, coefficient, ax)
        )

    def __repr__(self) -> str:
        skipped = sum(self.data.skipped.values())
        lines = [
            f"  {name}: RMS error {x.rms_error:.4g}, in the second half {x.late_rms_error:.4g}"
            for name, x in (self.tuners | self.yardsticks).items()
        ]
        return "\n".join(
            [f"Fit of {self.target}: {len(self.data.rows):,} rows, {skipped:,} skipped", *lines]
        )


def fit(
    data: Any,
    target: Any,
    features: str | Sequence[str] | None = None,
    *,
    lags: int | Sequence[int] = 0,
    intercept: bool = False,
    time: str | None = None,
    tuners: str | Sequence[str] | Mapping[str, base.AbstractTuner] = tuple(TUNERS),
    gains: Mapping[str, float] | None = None,
    scale: bool = True,
    tune: bool = False,
) -> Fit:
    """Estimate target ≈ θᵀφ row by row, from θ = 0. No prediction uses later data.

    Args:
        data: A DataFrame or a dict of columns. Or an array of (rows, features), whose columns are
            then called x1, x2, and so on. NaN marks a missing value.
        target: The target's column, or with an array of features its values.
        features: The feature columns.
        lags: For an ARX model: use this many past values of the target and of each feature, in
            place of the features' present ones. A pair gives the two numbers apart, and a second
            number of 0 keeps the present values.
        intercept: Add a constant feature.
        time: The column of times. Lags then do not reach across a gap in it.
        tuners: Some of `high-order`, `nlms` and `rls`, or a dict of tuners by name.
        gains: Gains for each of the named tuners that has them, such as `{"gamma": 0.3}`.
        scale: Divide each feature by its root mean square so far.
        tune: Choose the gains that were not given on the first half of the rows. The error to
            compare is then `late_rms_error`.
    """
    features = [features] if isinstance(features, str) else features
    if not isinstance(target, str):
        matrix = checks.real("data", data)
        names = getattr(data, "columns", None)
        columns = matrix.reshape(len(np.atleast_1d(matrix)), -1).T
        data = dict(
            zip(
                [f"x{i + 1}" for i in range(len(columns))] if names is None else map(str, names),
                columns,
                strict=True,
            )
        )
        features, data, target = features or list(data), data | {"y": target}, "y"
    rows = regressors.build(data, target, features or [], lags, bool(intercept), time)
    record = _Record(rows, scale)

    if isinstance(tuners, Mapping):
        if tune or gains:
            raise InputError(
                "Tuners given as objects have their gains. To set or tune gains, name them."
            )
        laws = dict(tuners)
    else:
        laws = _make(
            [tuners] if isinstance(tuners, str) else tuners, gains or {}, record if tune else None
        )
    results = {name: record.estimate(law) for name, law in laws.items()}
    for name, result in results.items():
        if np.isinf(result.rms_error):
            warnings.warn(f"{name} diverged. Lower its gamma.", stacklevel=2)

    sizes = np.sqrt((rows.features**2).mean(0))
    sizes[sizes == 0] = 1
    best = np.linalg.lstsq(rows.features / sizes, rows.targets)[0] / sizes
    yardsticks = {
        "least-squares": record.judge(best, rows.features @ best),
        "last-value": record.judge([], rows.last),
    }
    missed = [
        {
            name: float(x)
            for name, x, size in zip(rows.names, row, sizes, strict=True)
            if abs(x) * size > 1e-4 * np.abs(row * sizes).max()
        }
        for row in unexcited(rows.features.T @ rows.features, _UNEXCITED)
    ]
    for direction in missed:
        words = " ".join(f"{x:+.3g}·{name}" for name, x in direction.items())
        warnings.warn(
            f"The features do not excite the direction {words}, so the data cannot "
            "determine those coefficients. Drop a feature.",
            stacklevel=2,
        )
    return Fit(target, time, results, yardsticks, rows, missed)


class _Record:
    """The rows as the tuners see them."""

    def __init__(self, rows: regressors.Regressors, scale: bool) -> None:
        self.rows, self.half = rows, len(rows.targets) // 2
        self.scales, self.growth = np.ones((1, 1)), None
        if scale:
            seen = np.arange(1, len(rows.targets) + 1)[:, None]
            sizes = np.sqrt(np.cumsum(rows.features**2, axis=0) / seen)
            self.scales, self.growth = np.where(sizes > 0, sizes, 1), np.ones_like(sizes)
            np.divide(sizes[1:], sizes[:-1], out=self.growth[1:], where=sizes[:-1] > 0)
        self.features = rows.features / self.scales

    def run(self, law: base.AbstractTuner, stop: int | None = None) -> base.Trace:
        growth: Any = (
            None if self.growth is None else np.minimum(self.growth[:stop], law.largest_rescaling)
        )
        start = law.init(np.zeros(len(self.rows.names)))
        return base.run(law, start, self.features[:stop], self.rows.targets[:stop], growth)

    def estimate(self, law: base.AbstractTuner) -> Estimator:
        trace = self.run(law)
        with np.errstate(over="ignore"):
            history = np.asarray(trace.theta) / self.scales
        gains = {name: float(x) for name, x in vars(law).items() if np.ndim(x) == 0}
        return self.judge(history[-1], np.asarray(trace.predictions))._replace(
            gains=gains, history=history
        )

    def training_error(self, law: base.AbstractTuner) -> float:
        """The error late in the first half, where the start from zero no longer dominates."""
        errors = np.asarray(self.run(law, self.half).predictions) - self.rows.targets[: self.half]
        return _rms(errors[self.half // 2 :])

    def judge(self, theta: Any, predictions: Any) -> Estimator:
        errors = predictions - self.rows.targets
        named = dict(zip(self.rows.names, map(float, theta), strict=False))
        return Estimator(named, _rms(errors), _rms(errors[self.half :]), {}, predictions)


def _make(
    names: Sequence[str], gains: Mapping[str, float], record: _Record | None
) -> dict[str, Any]:
    """The named tuners, tuned on the record if there is one."""
    for name in names:
        if name not in TUNERS:
            raise unknown("tuner", name, TUNERS)
    owned = {name: [field.name for field in dataclasses.fields(TUNERS[name])] for name in names}
    for gain in gains:
        if not any(gain in fields for fields in owned.values()):
            raise unknown(f"gain of {' or '.join(names)}", gain, itertools.chain(*owned.values()))
    laws = {}
    for name, fields in owned.items():
        given = {gain: x for gain, x in gains.items() if gain in fields}
        if record is not None:
            free = {gain: x for gain, x in _CANDIDATES[name].items() if gain not in given}
            grid = [
                given | dict(zip(free, x, strict=True)) for x in itertools.product(*free.values())
            ]
            with warnings.catch_warnings(action="ignore", category=ProofWarning):
                given = grid[np.argmin([record.training_error(TUNERS[name](**x)) for x in grid])]
        laws[name] = TUNERS[name](**given)
    return laws


def _rms(errors: Any) -> float:
    with np.errstate(over="ignore"):
        value = float(np.sqrt(np.mean(errors**2)))
    return value if np.isfinite(value) else np.inf
