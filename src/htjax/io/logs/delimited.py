"""The rows of a table whose cells are separated by a sign or by spaces."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from htjax.errors import InputError
from htjax.io.logs import cells, header, kinds, naming, splitting
from htjax.io.logs.base import BLOCK, Block, Notes, Request, Row, Source, batched
from htjax.io.logs.lines import Text

_FOOTER = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|gesamt)\b", re.IGNORECASE)
_STATISTIC = re.compile(r"((min|max)(imum)?|std?\.? ?(dev)?|median|rms|count)\b", re.IGNORECASE)
_SHORT = "rows have too few cells and count as missing"
_RAGGED = "rows have fewer cells than the header, and were read from the left"
_MARKED = "rows begin with a comment mark and were passed over"
_HEADED = "comments have a word for each column, and may each begin another table"
_WORDED = "rows have a word where the others begin with a number, and are read as samples"
_EMPTY = "empty rows were passed over and not taken as gaps"


def source(request: Request, text: Text) -> Source:
    """The table that has the wanted columns."""
    layout = header.find(request, text.head)
    place = f"{request.path}, line {layout.line}" if layout.line else str(request.path)
    positions = naming.positions(place, request.names, layout.labels)

    def blocks(notes: Notes, decimal: str | None) -> Iterator[Block]:
        return _Pass(request, text, layout, positions, notes).blocks(decimal)

    has_chosen = layout.kind is not None and layout.kind.kept == request.table
    return Source(blocks, layout.separator, has_chosen=has_chosen)


class _Pass:
    """One pass over the rows."""

    def __init__(
        self,
        request: Request,
        text: Text,
        layout: header.Layout,
        positions: list[int],
        notes: Notes,
    ) -> None:
        self._request, self._layout, self._positions = request, layout, positions
        self._text, self._notes, self._width = text, notes, len(layout.labels)
        self._heading = _words(text.head[layout.line - 1]) if layout.line else None
        self._is_spaced = layout.separator in (" ", splitting.DATED)
        self._usual = min(splitting.usual_width(layout.rows), self._width) or self._width
        if self._is_spaced and layout.fits:
            self._usual = self._width
        ends = (row[self._usual :] for row in layout.rows)
        self._is_ragged = any(cells.is_number(x) for end in ends for x in end)
        values = [[cells.is_value(x) for x in row] for row in layout.rows[:100]]
        columns = itertools.zip_longest(*values, fillvalue=True)
        self._is_numeric = [2 * sum(x) >= len(x) for x in columns] or [True]
        #: The first of the empty lines since the last row, and their count.
        self._empty = [0, 0]
        self._first: str | None = None
        self._last, self._done = (0, ""), layout.start
        notes.remarks += layout.remarks

    def blocks(self, decimal: str | None) -> Iterator[Block]:
        lines = itertools.islice(self._text, self._done, None)
        while chunk := list(itertools.islice(lines, BLOCK)):
            if (values := self._plain(chunk, decimal)) is not None:
                yield Block(np.arange(len(chunk)) + self._done + 1, values)
                self._done, self._last = self._done + len(chunk), (0, "")
                continue
            split = list(self._split(chunk, lines))
            if (kind := self._layout.kind) and not kind.kept:
                rows = [row for _, _, row in split]
                said = kinds.doubt(self._request, self._layout.labels, kind.column, rows)
                if said and not any("kinds of row" in x for x in self._notes.remarks):
                    self._notes.remarks.append(said)
            for block in batched(self._rows(split), self._notes):
                if len(chunk) < BLOCK:
                    self._check_end()
                yield block
        self._check_end()

    def _check_end(self) -> None:
        line, label = self._last
        if _FOOTER.match(label) and not _FOOTER.match(self._first or ""):
            raise self._total(line, label)

    def _check_label(self, line: int, label: str, width: int) -> None:
        """Of a row that has a word where the others begin with a number."""
        if _FOOTER.match(label) or _STATISTIC.match(label):
            raise self._total(line, label)
        if width >= self._usual and 0 not in self._positions:
            self._notes.count(_WORDED, line)

    def _total(self, line: int, label: str) -> InputError:
        return InputError(
            f"{self._request.path}, line {line}: the row {label!r:.40} looks like a total or a "
            "statistic, not a sample. Remove it."
        )

    def _check_heading(self, line: int, text: str) -> None:
        """A line among the rows that has a word for each column may begin another table."""
        layout = self._layout
        if not (layout.line and self._is_numeric[0]):
            return
        is_comment = self._is_comment(text)
        if is_comment != self._is_comment(self._text.head[layout.line - 1]):
            return
        for labels, _ in splitting.headers([text], layout.separator):
            is_words = not (any(map(cells.is_reading, labels)) or splitting.is_prose(text, labels))
            if not (is_words and len(labels) == self._width):
                continue
            if any(
                x.strip() == y.strip() != "" for x, y in zip(labels, layout.labels, strict=True)
            ):
                raise InputError(
                    f"{self._request.path}, line {line} looks like the header of another table: "
                    f"{naming.listed(labels)}. Save each table as its own file."
                )
            if is_comment:
                self._notes.count(_HEADED, line)
                return

    def _plain(self, chunk: list[str], decimal: str | None) -> Any:
        """The wanted columns at once, if each line is a whole row and they hold only numbers."""
        separator, whole = self._layout.separator, "".join(chunk)
        is_simple = self._first is not None and not (self._empty[1] or self._layout.kind)
        if not (decimal and is_simple and whole.isascii() and whole[-1] == "\n" and whole.strip()):
            return None
        if decimal == ",":
            if "." in whole or separator == ",":
                return None
            chunk = whole.replace(",", ".").split("\n")[:-1]
        # A word in the first column could make its row a comment or a total.
        may_pass = not self._is_spaced and '"' not in whole
        unread = set(range(1, self._width) if may_pass else ()) - set(self._positions)
        types = [(str(i), "S1" if i in unread else "f8") for i in range(self._width)]
        try:
            delimiter = None if self._is_spaced else separator
            rows = np.loadtxt(chunk, types, delimiter=delimiter, comments=None, ndmin=1)
        except ValueError:
            return None
        values = np.array([rows[str(i)] for i in self._positions])
        is_finite = not (np.isinf(values).any() or np.isinf(rows["0"]).any())
        return values if len(rows) == len(chunk) and is_finite else None

    def _split(
        self, chunk: list[str], later: Iterator[str]
    ) -> Iterator[tuple[int, str, list[str]]]:
        """Each row's line number, text and cells. A quoted cell may reach beyond the chunk."""
        separator, done = self._layout.separator, self._done
        # A comment's quotes mean nothing.
        plain = (x.replace('"', "") if '"' in x and self._is_comment(x) else x for x in chunk)
        reader, taken = splitting.reader(itertools.chain(plain, later), separator), 0
        try:
            for row in reader:
                if (count := reader.line_num - taken) > 1 and _holds_rows(row, count, separator):
                    raise csv.Error
                yield done + taken + 1, chunk[taken], row
                if (taken := reader.line_num) >= len(chunk):
                    break
        except csv.Error:
            problem = "a quote is not closed, or a cell is too long"
            raise InputError(f"{self._request.path}, line {done + taken + 1}: {problem}.") from None
        self._done += taken

    def _rows(self, split: Sequence[tuple[int, str, list[str]]]) -> Iterator[Row]:
        kind, width, positions = self._layout.kind, self._width, self._positions
        for line, text, row in split:
            first = row[0].strip() if row else ""
            if not first and not "".join(row).strip():
                self._empty = [self._empty[0] if self._empty[1] else line, self._empty[1] + 1]
                continue
            is_unusual = not first[:1].isdigit() or len(row) != width
            is_word = is_unusual and not cells.is_value(first)
            if is_unusual:
                if self._is_header(line, text):
                    self._notes.starts += [line] * (self._first is not None)
                    self._first, self._empty = None, [0, 0]
                    continue
                if is_word and self._first is not None:
                    self._check_heading(line, text)
                if self._is_comment(text):
                    if len(row) >= width and 2 * sum(map(cells.is_number, row)) >= len(row):
                        self._notes.count(_MARKED, line)
                    continue
            if kind and kind.kept and "".join(row[kind.column :][:1]).strip() != kind.kept:
                self._notes.count(f"rows that are not {kind.kept!r} were passed over", line)
                continue
            if self._first is None and self._is_units(line, row):
                continue
            if self._empty[1]:
                yield from self._gap()
            if is_word and self._is_numeric[0] and not first[:1].isdigit():
                self._check_label(line, first, len(row))
            self._last = line, first
            self._first = first if self._first is None else self._first
            if len(row) != width:
                row = self._fitted(line, text, row)
            elif text[-1] not in '\n "' and width - 1 in positions:
                self._notes.open_end = line, positions.index(width - 1)
            yield line, [row[i] for i in positions]

    def _gap(self) -> Iterator[Row]:
        """With one column, nothing tells an empty row from a missing value."""
        (start, count), self._empty = self._empty, [0, 0]
        if self._first is not None and self._width == 1:
            yield from ((line, [""]) for line in range(start, start + count))
        elif self._first is not None:
            self._notes.count(_EMPTY, start, count)

    def _fitted(self, line: int, text: str, row: list[str]) -> list[str]:
        """A row that was cut short may have lost any of its cells, so none can be trusted."""
        width = self._width
        if (extra := "".join(row[width:]).strip()) and not extra.startswith(("#", "//")):
            names = "the header names" if self._layout.line else "the others have"
            raise InputError(
                f"{self._request.path}, line {line} has {len(row)} cells, but {names} {width}. "
                "Quote any cell that has the separator in it, or name every column."
            )
        if len(row) < self._usual:
            self._notes.count(_SHORT, line)
            if text[-1] != "\n":
                self._notes.remarks += [f"the last line, {line}, has no line end and may be cut."]
            return [""] * width
        if text[-1] != "\n" and len(row) - 1 in self._positions:
            self._notes.open_end = line, self._positions.index(len(row) - 1)
        if len(row) < width and self._is_ragged:
            self._notes.count(_RAGGED, line)
        return row + [""] * (width - len(row))

    def _is_comment(self, text: str) -> bool:
        """In a column of labels, #1 is one too."""
        is_label = not self._is_numeric[0] and re.match(r"\s*[^\w\s]\w", text)
        return not is_label and splitting.is_comment(text, self._layout.separator)

    def _is_header(self, line: int, text: str) -> bool:
        """Whether the header stands here again, as it does after a logger's reset."""
        if not self._heading or self._heading[0] not in text:
            return False
        if (words := _words(text)) != self._heading and sorted(words) == sorted(self._heading):
            raise InputError(
                f"{self._request.path}, line {line} has the header's names in another order. "
                "Save each table as its own file."
            )
        return words == self._heading

    def _is_units(self, line: int, row: list[str]) -> bool:
        """Whether a row above the data has words where that has numbers."""
        wanted = [x for i in self._positions for x in row[i : i + 1]]
        under = [x for x, is_numeric in zip(row, self._is_numeric, strict=False) if is_numeric]
        words = [x for x in wanted if x.strip().lower() not in cells.MISSING - {"-", "--", "–"}]
        is_wordy = 2 * sum(not cells.is_value(x) for x in under) > len(under)
        is_wordy |= bool(words) and not any(map(_begins_as_number, words))
        if not (is_wordy and self._layout.line):
            return False
        place = f"{self._request.path}, line {line}"
        found = [naming.matches(x, row) for x in self._request.names]
        is_moved = any(x and i not in x for x, i in zip(found, self._positions, strict=True))
        is_names = (self._is_spaced or is_moved) and not cells.are_units(row)
        if is_names and len(row) == self._width and self._request.header is None:
            raise InputError(
                f"{place} has the names {naming.listed(row)}, so line {self._layout.line} may be "
                "only a title. Give the header's line with --header."
            )
        if line == self._layout.start + 1:
            self._notes.remarks += [f"line {line} was taken as a row of units."]
        else:
            self._notes.count("lines under a header were taken as a row of units or a remark", line)
        return True


def _words(text: str) -> list[str]:
    return re.findall(r"\w+", text)


def _begins_as_number(cell: str) -> bool:
    return cells.is_number(cell) or re.match(r"\s*[+-]?\d[\d.,:\- ]", cell) is not None


def _holds_rows(row: list[str], lines: int, separator: str) -> bool:
    """Whether a cell of several lines looks like rows that a stray quote has swallowed."""
    most = max((x.count(separator) for x in row if "\n" in x), default=len(row))
    return lines > splitting.MOST_LINES_IN_A_CELL or most >= max(len(row) - 1, 1)
