"""Files stored in format 4, which adds events. They are never written again."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from htjax.cli.main import main
from tests.storage.test_format_one import FIXTURES

STUDY, FIRST = FIXTURES / "study-v6.toml", (20 / 9.81) ** 0.5


def check(result):
    summary, e = result["fixed"], ht.read_study(STUDY).sample(range(64)).vary["e"]
    ends = FIRST * (1 + 2 * e + 2 * e**2)
    assert_array_equal(summary.running, (ends > summary.ts[:, None]).sum(1))
    assert summary.limits["end"].count == (ends > 5.5).sum() > 0
    assert summary.events["rest"].max == pytest.approx(ends.max())
    assert_allclose(
        [summary.mean("impact"), summary.mean("rebound")], [-9.81 * FIRST, np.mean(10 * e**2)], 1e-6
    )
    assert result.examples["fixed"].events["bounce"] == (pytest.approx(FIRST), 3)


def test_a_result_of_format_four_opens_whole(tmp_path):
    # `htjax run study-v6.toml`
    check(result := ht.load(FIXTURES / "result-v4.nc"))
    assert result.report(tmp_path / "page.html").exists()


def test_its_study_file_runs_from_the_command_line(tmp_path, capsys):
    assert main(["run", str(STUDY), "--out", str(tmp_path), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)
    check(ht.load(tmp_path))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('condition = "height"', 'condition = "height < 0"', "events.bounce: .*true or false"),
        ('speed = "-e*speed"', 'sped = "0"', "events.bounce.action: Unknown key 'sped'"),
        ("direction = -1", 'direction = "down"', "events.bounce: direction must be -1, 0 or 1"),
        ("terminal = true", 'terminal = "no"', "events.rest: terminal must be"),
        ('type = "jam"', 'type = "jamm"', "faults.stuck: Unknown type 'jamm'"),
        ("faults.stuck", "faults.rest", "both named 'rest'"),
    ],
)
def test_a_mistake_in_an_event_is_named_by_its_key(old, new, message, tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY.read_text().replace(old, new))
    with pytest.raises(ht.InputError, match=message):
        ht.read_study(path)
