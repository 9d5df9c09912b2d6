"""Each interval covers what it says, by simulation."""

import numpy as np
import pytest
import scipy.stats

import htjax as ht
from htjax.analysis import intervals, tails
from htjax.studies.questions import tuning

#: Three standard errors below 95%, for this many trials.
TRIALS, LEAST = 2000, 0.935


def test_the_cvar_counts_the_draw_at_its_edge_in_part():
    values = np.array([3.0, 1, 4, 9, 5])
    found = [tails.terms(values, share).mean() for share in (0.01, 0.2, 0.3, 0.4, 1)]
    assert found == pytest.approx([9, 9, (9 + 0.5 * 5) / 1.5, 7, 4.4])


@pytest.mark.parametrize("share", [1, 0.25, 0.05])
@pytest.mark.parametrize("draws", [1, 16, 64])
@pytest.mark.parametrize(
    "law",
    [scipy.stats.chi2(1), scipy.stats.lognorm(0.7), scipy.stats.uniform()],
    ids=lambda x: x.dist.name,
)
def test_the_interval_of_a_tuned_objective(law, draws, share):
    truth = law.expect(lambda x: x, lb=law.isf(share)) / share
    samples = law.rvs((TRIALS, tuning.fresh_count(draws, share)), np.random.default_rng(0))
    found = np.array([intervals.of_sample(tails.terms(x, share)) for x in samples])
    assert LEAST < np.mean((found[:, 1] <= truth) & (truth <= found[:, 2])) < 0.985


def test_tune_has_one_cvar_for_its_objective_and_its_intervals():
    prior = ht.Normal([0], 1)
    problem = ht.Problem(ht.Regression([1.0]), ht.Gradient(1.0), prior, [0, 1])
    found = ht.tune(problem, "regret", cvar=0.1, draws=15, steps=1)
    regrets = prior.sample(15 + 640)[:, 0] ** 2 * -np.expm1(-2) / 2
    worst = np.sort(regrets[:15])[::-1]
    assert found.value == pytest.approx((worst[0] + worst[1] / 2) / 1.5, rel=1e-6)
    assert found.before.value == pytest.approx(np.sort(regrets[15:])[-64:].mean(), rel=1e-6)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_the_intervals_of_wins_and_of_a_quantile(sampling):
    # One tuner learns the first entry and one the second, so the larger entry decides the winner.
    tuners = {"a": ht.Gradient(np.diag([9, 1e-9])), "b": ht.Gradient(np.diag([1e-9, 9]))}
    model, prior = ht.Regression(ht.signals.Steps([0, 5], np.eye(2))), ht.Uniform([0, 0], [1, 2])
    covered = []
    for seed in range(200):
        problem = ht.Problem(model, tuners, prior, [0, 10], draws=48, seed=seed, sampling=sampling)
        result = ht.compare(problem, metrics="parameter_error", save=())
        _, low, high = result.wins("a", "b", "parameter_error")
        least, most = result["a"]["parameter_error"].quantile_interval(0.3)
        covered.append([low <= 0.25 <= high, least <= 0.6 <= most])
    assert (np.mean(covered, axis=0) > 0.92).all()
