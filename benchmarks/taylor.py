"""heyoka in batch mode, with one worker process for each core."""

import functools
import multiprocessing
import os
import types
from concurrent.futures import ProcessPoolExecutor

import heyoka
import numpy as np

from benchmarks import workloads
from benchmarks.kinked import STIFF

_SYMBOLIC = types.SimpleNamespace(
    stack=np.array,
    concatenate=np.concatenate,
    sin=heyoka.sin,
    cos=heyoka.cos,
    abs=lambda x: heyoka.relu(x) + heyoka.relu(-x),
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
        solve = _solve_stiff if workload is STIFF else functools.partial(_solve, workload.name)
        work = functools.partial(solve, batch, tolerance)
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


@functools.cache
def _stiff_integrator(batch, tolerance):
    size = STIFF.draws(1).shape[1]
    y = np.array(heyoka.make_vars(*(f"y{i}" for i in range(2 * STIFF.n + 1 + 2 * size))))
    *theta_star, command = (heyoka.par[i] for i in range(size + 1))
    rates = STIFF.rate(heyoka.time, y, np.array(theta_star), command, _SYMBOLIC)
    system, state = list(zip(y, rates, strict=True)), np.zeros((len(y), batch))
    return heyoka.taylor_adaptive_batch(system, state, tol=tolerance, fast_math=True)


def _solve_stiff(batch, tolerance, draws):
    """Stability keeps its steps so short that they need not find the kink."""
    integrator, n, rows = _stiff_integrator(batch, tolerance), STIFF.n, []
    for group in draws.reshape(-1, batch, draws.shape[1]):
        integrator.state[:], integrator.pars[:-1], parts = 0, group.T, [np.zeros((1, batch))]
        for integrator.pars[-1], start, times in STIFF.stretches():
            integrator.set_time(start)
            y = integrator.propagate_grid(np.tile(np.r_[start, times][:, None], batch))[-1][1:]
            parts.append(np.linalg.norm(y[:, n : 2 * n] - y[:, :n], axis=1))
        rows.append(np.concatenate(parts).T)
    return np.concatenate(rows)
