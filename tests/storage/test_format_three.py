"""Files stored in format 3, which adds the designs' differences. They are never written again."""

import shutil

import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.storage.test_format_one import FIXTURES
from tests.support import blocks_run

PROBLEM = ht.read_study(FIXTURES / "study-v5.toml")
#: It has the draws of the stored files.
NUMBERED = PROBLEM.replace(sampling="numbered")


def check_pairs(result, problem):
    pid, stiff = (abs(problem.simulate(x).state[:, -1, 0] - 1) for x in ("pid", "stiff"))
    found = result.difference("pid", "stiff", "miss")
    assert_allclose([found.value, found.draws], [np.mean(pid - stiff), problem.draws], 1e-5)
    mended, broken, _ = result.changes("pid", "stiff", "miss")
    assert (mended, broken) == (
        sum((stiff > 0.1) & (pid <= 0.1)),
        sum((stiff <= 0.1) & (pid > 0.1)),
    )
    assert mended + broken > 0


def test_a_result_of_format_three_opens_whole(tmp_path):
    # `htjax run study-v5.toml`
    check_pairs(result := ht.load(FIXTURES / "result-v3.nc"), NUMBERED)
    assert "Designs in pairs" in result.report(tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("regret_confirms")
def test_a_checkpoint_of_format_three_goes_on_where_it_stopped(small_blocks, monkeypatch, tmp_path):
    # This study, stopped after two of its four blocks.
    shutil.copy(FIXTURES / "progress-v3.nc", tmp_path / "progress.nc")
    problem, ran = PROBLEM.replace(draws=200), blocks_run(monkeypatch)
    check_pairs(ht.compare(problem, out=tmp_path), NUMBERED.replace(draws=200))
    assert sorted(ran) == [2, 3]


def test_a_sweep_of_format_three_opens_whole():
    # `htjax sweep study-v5.toml --design fixed --against pid --grid kp=2,4 --metrics miss`
    result = ht.load(FIXTURES / "sweep-v3.nc")
    misses = [
        abs(NUMBERED.simulate(x).state[:, -1, 0] - 1).mean() for x in ("fixed", "stiff", "pid")
    ]
    assert_allclose([*result["miss"], result["miss_against"][0]], misses, 1e-5)


def test_an_earlier_format_says_that_it_has_no_differences():
    result = ht.load(FIXTURES / "result-v1.nc")
    first, second, *_ = result
    assert not result.pairs
    with pytest.raises(ht.InputError, match="an earlier htjax began it"):
        result.difference(first, second, "regret")
