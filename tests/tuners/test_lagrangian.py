import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import (
    EXCITING,
    F16,
    F16_GAIN,
    HIGH_ORDER,
    THETA_STAR,
    TIGHT,
    TS,
    WIBISONO,
    by_scipy,
)


def friction(t, phi, gamma, beta, mu):
    return beta * (1 + mu * phi @ phi)


def alpha_bar(t, phi, **gains):
    return jnp.log(friction(t, phi, **gains))


def beta_bar(t, phi, **gains):
    return jnp.log(gains["gamma"] / friction(t, phi, **gains))


def high_order(mu, **options):
    gains = {"gamma": 0.1, "beta": 1, "mu": mu}
    return ht.Lagrangian(alpha_bar=alpha_bar, beta_bar=beta_bar, gains=gains, **options)


def assert_same_law(model, derived, law, theta_star, ts=TS):
    found, wanted = (ht.simulate(model, x, theta_star, ts, **TIGHT) for x in (derived, law))
    assert_allclose(found.theta, wanted.theta, rtol=1e-7, atol=1e-8)


def test_the_papers_lagrangian_gives_the_high_order_law_across_steps_and_past_overflow():
    # By t = 1000, γ̄ is above 2000 and exp(γ̄) is far beyond float64.
    model, derived = ht.scenario("two-steps").model, high_order(0.2, gamma_bar_rate=friction)
    assert_same_law(model, derived, HIGH_ORDER, THETA_STAR, np.r_[TS[:-1], 1000])


def test_it_gives_the_high_order_law_on_the_dynamical_model():
    assert_same_law(F16, high_order(1.404619893), HIGH_ORDER, F16_GAIN)


def test_table_one_gives_wibisonos_law():
    derived = ht.Lagrangian(
        alpha_bar=lambda t, phi: jnp.log(2 / t),
        beta_bar=lambda t, phi: jnp.log(0.025 * t**2),
        gamma_bar=lambda t: 2 * jnp.log(t),
    )
    assert_same_law(EXCITING, derived, WIBISONO, THETA_STAR, TS / 2)


def test_a_p_norm_away_from_ideal_scaling_obeys_the_mirror_equation_and_claims_nothing():
    def rate(t, y):
        theta, z = y[:3], y[3:]
        phi = np.array([1, 1 + 3 * np.sin(t), 1 + 3 * np.cos(t)])
        speed = 1 + 0.2 * phi @ phi
        momentum = z * (z**2 + 0.01) ** -0.25 - theta * (theta**2 + 0.01) ** -0.25
        pull = (speed - 7) * momentum - 0.1 * phi * ((theta - THETA_STAR) @ phi)
        return np.r_[speed * (z - theta), pull / ((z**2 + 0.01) ** -1.25 * (0.5 * z**2 + 0.01))]

    tuner = high_order(0.2, h=ht.PNorm(1.5), gamma_bar=lambda t, **_: 7 * t)
    run = ht.simulate(EXCITING, tuner, THETA_STAR, TS / 5, **TIGHT)
    assert_allclose(run.theta, by_scipy(rate, np.zeros(6), TS / 5)[:, :3], atol=1e-7)
    report = ht.certify(EXCITING, tuner, THETA_STAR, TS)
    assert (report.applies, report.holds) == (False, None)


def test_two_forms_of_gamma_bar_are_refused():
    with pytest.raises(ht.InputError, match="not both"):
        high_order(0.2, gamma_bar=jnp.log, gamma_bar_rate=friction)
