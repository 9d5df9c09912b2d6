"""Whole studies, noise and stiffness, in calls that every revision of htjax can make."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import scipy.integrate

import htjax as ht
from benchmarks import contenders
from benchmarks.kinked import STIFF
from benchmarks.workloads import F16

DRAWS, _NOISY_DRAWS, _STIFF_DRAWS = 2**15, 4096, 64


class Work(NamedTuple):
    """A function of a tolerance. With a `workload`, it gives ‖e‖, to be held to the reference."""

    run: Callable
    draws: int
    workload: Any = None


class Noisy:
    """`f16-noisy`, with independent equations that take its samples of noise as given."""

    n = 3

    def draws(self, count):
        return range(count)

    def by_scipy(self, index, rtol):
        problem, (gamma, beta, mu) = _problem("f16-noisy"), F16.gains
        theta_star, _, vary = problem.sample(index)
        stream = np.uint32(*vary.values())
        noise = eqx.tree_at(lambda x: x.stream, problem.model.effects.noise, stream)

        def rate(t, y, error, command):
            x, x_m, theta, vartheta = y.reshape(4, 3)
            seen = x + error
            plant = F16.a_m @ x + F16.b * (theta_star @ x - theta @ seen) + command
            follow = beta * (1 + mu * seen @ seen) * (vartheta - theta)
            return np.r_[
                plant, F16.a_m @ x_m + command, follow, -gamma * seen * ((x_m - seen) @ F16.pb)
            ]

        rows, middles = [np.zeros(12)], problem.ts[1:] - 0.05
        for t, error in zip(middles, np.asarray(jax.vmap(noise)(middles)), strict=True):
            options = {"args": [error, F16.b_command * (t > 5)], "rtol": rtol, "atol": rtol / 100}
            rows.append(
                scipy.integrate.solve_ivp(rate, (0, 0.1), rows[-1], "DOP853", **options).y[:, -1]
            )
        y = np.array(rows)
        return np.linalg.norm(y[:, 3:6] - y[:, :3], axis=1)


@functools.cache
def _problem(name="f16"):
    return ht.scenario(name).replace(tuners=ht.HighOrder(0.1, 1), draws=DRAWS)


def _monte_carlo(_):
    x = _problem()
    ht.monte_carlo(x.model, x.tuner(), x.prior, x.ts, draws=DRAWS, progress=False)


def _noisy(rtol):
    problem = _problem("f16-noisy").replace(draws=_NOISY_DRAWS, rtol=rtol)
    return np.asarray(problem.simulate(save="error_norm").error_norm)


@functools.cache
def _stiff_solver():
    return contenders.with_htjax(STIFF)


SOLVER = "`simulate` of ‖e‖"
WORKS = {
    SOLVER: Work(lambda _: _problem().simulate(save="error_norm"), DRAWS),
    "`compare`": Work(lambda _: ht.compare(_problem(), progress=False), DRAWS),
    "The same, certified": Work(
        lambda _: ht.compare(_problem(), certify=True, progress=False), DRAWS
    ),
    "`monte_carlo`": Work(_monte_carlo, DRAWS),
    "Noise": Work(_noisy, _NOISY_DRAWS, Noisy()),
    "Stiff": Work(
        lambda rtol: _stiff_solver()(STIFF.draws(_STIFF_DRAWS), rtol), _STIFF_DRAWS, STIFF
    ),
}
