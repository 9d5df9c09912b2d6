"""Interpolation by polynomials of degree 2 or less in several variables, in a box scaled to ±1."""

import itertools
import math
from typing import Any

import numpy as np


def enclose(points: Any) -> tuple[Any, Any]:
    """The centre and the half-widths of a box around the points, whose corners are exact floats."""
    low, high = points.min(0), points.max(0)
    with np.errstate(divide="ignore"):
        grain = np.exp2(np.floor(np.log2(high / 2 - low / 2)) - 2)
    grain = np.maximum(grain, 2 * np.spacing(np.maximum(high, -low)))
    center = np.where(high > low, grain * np.round((low / 2 + high / 2) / grain), low)
    return center, grain * np.ceil(np.maximum(high - center, center - low) / grain)


def nodes(dimension: int, degree: int) -> Any:
    """0, then each eᵢ, then each -eᵢ, then eᵢ + eⱼ for i < j, as far as the degree needs."""
    unit = np.eye(dimension)
    i, j = np.triu_indices(dimension, 1)
    points = itertools.chain(np.zeros((1, dimension)), unit, -unit, unit[i] + unit[j])
    return np.array(list(itertools.islice(points, math.comb(dimension + degree, degree))))


def monomials(z: Any, degree: int, xp: Any) -> Any:
    """1, zᵢ, zᵢ² and zᵢzⱼ for i < j, along the first axis, as far as the degree needs."""
    if degree < 2:
        return xp.concatenate([xp.ones_like(z[:1]), z])
    i, j = np.triu_indices(len(z), 1)
    return xp.concatenate([xp.ones_like(z[:1]), z, z * z, z[i] * z[j]])


def coefficients(values: Any, dimension: int, degree: int) -> Any:
    """The coefficients of 1, zᵢ, zᵢ² and zᵢzⱼ, from the values at the nodes."""
    origin, plus, minus, mixed = np.split(values, [1, 1 + dimension, 1 + 2 * dimension])
    if degree < 2:
        return np.concatenate([origin, plus - origin]) if degree else origin
    i, j = np.triu_indices(dimension, 1)
    squares = (plus + minus) / 2 - origin
    return np.concatenate([origin, (plus - minus) / 2, squares, mixed - plus[i] - plus[j] + origin])
