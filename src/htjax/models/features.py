"""Ready feature maps (t, x) -> φ for the dynamical models."""

import functools
import itertools
import math
import operator

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.parts import Part
from htjax.shapes import Features, Matrix, Numbers, Scalar, Vector

_MOST_MONOMIALS, _MOST_ONE_BY_ONE = 2000, 70


class Polynomial(Part):
    """Every monomial of the state up to a degree: 1, x₁, x₂, x₁², x₁x₂, x₂², and so on.

    Args:
        degree: The highest total degree.
        constant: Begin with the feature 1.
    """

    degree: int = eqx.field(static=True)
    constant: bool = eqx.field(static=True)

    def __init__(self, degree: int, *, constant: bool = True) -> None:
        self.degree, self.constant = checks.count("degree", degree), bool(constant)

    def __call__(self, t: Scalar, x: Vector) -> Features:
        if self.degree > 20 or math.comb(len(x) + self.degree, len(x)) > _MOST_MONOMIALS:
            raise InputError(
                f"Degree {self.degree} in {len(x)} states is too many features. The limits are "
                f"degree 20 and {_MOST_MONOMIALS:,} monomials."
            )
        degrees, states = range(0 if self.constant else 1, self.degree + 1), range(len(x))
        products = [c for k in degrees for c in itertools.combinations_with_replacement(states, k)]
        if len(products) <= _MOST_ONE_BY_ONE:
            return jnp.array([math.prod((x[i] for i in c), start=1.0) for c in products])
        exponents = np.array([[factors.count(i) for factors in products] for i in states])
        # So many would take minutes to compile, so they are all made at once, by squaring.
        factors = [
            jnp.where(exponents[i] & (1 << bit) > 0, x[i] ** (1 << bit), 1)
            for i in states
            for bit in range(self.degree.bit_length())
        ]
        return functools.reduce(operator.mul, factors)


class RadialBasis(Part):
    """Gaussian bumps exp(-‖(x - cᵢ)/width‖²/2) over the state.

    Args:
        centers: One row cᵢ for each bump.
        width: One number, or one for each state.
        constant: Begin with the feature 1.
    """

    centers: Matrix
    width: Array
    constant: bool = eqx.field(static=True)

    def __init__(self, centers: Numbers, width: Numbers, *, constant: bool = True) -> None:
        self.centers = checks.array("centers", centers, 2)
        self.width = checks.positive("width", width, (0, 1))
        self.constant = bool(constant)

    def __call__(self, t: Scalar, x: Vector) -> Features:
        if self.centers.shape[1] != len(x) or self.width.size not in (1, len(x)):
            raise InputError(
                f"centers has shape {self.centers.shape} and width {self.width.shape}, but the "
                f"plant has {len(x)} states. Give a column of centers for each state."
            )
        offsets = (x[None] - self.centers) / self.width.reshape(1, -1)
        bumps = jnp.exp(-jnp.sum(offsets**2, axis=1) / 2)
        return jnp.append(1.0, bumps) if self.constant else bumps
