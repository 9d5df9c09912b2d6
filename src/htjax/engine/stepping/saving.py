"""Keep the outputs at the save times that a step has reached."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.status import Ending
from htjax.engine.stepping.clock import Clock
from htjax.engine.stepping.layout import Layout


class Saved(NamedTuple):
    """How many save times are done, the next one, and the outputs so far."""

    done: Array
    time: Array
    record: Any


def first(layout: Layout, outputs: list[Array]) -> Saved:
    """With the outputs at the start."""
    return _written(layout, Saved(jnp.zeros((), int), layout.time(0), layout.blank()), outputs)


def up_to(
    layout: Layout,
    saved: Saved,
    clock: Clock,
    observe: Callable[[Array], list[Array]],
    ending: Array,
    is_over: Array,
) -> Saved:
    """With `observe(time)` at each time up to the clock's, or at all if the run is over."""
    lost = jnp.where(ending == Ending.DIVERGED, jnp.inf, jnp.nan)

    def is_due(saved: Saved) -> Array:
        return (saved.done < layout.count) & (is_over | (clock.until(saved.time) <= 0))

    def save(saved: Saved) -> Saved:
        outputs = [jnp.where(ending == Ending.OK, x, lost) for x in observe(saved.time)]
        return _written(layout, saved, outputs)

    return jax.lax.while_loop(is_due, save, saved)


def _written(layout: Layout, saved: Saved, outputs: list[Array]) -> Saved:
    record, done = layout.write(saved.record, saved.done, outputs), saved.done + 1
    return Saved(done, layout.time(jnp.minimum(done, layout.count - 1)), record)
