"""How many steps a draw may take."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.timing import MOST_JUMPS
from htjax.engine.tolerances import Limits, later_steps

_AUDITS_OF_GRACE, _STEPS_PER_EVENT = 50, 20
#: The jumps that may come at once, before their pace over the run counts.
_FIRST_JUMPS = 10**7
#: Stability limits an explicit step where its length times the fastest decay is near 3.
_LEAST_STIFFNESS, _MOST_STIFFNESS, _AUDITS_OF_STRAIN = 1.5, 6, 24


class Spending(NamedTuple):
    """The steps charged to the draw, all that it has taken with others, and its jumps.

    Attributes:
        strain: For about how many audits its steps have been at the edge of stability.
    """

    own: Array
    steps: Array
    jumps: Array
    strain: Array

    def charged(self, is_free: Array, is_own: Array, jumped: Array) -> "Spending":
        """With one more step. A draw pays only if it needs about so short a step itself."""
        own, steps = self.own + (~is_free & is_own), self.steps + ~is_free
        return Spending(own, steps, self.jumps + jumped, self.strain)

    def refunded(self, is_event: Array) -> "Spending":
        """After a digital controller's event. Each may set off a transient of its own."""
        refund = jnp.where(is_event, _STEPS_PER_EVENT, 0)
        own, steps = (jnp.maximum(x - refund, 0) for x in (self.own, self.steps))
        return self._replace(own=own, steps=steps)

    def strained(self, stiffness: Array) -> "Spending":
        """With a look at `Tableau.stiffness`."""
        is_at_edge = (stiffness > _LEAST_STIFFNESS**2) & (stiffness < _MOST_STIFFNESS**2)
        strain = self.strain + jnp.where(is_at_edge, 1, -2)
        return self._replace(strain=jnp.clip(strain, 0, _AUDITS_OF_STRAIN))


def audit(
    spent: Spending, limits: Limits, span: Array, elapsed: Array, step: Array, is_own: Array
) -> tuple[Spending, Array]:
    """The spending with any fine, and whether the draw has used its budget.

    In a tile, equally stiff draws set the step one after another, and each would use a whole
    budget. So once they have used one together, a pace that cannot finish soon exhausts the draw
    that sets it. `diagnosis` then gives that draw a run of its own.
    """
    budget = limits.steps + later_steps(limits, span, jnp) * (elapsed / span)
    is_hopeless = (spent.steps > budget) & (span - elapsed > budget * step)
    fine = jnp.where(is_hopeless & is_own, jnp.ceil(budget / _AUDITS_OF_GRACE), 0)
    spent = spent._replace(own=spent.own + fine.astype(int))
    return spent, (spent.own > budget) | (spent.jumps > _FIRST_JUMPS + MOST_JUMPS * elapsed / span)


def is_too_stiff(
    spent: Spending, limits: Limits, span: Array, elapsed: Array, step: Array
) -> Array:
    """Whether stability limits the steps, so that the rest would outlast the patience or budget."""
    left = limits.steps + later_steps(limits, span, jnp) - spent.own
    is_far = span - elapsed > step * jnp.minimum(limits.patience, left)
    return (limits.patience > 0) & (spent.strain >= _AUDITS_OF_STRAIN) & is_far
