"""One draw's equations, in the form that the time loop needs."""

import contextlib
import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.stepping import rounding
from htjax.engine.stepping.guards import Guards, Margins
from htjax.engine.stepping.switches import Switches
from htjax.engine.stepping.together import only_if, some
from htjax.engine.tracing import lanes
from htjax.engine.tracing.differentiable import is_float
from htjax.engine.tracing.graph import Node
from htjax.engine.tracing.lanes import Value, evaluate, evaluate_one
from htjax.engine.tracing.system import Role, System

#: All states, as a vector for each group.
State: TypeAlias = list[Array]
#: Arrays by their number in the graph.
Known: TypeAlias = dict[int, Array]

#: A fixed array with more entries than this is passed to the loop, and not written into it.
_LARGEST_LITERAL = 64


class Slope(NamedTuple):
    """The state's rate at one point, and the margins there."""

    rate: State
    margins: Margins


class Field:
    """A system's equations, split by how often each part has to be computed.

    Attributes:
        constants: The values that the loop reads but that depend on neither time nor state, such as
            the solution of a Lyapunov equation.
        states: Those that flow. `registers` are the others, of which some are `delayed`.
        groups: The states in each vector of a `State`. Those in `apart` have one of their own.
        weights: How much each entry's squared error counts in the choice of a step.
        is_driving: Whether some rate reads it. The others are mere integrals, like the regret.
        is_tangent: Whether it is one of the last derivatives.
        may_stride: Whether a step can show that it may pass over save times.
    """

    def __init__(self, system: System, apart: frozenset[int] = frozenset()) -> None:
        self.system, self.graph = system, system.graph
        graph, found = self.graph, self.graph.outputs
        self._t, every, self._operands = graph.inputs
        flowing = functools.partial(system.with_role, Role.FLOWING)
        self.states, self._rates, self._initial = map(flowing, (every, found.rates, found.initial))
        self._outputs, self._jump = found.outputs, found.next_jump
        self.registers = [x for x in every if x not in self.states]
        self.delayed = system.with_role(Role.DELAYED, every)
        self._firsts, self._updates = (
            [x for x, state in zip(values, every, strict=True) if state in self.registers]
            for values in (found.initial, found.rates)
        )
        moving, fixed = graph.reach([self._t, *every]), graph.reach(self._operands)
        self._following, in_a_step = graph.reach(self.states), graph.reach([self._t, *self.states])

        def reads(wanted: list[int], given: Sequence[int] = ()) -> set[int]:
            nodes = graph.needed(wanted, given, act=True)
            repeated = (x.inputs for x in nodes if x.acts or moving.intersection(x.inputs))
            return {*wanted, *itertools.chain(*repeated)}

        by_rates = reads(self._rates)
        nodes = (x for x in graph.needed(self._rates) if in_a_step.intersection(x.inputs))
        latched = set(self._rates).union(*(x.inputs for x in nodes)) - in_a_step - set(every)
        self._held = sorted(moving & (by_rates.intersection(found.held) | latched))
        self._still = by_rates - moving
        wanted = [
            *found.rates,
            *self._outputs,
            self._jump,
            *self._firsts,
            *found.timing,
            *found.corners,
        ]
        self.constants = sorted(
            number
            for number in reads(wanted) - moving
            if number in fixed or graph.types[number].size > _LARGEST_LITERAL
        )
        sources = [self._t, *self.states, *in_a_step.intersection(found.smooth)]
        self._guards = Guards(graph, self._rates, sources, self._held)
        self.may_stride = system.may_stride and self._guards.is_complete
        self._switches = Switches(system) if system.original else None

        parts = ([x for x in self.states if (x in apart) == side] for side in (False, True))
        self.groups = [part for part in parts if part]
        self.weights = self._by_entry(dict(zip(every, system.weights, strict=True)))
        self.is_driving = self._by_entry(dict.fromkeys(by_rates, 1))
        self.is_tangent = self._by_entry(dict.fromkeys(every[system.solved :], 1))
        self.slope = jax.jit(self._slope)  # Traced once for all the stages.

    @property
    def has_switches(self) -> bool:
        """Whether each step has to ask if it `loses_derivative`."""
        return bool(self._switches)

    @functools.cached_property
    def has_jacobian(self) -> bool:
        """Whether JAX can differentiate the rates. It cannot through a callback, for one."""

        def jacobian(t: Array, operands: list[Array]) -> State:
            constants, y = self.prepare(operands)
            known = constants | self.first_registers(constants)
            return jax.jacfwd(lambda y: self.slope(t, y, known).rate)(y)

        with contextlib.suppress(NotImplementedError, TypeError, ValueError):
            return not self.system.is_solitary and bool(
                jax.eval_shape(jacobian, self.system.time, self.system.operands)
            )
        return False

    def prepare(self, operands: Sequence[Array]) -> tuple[Known, State]:
        """The constants and the first state."""
        given = dict(zip(self._operands, operands, strict=True))
        values = evaluate_one(self.graph, given, self.constants + self._initial)
        constants = dict(zip(self.constants, map(jnp.asarray, values), strict=False))
        return constants, self.pack(values[len(constants) :])

    def timing(self, constants: Known) -> list[Array]:
        """As `Equations` has it."""
        return list(
            map(jnp.asarray, evaluate_one(self.graph, constants, self.graph.outputs.timing))
        )

    def corners(self, known: Known) -> list[Array]:
        """Likewise."""
        return evaluate_one(self.graph, known, self.graph.outputs.corners)

    def first_registers(self, constants: Known) -> Known:
        """The registers before the first sample."""
        values = evaluate_one(self.graph, constants, self._firsts)
        return dict(zip(self.registers, map(jnp.asarray, values), strict=True))

    def sample(self, t: Array, y: State, known: Known) -> Known:
        """What a sample gives each register, now or after the delay."""
        given = {number: Value(x) for number, x in self._point(t, y, known).items()}
        values = evaluate(self.graph, given, self._updates, apply=self._apply)
        return {
            number: jnp.asarray(x.array) for number, x in zip(self.registers, values, strict=True)
        }

    def solved(self, registers: Known) -> list[Array]:
        """The registers without their tangents."""
        return [
            registers[x] for x in self.graph.inputs.states[: self.system.solved] if x in registers
        ]

    def hold(self, t: Array, known: Known) -> Known:
        """What the rates read that stays as it is until the next jump or event."""
        values = evaluate_one(self.graph, known | {self._t: t}, self._held)
        return dict(zip(self._held, values, strict=True))

    def next_jump(self, t: Array, constants: Known) -> Array:
        """The first time after `t` at which the equations jump."""
        return jnp.asarray(evaluate_one(self.graph, constants | {self._t: t}, [self._jump])[0])

    def observe(self, t: Array, y: State, known: Known) -> list[Array]:
        """The outputs."""
        return evaluate_one(self.graph, self._point(t, y, known), self._outputs)

    def rounding(self, t: Array, y: State, known: Known) -> State:
        """How much of each rate may be rounding."""
        given, ulp = self._point(t, y, known), jnp.finfo(t.dtype).eps / 2
        errors = {number: ulp * jnp.abs(given[number]) for number in (self._t, *self.states)}
        return self.pack(rounding.bound(self.graph, given, errors, self._rates))

    def loses_derivative(
        self, start: tuple[Array, State], end: tuple[Array, State], is_long: Array, known: Known
    ) -> Array:
        """Whether the tangents stop being the derivative between these points."""
        if not (switches := self._switches):
            return jnp.asarray(False)
        ends = self._point(*start, known), self._point(*end, known)
        is_suspect = switches.may_matter(*ends, is_long)
        return only_if(some(is_suspect), lambda x: x & switches.matter(*ends, is_long), is_suspect)

    def pack(self, states: Sequence[Any], xp: Any = jnp) -> State:
        """One array for each state, as the loop carries them."""
        by_number = dict(zip(self.states, states, strict=True))
        return [xp.concatenate([xp.ravel(by_number[x]) for x in group]) for group in self.groups]

    def unpack(self, y: State) -> Known:
        """The states as the equations read them."""
        states = {}
        for group, vector in zip(self.groups, y, strict=True):
            start = 0
            for number in group:
                kind = self.graph.types[number]
                states[number] = vector[start : start + kind.size].reshape(kind.shape)
                start += kind.size
        return states

    def _slope(self, t: Array, y: State, known: Known) -> Slope:
        given = {number: Value(x) for number, x in self._point(t, y, known).items()}
        reads = sorted(self._guards.reads)
        found = evaluate(self.graph, given, self._rates + reads, act=True, apply=self._apply)
        arrays, count = [jnp.asarray(value.array) for value in found], len(self._rates)
        margins = self._guards.margins(dict(zip(reads, arrays[count:], strict=True)), t.dtype)
        return Slope(self.pack(arrays[:count]), margins)

    def _apply(self, node: Node, inputs: list[Value]) -> list[Value]:
        """An operation. Dividing the state by a constant becomes a product, which is far faster."""
        if node.primitive.name == "div" and is_float(inputs[0].array):
            numerator, denominator = node.inputs
            if numerator in self._following and denominator in self._still:
                return [Value(inputs[0].array * (1 / jnp.asarray(inputs[1].array)))]
        return lanes.apply(node, inputs)

    def _point(self, t: Array, y: State, known: Known) -> Known:
        return known | self.unpack(y) | {self._t: t}

    def _by_entry(self, numbers: Mapping[int, float]) -> list[Any]:
        kinds = (self.graph.types[number] for number in self.states)
        pairs = zip(self.states, kinds, strict=True)
        return self.pack([np.full(x.size, numbers.get(n, 0), x.dtype) for n, x in pairs], np)


field_of = functools.lru_cache(maxsize=256)(Field)
