import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.signals import Sinusoid
from tests.support import (
    EXCITING,
    F16,
    F16_GAIN,
    GRADIENT,
    HIGH_ORDER,
    THETA_STAR,
    TIGHT,
    TS,
    by_scipy,
)

# A fading feature and a fading disturbance, under which the gradient law gives θ = (1 + t)^¼.
FADING = ht.Regression(
    lambda t: (1 + t) ** -0.5,
    effects=ht.Effects(disturbance=lambda t: (1 + t) ** -0.25 * (1.25 - 2 * (1 + t) ** -0.25)),
)
LONG = np.r_[0, np.geomspace(1, 1e4, 20)]


def drift(tuner):
    return np.asarray(ht.simulate(FADING, tuner, [2], LONG, theta0=[1], save="theta").theta)[:, 0]


def test_a_fading_disturbance_makes_the_estimate_drift_without_bound():
    assert_allclose(drift(ht.Gradient(1)), (1 + LONG) ** 0.25, rtol=1e-6)
    assert drift(ht.HighOrder(1, 1))[-1] > 9.9


@pytest.mark.parametrize(
    "law", [ht.Gradient(1), ht.HighOrder(1, 1)], ids=["gradient", "high-order"]
)
def test_leakage_and_projection_each_stop_the_drift(law):
    assert drift(ht.Modified(law, ht.SigmaModification(0.1))).max() < 2
    projected = drift(ht.Modified(law, ht.Projection(3)))
    assert 2.9 < projected[-1] <= projected.max() <= 3 + 1e-6


@pytest.mark.parametrize("law", ["gradient", "high-order"])
def test_projection_keeps_theta_in_a_random_ellipsoid_under_a_full_gain(law):
    for rng in map(np.random.default_rng, range(5)):
        root, radius, center = (
            rng.normal(size=(3, 3)),
            rng.uniform(0.5, 2, 3),
            rng.uniform(-0.2, 0.2, 3),
        )
        gamma = 0.1 * (root @ root.T + np.eye(3))
        plain = ht.Gradient(gamma) if law == "gradient" else ht.HighOrder(gamma, 1)
        tuner = ht.Modified(plain, ht.Projection(radius, center=center), ht.SigmaModification(0.01))
        theta = np.asarray(
            ht.simulate(EXCITING, tuner, 9 * rng.normal(size=3), TS, save="theta").theta
        )
        assert 0.9 < np.linalg.norm((theta - center) / radius, axis=1).max() <= 1 + 1e-5


def phi(t):
    return np.array([1, 1 + 3 * np.sin(t), 1 + 3 * np.cos(t)])


def modified(t, y):
    e = (y[:3] - THETA_STAR) @ phi(t)
    g = phi(t) * e * max(0, 1 - 0.5 / max(abs(e), 1e-9)) + (0.02 + 0.03 * abs(e)) * y[3:]
    return np.r_[(y[3:] - y[:3]) * (1 + 0.2 * phi(t) @ phi(t)), -0.1 * g]


def normalized(t, y):
    g = phi(t) * ((y[:3] - THETA_STAR) @ phi(t)) / (1 + phi(t) @ phi(t))
    return np.r_[2 * (y[3:] - y[:3]), -np.array([1, 0.5, 0.2]) * g]


@pytest.mark.parametrize(
    ("tuner", "rate"),
    [
        (
            ht.Modified(
                HIGH_ORDER, ht.DeadZone(0.5), ht.SigmaModification(0.02), ht.EModification(0.03)
            ),
            modified,
        ),
        (ht.NormalizedHighOrder([1, 0.5, 0.2], 2), normalized),
    ],
    ids=["modified", "normalized"],
)
def test_the_law_is_its_equation(tuner, rate):
    run = ht.simulate(EXCITING, tuner, THETA_STAR, TS / 5, save="theta", **TIGHT)
    assert_allclose(run.theta, by_scipy(rate, np.zeros(6), TS / 5)[:, :3], atol=1e-6)


def test_least_squares_solves_the_weighted_normal_equations():
    def information(t, y):
        return np.outer(phi(t), phi(t)).ravel() - 0.1 * y

    gram = by_scipy(information, np.eye(3).ravel() / 2, TS / 5).reshape(-1, 3, 3)
    wanted = THETA_STAR - np.exp(-0.1 * TS / 5)[:, None] * (np.linalg.inv(gram) @ THETA_STAR) / 2
    assert_allclose(
        ht.simulate(EXCITING, ht.LeastSquares(2, 0.1), THETA_STAR, TS / 5, save="theta").theta,
        wanted,
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "tuner",
    [
        ht.NormalizedGradient(2),
        ht.NormalizedHighOrder(1, 2),
        ht.LeastSquares(2, 0.1),
        ht.HighOrder([[2, 1, 0], [1, 1, 0], [0, 0, 0.1]], 1),
    ],
    ids=lambda tuner: type(tuner).__name__,
)
def test_the_baselines_and_a_full_gain_keep_their_certificates(tuner):
    report = ht.certify(EXCITING, tuner, THETA_STAR, TS)
    assert (report.applies, report.holds) == (True, True)


@pytest.mark.parametrize(
    ("model", "tuner", "cause"),
    [
        (F16, ht.Modified(GRADIENT, ht.DeadZone(0.1)), "does not cover a dead zone"),
        (F16, ht.NormalizedHighOrder(1, 1), "no proof of stability on MRAC"),
        (
            ht.Regression(jnp.ones(3), effects=ht.Effects(drift=Sinusoid(1, 1))),
            GRADIENT,
            "does not cover drift",
        ),
    ],
)
def test_the_certificate_says_when_no_theorem_applies(model, tuner, cause):
    report = ht.certify(model, tuner, F16_GAIN, TS)
    assert (report.applies, report.holds) == (False, None)
    assert cause in repr(report)
