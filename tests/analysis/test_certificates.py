import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import htjax as ht
from htjax.signals import Sinusoid
from tests.support import (
    EXCITING,
    F16,
    F16_A_M,
    F16_B,
    F16_GAIN,
    GRADIENT,
    HIGH_ORDER,
    THETA_STAR,
    TIGHT,
    TS,
    constant_features,
    random_positive_definite,
    random_stable,
)

PROOF = ["lyapunov", "lyapunov_rate", "lyapunov_rate_bound", "regret_bound", "theta", "error"]


def squares(x):
    return (np.asarray(x) ** 2).sum(-1)


def test_theorem_two_is_what_the_run_reports():
    run = ht.simulate(
        F16, HIGH_ORDER, F16_GAIN, TS, save=[*PROOF, "vartheta", "features", "lag_bound"]
    )
    p, e = scipy.linalg.solve_continuous_lyapunov(F16_A_M.T, -2 * np.eye(3)), np.asarray(run.error)
    gap, phi, pb = np.asarray(run.theta - run.vartheta), np.asarray(run.features), p @ F16_B
    lyapunov = (squares(np.asarray(run.vartheta) - F16_GAIN) + squares(gap)) / 0.1 + (
        e @ p * e
    ).sum(1)
    friction = 20 * (1 + 0.2 * pb @ pb * squares(phi)) * squares(gap)
    cross = np.sqrt(squares(e)) - 2 * np.sqrt(pb @ pb * squares(gap) * squares(phi))
    assert_allclose(run.lyapunov, lyapunov)
    assert_allclose(
        run.lyapunov_rate,
        -2 * squares(e) - friction + 4 * (gap * phi).sum(1) * (e @ pb),
        atol=1e-11,
    )
    assert_allclose(run.lyapunov_rate_bound, -20 * squares(gap) - squares(e) - cross**2, atol=1e-12)
    assert_allclose([run.regret_bound[-1], run.lag_bound[-1]], [lyapunov[0], 0.1 * lyapunov[0] / 2])


def test_the_first_order_proofs_have_the_papers_scaling():
    run = ht.simulate(EXCITING, GRADIENT, THETA_STAR, TS, save=PROOF)
    assert_allclose(run.lyapunov, squares(np.asarray(run.theta) - THETA_STAR) / 0.2)
    assert_allclose(run.lyapunov_rate, -(run.error**2), atol=1e-11)
    run = ht.simulate(F16, GRADIENT, F16_GAIN, TS, save=PROOF)
    assert run.lyapunov[0] == pytest.approx(squares(F16_GAIN) / 0.1)
    assert_allclose(run.lyapunov_rate, -2 * squares(run.error), atol=1e-11)


def rough(t, x):
    return jnp.stack([x[0], jnp.abs(x[1]) * jnp.tanh(x[2]), jnp.cos(t)])


def random_model(kind, rng):
    def waves(n):
        return Sinusoid(rng.uniform(0, 3, n), rng.uniform(0, 4, n), phase=rng.uniform(0, 6, n))

    if kind == "regression":
        return ht.Regression(waves(3) + ht.signals.Square(1, rng.uniform(1, 5))), (3,)
    a, b, q = random_stable(rng, 3), rng.normal(size=(3, 2)), random_positive_definite(rng, 3)
    common = {"q": q, "x0": rng.normal(size=3)}
    if kind == "mrac":
        return ht.MRAC(
            a,
            b,
            b_command=b,
            command=waves(2),
            features=rough,
            x_m0=np.zeros(3),
            reference_gain=rng.uniform(),
            **common,
        ), (3, 2)
    return ht.Identification(a, b[:, 0], input=waves(1), features=waves(3), **common), (3,)


@pytest.mark.parametrize("law", ["gradient", "high-order"])
@pytest.mark.parametrize("kind", ["regression", "mrac", "identification"])
def test_the_certificate_holds_on_random_plants_features_and_gains(kind, law):
    for seed in range(8):
        rng = np.random.default_rng(seed)
        (model, shape), (gamma, beta) = random_model(kind, rng), 10 ** rng.uniform(-1.5, 0.3, 2)
        tuner = ht.Gradient(gamma) if law == "gradient" else ht.HighOrder(gamma, beta)
        theta_star, theta0 = rng.normal(size=(2, *shape))
        report = ht.certify(model, tuner, theta_star, TS / 5, theta0=theta0)
        assert report.applies
        assert report.holds, (seed, report)
        assert set(report.checks) == {"rate", "decrease", "regret", *["lag"] * (law != "gradient")}


def test_too_small_a_mu_runs_with_a_warning_and_fails_the_check():
    draws = [[0, 0, 0], THETA_STAR]
    with pytest.warns(ht.ProofWarning, match=r"mu = 0.0001 is below 2, .*2γ/β"):
        report = ht.certify(EXCITING, ht.HighOrder(1, 1, 1e-4), draws, TS)
    assert (report.applies, report.holds) == (False, False)
    assert report.checks["rate"].margin < 0
    assert report.checks["rate"][1:] == report.checks["decrease"][1:] == (1, 1)
    assert ht.certify(EXCITING, ht.HighOrder(1, 1, 2), draws, TS).holds


def test_a_gain_that_varies_is_checked_on_its_worst_draw():
    with pytest.warns(ht.ProofWarning, match="mu = 0.05 is below 0.2"):
        ht.simulate(EXCITING, HIGH_ORDER, THETA_STAR, TS, vary={"mu": [1, 0.05, 0.2]})


class Signed(ht.AbstractTuner):
    """A user's law with its own V. It is gradient descent only if the gain is positive."""

    gain: float

    def rate(self, t, state, feedback):
        return -self.gain * feedback.gradient

    def proof(self, state, feedback, theta_star, storage, passivity):
        return ht.Proof(lyapunov=jnp.sum((state - theta_star) ** 2))


@pytest.mark.parametrize(("gain", "violations"), [(0.1, 0), (-0.01, 300)])
def test_a_monte_carlo_run_checks_a_users_own_v_on_every_draw(gain, violations):
    prior = ht.Normal([0, 0, 0], 1)
    report = ht.monte_carlo(EXCITING, Signed(gain), prior, TS, draws=300, certify=True).certificate
    assert [check.violations for check in report.checks.values()] == [violations] * 2
    if violations:
        _, draw, _ = worst = report.checks["decrease"]
        alone = ht.certify(EXCITING, Signed(gain), prior.sample(300)[draw], TS)
        assert alone.checks["decrease"].margin == pytest.approx(worst.margin, rel=1e-4)


def candidate_rate(model):
    save = ["wibisono_candidate_rate", "theta", "error", "features", "features_rate"]
    return ht.simulate(model, HIGH_ORDER, THETA_STAR, TS / 5, save=save, **TIGHT)


def test_table_two_wibisonos_candidate_has_the_papers_rate_and_rises_only_if_features_move():
    run = candidate_rate(ht.Regression(1 + Sinusoid([0, 3, 3], 8, phase=[0, 0, 1.5])))
    e, phi, phi_rate = map(np.asarray, (run.error, run.features, run.features_rate))
    n, miss = 1 + 0.2 * squares(phi), np.asarray(run.theta) - THETA_STAR
    formula = -0.1 * e**2 * (1 + 0.2 * (phi * phi_rate).sum(1) / n**2) + 0.1 / n * e * (
        miss * phi_rate
    ).sum(1)
    assert_allclose(run.wibisono_candidate_rate, formula, atol=1e-10)
    assert run.wibisono_candidate_rate.max() > 0.1
    for phi in np.random.default_rng(0).normal(size=(10, 3)) * 3:
        assert candidate_rate(constant_features(phi)).wibisono_candidate_rate.max() <= 1e-14


@pytest.mark.filterwarnings("ignore::htjax.ProofWarning")
@pytest.mark.parametrize(("nominal", "low", "applies"), [(1, 0.1, False), (0.01, 0.2, True)])
def test_the_gains_that_were_drawn_decide_whether_the_theorem_applies(nominal, low, applies):
    # The proof needs μ ≥ 2γ/β = 0.2.
    tuner, mu = ht.HighOrder(0.1, 1, nominal), ht.Uniform(low, 0.5)
    problem = ht.Problem(EXCITING, tuner, ht.Normal(THETA_STAR, 1), TS, vary={"mu": mu}, draws=64)
    theta_star, _, vary = problem.sample()
    assert ht.certify(EXCITING, tuner, theta_star, TS, vary=vary).applies == applies
    summary = ht.monte_carlo(
        EXCITING, tuner, problem.prior, TS, draws=64, vary=problem.vary, certify=True
    )
    assert summary.certificate.applies == applies
