"""What the solver's loop carries from one step to the next."""

from typing import NamedTuple

from jaxtyping import Array

from htjax.ode.solver.budget import Counts
from htjax.ode.solver.clock import Clock
from htjax.ode.solver.conditions import Watch
from htjax.ode.solver.error_control import Scales
from htjax.ode.solver.field import Slope, State
from htjax.ode.solver.growth import Sizes
from htjax.ode.solver.measuring import Measured
from htjax.ode.solver.saving import Saved
from htjax.ode.solver.schedule import Discrete
from htjax.ode.solver.step_size import StepSize


class SolverState(NamedTuple):
    """Where a run stands between two trial steps.

    Attributes:
        slope: That at `y`, from the last stage of the last step.
        is_stale: Whether a scheduled time has just passed, so that `slope` and `discrete` have to
            be renewed.
        trials: How many steps have been tried.
        until_update: How many steps may pass before `scales` are updated.
        peak_errors: As `ErrorControl.peak_errors` gives them.
        sizes: The states' sizes so far, if the job asks how much they grow.
        watch: What is remembered of the events, if there are any.
        ending: An `Ending`, which is `OK` while the run goes on.
    """

    clock: Clock
    y: State
    discrete: Discrete
    slope: Slope
    is_stale: Array
    step_size: StepSize
    trials: Array
    scales: Scales
    until_update: Array
    peak_errors: State
    sizes: Sizes | None
    counts: Counts
    watch: Watch | None
    ending: Array
    saved: Saved
    measured: Measured

    def elapsed(self, t0: Array) -> Array:
        """The time since the run's start."""
        return -self.clock.until(t0)

    @property
    def is_every_16th(self) -> Array:
        """Whether this is a step for the checks that are made only now and then."""
        return (self.trials & 15) == 0

    @property
    def is_every_64th(self) -> Array:
        """Whether rounding is measured now. Steps that it keeps short need never be rejected."""
        return (self.trials & 63) == 63
