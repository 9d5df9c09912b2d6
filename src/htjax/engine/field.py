"""A system on a tile of draws, in the form that the time loop needs."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from htjax.engine.lanes import Value, evaluate, operation_count
from htjax.engine.system import System

#: Above this many scalar operations, unrolling costs more compilation than it saves.
_MOST_UNROLLED_OPERATIONS = 700


class State(NamedTuple):
    """All states in two blocks. What no draw influences, like a reference model, is held once."""

    own: Float[Array, "rows lanes"]
    shared: Float[Array, " shared_rows"]


class Field:
    """A system's equations, split into what is computed once and what the loop repeats.

    The *constants* are the values that the loop reads but that depend on neither time nor state,
    such as the solution of a Lyapunov equation. Those that vary by draw have lanes last.
    """

    def __init__(self, system: System, batched: Sequence[bool]) -> None:
        self.graph = graph = system.graph
        self.dtype = system.time.dtype
        self.batched = batched
        self.degree = system.degrees(batched)
        self._t, self.states, self._operands = graph.inputs
        self._initial, self._rates, self.outputs, self._jump = graph.outputs

        moving, fixed = graph.reach([self._t, *self.states]), graph.reach(self._operands)
        results = [*self._rates, *self.outputs, self._jump]
        reads = [node.inputs for node in graph.needed(results) if moving.intersection(node.inputs)]
        self._constants = sorted({*results, *itertools.chain(*reads)} & (fixed - moving))
        self.constant_varies = [self.degree[number] > 0 for number in self._constants]
        work = operation_count(graph, graph.needed(self._rates, self._constants))
        self.unrolled = work <= _MOST_UNROLLED_OPERATIONS

    def prepare(self, operands: Sequence[Array], lanes: int) -> tuple[list[Array], State]:
        """The constants and the initial state, from operands with their draws first."""
        given = {
            number: Value(jnp.moveaxis(operand, 0, -1) if varies else operand, varies)
            for number, operand, varies in zip(self._operands, operands, self.batched, strict=True)
        }
        values = evaluate(self.graph, given, self._constants + self._initial, unroll=False)
        constants, initial = values[: len(self._constants)], values[len(self._constants) :]
        return [value.whole for value in constants], self._pack(initial, lanes, unrolled=False)

    def rate(self, t: Array, y: State, constants: Sequence[Array]) -> State:
        """The time derivative of the state."""
        rates = self.evaluate(self._rates, t, self._unpack(y), constants)
        return self._pack(rates, y.own.shape[1], self.unrolled)

    def observe(self, t: Array, y: State, constants: Sequence[Array]) -> list[Array]:
        """The outputs, with lanes last."""
        outputs = self.evaluate(self.outputs, t, self._unpack(y), constants)
        return [value.spread(y.own.shape[1]) for value in outputs]

    def next_jump(self, t: Array, constants: Sequence[Array]) -> Array:
        """The first time after `t` at which any lane's equations jump."""
        jumps = self.evaluate([self._jump], t, {}, constants)[0].whole
        return jnp.min(jnp.where(jumps > t, jumps, jnp.inf))

    def evaluate(
        self, wanted: list[int], t: Array, states: dict[int, Value], constants: Sequence[Array]
    ) -> list[Value]:
        """Any values of the graph, from the states that they need."""
        given = dict(zip(self._constants, map(Value, constants, self.constant_varies), strict=True))
        given |= states | {self._t: Value(t)}
        return evaluate(self.graph, given, wanted, unroll=self.unrolled)

    def _unpack(self, y: State) -> dict[int, Value]:
        blocks = {True: Value(y.own, True), False: Value(y.shared)}
        used, states = {True: 0, False: 0}, {}
        for number in self.states:
            varies, shape = self.degree[number] > 0, self.graph.types[number].shape
            rows = slice(used[varies], used[varies] + math.prod(shape))
            used[varies] = rows.stop
            if self.unrolled:
                states[number] = Value.of_entries(blocks[varies].entries[rows].reshape(shape))
            else:
                part = blocks[varies].whole[rows]
                states[number] = Value(part.reshape(shape + part.shape[1:]), varies)
        return states

    def _pack(self, values: list[Value], lanes: int, unrolled: bool) -> State:
        def block(varies: bool) -> Any:
            trailing = (lanes,) if varies else ()
            pairs = zip(self.states, values, strict=True)
            parts = [value for number, value in pairs if (self.degree[number] > 0) == varies]
            if not parts:
                return jnp.zeros((0, *trailing), self.dtype)
            if unrolled:
                parts = [Value.of_entries(np.concatenate([part.entries.ravel() for part in parts]))]
            arrays = [part.spread(lanes) if varies else part.whole for part in parts]
            return jnp.concatenate([array.reshape(-1, *trailing) for array in arrays])

        return State(block(True), block(False))
