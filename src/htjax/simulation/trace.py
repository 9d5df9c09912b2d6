"""Trace a closed loop once for each structure, so that new numbers compile nothing."""

import collections
import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.ir import digest, operations, replay
from htjax.models import actuator
from htjax.models.actuator import Past
from htjax.models.events import Record
from htjax.models.wired import AbstractWired
from htjax.ode import Equations, Event, Firing, Role, System, with_switches_held
from htjax.runtime import JaxSettings
from htjax.signals.base import next_jump
from htjax.simulation import declared, digital, events, refusals
from htjax.simulation.closed_loop import ClosedLoop, Instant
from htjax.simulation.structure import Structure

_T = TypeVar("_T")
_MOST_REMEMBERED = 512
_remembered = collections.OrderedDict[Hashable, Any]()
_one_at_a_time, _remembering = threading.RLock(), threading.RLock()


def inspect(structure: Structure, question: Callable[[Any], _T]) -> _T:
    """`question(tree)` on abstract numbers, for an answer that depends on the structure alone."""

    def ask() -> _T:
        answer = []
        with afresh(structure):
            jax.eval_shape(lambda x: answer.append(question(structure.rebuild(x))), structure.types)
        return answer[0]

    return _remember((structure, question), ask)


def system_of(structure: Structure, save: tuple[str, ...]) -> tuple[System, list[Array]]:
    """A closed loop's system, and further operands: the tracers that its functions close over."""
    return _remember((structure, save, JaxSettings.current()), lambda: _trace(structure, save))


@contextlib.contextmanager
def afresh(structure: Structure) -> Iterator[None]:
    """The settings under which a structure's code is traced."""
    # JAX would move an index that is out of range to the nearest one, and has no local switch.
    with _one_at_a_time, structure.snapshot.tracing():
        before = jax.config.values["jax_check_static_indices"]
        jax.config.update("jax_check_static_indices", True)
        try:
            # On a GPU, float32 products would otherwise be rounded to fewer digits.
            with jax.default_matmul_precision("highest"):
                yield
        except IndexError as error:
            raise InputError(
                f"The model or tuner has a bad index: {error}. Indices count from 0."
            ) from error
        finally:
            jax.config.update("jax_check_static_indices", before)


def _remember(key: Hashable, compute: Callable[[], _T]) -> _T:
    """The result for this key. Those that were used longest ago are forgotten first."""
    with _remembering:
        if key in _remembered:
            _remembered.move_to_end(key)
            return _remembered[key]
    if checks.is_traced(result := compute()):
        return result
    with _remembering:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.popitem(last=False)
        return _remembered.setdefault(key, result)


def _count_timing(loop: ClosedLoop) -> int:
    return len(digital.timing(loop.model))


def _is_wired(loop: ClosedLoop) -> bool:
    return isinstance(loop.model, AbstractWired)


def _roles(state: Any) -> list[Role]:
    """That of each of the arrays in a continuous loop's state."""
    special = {Past: Role.PAST, Record: Role.MODE}
    parts = jax.tree.leaves(state, is_leaf=lambda x: type(x) in special)
    return [special.get(type(x), Role.FLOWING) for x in parts for _ in jax.tree.leaves(x)]


def _events(loop: ClosedLoop) -> tuple[Event, ...]:
    return events.described(loop.model)


def _rate_limits(loop: ClosedLoop) -> int:
    """How many inputs follow a continuous controller, as far as a rate limit lets them."""
    model = loop.model
    if not (isinstance(model, AbstractWired) and actuator.follows(model.effects)):
        return 0
    return model.initial_state()[-1].position.size


def _with_events(found: Equations, now: Instant, state: Any, firing: Firing) -> Equations:
    """The equations with those of the events, and with the `Firing` before the other modes."""
    x, records = now.events.reset(firing.which)
    if isinstance(state, digital.DigitalState):
        state = state._replace(flowing=(x, state.flowing[1]))
    else:
        state = state._replace(model=(x, *state.model[1:]))
    zeros = [jnp.zeros_like(now.t)] * len(firing)
    return found._replace(
        initial=[*zeros, *found.initial],
        rates=[*zeros, *found.rates],
        conditions=now.events.conditions(),
        resets=jax.tree.leaves((firing._replace(time=now.t), state._replace(records=records))),
    )


def _groups(state: Any, is_wired: bool, first: int) -> tuple[tuple[int, ...], ...]:
    """The places of the plant's states, of the controller's and of the tuner's, if any."""
    arrays, tree = jax.tree.flatten(state)
    places = jax.tree.unflatten(tree, [i if x.size else None for i, x in enumerate(arrays, first)])
    if isinstance(places, digital.DigitalState):
        parts = places.flowing[0], places.ahead.model, places.ahead.tuner
    else:
        parts = *(places.model[:2] if is_wired else [places.model]), places.tuner
    return tuple(x for part in parts if (x := tuple(jax.tree.leaves(part))))


def _trace(structure: Structure, save: tuple[str, ...]) -> tuple[System, list[Any]]:
    timing, described = inspect(structure, _count_timing), inspect(structure, _events)

    def initial(numbers: list[Array]) -> Any:
        loop: ClosedLoop = structure.rebuild(numbers)
        return digital.Digital.first(loop, save) if timing else loop.initial_state(save)

    def equations(t: Array, firing: Firing | None, state: Any, numbers: list[Array]) -> Equations:
        loop: Any = structure.rebuild(numbers)
        now = digital.Digital(loop, t, state) if timing else Instant(loop, t, state)
        start, rate = jax.tree.leaves(initial(numbers)), jax.tree.leaves(now.rate())
        parts = loop.model._plant_side() if timing else (loop.model, loop.tuner)
        held, smooth = (declared.values(parts, x, t) for x in (declared.HELD, declared.SMOOTH))
        ramping, corners = now.ramps() if isinstance(now, digital.Digital) else ([], [])
        times = (
            digital.timing(loop.model),
            corners,
            now.history() if isinstance(now, Instant) else [],
        )
        found = Equations(
            start, rate, now.observe(save), next_jump(parts, t), held + ramping, smooth, *times
        )
        present = now.now if isinstance(now, digital.Digital) else now
        return _with_events(found, present, state, firing) if firing else found

    time = jax.ShapeDtypeStruct((), structure.dtype)
    firing = Firing(time, time, time) if described else None
    with afresh(structure):
        state = jax.eval_shape(initial, structure.types)
        traced, shapes = jax.make_jaxpr(equations, return_shape=True)(
            time, firing, state, structure.types
        )
        refusals.check(traced.jaxpr)
    closure, captured = Structure.of([x for x in traced.consts if checks.is_traced(x)])
    # The user may change an array after this.
    fixed = [x.copy() if isinstance(x, np.ndarray) else x for x in traced.consts]
    own = len(structure.types)

    def replayed(t: Array, states: list[Array], operands: list[Array]) -> Equations:
        supply = iter(closure.rebuild(operands[own:]))
        constants = [next(supply) if checks.is_traced(x) else x for x in fixed]
        results = replay(traced.jaxpr, constants, t, *states, *operands[:own])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    states = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in jax.tree.leaves((firing, state))]
    roles = digital.roles(state, is_delayed=timing > 1) if timing else _roles(state)
    plant = zip(jax.tree.leaves(state.flowing if timing else state.model), roles, strict=False)
    plant_size = sum(x.size for x, role in plant if role == Role.FLOWING)
    operands, weights = structure.types + closure.types, [1.0] * len(states)
    groups = _groups(state, inspect(structure, _is_wired), len(firing or ()))
    roles = [Role.MODE] * len(firing or ()) + roles
    system = System(replayed, time, states, operands, weights, roles, plant_size, groups, described)
    if rate_limits := inspect(structure, _rate_limits):
        system = with_switches_held(system, rate_limits)
    # New code with the same operations keeps the old kernels. Its hash covers no derivative rule.
    has_rules = any("custom_" in x.primitive.name for x in operations(traced.jaxpr.eqns))
    if has_rules or system.has_callbacks:
        return system, captured
    key = (
        digest(system.graph),
        plant_size,
        groups,
        described,
        *roles,
        *operands,
        JaxSettings.current(),
    )
    return _remember(key, lambda: system), captured
