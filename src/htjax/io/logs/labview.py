"""LabVIEW's measurement files, `.lvm`: segments of channels, each under a header of its own."""

import re
from collections.abc import Iterator

from htjax.errors import InputError
from htjax.io.logs import cells, naming
from htjax.io.logs.base import Block, Notes, Request, Row, Source, batched
from htjax.io.logs.lines import Text

_END, _X = "***End_of_Header***", "X_Value"


def is_one(text: Text) -> bool:
    """Whether the file is LabVIEW's, with the channels' names."""
    return all(any(line.startswith(x) for line in text.head) for x in (_END, _X))


def source(request: Request, text: Text) -> Source:
    """The wanted channels, from every segment that has them."""
    request.refuse_layout("a LabVIEW file")
    separator = next(line for line in text.head if line.startswith(_X))[len(_X) :][:1] or "\t"
    stated = re.search(r"^Decimal_Separator.([.,])", "".join(text.head), re.MULTILINE)

    def blocks(notes: Notes, decimal: str | None) -> Iterator[Block]:
        return batched(_rows(request, text, separator, notes), notes)

    return Source(blocks, separator, stated[1] if stated else None)


def _rows(request: Request, text: Text, separator: str, notes: Notes) -> Iterator[Row]:
    segment, steps = None, list[str]()
    missing: InputError | None = None
    is_special, is_above, is_new, last = False, True, False, None
    for line, content in enumerate(text, 1):
        row, place = content.rstrip("\n").split(separator), f"{request.path}, line {line}"
        if row[0] in ("***Start_Special***", "***End_Special***"):
            is_special = "Start" in row[0]
        elif is_special or not content.strip(f"{separator} \n"):
            pass
        elif row[0] == _X:
            try:
                segment = _Segment(request, place, row, steps)
            except naming.NotFoundError as error:
                segment, missing = None, missing or error
            is_above, is_new = False, True
        elif not (row[0][:1].isdigit() or cells.is_value(row[0])):
            steps, is_above = row if row[0] == "Delta_X" else steps, row[0] != _END
        elif is_above:
            raise InputError(f"{place} has numbers, but the header above it has no {_END}.")
        elif segment is None:
            notes.count("rows of segments without these channels were passed over", line)
        else:
            if len(row) <= segment.last:
                notes.count("rows have too few cells and count as missing", line)
                row = [""] * len(segment.labels)
            elif content[-1] != "\n" and len(row) - 1 in segment.positions:
                notes.open_end = line, segment.positions.index(len(row) - 1)
            found, x = segment.cells(place, row), row[segment.clocks[0]]
            if is_new and last is not None and not _follows(last, x):
                notes.starts.append(line)
            is_new, last = False, x
            yield line, found
    if last is None and missing:
        raise missing


class _Segment:
    """Where the wanted channels are under one row of names, each with its column of times."""

    def __init__(self, request: Request, place: str, labels: list[str], steps: list[str]) -> None:
        self.labels, xs = labels, [i for i, x in enumerate(labels) if x == _X]
        is_x = [bool(naming.matches(name, [_X])) for name in request.names]
        channels = [name for name, x in zip(request.names, is_x, strict=True) if not x]
        found = naming.positions(place, channels, labels)
        self.clocks = sorted({max(x for x in xs if x <= i) for i in found}) or [0]
        own = iter(found)
        self.positions = [self.clocks[0] if x else next(own) for x in is_x]
        self.last = max(*self.positions, *self.clocks)
        if len({x for i in found for x in steps[i : i + 1] if cells.is_number(x)}) > 1:
            raise InputError(f"{place}: the channels differ in Delta_X. Resample them first.")

    def cells(self, place: str, row: list[str]) -> list[str]:
        if "".join(row[len(self.labels) :]).strip():
            raise InputError(
                f"{place} has {len(row)} cells, but there are {len(self.labels)} names."
            )
        if len(self.clocks) > 1 and len({row[i] for i in self.clocks} - {""}) > 1:
            raise InputError(f"{place}: the channels differ in X_Value. Resample them first.")
        return [row[i] for i in self.positions]


def _follows(last: str, first: str) -> bool:
    """Whether a segment goes on from the time at which the one before it ended."""
    try:
        return float(first.replace(",", ".")) > float(last.replace(",", "."))
    except ValueError:
        return False
