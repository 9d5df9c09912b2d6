"""End a run that takes too many steps, or whose steps stiffness keeps short.

The test for stiffness is that of the code DOPRI5 by Hairer and Wanner. An explicit step is at the
edge of its region of stability where its length times the fastest rate of decay is near 3.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from htjax.ode.tolerances import MOST_JUMPS, Options, later_steps

#: A sample or an arrival may set off a transient, for which it is allowed so many steps.
_STEPS_PER_SAMPLE = 20
#: A step passes at most one knot of a table, and locating that takes a few.
STEPS_PER_KNOT = 10
#: So many jumps may come at once. Beyond them, `MOST_JUMPS` are allowed evenly over the run.
_FIRST_JUMPS = 10**7
_STEPS_TO_SHOW_PACE = 300
_LEAST_STIFFNESS, _MOST_STIFFNESS, _CHECKS_TO_BE_STIFF = 1.5, 6, 24


class Counts(NamedTuple):
    """What a run has used of its budget.

    Attributes:
        steps: Its trial steps, besides those that reach a save time or a scheduled time.
        jumps: The jumps that it has passed.
        stiff: It rises by 1 with each check that finds the step at the edge of stability, and falls
            by 2 with any other.
    """

    steps: Array
    jumps: Array
    stiff: Array

    def after_step(self, is_free: Array, has_jumped: Array) -> Self:
        """With one more trial step."""
        return self._replace(steps=self.steps + ~is_free, jumps=self.jumps + has_jumped)

    def after_sample(self, is_sample: Array) -> Self:
        """With the allowance for a sample or an arrival, if there was one."""
        allowance = jnp.where(is_sample, _STEPS_PER_SAMPLE, 0)
        return self._replace(steps=jnp.maximum(self.steps - allowance, 0))

    def after_check(self, stiffness: Array) -> Self:
        """With one more value of `Explicit.stiffness`."""
        is_at_edge = (stiffness > _LEAST_STIFFNESS**2) & (stiffness < _MOST_STIFFNESS**2)
        stiff = self.stiff + jnp.where(is_at_edge, 1, -2)
        return self._replace(stiff=jnp.clip(stiff, 0, _CHECKS_TO_BE_STIFF))

    def is_over_budget(self, options: Options, span: Array, elapsed: Array) -> Array:
        """Whether it has taken more steps or jumps than this share of the run allows."""
        steps = options.steps + later_steps(options, span, jnp) * (elapsed / span)
        return (self.steps > steps) | (self.jumps > _FIRST_JUMPS + MOST_JUMPS * elapsed / span)

    def will_run_out(self, options: Options, span: Array, elapsed: Array) -> Array:
        """Whether the whole run would take more steps than it has, at the pace so far."""
        most = options.steps + later_steps(options, span, jnp)
        return (self.steps > _STEPS_TO_SHOW_PACE) & (self.steps * span > most * elapsed)

    def is_too_stiff(self, options: Options, span: Array, elapsed: Array, h: Array) -> Array:
        """Whether stability limits the steps to `h`, so that the rest would take too many."""
        left = options.steps + later_steps(options, span, jnp) - self.steps
        is_far = span - elapsed > h * jnp.minimum(options.stiff_steps, left)
        return (options.stiff_steps > 0) & (self.stiff >= _CHECKS_TO_BE_STIFF) & is_far
