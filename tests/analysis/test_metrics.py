import numpy as np
import pytest

import htjax as ht
from tests.support import THETA_STAR, TS, constant_features


def test_metrics_of_an_exponential_decay():
    phi, save = np.array([1.0, 1, 1]), ["theta", "regret", "error_norm", "parameter_error"]
    run = ht.simulate(
        constant_features(phi), ht.Gradient(0.1), THETA_STAR, TS, save=save, rtol=1e-12
    )
    wanted = {
        "regret": 16 / 0.6,
        "parameter_error": np.linalg.norm(THETA_STAR - 4 / 3),
        "peak_error": 4,
        "tail_error": 4 * np.exp(-0.3 * 45),
        "settling_time": np.ceil(np.log(50) / 0.3),
        "parameter_activity": 4,
    }
    assert ht.metrics(run) == pytest.approx(wanted, rel=1e-5)


def test_settling_activity_and_failure_on_a_run_written_by_hand():
    errors = np.array([[1, 0, 0.5, 0], [1, 1, 1, 1], [0, 0, 0, 0], [1, 2, np.nan, np.nan]])
    run = ht.Run(
        np.arange(4.0) + 7, {"error_norm": errors, "control": -errors}, np.array([0, 0, 0, 2])
    )
    found = ht.metrics(run)
    assert found["settling_time"].tolist() == [3, np.inf, 0, np.inf]
    assert found["control_activity"].tolist() == [2, 0, 0, np.inf]
    with pytest.raises(ht.InputError, match="needs the output 'regret'"):
        ht.metrics(run, ["regret"])
    with pytest.raises(ht.InputError, match="Did you mean 'peak_error'"):
        ht.metrics(run, ["peak"])


def test_the_errors_settling_time_counts_from_each_step_of_a_repeated_command():
    ts, error = np.arange(9.0), [0, 1, 0, 0, 0, 0.5, 0.5, 0, 0]
    for command, wanted in [
        ([1, 1, 1, 1, -1, -1, -1, -1, 1], 3),
        ([1, 1, 1, 1, 1, 1, -1, -1, -1], np.inf),
        ([0, 0, 0, 0, 1, 1, 1, 1, 1], 7),
        (np.cos(ts), 7),
    ]:
        outputs = {"error_norm": np.array(error), "command": np.array(command, float)}
        assert ht.metrics(ht.Run(ts, outputs, np.array(0)))["settling_time"] == wanted
