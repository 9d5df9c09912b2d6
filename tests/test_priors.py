import numpy as np
import pytest
import scipy.stats

import htjax as ht


@pytest.mark.parametrize(
    ("prior", "distribution"),
    [
        (ht.Uniform([0, -3], 5), scipy.stats.uniform(-3, 8)),
        (ht.Normal([0, 2], [1, 3]), scipy.stats.norm(2, 3)),
        (ht.Scaled([1, 4], ht.Uniform(-0.5, 2)), scipy.stats.uniform(-2, 10)),
    ],
)
def test_draws_follow_their_distribution(prior, distribution):
    assert scipy.stats.kstest(prior.sample(20_000)[:, 1], distribution.cdf).pvalue > 0.01


def test_a_draw_depends_on_the_seed_and_not_on_how_many_there_are():
    prior = ht.Normal(np.zeros((2, 3)), 1)
    assert np.array_equal(prior.sample(5, seed=3), prior.sample(50, seed=3)[:5])
    assert not np.isin(prior.sample(5, seed=3), prior.sample(50, seed=4)).any()
