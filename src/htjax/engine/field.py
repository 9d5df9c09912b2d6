"""A system on a tile of draws, in the form that the time loop needs."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from htjax.engine.lanes import Value, evaluate
from htjax.engine.system import System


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
        reads = [node.inputs for node in graph.needed(results) if moving.intersection(node.inputs)]
        self._constants = sorted({*results, *itertools.chain(*reads)} & (fixed - moving))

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
        rates = self._evaluate(self._rates, Value(t), y.values(), constants)
        return self._sort(self.states, rates, lanes)

    def observe(
        self, lanes: int, t: Value, states: Mapping[int, Value], constants: Lanes
    ) -> list[Array]:
        """The outputs, with lanes last, from the states that they read."""
        return [value.spread(lanes) for value in self._evaluate(self.outputs, t, states, constants)]

    def next_jump(self, t: Array, constants: Lanes) -> Array:
        """The first time after `t` at which any lane's equations jump."""
        jumps = self._evaluate([self._jump], Value(t), {}, constants)[0].array
        return jnp.min(jnp.where(jumps > t, jumps, jnp.inf))

    def _evaluate(
        self, wanted: list[int], t: Value, states: Mapping[int, Value], constants: Lanes
    ) -> list[Value]:
        return evaluate(self.graph, {**constants.values(), **states, self._t: t}, wanted)

    def _sort(self, numbers: list[int], values: list[Value], lanes: int) -> Lanes:
        pairs = list(zip(numbers, values, strict=True))
        return Lanes(
            own={number: value.spread(lanes) for number, value in pairs if self.degree[number]},
            shared={n: jnp.asarray(value.array) for n, value in pairs if not self.degree[n]},
        )
