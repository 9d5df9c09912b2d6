"""What passes between `read_table` and the reader of each kind of file."""

import dataclasses
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from htjax.errors import InputError, warn
from htjax.io.logs import cells

#: So many lines are held as text at a time.
BLOCK = 8192
_FEWEST_ALIKE = 8

#: A row's line, and its cell for each of the wanted columns.
Row = tuple[int, Sequence[str]]


class Request(NamedTuple):
    """The arguments of `read_table`."""

    path: Path
    names: Sequence[str]
    decimal: str | None
    header: int | None
    separator: str | None
    table: str | None

    def refuse_layout(self, kind: str) -> None:
        """For a kind of file that gives its own names and separators."""
        for flag, value in ("--header", self.header), ("--separator", self.separator):
            if value is not None:
                raise InputError(f"{self.path} is {kind}, which takes no {flag}. Leave it out.")


class Block(NamedTuple):
    """Some rows: their lines, and each wanted column, as cells or as an array of numbers."""

    lines: Any
    columns: Sequence[Any]


@dataclasses.dataclass
class Notes:
    """What one pass over a file found beside its rows.

    Attributes:
        starts: The lines at which the recording starts anew.
        open_end: The line and the wanted column of a cell that ends the file, with no line end.
    """

    starts: list[int] = dataclasses.field(default_factory=list)
    open_end: tuple[int, int] | None = None
    remarks: list[str] = dataclasses.field(default_factory=list)
    counts: dict[str, list[int]] = dataclasses.field(default_factory=dict)

    def count(self, what: str, line: int, number: int = 1) -> None:
        """Count lines of one kind, for a single warning."""
        self.counts.setdefault(what, [0, line])[0] += number

    def tell(self, path: Path) -> None:
        """Give the warnings."""
        counted = (f"{n:,} {what}, the first on line {i}." for what, (n, i) in self.counts.items())
        for text in (*self.remarks, *counted):
            warn(f"{path}: {text}")


class Source(NamedTuple):
    """A text file whose layout has been found.

    Attributes:
        blocks: Makes a pass over it. Given a decimal mark, it may convert cells itself.
        separator: A semicolon is a hint that a comma is the decimal mark.
        decimal: The mark, if the file states it.
        has_chosen: Whether `table` named something in it. If not, that is a segment's number.
    """

    blocks: Callable[[Notes, str | None], Iterator[Block]]
    separator: str
    decimal: str | None = None
    has_chosen: bool = False


def batched(rows: Iterable[Row], notes: Notes) -> Iterator[Block]:
    """The rows in blocks."""
    remaining = iter(rows)
    while batch := list(itertools.islice(remaining, BLOCK)):
        lines, texts = zip(*batch, strict=True)
        columns = list(map(list, zip(*texts, strict=True)))
        if notes.open_end and notes.open_end[0] == lines[-1]:
            _judge_end(lines[-1], columns[notes.open_end[1]], notes)
        yield Block(np.array(lines), columns)


def _judge_end(line: int, column: list[str], notes: Notes) -> None:
    """A logger that writes a fixed count of decimals shows whether its last number is whole."""
    *others, last = (re.sub(r"\d", "0", re.sub(r"^[+-]?\d*", "", x.strip())) for x in column)
    forms = {x.replace("-", "+") for x in others}
    form = forms.pop() if len(forms) == 1 and len(others) >= _FEWEST_ALIKE else ""
    cell, last = column[-1].strip(), last.replace("-", "+")
    if form and last == form:
        return
    said = f"the last line, {line}, has no line end and may be cut."
    if re.fullmatch(r"[+-]?[\d.,]*[eEdD][+-]?|\+", cell) or (form and form.startswith(last)):
        column[-1] = ""
        notes.remarks += [f"{said} Its last cell, {cell!r:.40}, is short and counts as missing."]
    elif cells.is_number(cell):
        notes.remarks += [
            f"{said} Its last cell is read as {cell:.40}. If that is wrong, remove it."
        ]
