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
    """How many save times are done, the next one, and the outputs and the measures' memory."""

    done: Array
    time: Array
    record: Any
    memory: Any


class Saver:
    """Takes the outputs at each save time in turn."""

    def __init__(self, layout: Layout, keeping: Keeping) -> None:
        self._layout, self._keeping = layout, keeping
        self._ends = layout.time(0), layout.time(layout.count - 1)

    def first(self, outputs: list[Array]) -> Saved:
        """With the outputs at the start."""
        blank = Saved(jnp.zeros((), int), self._ends[0], self._layout.blank(), None)
        return self._taken(blank, self._after(blank), outputs, outputs)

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
            # The next time comes first, so that the loop's test need not wait for it.
            time, outputs = self._after(saved), observe(saved.time)
            shown = [jnp.where(ending == Ending.OK, x, lost) for x in outputs]
            return self._taken(saved, time, outputs, shown)

        return jax.lax.while_loop(is_due, save, saved)

    def measures(self, saved: Saved, observe: Callable[[Array], list[Array]]) -> list[Array]:
        """Their values, once the run is over."""
        start, end = self._ends
        outputs = observe(end) if self._keeping.measures else []
        return self._keeping.closed(saved.memory, (end, start, end), outputs)

    def _after(self, saved: Saved) -> Array:
        return self._layout.time(saved.done + 1)

    def _taken(self, saved: Saved, time: Array, outputs: list[Array], shown: list[Array]) -> Saved:
        record = self._layout.write(saved.record, saved.done, shown[: self._keeping.count])
        memory = self._keeping.advanced(saved.memory, (saved.time, *self._ends), outputs)
        return Saved(saved.done + 1, time, record, memory)
