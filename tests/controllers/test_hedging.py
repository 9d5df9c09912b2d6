import numpy as np
import pytest

import htjax as ht
from htjax.signals import Square
from tests.controllers.designs import A_M, B, linear

PLANT = ht.LinearPlant([[0, 1], [-2, -1]], B)
DESIGNS = {
    "direct": (PLANT, lambda **x: ht.DirectMRAC(A_M, B, B, **x)),
    "indirect": (PLANT, lambda **x: ht.IndirectMRAC(A_M, B, B, **x)),
    "neural": (PLANT, lambda **x: ht.NeuralMRAC(A_M, B, B, neurons=2, **x)),
    "first order": (linear([1], [1, 2]), lambda **x: ht.OutputFeedbackMRAC((1, [1, 1]), 1, **x)),
    "augmented": (
        linear([1], [1, 1, 2]),
        lambda **x: ht.OutputFeedbackMRAC((1, [1, 1.4, 1]), 2, **x),
    ),
}


def sizes(name, **options):
    """The largest entry of θ, and of the control, in each quarter of a long run of three draws."""
    # The command asks for an input of 4, and the actuator gives 1.
    (plant, design), effects = DESIGNS[name], ht.Effects(actuator_limit=1, input_gain=1)
    model = ht.Loop(plant, design(**options), command=Square(2, 40), effects=effects)
    vary, save = {"input_gain": [0.5, 1, 1.5]}, ["theta", "control"]
    run = ht.simulate(model, ht.Gradient(1), None, np.arange(800), vary=vary, save=save)
    theta = run.theta["w"] if name == "neural" else run.theta
    return (np.abs(x).reshape(3, 4, -1).max(2) for x in (theta, run.control))


@pytest.mark.parametrize("name", ["direct", "first order"])
def test_parameters_stay_bounded_where_they_grow_for_ever_without_a_hedge(name):
    (free, _), (hedged, control) = sizes(name), sizes(name, hedge=1)
    assert (np.diff(free) > 400).all()
    assert hedged.max() < 2
    assert control.max() == 1


@pytest.mark.parametrize("name", ["indirect", "neural", "augmented"])
def test_the_other_laws_too_stay_bounded_where_their_control_winds_up_without(name):
    (_, free), (hedged, control) = sizes(name), sizes(name, hedge=1)
    assert free.max() > 20
    assert hedged.max() < 4
    assert control.max() == 1
