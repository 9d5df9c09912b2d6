"""Trace a closed loop once for each structure, so that new numbers compile nothing."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.engine.closed_loop import ClosedLoop, Instant, LoopState
from htjax.engine.naming import is_key, is_number
from htjax.engine.striding import hides_time
from htjax.engine.system import Equations, System
from htjax.signals.base import next_jump

_T = TypeVar("_T")
_MOST_REMEMBERED = 512
_remembered: dict[Hashable, Any] = {}


class _Fixed:
    """A leaf that is not a number. Hashable ones are compared by value, others by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = hash(value), type(value), value
        except TypeError:
            self._key = id(value), type(value), None

    def __hash__(self) -> int:
        return self._key[0]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Fixed) and self._key == other._key


@dataclasses.dataclass(frozen=True)
class Structure:
    """A tree without its numbers: in their place are their shapes and dtypes."""

    tree: Any
    leaves: tuple[_Fixed | tuple[tuple[int, ...], Any], ...]
    dtype: Any

    @classmethod
    def of(cls, tree: Any) -> tuple["Structure", list[Any]]:
        """The structure, and the numbers with every float in the working precision."""
        leaves, definition = jax.tree.flatten(tree)
        kinds: list[Any] = []
        numbers, dtype = [], working_dtype()
        for leaf in leaves:
            if is_number(leaf):
                is_ready = type(leaf) is np.ndarray and leaf.dtype == dtype
                numbers.append(leaf if is_ready else in_working_precision(leaf))
                kinds.append((numbers[-1].shape, numbers[-1].dtype))
            else:
                kinds.append(_Fixed(leaf))
        return cls(definition, tuple(kinds), dtype), numbers

    @property
    def types(self) -> list[jax.ShapeDtypeStruct]:
        """The shape and dtype of each number."""
        return [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves if isinstance(leaf, tuple)]

    def rebuild(self, numbers: list[Any]) -> Any:
        """The tree with these numbers in it."""
        supply = iter(numbers)
        leaves = [leaf.value if isinstance(leaf, _Fixed) else next(supply) for leaf in self.leaves]
        return self.tree.unflatten(leaves)


def working_dtype() -> Any:
    """float64 if JAX has it enabled, and float32 otherwise."""
    return jax.dtypes.canonicalize_dtype(float)


def in_working_precision(x: Any) -> Any:
    """A float array as the working dtype, and any other as JAX would hold it."""
    if isinstance(x, jax.core.Tracer):
        return jnp.asarray(x, working_dtype()) if jnp.issubdtype(x.dtype, jnp.floating) else x
    if is_key(x):
        return x
    x = np.asarray(x)
    dtype = working_dtype() if x.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(x.dtype)
    return x.astype(dtype, copy=False)


def inspect(structure: Structure, question: Callable[[Any], _T]) -> _T:
    """`question(tree)` on abstract numbers, for an answer that depends on the structure alone."""

    def ask() -> _T:
        answer = []
        jax.eval_shape(lambda x: answer.append(question(structure.rebuild(x))), structure.types)
        return answer[0]

    return _remember((structure, question), ask)


def trace(structure: Structure, save: tuple[str, ...]) -> tuple[System, list[Any]]:
    """A closed loop's system, and further operands: the tracers that its functions close over."""
    return _remember((structure, save), lambda: _trace(structure, save))


def _remember(key: Hashable, compute: Callable[[], _T]) -> _T:
    if (result := _remembered.get(key)) is None:
        result = compute()
        if not checks.is_traced(result):
            if len(_remembered) >= _MOST_REMEMBERED:
                _remembered.clear()
            result = _remembered.setdefault(key, result)
    return result


def _trace(structure: Structure, save: tuple[str, ...]) -> tuple[System, list[Any]]:
    def initial(numbers: list[Array]) -> LoopState:
        return structure.rebuild(numbers).initial_state(save)

    def equations(t: Array, state: LoopState, numbers: list[Array]) -> Equations:
        loop: ClosedLoop = structure.rebuild(numbers)
        now = Instant(loop, t, state)
        start, rate = jax.tree.leaves(initial(numbers)), jax.tree.leaves(now.rate())
        return Equations(start, rate, now.observe(save), next_jump((loop.model, loop.tuner), t))

    time = jax.ShapeDtypeStruct((), structure.dtype)
    # On a GPU, float32 products would otherwise be rounded to fewer digits.
    with jax.default_matmul_precision("highest"):
        state = jax.eval_shape(initial, structure.types)
        traced, shapes = jax.make_jaxpr(equations, return_shape=True)(time, state, structure.types)
    captured = [x for x in traced.consts if checks.is_traced(x)]
    jaxpr, own = traced.jaxpr, len(structure.types)

    def replay(t: Array, states: list[Array], operands: list[Array]) -> Equations:
        supply = iter(operands[own:])
        constants = [next(supply) if checks.is_traced(x) else x for x in traced.consts]
        results = jax.core.eval_jaxpr(jaxpr, constants, t, *states, *operands[:own])
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def plain(arrays: list[Any]) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]

    operands = structure.types + plain(captured)
    states = plain(jax.tree.leaves(state))
    may_stride = not hides_time(structure.rebuild, time, state, structure.types)
    return System(replay, time, states, operands, [1.0] * len(states), may_stride), captured
