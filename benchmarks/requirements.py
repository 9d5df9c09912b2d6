"""The section on what a metric of the user's costs beside a built-in one."""

import functools

import numpy as np

import htjax as ht
from benchmarks.measure import Entry, race
from benchmarks.tables import table

BUILT_IN = "peak_error"
METRICS = {
    BUILT_IN: BUILT_IN,
    "A peak": "100 * (peak(abs(x1)) / 0.2618 - 1)",
    "In a window": "rms(x1, 10, 20) * beta",
    "Overshoot": "overshoot(x1, r)",
    "Rise time": "rise_time(x1, r)",
    "Settling time": "settling_time(x1, r)",
    "Two passes": "peak(abs(x1 - final(x1)))",
    "A function": lambda run: np.abs(np.asarray(run.state)[..., 0]).max(1),
}


def requirements(options):
    """Each is the only metric of a study that summarises no output, or else the usual ones."""
    helicopter = ht.scenario("helicopter").replace(tuners=ht.HighOrder([300, 30, 0.6], 30, 1))
    problems = {"F-16": (ht.scenario("f16"), 32_768), "Helicopter": (helicopter, 4096)}
    columns = {}
    for title, (problem, draws) in problems.items():
        own = {name: x for name, x in METRICS.items() if name != BUILT_IN}
        problem = problem.replace(tuners=problem.tuner(), draws=draws, metrics=own, limits={})
        for kind, save in {"alone": (), "with bands": ("error_norm", "regret")}.items():
            study = functools.partial(ht.compare, problem, save=save, progress=False)
            entries = [Entry(x, functools.partial(study, metrics=x), draws) for x in METRICS]
            for entry in entries:
                entry.call()  # A long compilation would cost it turns, and the times are paired.
            base, *_ = times = [np.array(x.seconds) for x in race(entries, 2 * options.rounds)]
            columns[f"{title}, {kind}"] = [f"{np.median(x / base):.2f}" for x in times]
    rows = [
        {"Metric": name, "Formula": f"`{text}`" if isinstance(text, str) else "in NumPy"}
        | {key: column[i] for key, column in columns.items()}
        for i, (name, text) in enumerate(METRICS.items())
    ]
    table(f"The time of `compare`, as a multiple of that with `{BUILT_IN}`", rows[1:])
