"""The derivative of a system's solution, as the solution of a larger system."""

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.errors import InputError
from htjax.ir import operations
from htjax.ode.status import Ending
from htjax.ode.system import END, SAME, Equations, Role, System

#: The states and the perturbed operands, or their tangents.
_Point: TypeAlias = tuple[list[Array], list[Array]]
#: Tangents are held to ten times the tolerance of the solution.
_TANGENT_WEIGHT = 0.1**2


@functools.lru_cache(maxsize=256)
def with_tangents(system: System, perturbed: tuple[int, ...], directions: int) -> System:
    """The system together with its variational equations.

    Each direction adds a tangent of every state, of every output and of the `perturbed` operands,
    after the originals. The solver controls the tangents' error too, so a derivative is accurate
    even where the solution itself stays at rest.
    """
    n, m, k = len(system.states), len(system.operands), len(perturbed)

    def equations(t: Array, states: list[Array], operands: list[Array]) -> Equations:
        def original(t: Array, states: list[Array], moved: list[Array]) -> Equations:
            replaced = dict(zip(perturbed, moved, strict=True))
            return system.equations(t, states, [replaced.get(i, operands[i]) for i in range(m)])

        # The graph merges the copies of the original equations that this repeats.
        point = states[:n], [operands[i] for i in perturbed]
        parts = [original(t, *point)]
        for d in range(directions):
            tangent = states[n * (d + 1) :][:n], operands[m + k * d :][:k]
            found = jax.jvp(functools.partial(original, t), point, tangent)[1]
            if system.events:
                found = found._replace(**_at_events(system, original, t, point, tangent))
            parts.append(found)
        shared = "next_jump", "timing", "corners", "conditions"
        lists = (name for name in Equations._fields if name not in shared)
        return parts[0]._replace(**{x: [y for p in parts for y in getattr(p, x)] for x in lists})

    seeds = [system.operands[i] for i in perturbed] * directions
    states, weights = system.states * (1 + directions), [_TANGENT_WEIGHT] * (n * directions)
    moved = [i in perturbed or any(system.perturbed[i : i + 1]) for i in range(m)]
    larger = dataclasses.replace(
        system,
        equations=equations,
        states=states,
        operands=system.operands + seeds,
        weights=system.weights + weights,
        roles=system.roles * (1 + directions),
        original=system,
        seeds=perturbed,
        unheld=None,
        perturbed=(*moved, *[False] * len(seeds)),
    )
    if any(node.primitive.name == "custom_lin" for node in operations(larger.graph.nodes)):
        raise InputError(
            "simulate cannot differentiate a custom_vjp function that is called inside lax.cond, "
            "a loop or a custom_jvp function. Call it outside, or give it a custom_jvp instead."
        )
    if system.original and larger.is_delay_perturbed:
        raise InputError(
            "simulate has no second derivative with a delay among the numbers. Take finite "
            "differences of the first, or give pade_order for an approximate delay."
        )
    return larger


def _at_events(
    system: System, equations: Callable[..., Equations], t: Array, point: _Point, tangent: _Point
) -> dict[str, list[Array]]:
    """The tangents of the resets, and of the outputs, which a terminal event may hold.

    An event at g(t, x, p) = 0 with the action x⁺ = a(t, x, p) moves by δτ = -δg / ġ. So the tangent
    jumps to δx⁺ = δa + ȧ δτ - f⁺ δτ, where the dots follow the flow before it and f⁺ is the flow
    after it. This is the saltation term.
    """
    (x, p), (dx, dp), firing = point, tangent, system.firing(point[0])
    zero, last_shift = jnp.zeros_like(t), system.firing(dx).time

    def flow(x: list[Array], roles: Collection[Role] = (Role.FLOWING, Role.PAST)) -> list[Array]:
        pairs = zip(equations(t, x, p).rates, system.roles, strict=True)
        return [rate if role in roles else jnp.zeros_like(rate) for rate, role in pairs]

    def moved(states: list[Array], rates: list[Array], shift: Array) -> list[Array]:
        return [y + shift * rate for y, rate in zip(states, rates, strict=True)]

    def of_cause(*direction: Any) -> Array:
        found = jax.jvp(lambda *at: equations(*at).conditions, (t, x, p), direction)[1]
        every = jnp.concatenate(list(map(jnp.ravel, found)))
        return jnp.where(np.arange(len(every), dtype=t.dtype) == firing.cause, every, 0).sum()

    change, speed = (
        of_cause(zero, dx, dp),
        of_cause(zero + 1, flow(x), list(map(jnp.zeros_like, p))),
    )
    shift = -change / jnp.where((speed == 0) & (change == 0), 1, speed)
    # An earlier action at this instant may have stopped the very crossing that this one shares.
    is_shared = (speed == 0) & (firing.cause >= 0) & (firing.time == t)
    shift = jnp.where((firing.cause == SAME) | is_shared, last_shift, shift)
    direction = shift, moved(dx, flow(x), shift), dp
    after, total = jax.jvp(lambda *at: equations(*at).resets, (t, x, p), direction)
    is_over = firing.which == END
    found = {"resets": moved(total, flow(after), jnp.where(is_over, 0, -shift))}
    if any(event.ending == Ending.OK for event in system.events):
        held = jnp.where(is_over, last_shift, 0)
        direction = held, moved(dx, flow(x, [Role.PAST]), held), dp
        found["outputs"] = jax.jvp(lambda *at: equations(*at).outputs, (t, x, p), direction)[1]
    return found
