import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import EXCITING, F16, F16_GAIN, HIGH_ORDER, TS


def test_one_sine_never_excites_the_difference_of_its_constants():
    level, unexcited = ht.excitation(ht.scenario("one-sine").model.features, TS, window=2 * np.pi)
    assert level == 0
    assert_allclose(unexcited, np.array([[1, 0, -1]]) / np.sqrt(2), atol=1e-9)


def test_exciting_has_the_level_of_its_gram_matrix_over_a_period():
    level, unexcited = ht.excitation(EXCITING.features, TS, window=2 * np.pi)
    gram = 2 * np.pi * (np.ones((3, 3)) + np.diag([0, 4.5, 4.5]))
    assert level == pytest.approx(np.linalg.eigvalsh(gram)[0], rel=1e-6)
    assert unexcited.shape == (0, 3)


def test_a_small_feature_is_weak_but_not_unexcited_and_a_window_sees_it_stop():
    features = ht.signals.Stack([1, ht.signals.Steps([0, 10], [1e-7, 0])])
    whole = ht.excitation(features, TS)
    assert whole.level == pytest.approx(8e-14, rel=1e-5)
    assert len(whole.unexcited) == 0
    assert ht.excitation(features, TS, window=5).level < 1e-25


def test_a_closed_loop_gives_the_same_level_from_its_integral_and_from_its_samples():
    run = ht.simulate(
        F16,
        HIGH_ORDER,
        [F16_GAIN, 0 * F16_GAIN],
        np.linspace(0, 20, 2001),
        save=["gram", "features"],
    )
    sampled = ht.Run(run.ts, {"features": run.features}, run.status)
    levels = [[found.level for found in ht.excitation(x)] for x in (run, sampled)]
    assert_allclose(*levels, rtol=1e-3)
    assert min(levels[0]) > 0
    with pytest.raises(ht.InputError, match="window of 30 must fit"):
        ht.excitation(run, window=30)
