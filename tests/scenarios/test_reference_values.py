"""Values at t = 50 by SciPy's DOP853 at rtol 1e-13, restarted at each jump, to seven digits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import F16_GAIN, THETA_STAR, TIGHT, TS

REGRESSION = [
    ("one-step", "gradient", 26.66667, [1.333333, 1.333333, 1.333333]),
    ("one-step", "high-order", 31.66667, [1.333333, 1.333333, 1.333333]),
    ("one-step", "wibisono", 48.03799, [1.318531, 1.318531, 1.318531]),
    ("two-steps", "gradient", 38.76936, [0.2953675, 1.851176, 2.369779]),
    ("two-steps", "high-order", 47.65485, [0.2962097, 1.851789, 2.370315]),
    ("two-steps", "wibisono", 152.2061, [0.07166861, 1.652604, 2.179583]),
    ("one-period", "gradient", 113.5752, [-0.6442675, -3.984323, 5.802379]),
    ("one-period", "high-order", 154.0775, [-0.7739857, -4.002215, 5.83914]),
    ("one-period", "wibisono", 443.4966, [-21.39155, 10.27779, 7.587271]),
    ("slow", "gradient", 149.0009, [0.7584955, -2.284886, 4.754381]),
    ("slow", "high-order", 206.6222, [0.8204926, -2.551423, 4.751033]),
    ("slow", "wibisono", 30628.57, [270.7891, 193.0309, 115.2311]),
    ("exciting", "gradient", 149.9951, [0.9695638, -1.997501, 5.006853]),
    ("exciting", "high-order", 207.4308, [0.9851995, -1.998646, 5.003887]),
    ("exciting", "wibisono", 1.435677e11, [109964.1, 159537.5, 67818.15]),
    ("one-sine", "gradient", 110, [2.998206, -1.999642, 2.998206]),
    ("one-sine", "high-order", 133.026, [2.999686, -1.999932, 2.999686]),
    ("one-sine", "wibisono", 2670.152, [-7.153338, -12.7952, -7.153338]),
]
F16 = [
    (-0.5, "gradient", 0.06463803, [-0.09139306, -0.0849032, 0.04512698]),
    (-0.5, "high-order", 0.06768572, [-0.09082633, -0.08568379, 0.04531404]),
    (1, "gradient", 3.323799, [0.1580927, 0.02357758, -0.4052418]),
    (1, "high-order", 5.536119, [0.2062278, -0.1455246, -0.5684716]),
    (2, "gradient", 22.23782, [0.06382329, -0.4002288, -2.228681]),
    (2, "high-order", 25.743, [0.06986044, -0.5811864, -2.518077]),
]


def final(scenario, tuner, theta_star):
    problem = ht.scenario(scenario)
    run = ht.simulate(problem.model, problem.tuners[tuner], theta_star, TS, **TIGHT)
    assert run.ok
    return [run.regret[-1], *run.theta[-1]]


@pytest.mark.parametrize(("scenario", "tuner", "regret", "theta"), REGRESSION)
def test_regression_matches_its_reference(scenario, tuner, regret, theta):
    assert_allclose(final(scenario, tuner, THETA_STAR), [regret, *theta], rtol=1e-6)


@pytest.mark.parametrize(("w", "tuner", "regret", "theta"), F16)
def test_f16_matches_its_reference(w, tuner, regret, theta):
    assert_allclose(final("f16", tuner, w * F16_GAIN), [regret, *theta], rtol=1e-6)


def test_f16_has_the_reference_pb_and_mu():
    problem = ht.scenario("f16")
    model = problem.model
    assert_allclose(model.p @ model.b, [-0.59425322, -2.38116832, -1], rtol=1e-7)
    assert_allclose(problem.tuner().complete(model.passivity()).mu, 1.40461989, rtol=1e-7)


def test_the_priors_are_the_papers():
    offsets = ht.scenario("slow").sample().theta_star - THETA_STAR
    assert_allclose([offsets.min(0), offsets.max(0)], [[-10] * 3, [10] * 3], atol=0.05)
    w = ht.scenario("f16").sample().theta_star / F16_GAIN
    assert_allclose([w.min(), w.max(), np.ptp(w, axis=1).max()], [-0.5, 2, 0], atol=0.01)


def test_an_unknown_scenario_suggests_the_nearest():
    with pytest.raises(ht.InputError, match="Did you mean 'exciting'"):
        ht.scenario("exiting")
