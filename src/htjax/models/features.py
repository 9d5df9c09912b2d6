"""Ready feature maps (t, x) -> φ for the dynamical models."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.parts import Part
from htjax.shapes import Features, Matrix, Numbers, Scalar, Vector

_MOST_MONOMIALS = 2000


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
        # Those of each degree are each xᵢ times those of the last that have no earlier state.
        n, monomials = len(x), [jnp.ones(1), jnp.asarray(x)]
        for k in range(1, self.degree):
            counts = [math.comb(n - i + k - 1, k) for i in range(n)]
            last = monomials[-1]
            monomials.append(jnp.concatenate([x[i] * last[-counts[i] :] for i in range(n)]))
        return jnp.concatenate(monomials[0 if self.constant else 1 :])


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
