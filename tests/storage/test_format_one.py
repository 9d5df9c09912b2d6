"""Files stored in format 1. They are never written again, and each release has to open them."""

import pathlib
import shutil

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import EXCITING, F16, F16_PRIOR, GRADIENT, HIGH_ORDER, TS, blocks_run

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"
PROBLEM = ht.Problem(EXCITING, GRADIENT, ht.Normal([1, -2, 5], 3), TS, draws=200)


def test_a_result_of_format_one_opens_whole():
    # `compare` on the F-16, with 16 draws, 11 times, certify=True and limits={"peak_error": 1}.
    result = ht.load(FIXTURES / "result-v1.nc")
    summary = result["high-order"]
    assert list(result) == ["gradient", "high-order"]
    assert (summary.draws, summary.failed, summary.certificate.holds) == (16, 0, True)
    draws = ht.simulate(F16, HIGH_ORDER, F16_PRIOR.sample(16), TS).regret[:, ::5]
    assert_allclose(summary.quantile("regret", 0.5), np.median(draws, axis=0), rtol=1e-5)
    assert_allclose(summary.quantile("regret", 0.6), np.quantile(draws, 0.6, axis=0), rtol=0.01)
    assert summary.risk("peak_error").limit == 1
    assert result.wins("gradient", "high-order", "regret").value == 1
    assert result.examples["high-order"].regret[-1] == pytest.approx(5.536119, rel=1e-5)


@pytest.mark.usefixtures("regret_confirms")
def test_the_fingerprint_of_a_built_in_problem_is_the_one_that_format_one_stored(tmp_path):
    shutil.copy(FIXTURES / "result-v1.nc", tmp_path / "result.nc")
    problem = ht.scenario("f16").replace(draws=16, ts=TS[::5])
    assert (
        ht.compare(problem, certify=True, limits={"peak_error": 1}, out=tmp_path).settings
        == ht.load(tmp_path).settings
    )


@pytest.mark.usefixtures("regret_confirms")
def test_a_checkpoint_of_format_one_goes_on_where_it_stopped(small_blocks, monkeypatch, tmp_path):
    # This study, stopped after two of its four blocks.
    shutil.copy(FIXTURES / "progress-v1.nc", tmp_path / "progress.nc")
    with pytest.raises(ht.InputError, match="unfinished study"):
        ht.load(tmp_path)
    ran = blocks_run(monkeypatch)
    summary = ht.compare(PROBLEM, out=tmp_path)["gradient"]
    assert sorted(ran) == [2, 3]
    regret = np.asarray(PROBLEM.simulate().regret)
    assert_allclose(summary.mean("regret"), regret.mean(0), rtol=1e-5)
    assert_allclose(summary.quantile("regret", 0.3), np.quantile(regret, 0.3, axis=0), rtol=0.01)


def test_metrics_of_the_save_times_are_not_mixed_with_those_of_the_solution(small_blocks, tmp_path):
    shutil.copy(FIXTURES / "progress-v1.nc", tmp_path / "progress.nc")
    with pytest.warns(UserWarning, match="starts again, on the same draws"):
        found = ht.compare(PROBLEM, out=tmp_path)["gradient"]
    for name, wanted in ht.compare(PROBLEM)["gradient"].metrics.items():
        assert found.metrics[name].mean() == wanted.mean()


def test_a_verdict_of_the_save_times_is_not_given_again(tmp_path):
    shutil.copy(FIXTURES / "result-v1.nc", tmp_path / "result.nc")
    problem = ht.scenario("f16").replace(draws=16, ts=TS[::5])
    with pytest.raises(ht.InputError, match="its draws now give other numbers"):
        ht.compare(problem, certify=True, limits={"peak_error": 1}, out=tmp_path)
    assert (tmp_path / "result.nc").read_bytes() == (FIXTURES / "result-v1.nc").read_bytes()


def test_a_sweep_of_format_one_opens_whole():
    # `sweep` of this problem's regret, over gamma = 0.1 and 1.
    result = ht.load(FIXTURES / "sweep-v1.nc")
    wanted = [
        PROBLEM.replace(tuners=ht.Gradient(gamma)).simulate().regret[:, -1].mean()
        for gamma in result["gamma"].values
    ]
    assert_allclose(result["regret"], wanted, rtol=1e-5)
    assert (result["proven"].values.tolist(), result.attrs["draws"]) == ([True, True], 200)


def test_a_study_file_of_format_one_means_what_it_meant():
    read = ht.read_study(FIXTURES / "study-v1.toml")
    loop = ht.state_feedback([[0, 1], [-1, -0.2]], [0, 1], output=[1, 0], q=[10, 1], r=2)
    effects = ht.Effects(
        noise=ht.signals.Noise(0.01, 0.5, seed=2),
        disturbance=ht.signals.Sinusoid(0.1, 3),
        drift=ht.signals.Steps([2], [[0.5, 0, 0]]),
        a_error=[[0, 0], [0.1, 0]],
        input_gain=1,
        actuator_limit=2,
        actuator_lag=0.05,
    )
    model = loop.mrac(
        command=ht.signals.Square(1, 4), features=ht.Polynomial(1), x0=[0.1, 0], effects=effects
    )
    written = ht.Problem(
        model,
        {"robust": ht.Modified(ht.HighOrder(1, 5), ht.DeadZone(0.01), ht.Projection(3))},
        ht.Normal([0, 0, 0], 0.5),
        np.linspace(1, 6, 11),
        theta0=[0.1, 0, 0],
        vary={"input_gain": ht.Uniform(0.7, 1.3)},
        seed=7,
        atol=1e-9,
        sampling="sobol",
    )
    found, wanted = (x.simulate(index=3, save="theta").theta for x in (read, written))
    assert_allclose(found, wanted, atol=1e-6)
    assert (read.name, read.draws, read.example, read.max_steps) == ("spring", 32, 3, 50_000)
    assert read.labels == {"states": ["x (m)", "v (m/s)"], "control": "F (N)", "time": "t (s)"}


def features(t, x):
    return jnp.stack([x[0], jnp.tanh(x[0])])


def own_problem(features=features):
    model = ht.MRAC(-1, 1, b_command=1, command=ht.signals.Square(1, 4), features=features)
    prior = ht.Uniform([-1, -1], [0.5, 1])
    return ht.Problem(model, ht.Gradient(1.0), prior, np.linspace(0, 10, 11), draws=200)
