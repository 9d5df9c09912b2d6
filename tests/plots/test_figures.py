"""What the figures draw, read back from their artists."""

import numpy as np
import pytest
from matplotlib import pyplot

import htjax as ht
from htjax.plots import limits, panels
from tests.lags import lag
from tests.support import EXCITING, GRADIENT, THETA_STAR

TS = np.linspace(0, 5, 11)


@pytest.fixture(autouse=True)
def _close():
    yield
    pyplot.close("all")


def drawn_limits(ax):
    lines = [x for x in ax.lines if x.get_color() == limits.COLOUR]
    return sorted(np.ravel(x.get_xydata()).round(9).tolist() for x in lines)


def words(ax):
    return [x.get_text() for x in ax.get_legend().get_texts()]


def test_a_limit_is_drawn_on_its_metric_and_on_the_signal_that_it_holds():
    metrics = {"over": "100 * (peak(abs(x1), 1, 3) / 1.5 - 1)", "curved": "peak(x)^2"}
    problem = lag(metrics=metrics, limits={"over": 20, "curved": 9, "tail_error": 2}, draws=8)
    result = ht.compare(problem, save=["state", "error_norm"])
    assert drawn_limits(result.plot("over")) == [[20, 0, 20, 1]]
    assert drawn_limits(result.plot("state")) == [[1, -1.8, 3, -1.8], [1, 1.8, 3, 1.8]]
    assert drawn_limits(result.plot("error_norm")) == [[3.6, 2, 4, 2]]
    assert [len(drawn_limits(ax)) for ax in panels.four_panels(result).axes] == [1, 0, 2, 0]
    swept = ht.sweep(problem, {"input_gain": [1, 2]})
    assert drawn_limits(ht.plot_sweep(swept, "over")) == [[0, 20, 1, 20]]


def test_many_parameters_get_a_panel_each():
    model = ht.Regression(ht.signals.Sinusoid(1, np.arange(1, 19.0)))
    result = ht.compare(ht.Problem(model, GRADIENT, ht.Normal(np.zeros(18), 1), TS, draws=2))
    run, (line,) = result.examples["gradient"], panels.four_panels(result).axes[1].lines
    assert line.get_ydata() == pytest.approx(np.linalg.norm(run.theta - run.theta_star, axis=1))
    axes = panels.parameters(result).axes
    assert [ax.lines[0].get_ydata()[-1] for ax in axes] == run.theta[-1].tolist()


class Ignoring(ht.AbstractModel):
    parameter_shape = (3,)

    def respond(self, t, state, theta, theta_star):
        return ht.Response(ht.Feedback(np.ones(3), theta.sum() - 1, theta - 1 / 3), ())


@pytest.mark.parametrize(
    ("model", "prior", "is_truth"),
    [
        (EXCITING, ht.Normal(THETA_STAR, 1), True),
        (EXCITING, ht.Uniform(np.zeros(3), 0), False),
        (Ignoring(), ht.Normal(THETA_STAR, 1), False),
    ],
)
def test_a_theta_star_that_only_fills_its_place_is_not_drawn(model, prior, is_truth):
    result = ht.compare(ht.Problem(model, GRADIENT, prior, TS, draws=2))
    assert ("θ*" in words(panels.four_panels(result).axes[1])) == is_truth


def test_a_map_marks_the_points_outside_the_proof_and_covers_no_cell():
    problem = ht.Problem(EXCITING, ht.HighOrder(0.1, 1, 0.5), ht.Normal(THETA_STAR, 1), TS, draws=2)
    ax = ht.plot_sweep(ht.sweep(problem, {"gamma": [0.1, 1], "beta": [1, 10]}))
    assert ax.lines[0].get_xydata().tolist() == [[1, 1]]
    assert (len(ax.patches), words(ax)) == (0, ["outside the proof"])
