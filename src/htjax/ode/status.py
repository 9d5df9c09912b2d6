"""How a draw ended, and what to do about it."""

import enum
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array


class Status(enum.IntEnum):
    """The values of `run.status`.

    From the time that a draw fails, its outputs are infinite if it diverged, and otherwise NaN.
    """

    OK = 0
    DIVERGED = 1
    OUT_OF_STEPS = 2
    PILED_UP = 10
    NAN_CONDITION = 11
    GRAZING = 12


class Ending(enum.IntEnum):
    """A status with its cause. A failure that is no `Status` itself has `OUT_OF_STEPS`."""

    #: It turned out stiff, and the solver `FOR_STIFFNESS` finished it.
    IMPLICIT = -1
    OK = 0
    DIVERGED = 1
    OUT_OF_STEPS = 2
    GROWING = 3
    CHATTERING = 4
    STIFF = 5
    LONG = 6
    UNSIZED = 7
    NO_DERIVATIVE = 8
    #: More steps lie within its delay than its history has room for.
    FULL = 9
    PILED_UP = 10
    NAN_CONDITION = 11
    GRAZING = 12
    #: It chatters, and is to be run again with its switches held, so that it can slide.
    SLIDING = 13
    SEVERAL_SURFACES = 14


_STATUSES = np.full(max(Ending) + 1, Status.OUT_OF_STEPS, np.int32)
_STATUSES[list(Status)] = list(Status)
#: A draw that ends in one of these ways gets another run.
RUN_AGAIN = (
    *(Ending.OUT_OF_STEPS, Ending.STIFF, Ending.FULL),
    *(Ending.SLIDING, Ending.SEVERAL_SURFACES, Ending.NO_DERIVATIVE),
)
FOR_STIFFNESS = "Kvaerno5"
NO_DERIVATIVE = (
    "the run has no derivative that the variational equations can give. Either the state rests on "
    "a kink, or a slope is infinite, or a jump comes back through a delay or cannot be located. "
    "Smooth it, as tanh(x / width) does for sign(x), or take finite differences"
)
_ADVICE = {
    Ending.DIVERGED: "diverged (the state overflowed or became NaN)",
    Ending.OUT_OF_STEPS: "ran out of steps (simulate one of them alone to learn the cause)",
    Ending.GROWING: (
        "ran out of steps while diverging (the state keeps growing, so no solver helps: the loop "
        "is unstable, or its actuator is too weak)"
    ),
    Ending.CHATTERING: (
        "ran out of steps chattering at a discontinuity (smooth the switch, as tanh(v / width) "
        "does for sign(v), with a width of about 1e-3 of v)"
    ),
    Ending.STIFF: (
        "ran out of steps on stiff equations (use an implicit solver such as Kvaerno5, or lower "
        "the largest gain)"
    ),
    Ending.LONG: (
        "ran out of steps on motion that is fast for so long a run (raise max_steps, loosen rtol, "
        "or shorten the run)"
    ),
    Ending.UNSIZED: "could not hold their smallest states to the tolerance (give atol)",
    Ending.NO_DERIVATIVE: f"stopped because {NO_DERIVATIVE}",
    Ending.FULL: (
        "took more steps within their delay than its history can hold (loosen rtol, or give a "
        "sample_period or a pade_order)"
    ),
    Ending.PILED_UP: (
        "stopped where their events pile up, as the bounces of a ball do (end the run with a "
        "terminal event before that, or let the action switch to a mode of rest)"
    ),
    Ending.NAN_CONDITION: "stopped where the condition of an event is NaN",
    Ending.GRAZING: (
        "have no derivative, because the condition of an event grazes zero (the least change "
        "decides whether it fires)"
    ),
    Ending.SLIDING: "stopped where they begin to slide",
    Ending.SEVERAL_SURFACES: (
        "ran out of steps sliding on several surfaces at once: over 8, or some whose effects on "
        "the rates do not add up (smooth all switches but one, as tanh(v / width) does for sign(v))"
    ),
}


def status_of(endings: Array) -> Any:
    """Each draw's `Status`."""
    if isinstance(endings, jax.core.Tracer):
        return jax.numpy.asarray(_STATUSES)[jax.numpy.maximum(endings, 0)]
    if not (known := np.asarray(endings)).any():
        return endings
    return jax.device_put(_STATUSES.take(known, mode="clip"))


def count(endings: Any) -> dict[Ending, int]:
    """How many draws ended in each way."""
    return dict(zip(Ending, np.bincount(np.ravel(endings) - min(Ending)).tolist(), strict=False))


def explain(counts: Mapping[Ending, int]) -> str:
    """The failed draws in words, with the remedies, and then the stiff ones."""
    failures = {ending: n for ending, n in counts.items() if ending > 0 and n}
    failed = f"{sum(failures.values()):,} of {sum(counts.values()):,} draws failed"
    causes = [f"{n:,} {_ADVICE[ending]}" for ending, n in failures.items()]
    text = f"{failed}: {' and '.join(causes)}." if causes else f"{failed}."
    if stiff := counts.get(Ending.IMPLICIT):
        text += f" {FOR_STIFFNESS} finished {stiff:,} that turned out stiff."
    return text
