"""Notice where the variational equations are not the derivative.

They miss two things. A rate may jump at a time that moves with the numbers differentiated in, as
friction does, or as the first derivative does where an actuator saturates. Or the solution may rest
on a kink, so that it answers differently to the two sides.

A *switch* is a value that changes in steps as the state moves: a comparison, a sign or an index.
Each can be held in one position while the rates are evaluated, which shows what flipping it does.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

from htjax.ir import STEPS, Node, evaluate, is_bounded, is_float, operations, unrolled
from htjax.ode.system import Role, System

_ORDERINGS = {"gt", "lt", "ge", "le"}
#: At a kink, the effect of a flip is zero somewhere in the step. At a jump it keeps this share.
_STEADY = 0.7


class Discontinuities:
    """The switches of a system with tangents, and whether they make a rate jump.

    Its methods take the values at a step's two ends, and whether the step is long enough to show a
    rest. In a shorter one, a state that passes a switch may be on it at both ends by rounding.
    """

    def __init__(self, system: System) -> None:
        assert system.original
        hidden = {x.outputs for x in _with_inner_switches(system)}
        self._graph = graph = unrolled(system.graph, lambda x: x.outputs in hidden)
        t, states, _ = graph.inputs
        self._rates = system.with_role(Role.FLOWING, graph.outputs.rates)
        self._solved = system.roles[: system.solved].count(Role.FLOWING)
        # A signal that goes into a delay is a rate later on.
        sent, own = graph.outputs.history[1::2], len(system.original.graph.outputs.history) // 2
        self._rates[self._solved : self._solved] = sent[:own]
        self._rates, self._solved = self._rates + sent[own:], self._solved + own
        states = system.with_role(Role.FLOWING, states) + system.with_role(Role.PAST, states)
        moving = graph.reach([t, *states], watched=True) & graph.reach(
            system.influenced_by(system.perturbed)
        )
        watched = {x for x in moving if is_float(graph.types[x])}

        def among(rates: Sequence[int]) -> list[tuple[int, Node]]:
            nodes = [node for node in graph.needed(rates) if watched.intersection(node.inputs)]
            return [(x, node) for node in nodes for x in node.outputs if self._steps(x, node)]

        self._of_solution = among(self._rates[: self._solved])
        self._ties = [pair for pair in among(self._rates) if pair[1].primitive.name in _ORDERINGS]

    def __bool__(self) -> bool:
        return bool(self._of_solution or self._ties)

    def may_matter(
        self, start: Mapping[int, Array], end: Mapping[int, Array], is_long: Array
    ) -> Array:
        """Whether a switch flipped in the step, or stayed on the point of flipping."""
        before, flipped, untied = self._positions(start, end, is_long)
        changes = [jnp.any(x != other[i]) for other in (flipped, untied) for i, x in before.items()]
        return jnp.any(jnp.stack(changes))

    def matter(self, start: Mapping[int, Array], end: Mapping[int, Array], is_long: Array) -> Array:
        """Whether such a flip moved a rate of the solution, or such a tie one of the tangents'."""
        moving = [number for number in start if start[number] is not end[number]]

        def rates(share: Array, positions: dict[int, Array]) -> list[Array]:
            point = {i: start[i] + share * (end[i] - start[i]) for i in moving}
            return evaluate(self._graph, {**start, **point, **positions}, self._rates)

        positions = jax.tree.map(lambda *x: jnp.stack(x), *self._positions(start, end, is_long))
        along = jax.vmap(jax.vmap(rates, (0, None)), (None, 0))(jnp.array([0, 0.5, 1]), positions)
        jumps = [_is_steady(x[0], x[1]) for x in along[: self._solved]]
        forks = [_is_steady(x[0], x[2]) for x in along[self._solved :]]
        return jnp.any(jnp.stack(jumps + forks))

    def _steps(self, number: int, node: Node) -> bool:
        is_whole = getattr(self._graph.types[number].dtype, "kind", "") in ("b", "i", "u")
        return is_whole or node.primitive.name in STEPS

    def _positions(
        self, start: Mapping[int, Array], end: Mapping[int, Array], is_long: Array
    ) -> list[dict[int, Array]]:
        """The switches at the start; with the step's flips; and with its lasting ties broken."""
        nodes = dict(self._of_solution + self._ties)
        before, after = (self._read(nodes, given) for given in (start, end))
        held = {number: position for number, (position, _) in before.items()}

        def flipped(i: int) -> Array:
            # Leaving a tie is how a run starts from rest, at a time that nothing moves. So it is
            # reaching one that counts as a flip.
            position, is_tied = after[i]
            position = (
                jnp.where(is_tied, ~held[i], position) if position.dtype == bool else position
            )
            return jnp.where(before[i][1], held[i], position)

        flips = {i: flipped(i) for i, _ in self._of_solution}
        broken = {i: held[i] ^ (before[i][1] & after[i][1] & is_long) for i, _ in self._ties}
        return [held, held | flips, held | broken]

    def _read(
        self, nodes: dict[int, Node], given: Mapping[int, Array]
    ) -> dict[int, tuple[Array, Array]]:
        """Each switch's position, and whether it is on the very point of flipping."""
        numbers = sorted({*nodes}.union(*(node.inputs for node in nodes.values())))
        values = dict(zip(numbers, evaluate(self._graph, given, numbers), strict=True))

        def is_tied(node: Node) -> Any:
            inputs, name = [values[i] for i in node.inputs], node.primitive.name
            if name in _ORDERINGS or name in ("eq", "ne"):
                return inputs[0] == inputs[1]
            return inputs[0] == 0 if name in STEPS else False

        return {number: (values[number], is_tied(node)) for number, node in nodes.items()}


@functools.lru_cache(maxsize=256)
def hides_switches(system: System) -> bool:
    """Whether a system's tangents pass a switch in a loop or a branch that cannot be written out.

    They do not pass through one that lies under a `custom_jvp`.
    """
    assert system.original
    if all(map(is_bounded, _with_inner_switches(system.original))):
        return False
    tangents = system.graph.reach(system.graph.inputs.states[system.solved :])
    hidden = (x for x in _with_inner_switches(system) if not is_bounded(x))
    return any(tangents.intersection(x.inputs) for x in hidden)


def _with_inner_switches(system: System) -> list[Node]:
    """The loops and branches that follow the state, and compare or round floats."""

    def has_switch(node: Node) -> bool:
        # A loop's own test only ends an iteration that has converged.
        bodies = jaxprs_in_params({k: x for k, x in node.params.items() if k != "cond_jaxpr"})
        inner = (x for jaxpr in bodies for x in operations(jaxpr.eqns))
        return any(
            x.primitive.name in _ORDERINGS | STEPS and is_float(x.invars[0].aval) for x in inner
        )

    graph = system.graph
    moving = graph.reach(graph.inputs.states)
    nodes = graph.needed(system.with_role(Role.FLOWING, graph.outputs.rates))
    return [x for x in nodes if moving.intersection(x.inputs) and has_switch(x)]


def _is_steady(rate: Array, other: Array) -> Array:
    """Whether some entry differs by about the same amount at each point along the step."""
    change = other - rate
    least, most = jnp.nanmin(jnp.abs(change), 0), jnp.nanmax(jnp.abs(change), 0)
    is_one_sided = (jnp.nanmin(change, 0) > 0) | (jnp.nanmax(change, 0) < 0)
    rounding = 100 * jnp.finfo(rate.dtype).eps * jnp.nanmax(jnp.abs(rate), 0)
    return jnp.any(is_one_sided & (least > _STEADY * most) & (least > rounding))
