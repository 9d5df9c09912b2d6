"""Apply traced operations with derivative rules that suit the variational equations.

Those need forward mode, they are evaluated at rest, where a root or a norm has no slope, and they
have to show each place at which they switch as a comparison (see `ode.solver.discontinuities`).
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, Primitive
from jax.typing import ArrayLike
from jaxtyping import Array

from htjax.shapes import AnyArray

_CALLS = {"jit", "closed_call", "checkpoint", "remat2"}
#: Finite, and yet with an infinite slope somewhere.
_STEEP = {"sqrt", "cbrt", "pow", "asin", "acos", "acosh", "atan2"}
_UNWATCHED = "htjax_unwatched"


def is_float(x: Any) -> bool:
    """Whether an array or a type holds floats. A random key's dtype is none of NumPy's."""
    return getattr(x.dtype, "kind", "") == "f"


def is_search(operation: Any) -> bool:
    """Whether an equation or a node calls `searchsorted`. It is kept whole, to show its knots."""
    return operation.primitive.name == "jit" and operation.params["name"] == "searchsorted"


def unwatched(x: Array) -> Array:
    """The same value, with no derivative. The solver looks for no kink or switch in its uses."""
    return checkpoint_name(jax.lax.stop_gradient(x), _UNWATCHED)


def is_unwatched(operation: Any) -> bool:
    """Whether an equation or a node is the mark that `unwatched` leaves."""
    return operation.primitive.name == "name" and operation.params["name"] == _UNWATCHED


def bind(primitive: Primitive, params: dict[str, Any], *arrays: ArrayLike) -> list[Array]:
    """One operation's results. Inputs that do not move move none, however steep it is."""
    function = functools.partial(primitive.bind, **primitive.get_bind_params(params))
    result = (_tamed(function) if primitive.name in _STEEP else function)(*arrays)
    return list(result) if primitive.multiple_results else [result]


def replay(jaxpr: Any, constants: Sequence[AnyArray], *arguments: ArrayLike) -> list[Any]:
    """The results of a traced function, which can then be differentiated in forward mode."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            results = _apply(equation, *map(read, equation.invars))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, *arrays: Any) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    match primitive.name:
        case "jit" if is_search(equation):
            return bind(primitive, params, *map(jax.lax.stop_gradient, arrays))
        case name if name in _CALLS:
            inner = params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"]
            return replay(getattr(inner, "jaxpr", inner), getattr(inner, "consts", ()), *arrays)
        case "custom_vjp_call":
            return _forwards(functools.partial(bind, primitive, params))(*arrays)
        case "max" if is_float(equation.outvars[0].aval):
            return [_larger(*arrays)]
        case "min" if is_float(equation.outvars[0].aval):
            return [_smaller(*arrays)]
        case "rem" if is_float(equation.outvars[0].aval):
            return [_remainder(*arrays)]
    return bind(primitive, params, *arrays)


def _with_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Any:
    """`function`, with the tangent `rule(f, x, ẋ)`. Here f takes just the inputs x that move."""
    ruled: Any = jax.custom_jvp(lambda *arrays: function(*arrays))

    def jvp(arrays: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)}

        def of_moving(*moved: Array) -> Array:
            replaced = dict(zip(moving, moved, strict=True))
            return function(*(replaced.get(i, x) for i, x in enumerate(arrays)))

        return ruled(*arrays), rule(of_moving, [arrays[i] for i in moving], [*moving.values()])

    ruled.defjvp(jvp, symbolic_zeros=True)
    return ruled


def _tamed(function: Callable[..., Array]) -> Any:
    """An elementwise function for which an infinite slope times a zero tangent is zero."""

    def rule(f: Any, point: list[Array], tangents: list[Array]) -> Array:
        slope = jax.jvp(f, point, [jnp.ones_like(x) for x in tangents])[1]
        rests = functools.reduce(jnp.logical_and, [x == 0 for x in tangents], ~jnp.isfinite(slope))
        # Stepping off the steep point keeps the second derivative finite too.
        aside = [jnp.where(rests, 0.5, x) for x in point]
        tangents = [jnp.broadcast_to(x, rests.shape) for x in tangents]
        return jnp.where(rests, 0, jax.jvp(f, aside, tangents)[1])

    return _with_rule(function, rule)


def _forwards(function: Callable[..., list[Array]]) -> Any:
    """A function that has only a reverse rule, with that rule's transpose as its forward one."""

    def push(f: Any, point: list[Any], tangents: list[Any]) -> list[Array]:
        results, pull_back = jax.vjp(f, *point)

        def nothing(x: Array) -> Any:
            return jnp.zeros_like(x, x.dtype if is_float(x) else jax.dtypes.float0)

        return jax.vjp(pull_back, list(map(nothing, results)))[1](tuple(tangents))[0]

    def rule(f: Any, point: list[Any], tangents: list[Any]) -> list[Array]:
        # The reverse rule may call the function again, and a second derivative passes through that.
        traced = jax.make_jaxpr(functools.partial(push, f))(point, tangents)
        return replay(traced.jaxpr, traced.consts, *point, *tangents)

    return _with_rule(function, rule)


def _extreme(function: Callable[..., Array], beats: Callable[..., Array]) -> Any:
    """`max` or `min`, whose tangent is chosen by comparing the two inputs."""
    ruled: Any = jax.custom_jvp(lambda a, b: function(a, b))

    @ruled.defjvp
    def _(point: Sequence[Array], tangents: Sequence[Array]) -> tuple[Array, Array]:
        (a, b), (da, db) = point, tangents
        return ruled(a, b), jnp.where(beats(a, b), da, jnp.where(beats(b, a), db, (da + db) / 2))

    return ruled


_larger, _smaller = _extreme(jax.lax.max, jax.lax.gt), _extreme(jax.lax.min, jax.lax.lt)


def _remainder(a: Array, b: Array) -> Array:
    """`rem`, with the count of wraps as a value of its own. If that is held, it does not wrap."""
    exact = jax.lax.rem(a, b)
    wraps = (a - exact) / b
    missed = jnp.round(wraps) - wraps
    missed -= jax.lax.clamp(*(jnp.asarray(x, a.dtype) for x in (-0.5, missed, 0.5)))
    return exact - jnp.where(jnp.isfinite(wraps * b), 2 * missed * b, 0)
