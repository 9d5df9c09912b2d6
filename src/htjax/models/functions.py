"""Call the functions that users give to a model, and explain their usual faults."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.shapes import Features


def evaluate(name: str, function: Callable[..., Any], **arguments: Array) -> Array:
    """`function(*arguments)` as an array of floats."""
    try:
        return jnp.asarray(function(*arguments.values()), float)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise InputError(
            f"JAX cannot trace {name}. Write it with jax.numpy instead of numpy or math, "
            "and with jnp.where instead of `if`."
        ) from error
    except TypeError:
        checks.takes(name, function, *arguments)
        raise


def feature_vector(function: Callable[..., Any], **arguments: Array) -> Features:
    """The features φ as a vector. A scalar counts as one feature."""
    features = jnp.atleast_1d(evaluate("features", function, **arguments))
    if features.ndim > 1 or not features.size:
        raise InputError(f"features must give a vector, but it gave shape {features.shape}.")
    return features
