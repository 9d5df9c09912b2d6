"""A study goes on where it stopped on a device of another kind, whose blocks have another size."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.studies.execution import settings
from htjax.studies.questions.tallying import Tallying
from tests.storage.test_format_one import FIXTURES, PROBLEM


@pytest.fixture
def on(small_blocks, monkeypatch):
    """Moves to a device. It gives the draws that then run, and stops after `most` batches."""
    batch = Tallying.run

    def move(platform, size, most=np.inf):
        ran = []

        def spy(plan, indices):
            if len(ran) >= most:
                raise KeyboardInterrupt
            ran.append(indices)
            return batch(plan, indices)

        monkeypatch.setenv("HTJAX_THREADS", "1")
        monkeypatch.setattr(settings, "current_device", lambda: SimpleNamespace(platform=platform))
        monkeypatch.setattr(Tallying, "size", size)
        monkeypatch.setattr(Tallying, "run", spy)
        return ran

    return move


@pytest.mark.parametrize("force", [False, True])
def test_a_comparison_runs_each_draw_once(on, tmp_path, force):
    options = {"out": tmp_path, "per_draw": True, "force": force}
    for device in ("cpu", 16, 3), ("gpu", 64, 2):
        on(*device)
        with pytest.raises(KeyboardInterrupt):
            ht.compare(PROBLEM, **options)
    ran = on("cpu", 256)
    summary = ht.compare(PROBLEM, **options)["gradient"]
    assert ran == [range(128, 200)]
    assert_allclose(summary.mean("regret"), PROBLEM.simulate().regret.mean(0), rtol=1e-5)
    draws = np.genfromtxt(tmp_path / "draws.csv", delimiter=",", names=True)["draw"]
    assert draws.tolist() == list(range(200))


@pytest.mark.parametrize(
    ("most", "left"), [(4, [(0, 128), (128, 200)]), (5, [(64, 128), (128, 200)])]
)
def test_a_sweep_does_too(on, tmp_path, most, left):
    on("cpu", 64, most)
    with pytest.raises(KeyboardInterrupt):
        ht.sweep(PROBLEM, {"gamma": [0.1, 1]}, out=tmp_path)
    ran = on("gpu", 128)
    found = ht.sweep(PROBLEM, {"gamma": [0.1, 1]}, out=tmp_path)
    assert [(x.start, x.stop) for x in ran] == left
    assert_allclose(found["regret"], ht.load(FIXTURES / "sweep-v1.nc")["regret"], rtol=1e-5)


@pytest.mark.usefixtures("regret_confirms")
def test_a_checkpoint_of_format_one_moves_too_but_not_to_another_study(on, tmp_path):
    shutil.copy(FIXTURES / "progress-v1.nc", tmp_path / "progress.nc")
    ran = on("gpu", 1024)
    with pytest.raises(ht.InputError, match="different study"):  # The record has only their ends.
        ht.compare(PROBLEM.replace(ts=50 * np.linspace(0, 1, 51) ** 0.2), out=tmp_path)
    summary = ht.compare(PROBLEM, out=tmp_path)["gradient"]
    assert ran == [range(128, 200)]
    assert_allclose(summary.mean("regret"), PROBLEM.simulate().regret.mean(0), rtol=1e-5)
