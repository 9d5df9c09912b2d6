"""Ready controllers in study files."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.cli.main import main
from htjax.signals import Sinusoid
from tests.compiled import self_test
from tests.controllers.designs import delta_wing, linear, pendulum

FIXTURE = Path(__file__).parents[1] / "fixtures/study-v4.toml"
PACKAGE = Path(ht.__file__).parent / "scenarios"


def read(tmp_path, text, *changes):
    for old, new in changes:
        assert old in text
        text = text.replace(old, new)
    (tmp_path / "study.toml").write_text(text)
    return ht.read_study(tmp_path / "study.toml")


def test_format_four_is_the_problem_that_python_builds():
    controller = ht.OutputFeedbackMRAC((4, [1, 4, 4]), 2, hedge=5)
    effects, command = (
        ht.Effects(sample_period=0.02, input_gain=1),
        Sinusoid(1, 1) + Sinusoid(1, 2.3),
    )
    model = ht.Loop(linear([3], [1, 3, 2]), controller, command=command, effects=effects)
    tuner, problem = ht.Modified(ht.HighOrder(2, 10), ht.Memory(1, 0.1)), ht.read_study(FIXTURE)
    wanted = ht.simulate(model, tuner, None, np.arange(21), vary=problem.sample(3).vary)
    assert_allclose(problem.simulate(index=3).theta, wanted.theta, atol=1e-9)


def test_features_read_the_measurements_by_name_and_the_c_header_has_them(tmp_path):
    controller, x = ht.scenario("delta-wing").model.controller, np.array([0.3, -0.7])
    assert_allclose(controller.features(0.0, x), delta_wing().controller.features(0.0, x))
    assert not main(["export", "delta-wing", "--horizon", "2", "--out", str(tmp_path)])
    header = (tmp_path / "controller.h").read_text()
    assert all(x in header for x in ("abs(roll) * rate", "roll angle (rad)", "aileron"))
    assert f"controller.q = {float(controller.q)}" in header  # The code has only P b.
    assert self_test(tmp_path).returncode == 0


def test_a_theta_in_parts_takes_its_gains_and_its_start_by_name(tmp_path):
    start = "theta0 = { w = [1, 2], v = [[3], [4], [5]] }\nhorizon"
    changes = ("q = 1", "q = 1\nneurons = 1"), ("horizon", start), ("v = 10", "v = 7")
    problem = read(tmp_path, (PACKAGE / "neural-pendulum.toml").read_text(), *changes)
    assert_allclose(problem.theta0, [3, 4, 5, 1, 2])
    assert problem.tuner().tuner.gamma == {"w": 10, "v": 7}
    found, wanted = (jax.tree.leaves(x.controller) for x in (problem.model, pendulum()))
    assert all(map(np.array_equal, found, wanted))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("output-feedback-mrac", "output-feedback", "Did you mean 'output-feedback-mrac'"),
        ("order = 2", "", "model.controller: the key 'order' is missing"),
        ("hedge", "hegde", "Did you mean 'hedge'"),
        ("[1, 4, 4]", "[1, -4, 4]", "model.controller: The reference model is not stable"),
        ("[1, 4, 4]", "[1, 4]", "too low a relative degree"),
        ("[[4], [1, 4, 4]]", '"4/(s + 2)^2"', "model.controller.reference: expected a number"),
        ("denominator = [1, 3, 2]", "", "model.plant: the key 'denominator' is missing"),
        ("[1, 3, 2]", "[0, 2]", "the denominator needs a power of s"),
        ("numerator = [3]", "numerator = [1, 1, 1, 3]", "No ODE has such a transfer function"),
        ("weight = 1", "weight = -1", r"modifications\[0\]: weight must be positive"),
        ("gamma = 2", "gamma = { w = 2 }", "gamma has the shape"),
    ],
)
def test_a_mistake_is_named_by_its_key(tmp_path, old, new, words):
    with pytest.raises(ht.InputError, match=words):
        read(tmp_path, FIXTURE.read_text(), (old, new))
