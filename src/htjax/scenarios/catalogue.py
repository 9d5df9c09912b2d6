"""The scenarios by name."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from htjax.errors import unknown
from htjax.scenarios import paper, plants
from htjax.studies.problem.definition import Problem, with_origin
from htjax.studies.problem.origin import Origin


class Scenario(NamedTuple):
    """How to build a scenario, and a line about it."""

    build: Callable[[], Problem]
    description: str


_WAVES = "Regression, φ = [1, 1 + 3 sin ωt, 1 + 3 cos ωt]"
PAPER = {
    "one-step": Scenario(
        lambda: paper.steps([1, 1, 1]), "Regression, φ steps to [1, 1, 1] at t = 0.1"
    ),
    "two-steps": Scenario(
        lambda: paper.steps([2, -1, -2]), "The same, then to [2, -1, -2] at t = 25"
    ),
    "one-period": Scenario(lambda: paper.waves(2 * math.pi / 50), f"{_WAVES}, ω = 2π/50"),
    "slow": Scenario(lambda: paper.waves(1 / 3), f"{_WAVES}, ω = 1/3"),
    "exciting": Scenario(lambda: paper.waves(1), f"{_WAVES}, ω = 1"),
    "one-sine": Scenario(lambda: paper.waves(1, cosine=0), "Regression, φ = [1, 1 + 3 sin t, 1]"),
    "f16": Scenario(paper.f16, "Adaptive control of an F-16's pitch rate"),
}
TEXTBOOK = {
    name: Scenario(functools.partial(plants.from_file, name), description)
    for name, description in {
        "delta-wing": "Direct MRAC of roll, with ailerons of unknown effectiveness",
        "two-carts": "Indirect MRAC of two coupled carts",
        "output-feedback": "MRAC from one output, at relative degree 2",
        "neural-pendulum": "A network of one hidden layer on a pendulum",
    }.items()
}
SCENARIOS = PAPER | {
    "f16-noisy": Scenario(plants.f16_noisy, "The F-16 with noise on its measured states"),
    "wing-rock": Scenario(
        plants.wing_rock, "Roll control of a delta wing, with nonlinear features"
    ),
    "two-inputs": Scenario(plants.two_inputs, "Two coupled masses, each with its own force"),
    "helicopter": Scenario(
        plants.helicopter, "A digital pitch-rate loop with a delay, and its limits"
    ),
    "actuator-fault": Scenario(
        lambda: plants.from_file("actuator-fault"),
        "An aileron loses most of its effect, at any time",
    ),
    **TEXTBOOK,
}


def scenario(name: str) -> Problem:
    """The problem with this name. `htjax list` shows them all."""
    if name not in SCENARIOS:
        raise unknown("scenario", name, SCENARIOS)
    problem = SCENARIOS[name].build().replace(name=name)
    return with_origin(problem, Origin(name, problem._origin.text if problem._origin else ""))
