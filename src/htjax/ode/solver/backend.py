"""What the solver needs from a back end: memory, and linear algebra for implicit steps."""

from collections.abc import Callable
from typing import Protocol

from jaxtyping import Array, PyTree


class Backend(Protocol):
    """It holds the save times, a record of the outputs, and a ring buffer for the delay line.

    Attributes:
        count: How many save times there are.
        has_fixed_steps: Whether the loop of `fixed_steps` is worth compiling beside the main one.
    """

    @property
    def count(self) -> Array | int: ...

    @property
    def has_fixed_steps(self) -> bool: ...

    def time(self, index: Array | int) -> Array:
        """The save time with this index, or the last if the index is past it."""

    def blank(self) -> PyTree:
        """A record with no outputs in it yet."""

    def write(self, record: PyTree, index: Array, outputs: list[Array]) -> PyTree:
        """The record with these outputs at the save time with this index."""

    def ring(self, rows: int, width: int) -> Array:
        """A new ring buffer. Reading or writing a row takes a time that `rows` does not change."""

    def push(self, ring: Array, index: Array, row: Array) -> Array:
        """The ring buffer with this row in it. The old one must not be used again."""

    def peek(self, ring: Array, index: Array) -> Array:
        """A row of the ring buffer. One that was never written may hold anything."""

    @staticmethod
    def sparse(matrix: Array) -> Array:
        """The same matrix. Products with its known zeros may be left out, even those with NaN."""

    def factor(self, matrix: Array) -> Callable[[Array], Array]:
        """A function from b to the x of `matrix @ x = b`. It may be poor far from the identity."""
