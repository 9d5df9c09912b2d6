"""The experiments of Gaudio, Gibson, Annaswamy and Bolender."""

import numpy as np

from htjax.models.design import state_feedback
from htjax.models.effects import Effects
from htjax.models.mrac import MRAC
from htjax.models.regression import Regression
from htjax.priors import Scaled, Uniform
from htjax.signals import AbstractSignal, Sinusoid, Steps
from htjax.studies.problem.definition import Problem
from htjax.tuners.gradient import Gradient
from htjax.tuners.high_order import HighOrder
from htjax.tuners.wibisono import Wibisono

GAMMA, BETA = 0.1, 1.0
TS = np.linspace(0, 50, 501)


def regression(features: AbstractSignal) -> Problem:
    """Three parameters, θ* = [1, -2, 5] + Unif([-10, 10]³), under the three laws."""
    nominal = np.array([1.0, -2, 5])
    tuners = [Gradient(GAMMA), HighOrder(GAMMA, BETA), Wibisono(GAMMA * BETA / 4)]
    prior = Uniform(nominal - 10, nominal + 10)
    return Problem(Regression(features), tuners, prior, TS, example=nominal)


def steps(second: list[float]) -> Problem:
    """φ steps to [1, 1, 1] at t = 0.1, and to `second` at t = 25."""
    return regression(Steps([0.1, 25], [[1, 1, 1], second]))


def waves(frequency: float, cosine: float = 3) -> Problem:
    """φ = [1, 1 + 3 sin ωt, 1 + `cosine` cos ωt]."""
    return regression(1 + Sinusoid([0, 3, cosine], frequency, phase=[0, 0, np.pi / 2]))


def f16(effects: Effects | None = None) -> Problem:
    """Pitch-rate tracking. The reference model has the nominal gain, and the plant W times it."""
    a, b = [[-0.6398, 0.9378], [-1.5679, -0.8791]], [-0.0777, -6.5121]
    gain = np.array([0.1965, -0.3835, -1])  # The LQR gain, to the paper's four decimals.
    loop = state_feedback(a, b, output=[0, 1], integral=True, gain=gain)
    # No baseline: the adaptive term is the whole elevator command, and θ* holds the gain.
    model = MRAC(
        loop.a_m, loop.b, b_command=loop.b_command, command=Steps([5], [1]), effects=effects
    )
    states = "angle of attack (deg)", "pitch rate (deg/s)", "integral error (deg)"
    return Problem(
        model,
        [Gradient(GAMMA), HighOrder(GAMMA, BETA)],
        Scaled(gain, Uniform(-0.5, 2)),
        TS,
        example=gain,
        labels={"states": states, "control": "elevator (deg)"},
    )
