"""The sections on whole studies, on noise and on stiffness."""

import functools
import os
import subprocess
import sys
import tempfile

import numpy as np

from benchmarks import contenders, measure, revisions, studied, taylor
from benchmarks.engines import with_revision
from benchmarks.kinked import STIFF
from benchmarks.measure import calibrate, probe, race
from benchmarks.tables import report, table


@with_revision
def studies(options, environment):
    """A study runs at the default tolerance, and the others at equal accuracy."""

    def tolerance(ask, name):
        if (reference := studied.WORKS[name].reference) is None:
            ask(name, "time", None)
            return None
        wanted = reference(lambda other: ask(other, "solve", None))
        return measure.loosest(lambda x: np.abs(ask(name, "solve", x) - wanted).max())[0]

    with revisions.served() as new, revisions.served(environment) as old:
        pairs = {name: [(x, tolerance(x, name)) for x in (new, old)] for name in studied.WORKS}
        turns = [
            [[ask(name, "time", rtol) for ask, rtol in pair] for name, pair in pairs.items()]
            for _ in range(2 * options.rounds)
        ]
    rows, times = [], dict(zip(pairs, np.swapaxes(turns, 0, 1), strict=True))
    for name, (draws, reference) in ((name, x[1:]) for name, x in studied.WORKS.items()):
        ours, theirs = times[name].T
        low, middle, high = np.percentile(theirs / ours, [25, 50, 75])
        share = np.median(times[studied.SOLVER][:, 0] / ours)
        rows.append(
            {"Work": name, "Draws": f"{draws:,}"}
            | {"Per second": ", ".join(f"{draws / np.median(x):,.0f}" for x in (ours, theirs))}
            | {"Ratio": f"{middle:.2f}", "Quartiles": f"{low:.2f} to {high:.2f}"}
            | {"Of the solver's rate": "" if reference else f"{share:.0%}"}
            | {"Tolerances": ", ".join(f"{x:.1e}" for _, x in pairs[name] if x)}
        )
    table(f"Studies, as a multiple of {options.revision}'s. Pairs give this revision first.", rows)


def stiff(options):
    def by_scipy(method):
        return lambda draws, rtol: np.array([STIFF.by_scipy(x, rtol, method) for x in draws])

    draws = STIFF.draws(4096)
    entries = [
        calibrate("htjax, Kvaerno5", STIFF, contenders.with_htjax(STIFF), draws),
        calibrate("heyoka, batches of 8", STIFF, taylor.with_heyoka(STIFF, 8), draws[:16]),
        *(
            calibrate(f"SciPy {x}, one core", STIFF, by_scipy(x), draws[:4])
            for x in ("Radau", "LSODA")
        ),
    ]
    report("Stiff: β = 10⁵", race(entries, options.rounds))


@with_revision
def make_run(options, environment):
    def seconds(own, cache):
        with tempfile.TemporaryDirectory() as out:
            command = sys.executable, "-m", "htjax", "paper", "--out", out, "--force"
            variables = own | {"JAX_COMPILATION_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            run = functools.partial(subprocess.run, env=variables, capture_output=True, check=True)
            return measure.seconds(lambda: run(command))

    def twice(own):
        with tempfile.TemporaryDirectory() as cache:
            return seconds(own, cache), seconds(own, cache)

    turns = range(max(options.rounds // 2, 1))
    ours, theirs = np.median([[twice(os.environ), twice(environment)] for _ in turns], 0)
    rows = [
        {"Cache": cache, "This revision": f"{new:.1f}", options.revision: f"{old:.1f}"}
        | {"Ratio": f"{old / new:.2f}"}
        for cache, new, old in zip(("empty", "filled"), ours, theirs, strict=True)
    ]
    table("Seconds for `make run` after set-up", rows)


def memory(options):
    rows = [probe("run", 10**k) for k in range(4, options.most_draws + 1)]
    table("`htjax run f16 --tuner high-order`, each in a new process", rows)
