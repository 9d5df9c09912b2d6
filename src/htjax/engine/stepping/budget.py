"""How many steps a draw may take."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.timing import MOST_JUMPS
from htjax.engine.tolerances import Limits, later_steps

_STEPS_OF_GRACE = 1000
#: The jumps that may come at once, before their pace over the run counts.
_FIRST_JUMPS = 10**7


class Spending(NamedTuple):
    """The steps charged to each lane, those of the whole tile, and its jumps."""

    lanes: Array
    tile: Array
    jumps: Array


class Budget:
    """The steps of a run of this length, by a solver of this order."""

    def __init__(self, limits: Limits, span: Array, order: int) -> None:
        self._first, self._later = limits.steps, later_steps(limits, span, jnp)
        self._span, self._order = span, order

    def nothing(self, lanes: int) -> Spending:
        """The spending before the first step."""
        return Spending(jnp.zeros(lanes, jnp.int32), *jnp.zeros(2, jnp.int32))

    def charge(
        self,
        spent: Spending,
        is_free: Array,
        jumped: Array,
        errors: Array,
        worst: Array,
        elapsed: Array,
        step: Array,
    ) -> tuple[Spending, Array]:
        """The spending with one more step, and whether a lane may have used its budget.

        Only lanes that need about this short a step pay for it. Equally stiff lanes set the step
        one after another, and each would use a whole budget. So once the tile has used one, a pace
        that cannot finish exhausts a lane in a few steps. `host` gives such a lane its own run.
        """
        budget = self._steps(elapsed)
        is_hopeless = (spent.tile > budget) & (self._span - elapsed > budget * step)
        price = jnp.where(is_hopeless, jnp.ceil(budget / _STEPS_OF_GRACE), 1).astype(jnp.int32)
        pays = ~is_free & (errors >= worst / 4**self._order)
        charged = spent.lanes + jnp.where(pays, price, 0)
        spent = Spending(charged, spent.tile + ~is_free, spent.jumps + jumped)
        return spent, (spent.tile > budget) | (spent.jumps > _FIRST_JUMPS)

    def is_spent(self, spent: Spending, elapsed: Array) -> Array:
        """Which lanes have used their budget."""
        jumps = _FIRST_JUMPS + MOST_JUMPS * (elapsed / self._span)
        return (spent.lanes > self._steps(elapsed)) | (spent.jumps > jumps)

    def _steps(self, elapsed: Array) -> Array:
        return self._first + self._later * (elapsed / self._span)
