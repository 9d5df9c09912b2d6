import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import (
    F16,
    F16_GAIN,
    HIGH_ORDER,
    TIGHT,
    TS,
    by_scipy,
    f16_error_by_scipy,
    random_positive_definite,
    random_stable,
)


def features(t, x, xp=jnp):
    return xp.stack([x[0], xp.tanh(x[1] * x[2]), xp.sin(t), x[3]])


def command(t, xp=jnp):
    return xp.stack([xp.sin(t), xp.cos(2 * t)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["mrac", "identification"])
def test_a_random_plant_with_two_inputs_and_any_q_matches_scipy(kind, seed):
    rng, ts = np.random.default_rng(seed), TS / 10
    a, q = random_stable(rng, 4), random_positive_definite(rng, 4)
    b, b_command, theta_star, theta0 = rng.normal(size=(4, 4, 2)) / 2
    x0, pb = rng.normal(size=4), scipy.linalg.solve_continuous_lyapunov(a.T, -q) @ b
    mu = 4 * 0.1 * np.linalg.norm(pb, 2) ** 2 / np.linalg.eigvalsh(q)[0]

    def rate(t, y):
        x, other, theta, vartheta = y[:4], y[4:8], y[8:16].reshape(4, 2), y[16:].reshape(4, 2)
        phi, r = features(t, x, np), command(t, np)
        drive = b_command @ r - b @ theta.T @ phi if kind == "mrac" else b @ r
        plant = a @ x + drive + b @ theta_star.T @ phi
        follower = a @ other + drive + b @ theta.T @ phi
        mixing, descent = (vartheta - theta) * (1 + mu * phi @ phi), np.outer(phi, (other - x) @ pb)
        return np.r_[plant, follower, mixing.ravel(), -0.1 * descent.ravel()]

    common = {"features": features, "q": q, "x0": x0}
    if kind == "mrac":
        model = ht.MRAC(a, b, b_command=b_command, command=command, **common)
    else:
        model = ht.Identification(a, b, input=command, **common)
    run = ht.simulate(model, HIGH_ORDER, [theta_star] * 2, ts, theta0=theta0, **TIGHT)
    y = by_scipy(rate, np.r_[x0, x0, theta0.ravel(), theta0.ravel()], ts)
    assert_allclose(run.error[1], y[:, 4:8] - y[:, :4], atol=1e-8)
    assert_allclose(run.theta[1], y[:, 8:16].reshape(-1, 4, 2), atol=1e-8)


def test_default_tolerances_give_the_f16_error_within_1e_5():
    draws = np.linspace(-0.5, 2, 6)[:, None] * F16_GAIN
    reference = [f16_error_by_scipy(draw, TS) for draw in draws]
    assert_allclose(
        ht.simulate(F16, HIGH_ORDER, draws, TS).error_norm, reference, rtol=0, atol=1e-5
    )
    for draw, wanted in zip(draws, reference, strict=True):
        assert_allclose(
            ht.simulate(F16, HIGH_ORDER, draw, TS).error_norm, wanted, rtol=0, atol=1e-5
        )


@pytest.mark.parametrize("seed", range(8))
def test_p_solves_the_lyapunov_equation_at_any_scale_and_stiffness(seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-3, 2, 6) * 10.0 ** rng.integers(-6, 6)
    basis, q = np.eye(6) + rng.normal(size=(6, 6)) / 4, random_positive_definite(rng, 6)
    a = basis @ np.diag(-rates) @ np.linalg.inv(basis)
    wanted = scipy.linalg.solve_continuous_lyapunov(a.T, -q)
    assert_allclose(ht.MRAC(a, np.ones(6), q=q).p, wanted, atol=1e-8 * np.abs(wanted).max())
