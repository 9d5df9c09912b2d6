"""Measurements that need a process of their own. The last line printed is JSON."""

import json
import sys
import time

import numpy as np
import psutil

import htjax as ht
from benchmarks.measure import peak_memory, seconds


def startup(cache):
    ht.configure(cache=cache)
    problem = ht.scenario("f16")

    def run(gamma=0.1, draws=64, seed=0):
        theta_star = problem.prior.sample(draws, seed=seed)
        ht.simulate(problem.model, ht.HighOrder(gamma, 1), theta_star, problem.ts)

    calls = {
        "First call": {},
        "Again": {},
        "New gain": {"gamma": 0.2},
        "New seed": {"seed": 1},
        "New number of draws": {"draws": 50},
    }
    return {name: round(seconds(lambda x=x: run(**x)), 3) for name, x in calls.items()}


def rates():
    import jax

    from benchmarks import contenders, workloads

    ht.configure()
    found = {"JAX": jax.__version__}
    for workload in workloads.F16, workloads.OWN_PLANT, workloads.REGRESSION:
        solve, draws = contenders.with_htjax(workload), workload.draws(8192)
        times = [seconds(lambda s=solve, d=draws: s(d, 5e-7)) for _ in range(10)]
        found[workload.name] = f"{len(draws) / np.median(times):,.0f}"
    return found


def run(draws):
    from htjax.cli.main import main

    def command():
        assert main(["run", "f16", "--tuner", "high-order", "--draws", draws]) == 0

    # The system's own high-water mark would include that of the parent process.
    start, before = time.perf_counter(), psutil.Process().memory_info().rss / 2**20
    peak = before + peak_memory(command, interval=0.02)
    elapsed = time.perf_counter() - start
    return {
        "Draws": f"{int(draws):,}",
        "Seconds": round(elapsed, 1),
        "Per second": f"{int(draws) / elapsed:,.0f}",
        "Peak MiB": round(peak),
    }


if __name__ == "__main__":
    print(json.dumps({"startup": startup, "rates": rates, "run": run}[sys.argv[1]](*sys.argv[2:])))
