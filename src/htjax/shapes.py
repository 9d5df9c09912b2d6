"""Names for the arrays that the laws pass around, each for one draw at one time."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy.typing
from jaxtyping import Array, Float

Scalar: TypeAlias = Float[Array, ""]
Vector: TypeAlias = Float[Array, " n"]
Matrix: TypeAlias = Float[Array, "rows columns"]
Features: TypeAlias = Float[Array, " N"]
Parameters: TypeAlias = Float[Array, "N *inputs"]
Error: TypeAlias = Float[Array, " *n"]

#: What a caller may pass for an array: a number, nested lists, a NumPy or a JAX array.
Numbers: TypeAlias = numpy.typing.ArrayLike | Array | Sequence[Any]
TimeFunction: TypeAlias = Callable[[Scalar], Numbers]
StateFunction: TypeAlias = Callable[[Scalar, Vector], Numbers]
