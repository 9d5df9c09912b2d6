"""How a formula is read. `test_continuous_time` has the values."""

import numpy as np
import pytest

import htjax as ht
from htjax.analysis.metric_set import MetricSet
from tests.loops import wire
from tests.support import F16, GRADIENT, HIGH_ORDER, TS

SCALAR = wire(ht.signals.Square(1, 4), actuator_limit=2)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("peek(x1)", "Did you mean 'peak'"),
        ("peek(x1, start=1)", "Did you mean 'peak'"),
        ("peak(x4)", "Unknown name 'x4'"),
        ("peak(x0.y)", "Unknown name"),
        ("peak(gama)", "Did you mean 'gamma'"),
        ("abs(x1)", "changes with time"),
        ("peak(x1) / x2", "changes with time"),
        ("peak(state)", r"shape \(3,\).*state1"),
        ("peak(state[3])", "Entries count from 0"),
        ("peak(state[-1])", "whole numbers"),
        ("peak(x1[0])", "single number"),
        ("peak(norm(2 * x))", "norm of one name"),
        ("max(x1)", "use peak"),
        ("peak(floor(x1))", "formulas lack"),
        ("peak()", "not of the form"),
        ("peak(x1, 1, 2, 3)", "not of the form"),
        ("peak(x1, 1, start=2)", "not of the form"),
        ("peak(x1, stop=2)", "not of the form"),
        ("peak(x1, **x2)", "not of the form"),
        ("peak(x1, gamma)", "plain number"),
        ("peak(x1, 20, 10)", "no stretch of the run"),
        ("rms(x1, 40, 60)", "no stretch of the run"),
        ("mean(x1, 1.2, 1.2)", "has no length"),
        ("settling_time(x1, band=5)", "share of the step"),
        ("peak(t) + 1", "reads nothing"),
        ("peak(x1).real", "not allowed"),
        ("__import__('os').getcwd()", "not allowed"),
        ("peak(x1.__class__)", "Unknown name"),
        ("peak(" * 60 + "x1" + ")" * 60, "deep"),
        ("", "must be a formula"),
        (3, "must be a formula"),
    ],
)
def test_a_bad_formula_is_refused_with_its_metrics_name(text, message):
    with pytest.raises(ht.InputError, match=f"The metric mine.*{message}"):
        ht.Problem(F16, HIGH_ORDER, ht.Normal(np.zeros(3), 1), TS, metrics={"mine": text})


def test_a_name_that_could_be_a_parameter_or_a_signal_is_not_guessed():
    plant = ht.Plant(lambda t, x, u, p: u * p["r"], 0, parameters={"r": 2})
    gauges = MetricSet(ht.Loop(plant, SCALAR.controller), GRADIENT, TS, {})
    with pytest.raises(ht.InputError, match=r"parameters\.r or command"):
        gauges["peak(r)"]
    assert len(gauges["parameters.r * peak(command)"].outputs) == 2
