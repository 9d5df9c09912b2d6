from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.compiled import Compiled, replay, self_test


def edited(htjax, template, *pairs):
    htjax(f"new mine.toml --template {template}")
    text = Path("mine.toml").read_text(encoding="utf-8")
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new, 1)
    Path("mine.toml").write_text(text, encoding="utf-8")


def test_the_c_is_the_controller_of_every_draw_of_the_study_with_the_gains_given(htjax, tmp_path):
    printed = htjax("export helicopter --out . --json --set gamma[0]=336 gamma[1]=30 gamma[2]=0.57")
    assert printed.json["wires"]["measurement[0]"] == "q: pitch rate (rad/s)"
    assert "Warning" not in printed.err
    problem = ht.scenario("helicopter").replace(tuners=ht.Gradient([336, 30, 0.57]))
    problem = problem.replace(ts=0.01 * np.arange(1200))
    run = problem.simulate(index=range(3), save=["measurement", "command", "control"])
    compiled = Compiled(tmp_path, ht.digital(problem.model, problem.tuner()))
    for y, r, u in zip(run.measurement, run.command, run.control, strict=True):
        assert_allclose(replay(compiled, y, r)[1], u, 0, 1e-12)
    header = Path("controller.h").read_text()
    assert "q_ref' = 4 * (r - q_ref)" in header
    assert "features = q, r, -tanh(360 * q / pi)" in header
    assert "Made by: htjax export helicopter --set 'gamma[0]=336'" in header


def test_float32_a_name_and_a_tuner_go_together(htjax, tmp_path):
    period = "[model.effects]\nsample_period = 0.02\n[tuners."
    start = '[vary]\nx0 = { type = "normal", mean = [0, 0], std = 1 }\n'
    edited(htjax, "mrac", ("[tuners.", start + period))
    try:
        printed = htjax("export mine.toml --out c --float32 --name wing --tuner gradient --gamma 2")
    finally:
        jax.config.update("jax_enable_x64", True)
    assert "with gradient, in float32: call wing_step every 0.02" in printed.out, printed.err
    assert "The study draws x0" in printed.err  # The reference model starts there too.
    assert "phi = x1, x2, abs(x1) * x2" in Path("c/wing.h").read_text()
    assert "static const float k_gamma = 2.0f;" in Path("c/wing.c").read_text()
    assert self_test(tmp_path / "c", "-Wdouble-promotion", name="wing").returncode == 0


def test_a_large_beta_at_a_slow_rate_draws_a_warning_and_its_period_does_not(htjax):
    edited(htjax, "helicopter", ("[tuners.gradient]", "[tuners.high-order]\nbeta = 5\nmu = 1"))
    line = "export mine.toml --out c --gamma 1 --beta 500"
    printed = htjax(line)
    assert printed.code == 0
    assert "Warning: The Euler step is unstable" in printed.err
    period = printed.err.partition("A sample_period of ")[2].split()[0]
    assert "Warning" not in htjax(f"{line} --set sample_period={period}").err
    assert f"CONTROLLER_SAMPLE_PERIOD {period}\n" in Path("c/controller.h").read_text()
    study = "run mine.toml --draws 4 --gamma 1 --beta"
    assert "htjax export checks that" in htjax(f"{study} 500").out
    assert "htjax export" not in htjax(f"{study} 5").out


def test_what_the_study_draws_in_the_controller_is_named_and_its_text_stays_text(htjax, tmp_path):
    edited(
        htjax,
        "helicopter",
        ("[vary]", '[vary]\nsample_period = { type = "uniform", low = 0.005, high = 0.02 }'),
        ("[0.51, -0.6, -0.01]", '{ type = "uniform", low = [0, -1, -0.1], high = [1, 0, 0] }'),
        ("pitch rate (rad/s)", r"*/ #error \n ??/ \\"),
    )
    printed = htjax("export mine.toml --out c")
    assert (
        "The study draws sample_period. The controller has its nominal value, 0.01" in printed.err
    )
    assert "The study draws theta0" in printed.err
    assert "draws delay" not in printed.err
    assert "{0.5, -0.5, -0.05}" in Path("c/controller.c").read_text()
    assert self_test(tmp_path / "c").returncode == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("f16", "The MRAC has no sample_period"),
        ("slow", "a Loop or an MRAC"),
        ("helicopter --name my-loop", "The name 'my-loop' is no C identifier"),
        ("helicopter --tuner gradent", "Did you mean 'gradient'"),
    ],
)
def test_bad_input_is_named_and_nothing_is_written(htjax, tmp_path, line, message):
    printed = htjax(f"export {line} --out c")
    assert (printed.code, list(tmp_path.iterdir())) == (2, [])
    assert message in printed.err


def test_a_file_of_the_users_needs_force(htjax):
    Path("controller.h").write_text("mine")
    assert htjax("export helicopter --out .").code == 2
    assert Path("controller.h").read_text() == "mine"
    assert htjax("export helicopter --out . --force").code == 0
