"""A system with its switches held in modes, so that each flip is an event and a run can slide.

A switch keeps its position until its argument reaches an edge. If the rates on the far side point
back, it slides there, until those on one side no longer do. Since a flip is an event, the tangents
get its saltation too.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.ir import unwatched
from htjax.ode.filippov import Motion, Point
from htjax.ode.status import Ending
from htjax.ode.switches import switches_of
from htjax.ode.system import Equations, Event, Firing, Role, System, Trigger
from htjax.ode.tangents import with_tangents

#: How many switches can slide at once: in the first run, and for the draws that need more.
SLOTS = 1, 3, 8


class Modes(NamedTuple):
    """Where the switches stand, in one vector of all their entries.

    Attributes:
        low: The position. While it slides, that is the one below the edge, and `high` is above it.
            At the start `high` is below it, and the switch is free until the first event.
        offset: How far the argument was beyond the edge when it last came to it or left it.
    """

    low: Any
    high: Any
    offset: Any


def with_more_slots(system: System) -> System | None:
    """The system with its switches held, or with room for more of them to slide, if it can be."""
    if system.unheld:
        more = [x for x in SLOTS if system.slots < min(x, _entries(system.unheld))]
        return with_switches_held(system.unheld, more[0]) if more else None
    if not (original := system.original):
        return with_switches_held(system, SLOTS[0]) if _entries(system) else None
    held = with_more_slots(original)
    # A first derivative jumps at a kink, so its own switches matter to the second.
    if original.original and not original.unheld and _entries(held or original):
        held = with_switches_held(held or original, SLOTS[0])
    return held and with_tangents(held, system.seeds, len(system.states) // system.solved - 1)


@functools.lru_cache(maxsize=64)
def with_switches_held(system: System, slots: int) -> System:
    """The same system, in which so many switches can slide at once. It has the same outputs."""
    if not (entries := _entries(system)):
        return system
    slots, dtype = min(slots, entries), system.time.dtype
    firing = [] if system.events else [jax.ShapeDtypeStruct((), dtype)] * len(Firing._fields)
    added = firing + [jax.ShapeDtypeStruct((entries,), dtype)] * len(Modes._fields)
    guards = [Event(Trigger.JUMP)] * entries + [Event(Trigger.NEGATIVE)] * (2 * entries)
    limits = [Event(Trigger.NEGATIVE, False, Ending.SEVERAL_SURFACES)] * (entries > 1)
    return dataclasses.replace(
        system,
        equations=functools.partial(_equations, system, slots),
        states=system.states + added,
        weights=system.weights + [0.0] * len(added),
        roles=system.roles + [Role.MODE] * len(added),
        events=(*system.events, *limits, *guards),
        unheld=system,
        slots=slots,
    )


def _entries(system: System) -> int:
    return sum(math.prod(x.shape) for x in switches_of(system)[1])


def _equations(
    system: System, slots: int, t: Array, states: list[Array], operands: list[Array]
) -> Equations:
    """Each switch has three events: its argument jumps while it slides, or it leaves by an edge."""
    own, added = states[: len(system.states)], states[len(system.states) :]
    low, high, offset = modes = Modes(*map(jax.lax.stop_gradient, added[-len(Modes._fields) :]))
    firing = system.firing(own) if system.events else Firing(*added[: len(Firing._fields)])
    point = Point(system, t, own, operands)
    motion, cell = point.motion(low, high, slots), point.cells(low, high, low)

    def guard(edge: Array, sign: int, if_sliding: Array) -> Array:
        room = sign * (motion.argument - edge) + jnp.maximum(-sign * offset, 0)
        room = jnp.where(jnp.isinf(unwatched(edge)), 1, room)
        return jnp.where(high > low, if_sliding, jnp.where(high < low, -1, room))

    conditions = [
        jnp.where(high > low, motion.argument - cell.upper - offset, 0),
        guard(cell.lower, 1, motion.from_below),
        guard(cell.upper, -1, -motion.from_above),
    ]
    limits = [jnp.where(motion.fits, 1, -jnp.ones_like(t))] * (len(low) > 1)
    first = len(system.events) + len(limits)
    fired = first + np.arange(3 * len(low), dtype=t.dtype).reshape(3, -1) == firing.which
    after = _flipped(point, modes, slots, motion, fired, firing.which == firing.cause)
    kept, zeros = [] if system.events else [*firing._replace(time=t)], jnp.zeros_like(low)
    found = motion.equations
    return found._replace(
        initial=[*found.initial, *map(jnp.zeros_like, kept), *Modes(zeros, zeros - 1, zeros)],
        rates=[*found.rates, *map(jnp.zeros_like, added)],
        conditions=[*found.conditions, *limits, *conditions],
        resets=[*(found.resets or own), *kept, *map(jax.lax.stop_gradient, after)],
    )


def _flipped(
    point: Point, modes: Modes, slots: int, motion: Motion, fired: Array, is_located: Array
) -> Modes:
    """The modes after one of the three events of a switch, as the rows of `fired` say."""
    (low, high, offset), (has_jumped, falls, rises) = modes, fired
    is_sliding, actual = high > low, point.positions(low, high)
    cell, is_reset = point.cells(low, high, low), (high < low) | (has_jumped & is_sliding)
    beyond = jnp.where(rises, jnp.maximum(cell.above, actual), jnp.minimum(cell.below, actual))
    moves = is_reset | falls | rises
    new = jnp.where(is_reset, actual, jnp.where(is_sliding, jnp.where(rises, high, low), beyond))
    crossed = jnp.where(moves, new, low), jnp.where(moves, new, high)

    speed, cell = point.motion(*crossed, slots).speed, point.cells(*crossed, new)
    slides = is_located & ~is_sliding & ~is_reset & ((rises & (speed < 0)) | (falls & (speed > 0)))
    edge = jnp.where(rises, cell.lower, cell.upper)
    nearest = jnp.where(slides, edge, jnp.clip(motion.argument, cell.lower, cell.upper))
    return Modes(
        low=jnp.where(slides & rises, cell.below, crossed[0]),
        high=jnp.where(slides & falls, cell.above, crossed[1]),
        offset=jnp.where(moves & ~is_reset, motion.argument - nearest, jnp.where(moves, 0, offset)),
    )
