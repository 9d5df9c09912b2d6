"""What the time loop leaves to a back end."""

from collections.abc import Callable
from typing import Any, Protocol

from jaxtyping import Array

from htjax.engine.stepping.field import State


class Layout(Protocol):
    """It holds the save times, keeps the outputs in a record, and does a few things its own way."""

    #: How many save times there are.
    count: Any
    #: Whether the draw takes its own steps, and whether they may pass over save times.
    is_alone: bool
    strides: bool
    #: Whether a second, lean loop over a digital controller's samples is worth compiling.
    cruises: bool

    def time(self, index: Any) -> Array:
        """A save time, or the last if the index is past it."""

    def blank(self) -> Any:
        """A record with nothing in it."""

    def write(self, record: Any, index: Any, outputs: list[Array]) -> Any:
        """The record with the outputs at one more save time."""

    def ring(self, rows: int, width: int) -> Any:
        """Memory for the draw's own use, of which a row is read or written at little cost."""

    def push(self, ring: Any, index: Array, row: Array) -> Any:
        """The ring with this row in it. The old ring is not used again."""

    def peek(self, ring: Any, index: Array) -> Array:
        """A row. One that was never written holds anything."""

    def once(self, compute: Any, spare: State, is_true: Array) -> State:
        """`compute()`, which is then not repeated inside each use. It may overwrite `spare`."""

    def ratio(self, error: Array, tolerance: Array) -> Array:
        """One over the other, or a little more where that is quicker."""

    def sparse(self, matrix: Array) -> Array:
        """The matrix. Products with its known zeros may be left out, even those with NaN."""

    def solver(self, matrix: Array) -> Callable[[Array], Array]:
        """A function from b to the x of `matrix @ x = b`. It may be poor far from the identity."""
