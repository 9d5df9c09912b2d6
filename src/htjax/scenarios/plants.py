"""Problems beyond the paper's."""

import importlib.resources

import jax.numpy as jnp
import numpy as np

from htjax.io.study import read_study
from htjax.models.design import state_feedback
from htjax.models.effects import Effects
from htjax.priors import Normal, Uniform
from htjax.scenarios import paper
from htjax.shapes import Features, Scalar, Vector
from htjax.signals import Noise, Square, Stack
from htjax.studies.problem.definition import Problem
from htjax.tuners.gradient import Gradient
from htjax.tuners.high_order import HighOrder


def f16_noisy() -> Problem:
    """The F-16, with each state measured ten times a second with a standard deviation of 0.2."""
    return paper.f16(Effects(noise=Noise(0.2, 0.1)))


def _wing_rock_features(t: Scalar, x: Vector) -> Features:
    angle, rate = x
    return jnp.stack([angle, rate, jnp.abs(angle) * rate, jnp.abs(rate) * rate, angle**3])


def wing_rock() -> Problem:
    """Elzebda's model at 25° angle of attack, each coefficient uncertain by its own size."""
    nominal = 1e-3 * np.array([-18.59521, 15.162375, -62.45153, 9.54708, 21.45291])
    # The reference model has the natural frequency 1 and the damping 0.7.
    loop = state_feedback([[0, 1], [0, 0]], [0, 1], output=[1, 0], gain=[1, 1.4])
    return Problem(
        loop.mrac(command=Square(1, 25), features=_wing_rock_features),
        [Gradient(1), HighOrder(1, 5)],
        Uniform(nominal - abs(nominal), nominal + abs(nominal)),
        paper.TS,
        example=nominal,
        labels={
            "states": ["roll angle (rad)", "roll rate (rad/unit)"],
            "control": "aileron moment",
            "time": "time (scaled units)",
        },
    )


def helicopter() -> Problem:
    """The study file that `htjax new --template helicopter` writes."""
    return from_file("template-helicopter", "htjax.io")


def from_file(name: str, package: str = "htjax.scenarios") -> Problem:
    """A study file that comes with htjax."""
    with importlib.resources.as_file(importlib.resources.files(package) / f"{name}.toml") as path:
        return read_study(path)


def two_inputs() -> Problem:
    """Two masses joined by a spring, whose stiffness and damping are uncertain."""
    a = [[0, 1, 0, 0], [-2, -0.2, 1, 0], [0, 0, 0, 1], [1, 0, -1, -0.2]]
    b = [[0, 0], [1, 0], [0, 0], [0, 1]]
    loop = state_feedback(a, b, output=[[1, 0, 0, 0], [0, 0, 1, 0]], q=[10, 1, 10, 1])
    states = "position 1 (m)", "speed 1 (m/s)", "position 2 (m)", "speed 2 (m/s)"
    return Problem(
        loop.mrac(command=Stack([Square(1, 20), Square(0.5, 14)])),
        [Gradient(1), HighOrder(1, 1)],
        Normal(np.zeros((4, 2)), 0.5),
        paper.TS,
        labels={"states": states, "control": "force (N)"},
    )
