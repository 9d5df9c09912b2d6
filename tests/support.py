"""Problems and an independent integrator that the tests share.

Tests keep to a few shapes of problem, because each new one costs a compilation.
"""

import itertools

import numpy as np
import scipy.integrate
import scipy.linalg

import htjax as ht
from htjax.studies.questions.tallying import Tallying

TS = np.linspace(0, 50, 51)
THETA_STAR = np.array([1.0, -2, 5])
TIGHT = {"rtol": 1e-11}
GRADIENT, HIGH_ORDER, WIBISONO = ht.Gradient(0.1), ht.HighOrder(0.1, 1), ht.Wibisono(0.025)
TUNERS = {"gradient": GRADIENT, "high-order": HIGH_ORDER, "wibisono": WIBISONO}

F16_A = np.array([[-0.6398, 0.9378, 0], [-1.5679, -0.8791, 0], [0, 1, 0]])
F16_B, F16_GAIN = np.array([-0.0777, -6.5121, 0]), np.array([0.1965, -0.3835, -1])
F16_A_M = F16_A - np.outer(F16_B, F16_GAIN)
F16 = ht.MRAC(F16_A_M, F16_B, b_command=[0, 0, -1], command=ht.signals.Steps([5], [1]))
F16_PRIOR = ht.Scaled(F16_GAIN, ht.Uniform(-0.5, 2))
EXCITING = ht.scenario("exciting").model


def constant_features(phi):
    """Regression on a constant φ, in the same form as `EXCITING`."""
    return ht.Regression(0 + ht.signals.Sinusoid(phi, 0, phase=np.full(3, np.pi / 2)))


def by_scipy(rate, y0, ts, jumps=()):
    """The solution at `ts` by DOP853, restarted at each jump. `rate` sees one side of a jump."""
    edges, y, rows = [ts[0], *jumps, ts[-1]], np.asarray(y0, float), []
    for start, end in itertools.pairwise(edges):

        def inside(t, y, start=start, end=end):
            return rate(np.clip(t, start + 1e-12, end - 1e-12), y)

        options = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True}
        solution = scipy.integrate.solve_ivp(inside, (start, end), y, "DOP853", **options)
        rows += [solution.sol(t) for t in ts if start <= t < end]
        y = solution.y[:, -1]
    return np.array([*rows, y])


def f16_error_by_scipy(theta_star, ts, gamma=0.1, beta=1.0):
    """‖e‖ under the high-order law, from the paper's equations written out."""
    pb = scipy.linalg.solve_continuous_lyapunov(F16_A_M.T, -2 * np.eye(3)) @ F16_B
    mu = 2 * gamma * pb @ pb / beta

    def rate(t, y):
        x, x_m, theta, vartheta = y.reshape(4, 3)
        command = np.array([0, 0, -float(t >= 5)])
        return np.concatenate(
            [
                F16_A_M @ x + F16_B * ((theta_star - theta) @ x) + command,
                F16_A_M @ x_m + command,
                -beta * (theta - vartheta) * (1 + mu * x @ x),
                -gamma * x * ((x_m - x) @ pb),
            ]
        )

    y = by_scipy(rate, np.zeros(12), ts, [5])
    return np.linalg.norm(y[:, 3:6] - y[:, :3], axis=1)


def random_stable(rng, n):
    a = rng.normal(size=(n, n))
    return a - (np.linalg.eigvals(a).real.max() + rng.uniform(0.3, 1.5)) * np.eye(n)


def random_positive_definite(rng, n):
    root = rng.normal(size=(n, n))
    return root @ root.T + rng.uniform(0.3, 2) * np.eye(n)


def blocks_run(monkeypatch):
    """A list that gains the number of each small block as it runs."""
    ran, call = [], Tallying.__call__
    monkeypatch.setattr(
        Tallying, "__call__", lambda plan, block: ran.append(block.start // 64) or call(plan, block)
    )
    return ran
