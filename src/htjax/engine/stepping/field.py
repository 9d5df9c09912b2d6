"""A system on a tile of draws, in the form that the time loop needs."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.stepping import rounding
from htjax.engine.stepping.switches import Switches
from htjax.engine.tracing.graph import Graph
from htjax.engine.tracing.lanes import Value, evaluate
from htjax.engine.tracing.system import System


class Lanes(NamedTuple):
    """Arrays by their number in the graph.

    Attributes:
        own: Those that vary by draw, with lanes last.
        shared: Those that no draw influences, such as a reference model's state.
    """

    own: dict[int, Array]
    shared: dict[int, Array]

    def values(self) -> dict[int, Value]:
        """All of them, each marked with whether it varies."""
        own = {number: Value(array, True) for number, array in self.own.items()}
        return own | {number: Value(array) for number, array in self.shared.items()}


class Field:
    """A system's equations, split into what is computed once and what the loop repeats.

    The *constants* are the values that the loop reads but that depend on neither time nor state,
    such as the solution of a Lyapunov equation.

    Attributes:
        weights: How much each state's squared error counts in the choice of a step.
        driving: The states that some rate reads. The others are mere integrals, like the regret.
        tangents: The states that are the last derivatives.
        switches: Where those could be wrong, if anywhere.
    """

    def __init__(self, system: System, batched: Sequence[bool]) -> None:
        self.graph = graph = system.graph
        self.batched, self.may_stride = batched, system.may_stride
        self.degree = system.degrees(batched)
        self._t, self.states, self._operands = graph.inputs
        self._initial, self._rates, self.outputs, self._jump = graph.outputs
        self.weights = dict(zip(self.states, system.weights, strict=True))

        moving, fixed = graph.reach([self._t, *self.states]), graph.reach(self._operands)
        results = [*self._rates, *self.outputs, self._jump]
        repeated = [x for x in graph.needed(results, act=True) if x.acts or moving & {*x.inputs}]
        reads = itertools.chain(*(node.inputs for node in repeated))
        self._constants = sorted({*results, *reads} & (fixed - moving))

        read_by_rates = {*self._rates}.union(*(x.inputs for x in graph.needed(self._rates)))
        self.driving = read_by_rates.intersection(self.states)
        self.tangents = set(self.states[system.solved :])
        self.switches = Switches(system) if self.tangents else None

    def prepare(self, operands: Sequence[Array], lanes: int) -> tuple[Lanes, Lanes]:
        """The constants and the initial state, from operands with their draws first."""
        given = {
            number: Value(jnp.moveaxis(operand, 0, -1) if varies else operand, varies)
            for number, operand, varies in zip(self._operands, operands, self.batched, strict=True)
        }
        values = evaluate(self.graph, given, self._constants + self._initial)
        constants = self._sort(self._constants, values[: len(self._constants)], lanes)
        return constants, self._sort(self.states, values[len(self._constants) :], lanes)

    def rate(self, lanes: int, t: Array, y: Lanes, constants: Lanes) -> Lanes:
        """The time derivative of the state."""
        given = self._given(Value(t), y.values(), constants)
        return self._sort(self.states, evaluate(self.graph, given, self._rates, act=True), lanes)

    def rounding(self, lanes: int, t: Array, y: Lanes, constants: Lanes) -> Lanes:
        """How much of that may be rounding."""

        def one_draw(given: dict[int, Array]) -> list[Array]:
            ulp = jnp.finfo(t.dtype).eps / 2
            errors = {number: ulp * jnp.abs(given[number]) for number in (self._t, *self.states)}
            return rounding.bound(self.graph, given, errors, self._rates)

        errors = _on_lanes(one_draw, self._given(Value(t), y.values(), constants))
        return self._sort(self.states, errors, lanes)

    def loses_derivative(
        self,
        lanes: int,
        start: tuple[Array, Lanes],
        end: tuple[Array, Lanes],
        is_long: Array,
        constants: Lanes,
    ) -> Array:
        """For each lane, whether the tangents stop being its derivative between these points."""
        if not (switches := self.switches):
            return jnp.zeros(lanes, bool)

        def ask(question: Callable[..., Array]) -> Array:
            def one_draw(flag: Array, fixed: dict[int, Array], *ends: Any) -> list[Array]:
                return [question(*(fixed | moving for moving in ends), flag)]

            ends = ({self._t: Value(t), **y.values()} for t, y in (start, end))
            return _on_lanes(one_draw, Value(is_long), constants.values(), *ends)[0].spread(lanes)

        suspects = ask(switches.may_matter)
        return jax.lax.cond(suspects.any(), lambda: ask(switches.matter), lambda: suspects)

    def observe(
        self, lanes: int, t: Value, states: Mapping[int, Value], constants: Lanes
    ) -> list[Array]:
        """The outputs, with lanes last, from the states that they read."""
        return [value.spread(lanes) for value in self._evaluate(self.outputs, t, states, constants)]

    def next_jumps(self, t: Array, constants: Lanes) -> Array:
        """The first time after `t` at which the equations jump, for each lane if they differ."""
        return self._evaluate([self._jump], Value(t), {}, constants)[0].array

    def _evaluate(
        self, wanted: list[int], t: Value, states: Mapping[int, Value], constants: Lanes
    ) -> list[Value]:
        return evaluate(self.graph, self._given(t, states, constants), wanted)

    def _given(self, t: Value, states: Mapping[int, Value], constants: Lanes) -> dict[int, Value]:
        return {**constants.values(), **states, self._t: t}

    def _sort(self, numbers: list[int], values: list[Value], lanes: int) -> Lanes:
        pairs = list(zip(numbers, values, strict=True))
        return Lanes(
            own={number: value.spread(lanes) for number, value in pairs if self.degree[number]},
            shared={n: jnp.asarray(value.array) for n, value in pairs if not self.degree[n]},
        )


def _on_lanes(function: Callable[..., list[Array]], *arguments: Any) -> list[Value]:
    """Apply a function that is written for one draw."""
    values, tree = jax.tree.flatten(arguments, is_leaf=lambda x: isinstance(x, Value))
    graph = Graph(
        function,
        *jax.tree.unflatten(tree, [jax.ShapeDtypeStruct(x.shape, x.array.dtype) for x in values]),
    )
    given = dict(zip(jax.tree.leaves(graph.inputs), values, strict=True))
    return evaluate(graph, given, graph.outputs)
