"""The high-order law against the first-order one, each with gains tuned on equal terms."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from htjax.analysis import intervals
from htjax.analysis.intervals import Interval
from htjax.simulation import naming
from htjax.studies.problem.definition import Problem, runs
from htjax.studies.problem.scoring import Scorecard
from htjax.studies.questions.margin import margin
from htjax.studies.questions.tuning import tune

LAWS = "gradient", "high-order"
_GAINS = "gamma", "beta", "mu"
_TUNED_ON = 64
#: A delay is too long once the regret is this many times the worst that either law has with none.
_WORSE, _LONGEST = 2, 2.0


class Result(NamedTuple):
    """The tuned laws on one problem.

    Attributes:
        means: For each measure, the first-order law's mean over the draws.
        changes: How much more the high-order law has, in per cent of that, paired by draw.
        beyond: How many runs have a delay margin beyond the range, and count with its end.
    """

    gains: dict[str, dict[str, float]]
    means: dict[str, float]
    changes: dict[str, Interval]
    beyond: int


def contest(problem: Problem, *, out: Path | None = None, **how: Any) -> Result:
    """Tune both `LAWS` for regret + price × control activity, and judge them on other draws.

    They share the draws, the optimiser and the price, at which the two terms are equal under the
    first-order law's given gains. `out` and `how` are the options of every study.
    """
    training = problem.replace(draws=min(problem.draws, _TUNED_ON), seed=problem.seed + 1)
    first = _measured(training, LAWS[0])
    price = float(np.mean(first["regret"]) / np.mean(first["control_activity"]))

    def of(law: str, study: str) -> dict[str, Any]:
        return {"tuner": law, "out": out and out / f"{study}-{law}", **how}

    terms: dict[str, Any] = {"price": price, "leave_proof": True}
    tuned = {x: tune(training, gains=_gains(problem, x), **terms, **of(x, "tune")) for x in LAWS}

    judged = problem.replace(tuners={name: x.tuner for name, x in tuned.items()})
    values = {name: _measured(judged, name) for name in LAWS}
    regrets = np.concatenate([x["regret"] for x in values.values()])
    limited = judged.replace(limits={"regret": _WORSE * regrets[np.isfinite(regrets)].max()})
    margins = {x: margin(limited, "delay", (0, _LONGEST), **of(x, "margin")) for x in LAWS}
    for name, x in values.items():
        x["objective"] = x["regret"] + price * x["control_activity"]
        x["delay_margin"] = np.nan_to_num(margins[name].values)

    low, high = values.values()
    means = {name: float(np.mean(x)) for name, x in low.items()}
    return Result(
        {name: x.gains for name, x in tuned.items()},
        means,
        {x: intervals.of_sample(100 * (high[x] - low[x]) / means[x]) for x in means},
        sum(int(x.never_fails.sum()) for x in margins.values()),
    )


def _gains(problem: Problem, law: str) -> list[str]:
    """The law's own, and not those of its modifications."""
    paths = naming.numbers({"tuner": problem.tuners[law]})
    return [x for x in paths if not set(_GAINS).isdisjoint(x.split("."))]


def _measured(problem: Problem, law: str) -> dict[str, Any]:
    card = Scorecard.of(problem, law, ["regret", "control_activity"])
    return card.score(runs(problem, law, range(problem.draws))).values
