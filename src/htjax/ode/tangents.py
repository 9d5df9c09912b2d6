"""The derivative of a system's solution, as the solution of a larger system."""

import dataclasses
import functools

import jax
from jaxtyping import Array

from htjax.errors import InputError
from htjax.ir import operations
from htjax.ode.system import Equations, System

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
        def original(states: list[Array], moved: list[Array]) -> Equations:
            replaced = dict(zip(perturbed, moved, strict=True))
            return system.equations(t, states, [replaced.get(i, operands[i]) for i in range(m)])

        point = states[:n], [operands[i] for i in perturbed]
        # The graph merges the copies of the original equations that this repeats.
        pairs = [
            jax.jvp(original, point, (states[n * (d + 1) :][:n], operands[m + k * d :][:k]))
            for d in range(directions)
        ]
        parts = [pairs[0][0], *(tangent for _, tangent in pairs)]
        lists = (
            name for name in Equations._fields if name not in ("next_jump", "timing", "corners")
        )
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
