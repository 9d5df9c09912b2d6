"""Record the outputs at the save times that a step has reached."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from htjax.ode.reductions import Saving
from htjax.ode.solver.backend import Backend
from htjax.ode.solver.clock import Clock
from htjax.ode.status import Ending


class Saved(NamedTuple):
    """How many save times are done, the next one, and the back end's record."""

    done: Array
    time: Array
    record: PyTree


class Saver:
    """Takes the outputs at each save time in turn."""

    def __init__(self, backend: Backend, saving: Saving) -> None:
        self._backend, self._saving = backend, saving

    def first(self, outputs: list[Array], may_skip: bool) -> Saved:
        """With the outputs at the start. If none is kept, it may skip to the last time."""
        zero, count = jnp.zeros((), int), self._backend.count
        record = self._backend.write(
            self._backend.blank(), zero, kept := self._saving.kept(outputs)
        )
        done = jnp.maximum(zero + count - 1, 1) if may_skip and not kept else zero + 1
        return Saved(done, self._backend.time(done), record)

    def up_to(
        self,
        saved: Saved,
        clock: Clock,
        outputs_at: Callable[[Array], list[Array]],
        ending: Array,
        is_over: Array,
    ) -> Saved:
        """With the outputs up to the clock's time. A run that is over fills all the rest."""
        filling = jnp.where(ending == Ending.DIVERGED, jnp.inf, jnp.nan)

        def is_due(saved: Saved) -> Array:
            is_reached = is_over | (clock.until(saved.time) <= 0)
            return (saved.done < self._backend.count) & is_reached

        def save(saved: Saved) -> Saved:
            # The next time comes first, so that the loop's test need not wait for it.
            time, outputs = self._backend.time(saved.done + 1), outputs_at(saved.time)
            shown = [jnp.where(ending == Ending.OK, x, filling) for x in self._saving.kept(outputs)]
            return Saved(saved.done + 1, time, self._backend.write(saved.record, saved.done, shown))

        return jax.lax.while_loop(is_due, save, saved)
