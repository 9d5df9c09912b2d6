"""Keep or measure the outputs at the save times that a step has reached."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.status import Ending
from htjax.engine.stepping.clock import Clock
from htjax.engine.stepping.layout import Layout
from htjax.engine.stepping.measuring import Keeping


class Saved(NamedTuple):
    """How many save times are done, the next one, and the outputs and measures so far."""

    done: Array
    time: Array
    record: Any
    measured: list[Array]
    memory: Any


class Saver:
    """Takes the outputs at each save time in turn."""

    def __init__(self, layout: Layout, keeping: Keeping) -> None:
        self._layout, self._keeping = layout, keeping
        self._ends = layout.time(0), layout.time(layout.count - 1)

    def first(self, outputs: list[Array]) -> Saved:
        """With the outputs at the start."""
        blank = Saved(jnp.zeros((), int), self._ends[0], self._layout.blank(), [], None)
        return self._taken(blank, outputs, outputs)

    def up_to(
        self,
        saved: Saved,
        clock: Clock,
        observe: Callable[[Array], list[Array]],
        ending: Array,
        is_over: Array,
    ) -> Saved:
        """With `observe(time)` at each time up to the clock's, or at all if the run is over."""
        lost = jnp.where(ending == Ending.DIVERGED, jnp.inf, jnp.nan)

        def is_due(saved: Saved) -> Array:
            return (saved.done < self._layout.count) & (is_over | (clock.until(saved.time) <= 0))

        def save(saved: Saved) -> Saved:
            outputs = observe(saved.time)
            shown = [jnp.where(ending == Ending.OK, x, lost) for x in outputs]
            return self._taken(saved, outputs, shown)

        return jax.lax.while_loop(is_due, save, saved)

    def _taken(self, saved: Saved, outputs: list[Array], shown: list[Array]) -> Saved:
        layout, done = self._layout, saved.done + 1
        record = layout.write(saved.record, saved.done, shown[: self._keeping.count])
        measuring = self._keeping.advanced(saved.memory, (saved.time, *self._ends), outputs)
        return Saved(done, layout.time(jnp.minimum(done, layout.count - 1)), record, *measuring)
