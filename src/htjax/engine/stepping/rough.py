"""Quick arithmetic for the choice of a step. A float's bits are nearly its logarithm."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax.engine.stepping.guards import larger, smaller


def power(x: Array, exponent: float) -> Array:
    """xᵉˣᵖᵒⁿᵉⁿᵗ within 7%, and exact at 1."""
    one, single = 127 << 23, smaller(larger(x, 1e-30), 1e30).astype(jnp.float32)
    logarithm = (jax.lax.bitcast_convert_type(single, jnp.int32) - one) >> 10
    bits = logarithm * round(1024 * exponent) + one
    return jax.lax.bitcast_convert_type(bits, jnp.float32).astype(x.dtype)


def inverse(x: Array) -> Array:
    """1/x for a positive x, and up to 12.5% more."""
    whole = np.dtype(f"u{x.dtype.itemsize}")
    twice_one = 2 * np.ones((), x.dtype).view(whole)
    return jax.lax.bitcast_convert_type(twice_one - jax.lax.bitcast_convert_type(x, whole), x.dtype)
