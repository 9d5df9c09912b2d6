import numpy as np
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import TS, by_scipy


def test_wing_rock_is_elzebdas_model_under_a_second_order_reference():
    theta_star = 1e-3 * np.array([-18.59521, 15.162375, -62.45153, 9.54708, 21.45291])
    pb = np.array([1, 10 / 7])  # P b for a_m = [[0, 1], [-1, -1.4]] and Q = 2I.

    def rate(t, y):
        (a, w), x_m, theta, r = y[:2], y[2:4], y[4:], 1 if t < 12.5 else -1
        phi = np.array([a, w, abs(a) * w, abs(w) * w, a**3])
        plant = [w, (theta_star - theta) @ phi + r - a - 1.4 * w]
        return np.r_[plant, x_m[1], r - x_m[0] - 1.4 * x_m[1], -phi * ((x_m - y[:2]) @ pb)]

    problem, ts = ht.scenario("wing-rock"), 0.4 * TS
    run = ht.simulate(problem.model, problem.tuners["gradient"], problem.example, ts, save="theta")
    assert_allclose(run.theta, by_scipy(rate, np.zeros(9), ts, [12.5])[:, 4:], atol=1e-6)


def test_two_inputs_keeps_its_certificate():
    problem = ht.scenario("two-inputs")
    assert problem.prior.shape == (4, 2)
    assert ht.certify(problem.model, problem.tuner(), problem.prior.sample(8), TS).holds


def test_noise_gives_the_f16s_regret_an_interior_optimum_in_gamma():
    problem = ht.scenario("f16-noisy").replace(ts=TS, rtol=1e-3)
    found = ht.tune(
        problem, "regret", tuner="gradient", draws=16, steps=16, bounds={"gamma": (0.01, 10)}
    )
    assert not found.on_bounds
    gammas, draws = found.gains["gamma"] * np.array([0.2, 1, 5]), range(16)
    low, best, high = (
        problem.replace(tuners=ht.Gradient(x))
        .simulate(index=draws, save="regret")
        .regret[:, -1]
        .mean()
        for x in gammas
    )
    assert best < 0.95 * min(low, high)
    assert not found.certificate.applies


def test_the_time_to_recover_from_the_actuator_fault_is_scipys():
    problem = ht.scenario("actuator-fault").replace(draws=1)
    when, lost = (problem.sample(0).vary[f"loss.{x}"] for x in ("time", "size"))

    def rate(t, y):
        (x, x_m, *theta), r = y, 0.3 * np.sin(1.5 * t)
        u = -np.dot(theta, [x, r]) * (1 - lost * (t > when))
        return np.r_[16 * u - 0.8 * x, 2 * (r - x_m), -10 * 8 * (x_m - x) * np.array([x, r])]

    ts = np.linspace(0, 30, 30_001)
    x, x_m, *_ = by_scipy(rate, [0, 0, 0.075, -0.125], ts, [when]).T
    found = ht.compare(problem.replace(tuners=problem.tuner("gradient")))["gradient"].mean(
        "recovery"
    )
    assert_allclose(found, ts[abs(x_m - x) > 0.02].max() - when, atol=1e-3)
