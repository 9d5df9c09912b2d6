"""Sensitivity, sweeps, tuning and the worst case, on a problem whose regret has a closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import htjax as ht
from htjax.studies.questions import descent
from htjax.studies.questions.sweep import _Grid
from tests.support import TS, constant_features

PHI = np.array([1.0, 1, 1])
PRIOR = ht.Uniform([-1, 0, 2], [1, 1, 3])
PROBLEM = ht.Problem(
    constant_features(PHI), [ht.Gradient(0.3), ht.HighOrder(0.3, 1.5)], PRIOR, TS, draws=64
)
SQUARES = PRIOR.sample(64).sum(1) ** 2


def unit_regret(gamma, beta, mu=None):
    """The regret for a first error of 1."""
    return 1 / (6 * gamma) + 1 / (2 * beta * (1 + 3 * (2 * gamma / beta if mu is None else mu)))


def test_sensitivity_matches_the_closed_form_with_its_spread_and_error():
    result = ht.sensitivity(PROBLEM)
    slopes = [*jax.grad(unit_regret, (0, 1))(0.3, 1.5), jax.grad(unit_regret, 2)(0.3, 1.5, 0.4)]
    assert (list(result.gains), result.following) == (["gamma", "beta", "mu"], ("mu",))
    for (name, found), value, slope in zip(
        result.gains.items(), (0.3, 1.5, 0.4), map(float, slopes), strict=True
    ):
        spread, elasticity = abs(slope) * SQUARES.std(ddof=1), value * slope / unit_regret(0.3, 1.5)
        wanted = (
            value,
            slope * SQUARES.mean(),
            spread / 8,
            spread,
            elasticity,
            0,
            elasticity,
            elasticity,
        )
        assert_allclose(found, wanted, rtol=1e-5, atol=1e-7)
        assert_allclose(result.over_time[name][[0, -1]], [0, elasticity], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ht.sensitivity(PROBLEM, "settling_time"), "has no derivative"),
        (lambda: ht.sensitivity(PROBLEM, "control_activity"), "needs the output 'control'"),
        (lambda: ht.sensitivity(PROBLEM, gains=["gama"]), "Did you mean 'gamma'"),
        (lambda: ht.tune(PROBLEM, "regert"), "Did you mean 'regret'"),
        (lambda: ht.tune(PROBLEM, bounds={"gamma": (2, 1)}), "a low and a high"),
        (lambda: ht.tune(PROBLEM, cvar=5), "share of the draws"),
        (
            lambda: ht.tune(
                PROBLEM, lambda run: jnp.log(-run.regret[:, -1]), save="regret", draws=64
            ),
            "NaN or infinite at gamma = 0.3",
        ),
        (
            lambda: ht.tune(PROBLEM, lambda run: run.regret, save="regret", draws=64),
            "one number for each draw",
        ),
        (lambda: ht.sweep(PROBLEM, {"gamma": [1, 0]}), "gamma must be positive"),
        (lambda: ht.sweep(PROBLEM, {}), "one to three gains"),
    ],
)
def test_a_bad_request_is_explained(call, message):
    with pytest.raises(ht.InputError, match=message):
        call()


def test_a_sweep_matches_the_closed_form_marks_the_proof_and_compiles_once(compilations):
    grid = {"gamma": [0.3, 1], "beta": [1, 2, 4], "mu": [0.55, 3]}
    ht.sweep(
        PROBLEM, {"gamma": [0.5, 0.6], "beta": [3], "mu": [1]}, metrics="regret", against="gradient"
    )
    before = len(compilations)
    result = ht.sweep(PROBLEM, grid, metrics="regret", against="gradient")
    assert len(compilations) == before
    gamma, beta, mu = np.meshgrid(*grid.values(), indexing="ij")
    assert_allclose(result["regret"], unit_regret(gamma, beta, mu) * SQUARES.mean(), rtol=1e-5)
    assert np.array_equal(result["proven"], mu >= 2 * gamma / beta)
    assert not result["regret_wins"].any()


def test_a_stiff_corner_fails_alone_and_an_interrupted_sweep_goes_on(tmp_path, monkeypatch):
    grid, call = {"beta": [1, 2, 1e8]}, _Grid.__call__

    def interrupted(work, block):
        if block.start == 2 * 64:
            raise KeyboardInterrupt
        return call(work, block)

    problem = PROBLEM.replace(max_steps=2000, solver="Tsit5")
    with monkeypatch.context() as patch:
        patch.setattr(_Grid, "__call__", interrupted)
        with pytest.raises(KeyboardInterrupt):
            ht.sweep(problem, grid, metrics="regret", out=tmp_path)
    assert (tmp_path / "sweep-progress.nc").exists()
    result = ht.sweep(problem, grid, metrics="regret", out=tmp_path)
    assert result["failed"].values.tolist() == [0, 0, 64]
    assert_allclose(
        result["regret"][:2], unit_regret(0.3, np.array([1, 2])) * SQUARES.mean(), rtol=1e-5
    )
    assert ht.load(tmp_path).identical(result)
    assert ht.plot_sweep(result).get_xlabel() == "β"


def near_one(run):
    """Least where the mean regret is about 1, for reasons that no bound gives."""
    return (jnp.log(run.regret[:, -1]) - 1) ** 2


@pytest.mark.parametrize(
    ("cvar", "optimizer"),
    [(None, None), (0.25, None), (None, optax.sgd(0.5))],
    ids=["mean", "cvar", "sgd"],
)
def test_tuning_finds_the_optimum_of_a_users_function(cvar, optimizer):
    def exact(gamma):
        return np.sort((np.log(SQUARES / (6 * gamma)) - 1) ** 2)[-round(64 * (cvar or 1)) :].mean()

    best = scipy.optimize.minimize_scalar(exact, bounds=(0.1, 3))
    optimizer = optimizer and optax.chain(optax.scale(0.5), optimizer)
    found = ht.tune(
        PROBLEM, near_one, tuner="gradient", save="regret", draws=64, cvar=cvar, optimizer=optimizer
    )
    assert found.value == pytest.approx(best.fun, rel=2e-3)
    assert found.gains["gamma"] == pytest.approx(best.x, rel=0.03)
    fresh = np.sort((np.log(PRIOR.sample(320)[64:].sum(1) ** 2 / 1.8) - 1) ** 2)[
        -round(256 * (cvar or 1)) :
    ]
    assert found.before.value == pytest.approx(fresh.mean(), rel=1e-5)
    assert 0 < found.improvement.low < found.improvement.value < found.improvement.high
    assert found.certificate.holds


def test_every_step_stays_inside_the_proof_and_bounds_are_reported():
    def slow(run):  # This wants a large regret, and so a small μ.
        return -run.regret[:, -1]

    problem = PROBLEM.replace(tuners=ht.HighOrder(0.3, 1.5, 1))
    found = ht.tune(
        problem,
        slow,
        save="regret",
        draws=64,
        steps=15,
        gains=["gamma"],
        bounds={"gamma": (0.2, 1)},
    )
    assert found.on_bounds == {"gamma": "lower", "mu": "proof"}
    assert (found.path["mu"] >= 2 * found.path["gamma"] / 1.5 * (1 - 1e-9)).all()
    assert found.gains == pytest.approx({"gamma": 0.2, "mu": 0.4 / 1.5})
    assert found.certificate.applies


def test_an_interrupted_tuning_gives_the_best_gains_so_far(monkeypatch):
    calls = itertools.count()

    def interrupt(visited):
        if next(calls) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(descent, "has_settled", interrupt)
    with pytest.raises(KeyboardInterrupt, match="best gains of gradient so far are gamma") as stop:
        ht.tune(PROBLEM, "regret", tuner="gradient", draws=64)
    assert stop.value.gains["gamma"] > 0.5


def test_the_worst_case_is_the_corner_that_no_random_draw_reaches():
    found = ht.worst_case(PROBLEM, tuner="gradient")
    assert_allclose(found.theta_star, [1, 1, 3])
    assert found.value == pytest.approx(25 / 1.8, rel=1e-6)
    assert found.sampled_value == pytest.approx(
        (PRIOR.sample(10_000).sum(1) ** 2).max() / 1.8, rel=1e-6
    )
