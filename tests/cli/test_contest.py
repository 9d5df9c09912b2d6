from pathlib import Path

import numpy as np
import pytest
import scipy.stats

import htjax as ht

STUDY = """
[model]
type = "loop"
command = "sin(2*t)"
plant = { a = 1, b = 2 }
controller = { type = "direct-mrac", a_m = -2, b_m = 2, b = 1 }
effects = { sample_period = 0.05, input_gain = 1 }

[vary]
input_gain = { type = "uniform", low = 0.8, high = 1.2 }

[tuners]
gradient = { gamma = 3 }
high-order = { gamma = 3, beta = 10, mu = 0.1 }

[run]
horizon = 5
time_points = 51
draws = 64
"""


@pytest.mark.filterwarnings("ignore::htjax.ProofWarning")  # It tunes beyond the proof.
def test_the_table_is_what_the_tuned_gains_give_on_the_problems_draws(htjax, monkeypatch):
    Path("small.toml").write_text(STUDY)
    monkeypatch.setattr("htjax.cli.contests.TEXTBOOK", ["small.toml"])
    found = htjax("paper --tuned --json").json["small.toml"]
    assert found["gains"]["gradient"]["gamma"] != 3

    problem, gains = ht.read_study("small.toml"), found["gains"]
    tuners = ht.Gradient(**gains["gradient"]), ht.HighOrder(**gains["high-order"])
    tuned = problem.replace(tuners=tuners)
    runs = [tuned.simulate(name, save=["regret", "control"]) for name in tuned.tuners]
    low, high = (np.asarray(run.regret[:, -1]) for run in runs)
    scale = 100 / low.mean()
    wanted = scale * np.array(scipy.stats.ttest_rel(high, low).confidence_interval())
    change = found["changes"]["regret"]
    assert change["value"] == pytest.approx(scale * (high - low).mean())
    assert [change["low"], change["high"]] == pytest.approx(wanted, abs=0.2 * np.ptp(wanted))

    limited = tuned.replace(limits={"regret": 2 * max(low.max(), high.max())})
    margins = ht.margin(limited, "delay", (0, 2), tuner="gradient").values
    assert found["means"]["delay_margin"] == pytest.approx(margins.mean())
    assert f"{change['value']:+.1f}% (" in htjax("paper --tuned").out  # From the saved stages.
    assert len(Path("results/tuned.csv").read_text().splitlines()) == 5
