import numpy as np
import pandas as pd
import pytest
import statsmodels.datasets.sunspots
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from tests.discrete.test_tuners import THETA_STAR, X, Y

pytestmark = pytest.mark.filterwarnings("ignore::htjax.errors.ProofWarning")


def test_rls_reaches_least_squares_on_the_sunspots():
    # NOAA's yearly sunspot numbers, which statsmodels ships. The values are by batch least squares.
    result = ht.fit(
        statsmodels.datasets.sunspots.load_pandas().data,
        "SUNACTIVITY",
        lags=2,
        intercept=True,
        time="YEAR",
    )
    wanted = {
        "SUNACTIVITY[-1]": 1.39180525,
        "SUNACTIVITY[-2]": -0.69028693,
        "intercept": 14.90714834,
    }
    assert result.tuners["rls"].theta == pytest.approx(wanted, rel=1e-7)
    assert result.yardsticks["least-squares"].rms_error == pytest.approx(16.596, abs=1e-3)
    assert len(result.data.rows) == 307


def test_scaling_makes_the_fit_independent_of_units_and_without_it_the_laws_run_as_they_are():
    units = np.array([1e-6, 1, 1e5])
    plain, other = ht.fit(X, Y), ht.fit(X * units, Y)
    for name, found in other.tuners.items():
        assert_allclose(found.predictions, plain.tuners[name].predictions, atol=1e-7)
        assert_allclose(list(found.theta.values()) * units, THETA_STAR, rtol=0.1)
    raw = ht.fit(X, Y, tuner="nlms", gains={"gamma": 0.4}, scale=False)
    assert_allclose(raw.tuners["nlms"].history, ht.discrete.NLMS(0.4).scan(X, Y).theta)


def test_a_feature_that_starts_as_rounding_error_does_no_harm():
    features = X * np.where(np.arange(400) < 20, 1e-16, 1)[:, None] ** [1, 0, 0]
    result = ht.fit(features, features @ THETA_STAR + Y - X @ THETA_STAR)
    assert max(result.tuners[name].rms_error for name in ("high-order", "nlms")) < 3
    assert result.tuners["rls"].late_rms_error < 0.12  # The noise is 0.1.
    assert result.tuners["rls"].theta == pytest.approx(
        result.yardsticks["least-squares"].theta, rel=1e-4
    )


@pytest.mark.parametrize("tune", [False, True])
def test_no_prediction_and_no_tuned_gain_uses_later_data(tune):
    x, y = X.copy(), Y.copy()
    x[301:], y[300:] = 50 * x[301:], 7
    first, second = (ht.fit(*data, tune=tune).tuners for data in ((X, Y), (x, y)))
    for name in first:
        assert_array_equal(first[name].predictions[:301], second[name].predictions[:301])


def test_tuning_finds_that_a_drifting_plant_needs_forgetting():
    drifting = Y + 3 * np.sin(np.arange(400) / 40) * X[:, 0]
    plain, tuned = (ht.fit(X, drifting, tune=tune).tuners for tune in (False, True))
    assert tuned["rls"].gains["forgetting"] < 0.95
    assert all(
        tuned[name].late_rms_error < 0.6 * plain[name].late_rms_error
        for name in ("rls", "high-order")
    )


def test_lags_reach_across_neither_a_missing_value_nor_a_gap_in_time():
    y = np.zeros(400)
    for k in range(2, 400):
        y[k] = 0.5 * y[k - 1] - 0.2 * y[k - 2] + 2 * X[k - 1, 0]
    frame = pd.DataFrame(
        {"y": y, "u": X[:, 0], "t": pd.date_range("2024", periods=400, freq="min")}
    )
    frame.loc[50, "y"] = np.nan
    result = ht.fit(frame.drop(range(200, 205)), "y", "u", lags=(2, 1), time="t", tuner="rls")
    assert result.data.skipped == {
        "before the first lag": 2,
        "with a missing value": 3,
        "with a lag across a gap in time": 2,
    }
    assert result.tuners["rls"].theta == pytest.approx(
        {"y[-1]": 0.5, "y[-2]": -0.2, "u[-1]": 2}, rel=1e-7
    )
    assert_array_equal(result.yardsticks["last-value"].predictions, result.data.features[:, 0])


def test_it_warns_of_a_direction_that_is_not_excited_and_of_divergence():
    with pytest.warns(UserWarning, match=r"do not excite the direction \+0.894·x1 -0.447·x3"):
        ht.fit(np.c_[X[:, :2], 2 * X[:, 0]], Y)
    with pytest.warns(UserWarning, match="nlms diverged"):
        assert ht.fit(X, Y, tuner="nlms", gains={"gamma": 1e4}).tuners["nlms"].rms_error == np.inf


def test_recorded_features_with_uneven_times_drive_a_continuous_law():
    times = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.2, 400))
    phi = X[:, 0]
    run = ht.simulate(
        ht.Regression(ht.signals.Sampled(times, phi)),
        ht.Gradient(0.05),
        [2],
        times[[0, -1]],
        rtol=1e-10,
    )
    energy = np.sum(np.diff(times) * (phi[:-1] ** 2 + phi[:-1] * phi[1:] + phi[1:] ** 2) / 3)
    assert run.theta[-1, 0] == pytest.approx(2 * (1 - np.exp(-0.05 * energy)), rel=1e-7)


def test_a_column_can_be_a_matrix_of_one_row_or_column():
    wanted = ht.fit({"u": X[:, 0], "y": Y}, "y", "u", tuner="rls").tuners["rls"].theta["u"]
    named = ht.fit({"u": X[:, :1], "y": Y[None]}, "y", "u", tuner="rls")
    plain = ht.fit(X[:, :1], Y[:, None], tuner="rls")
    assert named.tuners["rls"].theta["u"] == plain.tuners["rls"].theta["x1"] == wanted
    with pytest.raises(ht.InputError, match=r"shape \(400, 3\)"):
        ht.fit(X, X)


def test_far_too_many_lags_give_one_warning():
    with pytest.warns(UserWarning, match="or 39 others.*120 on 80 rows.*fewer lags") as caught:
        result = ht.fit({"u": X[:140, 0], "y": Y[:140]}, "y", "u", lags=60, tuner="nlms")
    assert (len(caught), len(result.unexcited)) == (1, 40)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"tuner": "nlms", "gains": {"gamma": 1e-3}}, "nlms ended far.*--tune.*rls"),
        ({"tuner": "rls", "gains": {"p0": 1e-3}}, "rls ended far.*raise --p0"),
        ({"tuner": "nlms", "gains": {"gamma": 1e-3}, "scale": False}, "--no-scale"),
    ],
)
def test_a_tuner_that_ends_far_from_least_squares_is_warned_of(options, words):
    with pytest.warns(UserWarning, match=words) as caught:
        result = ht.fit(X, Y, **options)
    theta = list(result.tuners[options["tuner"]].theta.values())
    assert f"error of {np.sqrt(np.mean((X @ theta - Y) ** 2)):.3g}," in str(caught[0].message)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("targets", [Y, X @ THETA_STAR], ids=["noisy", "exact"])
def test_one_that_gets_there_is_not(targets):
    for found in ht.fit(X, targets, tuner=["nlms", "rls"]).tuners.values():
        assert_allclose(list(found.theta.values()), THETA_STAR, rtol=0.1)
