"""What the time loop carries from step to step, and what it finds of each."""

from typing import NamedTuple

from jaxtyping import Array

from htjax.engine.stepping.accuracy import Sizes
from htjax.engine.stepping.budget import Spending
from htjax.engine.stepping.clock import Clock, Stretch
from htjax.engine.stepping.controller import Pace
from htjax.engine.stepping.field import Known, Slope, State
from htjax.engine.stepping.sampling import Sampled
from htjax.engine.stepping.saving import Saved


class Side(NamedTuple):
    """What holds until the next jump: the times, and the signals that keep their values."""

    stretch: Stretch
    held: Known


class Stock(NamedTuple):
    """The sizes, and how many steps may pass before they are taken again."""

    sizes: Sizes
    pause: Array


class Progress(NamedTuple):
    """Where a run stands.

    Attributes:
        is_stale: `side` and `slope` belong to the time before a jump or an event.
        trials: How many steps have been tried.
        debts: As `Accuracy.debts` gives them.
    """

    clock: Clock
    y: State
    side: Side
    slope: Slope
    is_stale: Array
    pace: Pace
    trials: Array
    stock: Stock
    debts: State
    spending: Spending
    ending: Array
    saved: Saved
    sampled: Sampled | None

    @property
    def registers(self) -> Known:
        """Those of a digital controller, if there is one."""
        return {} if self.sampled is None else self.sampled.registers


class Verdict(NamedTuple):
    """How a trial step went.

    Attributes:
        ratios: Each state's error over its tolerance.
        error: Their mean square as it counts, or -1 for a draw that has ended.
        worst: The largest of that among the draws that share the step.
        of_solution: The mean square without the tangents.
        is_own: Whether the draw needs about so short a step itself.
        is_tiny: Whether the step is near the shortest that there can be.
        is_lost: Whether no step can go on from here.
    """

    ratios: State
    error: Array
    worst: Array
    of_solution: Array
    is_own: Array
    is_tiny: Array
    is_lost: Array
