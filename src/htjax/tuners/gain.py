"""A learning rate that is a number γ, one for each feature, or a positive definite matrix Γ."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.shapes import Numbers, Parameters, Scalar


def checked(gamma: Numbers | Mapping[str, Any], name: str = "gamma") -> Any:
    """The learning rate, if it is positive. The engine joins those for the parts of a θ."""
    if isinstance(gamma, Mapping):
        return {key: checked(x, f"{name}.{key}") for key, x in gamma.items()}
    if isinstance(gamma, list | tuple) and any(isinstance(x, Mapping) for x in gamma):
        return [checked(x, f"{name}.{i}") for i, x in enumerate(gamma)]
    rate = checks.array(name, gamma, (0, 1, 2))
    if rate.ndim == 2:
        return checks.positive_definite(name, rate)
    return checks.positive(name, rate, None)


def times(gamma: Array, x: Parameters) -> Parameters:
    """Γ x."""
    if gamma.ndim and len(gamma) != len(x):
        raise InputError(
            f"gamma has shape {gamma.shape}, but there are {len(x)} features. Give one number, "
            "one for each feature, or a matrix. For a gain that differs by draw, use vary."
        )
    if gamma.ndim == 2:
        return gamma @ x
    return gamma.reshape(-1, *[1] * (x.ndim - 1)) * x if gamma.ndim else gamma * x


def distance(gamma: Array, x: Parameters) -> Scalar:
    """xᵀΓ⁻¹x, summed over the inputs."""
    return jnp.sum(x * times(jnp.linalg.inv(gamma) if gamma.ndim == 2 else 1 / gamma, x))


def largest(gamma: Array) -> Scalar:
    """The largest eigenvalue of Γ. It takes the place of γ in the proofs."""
    if isinstance(gamma, dict | list):
        return jnp.array(list(map(largest, jax.tree.leaves(gamma)))).max()
    if gamma.ndim == 2:
        return jnp.linalg.eigvalsh(gamma)[-1]
    return jnp.max(gamma) if gamma.ndim else gamma
