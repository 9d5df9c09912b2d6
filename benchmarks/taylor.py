"""heyoka in batch mode, with one worker process for each core."""

import functools
import multiprocessing
import os
import types
from concurrent.futures import ProcessPoolExecutor

import heyoka
import numpy as np

from benchmarks import workloads

_SYMBOLIC = types.SimpleNamespace(
    stack=np.array, concatenate=np.concatenate, sin=heyoka.sin, cos=heyoka.cos
)
_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


@functools.cache
def pool():
    return ProcessPoolExecutor(_CORES, multiprocessing.get_context("spawn"))


def with_heyoka(workload, batch):
    """Like draws share a batch, since a batch waits for its slowest member."""

    def solve(draws, tolerance):
        order = np.argsort(draws[:, 0])
        parts = np.array_split(order, max(1, min(8 * _CORES, len(draws) // batch)))
        work = functools.partial(_solve, workload.name, batch, tolerance)
        result = np.empty((len(draws), len(workload.ts)))
        for part, rows in zip(parts, pool().map(work, [draws[p] for p in parts]), strict=True):
            result[part] = rows
        return result

    return solve


@functools.cache
def _integrator(name, batch, tolerance):
    workload = next(w for w in vars(workloads).values() if getattr(w, "name", None) == name)
    y = np.array(heyoka.make_vars(*(f"y{i}" for i in range(workload.size))))
    theta_star = np.array([heyoka.par[i] for i in range(workload.draws(1).shape[1])])
    rates = workload.rate(heyoka.time, y, theta_star, workload.gains, _SYMBOLIC)
    system, state = list(zip(y, rates, strict=True)), np.zeros((workload.size, batch))
    return workload, heyoka.taylor_adaptive_batch(system, state, tol=tolerance, fast_math=True)


def _solve(name, batch, tolerance, draws):
    workload, integrator = _integrator(name, batch, tolerance)
    grid = np.repeat(workload.ts[:, None], batch, axis=1)
    padded = np.pad(draws, ((0, -len(draws) % batch), (0, 0)), "edge")
    rows = []
    for group in padded.reshape(-1, batch, draws.shape[1]):
        integrator.set_time(workload.ts[0])
        integrator.state[:], integrator.pars[:] = 0, group.T
        states = integrator.propagate_grid(grid)[-1].transpose(1, 0, 2)
        rows.append(workload.output(workload.ts[:, None], states, group.T, np).T)
    return np.concatenate(rows)[: len(draws)]
