"""Files stored in format 2, which adds the worst draws' runs. They are never written again."""

import shutil

import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax import versions
from tests.lags import end
from tests.storage.test_format_one import FIXTURES, own_problem
from tests.support import blocks_run

PROBLEM = ht.read_study(FIXTURES / "study-v3.toml")
#: It has the draws of the stored files.
NUMBERED = PROBLEM.replace(sampling="numbered")


def test_a_result_of_format_two_opens_whole(tmp_path):
    # `htjax run study-v3.toml`
    summary, early = ht.load(FIXTURES / "result-v2.nc")["gradient"], end(NUMBERED, 1)
    verdict = summary.limits["early rise"]
    assert (verdict.count, verdict.worst_draws[0]) == ((early < 0.7).sum(), early.argmin())
    assert summary.risk("last").count == (end(NUMBERED) > 1.8).sum()
    assert summary._replays.runs[early.argmin()].state[10, 0] == pytest.approx(early.min(), 1e-6)
    assert "[limits]" in summary.report(tmp_path).read_text(encoding="utf-8")


@pytest.mark.usefixtures("regret_confirms")
def test_a_checkpoint_of_format_two_goes_on_where_it_stopped(small_blocks, monkeypatch, tmp_path):
    # This study, stopped after two of its four blocks.
    shutil.copy(FIXTURES / "progress-v2.nc", tmp_path / "progress.nc")
    problem, ran = PROBLEM.replace(draws=200), blocks_run(monkeypatch)
    verdict = ht.compare(problem, out=tmp_path)["gradient"].limits["early rise"]
    early = end(NUMBERED.replace(draws=200), 1)
    assert sorted(ran) == [2, 3]
    assert (verdict.count, verdict.worst_draws[0]) == ((early < 0.7).sum(), early.argmin())


def test_a_sweep_of_format_two_opens_whole():
    # `htjax sweep study-v3.toml --grid opening=0.5,1,1.5 --metrics last`
    result = ht.load(FIXTURES / "sweep-v2.nc")
    last = result["opening"].values[:, None] * end(NUMBERED)
    assert_allclose(result["last"], last.mean(1), rtol=1e-6)
    assert_allclose(result["last_broken"], (last > 1.8).mean(1))


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_workings_of_drivers_and_of_a_margin_are_reopened(tmp_path):
    for kind in "drivers", "margin":
        shutil.copy(FIXTURES / f"{kind}-v2.nc", tmp_path / f"{kind}.nc")
    assert ht.drivers(PROBLEM, "effort", out=tmp_path).total_order["k"] == pytest.approx(
        0, abs=1e-9
    )
    found = ht.margin(PROBLEM.replace(limits={"last": 2}), "opening", (1, 3), out=tmp_path)
    assert_allclose(found.values, 2 / end(NUMBERED), atol=2e-4)
    for kind in "drivers", "margin":
        assert (tmp_path / f"{kind}.nc").read_bytes() == (FIXTURES / f"{kind}-v2.nc").read_bytes()


def test_a_corrected_metric_with_no_limit_is_doubted(monkeypatch, tmp_path):
    problem = own_problem().replace(draws=4)
    result = ht.compare(problem)
    result["gradient"].tally.statistics["metric/peak_error"].worst_values[:] *= 0.99
    result.save(tmp_path / "result.nc")
    monkeypatch.setattr(versions, "SOURCE", "edited")
    with pytest.warns(UserWarning, match="could not all be confirmed"):
        ht.compare(problem, out=tmp_path)
