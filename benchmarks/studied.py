"""Whole studies, noise, sampling and stiffness, in calls that every revision of htjax can make."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.integrate

import htjax as ht
from benchmarks import contenders, measure
from benchmarks.kinked import STIFF
from benchmarks.workloads import F16

DRAWS, _NOISY_DRAWS, _STIFF_DRAWS = 2**15, 4096, 64


class Work(NamedTuple):
    """A function of a tolerance. With a `reference`, it gives ‖e‖, which is held to that.

    The reference is a function of one that runs other work in the same revision, by its name.
    """

    run: Callable
    draws: int
    reference: Callable | None = None


def noise_samples(_):
    """What the first draws' sensors add in each hold. Each engine rounds them its own way."""
    problem = _problem("f16-noisy")
    middles = problem.replace(ts=problem.ts[1:] - 0.05, draws=measure.CHECKED)
    run = middles.simulate(save=["features", "state"])
    return np.asarray(run.features - run.state)


def _noisy_by_scipy(run):
    """Independent equations, for all the checked draws at once, with their samples as given."""
    problem, (gamma, beta, mu) = _problem("f16-noisy"), F16.gains
    theta_star = problem.sample(range(measure.CHECKED)).theta_star

    def rate(t, y, error, command):
        x, x_m, theta, vartheta = y.reshape(4, -1, 3)
        seen = x + error
        plant = x @ F16.a_m.T + np.outer((theta_star * x - theta * seen).sum(1), F16.b) + command
        follow = beta * (1 + mu * (seen**2).sum(1, keepdims=True)) * (vartheta - theta)
        descent = -gamma * seen * ((x_m - seen) @ F16.pb)[:, None]
        return np.ravel([plant, x_m @ F16.a_m.T + command, follow, descent])

    rows = [np.zeros(4 * theta_star.size)]
    for t, error in zip(problem.ts, np.swapaxes(run(SAMPLES), 0, 1), strict=False):
        options = {"args": [error, F16.b_command * (t > 4.95)], "rtol": 1e-12, "atol": 1e-14}
        solution = scipy.integrate.solve_ivp(rate, (0, 0.1), rows[-1], "DOP853", **options)
        rows.append(solution.y[:, -1])
    x, x_m, *_ = np.reshape(rows, (len(rows), 4, -1, 3)).swapaxes(0, 1)
    return np.linalg.norm(x_m - x, axis=2).T


@functools.cache
def _problem(name="f16"):
    return ht.scenario(name).replace(tuners=ht.HighOrder(0.1, 1), draws=DRAWS)


@functools.cache
def _helicopter():
    return ht.scenario("helicopter").replace(draws=DRAWS)


def _monte_carlo(_):
    x = _problem()
    ht.monte_carlo(x.model, x.tuner(), x.prior, x.ts, draws=DRAWS, progress=False)


def _noisy(rtol):
    problem = _problem("f16-noisy").replace(draws=_NOISY_DRAWS, rtol=rtol)
    return np.asarray(problem.simulate(save="error_norm").error_norm)


def _digital(_):
    from benchmarks import loops  # 76a2a21 has no `Loop`, and must still import this file.

    loop = loops.helicopter(sample_period=loops.PERIOD, delay=2 * loops.PERIOD)
    plants = loops.drawn(8192)
    vary = {"damping": plants[:, 0], "power": plants[:, 1]}
    ht.simulate(loop, ht.Gradient(loops.GAMMA), None, loops.TS, vary=vary, save=["state", "theta"])


@functools.cache
def _stiff_solver():
    return contenders.with_htjax(STIFF)


SOLVER, SAMPLES = "`simulate` of ‖e‖", "Samples of noise"
WORKS = {
    SOLVER: Work(lambda _: _problem().simulate(save="error_norm"), DRAWS),
    "`compare`": Work(lambda _: ht.compare(_problem(), progress=False), DRAWS),
    "The same, certified": Work(
        lambda _: ht.compare(_problem(), certify=True, progress=False), DRAWS
    ),
    "`monte_carlo`": Work(_monte_carlo, DRAWS),
    "The digital helicopter": Work(_digital, 8192),
    "`compare` with no bands": Work(
        lambda _: ht.compare(_problem(), save=(), progress=False), DRAWS
    ),
    "`compare` on the helicopter": Work(lambda _: ht.compare(_helicopter(), progress=False), DRAWS),
    "Noise": Work(_noisy, _NOISY_DRAWS, _noisy_by_scipy),
    "Stiff": Work(
        lambda rtol: _stiff_solver()(STIFF.draws(_STIFF_DRAWS), rtol),
        _STIFF_DRAWS,
        lambda _: measure.reference(STIFF),
    ),
}
