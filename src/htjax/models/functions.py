"""Call the functions that users give to a model, and explain their usual faults."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from htjax import checks
from htjax.errors import InputError
from htjax.shapes import Features


def evaluate(name: str, function: Callable[..., Any], **arguments: Any) -> Array:
    """`function(*arguments)` as an array of floats."""
    return jnp.asarray(call(name, function, **arguments), float)


def call(name: str, function: Callable[..., Any], **arguments: Any) -> Any:
    """`function(*arguments)`."""
    try:
        return function(*arguments.values())
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"JAX cannot trace {name}. Write it with jax.numpy instead of numpy or math, "
            "and with jnp.where instead of `if`."
        ) from error
    except TypeError:
        checks.takes(name, function, *arguments)
        raise


@contextlib.contextmanager
def given(name: str, sizes: str) -> Iterator[None]:
    """Name the `sizes` of a function's arguments if it fails, as it may on a mismatch."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"{name} fails where {sizes}: {error}") from error


def feature_vector(function: Callable[..., Any], **arguments: Array) -> Features:
    """The features φ as a vector. A scalar counts as one feature."""
    features = jnp.atleast_1d(evaluate("features", function, **arguments))
    if features.ndim > 1 or not features.size:
        raise InputError(f"features must give a vector, but it gave shape {features.shape}.")
    return features


def match(name: str, value: PyTree, other: str, expected: PyTree) -> None:
    """Refuse a value whose tree or shapes differ from those expected."""
    found, wanted = (jax.tree.map(lambda x: str(jnp.shape(x)), tree) for tree in (value, expected))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise InputError(
            f"{name} has the shape {found}, but {other} has {wanted}. They must match."
        )


def function_of(name: str, value: Any, *arguments: str) -> Any:
    """The value, if it is a function of these arguments."""
    checks.instance(name, value, Callable, f"a function of ({', '.join(arguments)})")
    checks.takes(name, value, *arguments)
    return value
