"""Sobol indices, on functions whose indices are known."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import htjax as ht
from htjax.analysis.sobol import Sums
from tests.lags import lag
from tests.loops import wire
from tests.support import GRADIENT, TS, constant_features

#: Ishigami's function with a = 7 and b = 0.1, from its variances in closed form.
PARTS = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)])
FIRST = np.array([PARTS[0], PARTS[1], 0]) / PARTS.sum()
TOTAL = np.array([PARTS[0] + PARTS[2], PARTS[1], PARTS[2]]) / PARTS.sum()
ANGLES = dict.fromkeys("abc", ht.Uniform(-np.pi, np.pi))


def ishigami(offset=0, **options):
    plant = ht.Plant(lambda t, x, u, p: -x, 1, parameters=dict.fromkeys("abc", 0))
    metrics = {"f": f"{offset} + sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"}
    loop = ht.Loop(plant, wire(0).controller)
    return ht.Problem(loop, GRADIENT, None, [0, 1], vary=ANGLES, metrics=metrics, **options)


@pytest.mark.parametrize("options", [{}, {"offset": 1e5, "rtol": 1e-9, "seed": 1}])
def test_ishigamis_indices_lie_in_their_intervals(options):
    found = ht.drivers(ishigami(draws=16_384, **options), "f")
    assert (list(found.total_order), found.message) == (["a", "b", "c"], "")
    assert_allclose(
        [*found.first_order.values(), *found.total_order.values()], [*FIRST, *TOTAL], atol=0.01
    )
    intervals = [*found.first_order_intervals.values(), *found.total_order_intervals.values()]
    for x, wanted in zip(intervals, [*FIRST, *TOTAL], strict=True):
        assert x.low < wanted < x.high < x.low + 0.05
    assert found.std == pytest.approx(PARTS.sum() ** 0.5, 0.02)


def test_the_estimates_are_scipys_and_the_intervals_cover_what_they_say():
    def values(rng, rows):
        a, b = rng.uniform(-np.pi, np.pi, (2, 3, rows))
        mixed = [np.where(np.arange(3)[:, None] == i, b, a) for i in range(3)]
        x = np.array([a, b, *mixed]).swapaxes(0, 1)
        return np.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * np.sin(x[1]) ** 2 - 3.5

    rng = np.random.default_rng(0)
    f = values(rng, 1024)
    f -= f[:2].mean()
    wanted = scipy.stats.sobol_indices(
        func={"f_A": f[:1], "f_B": f[1:2], "f_AB": f[2:, None]}, n=1024
    )
    found = np.array(Sums.of(f[:, :300]).merge(Sums.of(f[:, 300:])).indices())[..., 0]
    assert_allclose(found, [wanted.first_order, wanted.total_order], 1e-9)
    each = np.array([Sums.of(values(rng, 1000)).indices() for _ in range(1000)])
    truth = np.array([FIRST, TOTAL])
    assert_allclose(((each[..., 1] < truth) & (truth < each[..., 2])).mean(0), 0.95, atol=0.02)


def test_each_entry_of_theta_star_is_a_factor_and_a_function_is_a_metric():
    prior = ht.Normal([0, 0, 0], [1, 2, 3])
    problem = ht.Problem(constant_features(np.ones(3)), GRADIENT, prior, TS, draws=8192)
    found = ht.drivers(problem, lambda run: run.error[:, 0])
    wanted = {f"theta_star[{i}]": (i + 1) ** 2 / 14 for i in range(3)}
    assert found.total_order == pytest.approx(wanted, abs=0.025)
    assert found.samples["theta_star[2]"].std() == pytest.approx(3, 0.02)
    assert_allclose(abs(found.values), abs(sum(found.samples.values())), 1e-6)
    assert len(found.plot("theta_star[2]").lines[0].get_xdata()) == 1000


def test_noise_and_the_command_are_factors():
    loop = wire(ht.signals.Square(1, 9), noise=ht.signals.Noise(1, 0.1), sample_period=0.1)
    vary = {"amplitude": ht.Normal(0, 2)}
    problem = ht.Problem(loop, GRADIENT, None, [0, 1], vary=vary, draws=8192)
    found = ht.drivers(problem, "final(y)")
    assert found.first_order == pytest.approx({"amplitude": 0.8, "noise": 0.2}, abs=0.03)


def test_draws_without_a_value_are_counted_and_explained_by_the_indices_of_breaking():
    problem = lag(metrics={"m": "tau + sqrt(1.5 - k)"}, draws=2048)
    with pytest.warns(UserWarning, match="left out of the indices.*gave NaN"):
        found = ht.drivers(problem, "m")
    assert found.left_out == pytest.approx(0.75 * 2048, 0.05)
    assert [found.breaking[x].value for x in ("k", "tau")] == pytest.approx([1, 0], abs=0.06)


def test_a_metric_that_does_not_vary_or_has_one_outlier_says_so():
    with pytest.warns(UserWarning, match="same on every draw"):
        assert np.isnan(ht.drivers(lag(), "initial(x)").total_order["k"])
    with pytest.warns(UserWarning, match="One run makes"):
        ht.drivers(lag(), "exp(50 * k * tau)")
    with pytest.raises(ht.InputError, match="No number varies"):
        ht.drivers(lag(vary={}))
    with pytest.raises(ht.InputError, match="Did you mean 'regret'"):
        ht.drivers(lag(), "regert")
