"""How many steps a draw may take."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.timing import MOST_JUMPS
from htjax.engine.tolerances import Limits, later_steps

_AUDITS_OF_GRACE = 50
#: The jumps that may come at once, before their pace over the run counts.
_FIRST_JUMPS = 10**7


class Spending(NamedTuple):
    """The steps charged to the draw, all that it has taken with others, and its jumps."""

    own: Array
    steps: Array
    jumps: Array

    def charged(self, is_free: Array, is_own: Array, jumped: Array) -> "Spending":
        """With one more step. A draw pays only if it needs about so short a step itself."""
        return Spending(self.own + (~is_free & is_own), self.steps + ~is_free, self.jumps + jumped)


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
