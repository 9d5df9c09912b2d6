"""Time in two parts, so that no step is too short for it, wherever the run starts."""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.stepping.guards import larger, smaller
from htjax.engine.stepping.together import smallest


class Stretch(NamedTuple):
    """The time between two jumps of the equations.

    Attributes:
        jump: Its end.
        earliest: The first time at which the equations are read. Rounding cannot move it across.
        latest: The last, likewise.
    """

    jump: Array
    earliest: Array
    latest: Array


class Clock(NamedTuple):
    """The time `t + rest`, where `rest` keeps what rounding `t` has lost.

    Attributes:
        since: The last jump that was passed, or the start.
    """

    t: Array
    rest: Array
    since: Array

    def until(self, time: Array) -> Array:
        """How long it is until this time."""
        return (time - self.t) - self.rest

    def at(self, time: Array) -> Self:
        """The clock at exactly this time."""
        return self._replace(t=time, rest=jnp.zeros_like(time))

    def after(self, h: Array) -> Self:
        """The clock this much later."""
        t = self.t + (self.rest + h)
        return self._replace(t=t, rest=(self.rest + h) - (t - self.t))

    def reading(self, h: Array, stretch: Stretch) -> Array:
        """The time that the equations see this much later. They never see beyond a jump."""
        return larger(smaller(self.after(h).t, stretch.latest), stretch.earliest)

    def lookout(self, start: Array) -> Array:
        """The time after which the next jump is sought. Closer ones count as one."""
        return self.since + resolution(self.since - start)

    def stretch(self, start: Array, jump: Array) -> Stretch:
        """The present stretch, given the first jump after `lookout`."""
        lookout = self.lookout(start)
        # A signal's own rounding may give the jump just passed. It is asked again a little later.
        again = lookout + 4 * resolution(lookout)
        is_repeat = (jump >= self.since) & (again > lookout)
        jump = smallest(jnp.where(jump > lookout, jump, jnp.where(is_repeat, again, jnp.inf)))

        def margin(t: Array) -> Array:
            return smaller(larger((jump - self.since) / 8, resolution(t)), 4 * resolution(t))

        earliest = self.since + smaller(margin(self.since), (jump - self.since) / 4)
        latest = jump - margin(larger(jnp.abs(jump), jump - self.since))
        return Stretch(jump, larger(earliest, lookout), latest)


def resolution(t: Array) -> Array:
    """A distance of one or two floats at `t`."""
    precision = jnp.finfo(t.dtype)
    return precision.eps * smaller(jnp.abs(t), precision.max)
