"""Find a table's header, and hold it to the rows below. One that does not line up is refused."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from htjax.errors import InputError
from htjax.io.logs import cells, kinds, naming, splitting
from htjax.io.logs.base import Request

#: So many lines show the separator. So many that have the names are tried as the header.
_SAMPLE, _MOST_TRIED = 40, 20
#: A logger leaves such a last column out of the rows that have nothing to say.
_OPTIONAL = re.compile(r"\W*(comment|note|remark|annotation|event|marker|message)", re.I)
_BY_NUMBER = "give the columns by number, from 1"


class Layout(NamedTuple):
    """Where a table is, and how it is split.

    Attributes:
        line: That of the header, or 0 if there is none.
        start: The count of lines above the rows.
        labels: The header's names. Without one, an empty name for each column.
        rows: A sample.
        kind: The column that says what kind of row each is, and the kind to keep.
    """

    line: int
    start: int
    separator: str
    labels: list[str]
    rows: list[list[str]]
    kind: kinds.Choice | None = None
    remarks: Sequence[str] = ()

    @property
    def fits(self) -> bool:
        """Whether the names line up with the rows."""
        width, rows = len(self.labels), self.rows
        within = [row for row in rows if splitting.filled(row) <= width]
        is_full = [len(row) >= width for row in within]
        if 2 * sum(is_full) >= len(rows):
            return not self._is_padded()
        absent = self.labels[splitting.usual_width(within) :]
        is_optional = any(is_full) or all(_OPTIONAL.match(x) for x in absent)
        return 2 * len(within) >= len(rows) and is_optional and len(self.separator.strip(" ")) == 1

    def overflow(self) -> int:
        """How many rows have more cells than there are names."""
        return sum(splitting.filled(row) > len(self.labels) for row in self.rows)

    def is_used(self, column: int) -> bool:
        """Whether any row has something there."""
        return any(x.strip() for row in self.rows for x in row[column : column + 1])

    def _is_padded(self) -> bool:
        """Whether a gap among the names stands over values, while a name has none.

        Tabs that only align the names can leave any of them so. Other signs leave the last.
        """
        gaps = (i for i, x in enumerate(self.labels) if i and not x.strip())
        named = [i for i, x in enumerate(self.labels) if x.strip()]
        doubted = named if self.separator == "\t" else named[-1:]
        return any(map(self.is_used, gaps)) and not all(map(self.is_used, doubted))


def find(request: Request, head: Sequence[str]) -> Layout:
    """The table in these first lines that has the wanted columns."""
    named = [x for x in request.names if not naming.is_position(x)]
    if request.header:
        return _given(request, head, request.header - 1)
    if request.header == 0 or not named:
        return _by_position(request, head)
    found = _by_name(request, head, named)
    if not found or any(map(cells.is_number, found.labels)):
        _refuse_names_in_rows(request, head, named)
    if found:
        return found
    layout = _rows_alone(request, head)
    above = _line_above(request, head, layout)
    labels = above.labels if above else _nearest(head[: layout.start or None], named)
    absent = next((x for x in named if not naming.matches(x, labels)), named[0])
    if labels and (above or not layout.rows):
        raise naming.not_found(request.path, absent, labels)
    if not layout.rows:
        raise naming.NotFoundError(f"{request.path} has no header, and no rows of numbers.")
    said = (
        f"{request.path} has no header that lines up with its rows of {len(layout.labels)} cells, "
        f"which start on line {layout.start + 1}, so {absent!r} is not known."
    )
    words = f" Above them it has {naming.listed(labels)}." * bool(labels)
    raise naming.NotFoundError(f"{said}{words} Add a header, or {_BY_NUMBER}.")


def _refuse_names_in_rows(request: Request, head: Sequence[str], named: Sequence[str]) -> None:
    """As in `u 1.5 y 3`. Any such row would pass for the header of the others."""
    last = [x for x in head if x.strip()][-_SAMPLE:]
    rows = splitting.data_rows(last, request.separator or splitting.sniffed(last))
    having = [row for row in ([x.strip(" :=") for x in row] for row in rows) if _has(row, named)]
    if len(having) > max(len(last) / 2, 2):
        places = (f"{x!r} is in column {naming.matches(x, having[0])[0] + 1}" for x in named)
        raise InputError(
            f"{request.path} has the names in its rows, and not in a header: {', '.join(places)}. "
            "Give the columns of their values by number, from 1."
        )


def _by_name(request: Request, head: Sequence[str], named: Sequence[str]) -> Layout | None:
    key = naming.folded(naming.unmarked(named[0])).replace('"', "")
    fitting, others = list[Layout](), list[Layout]()
    for i, line in enumerate(head):
        if len(others) > _MOST_TRIED or (fitting and _is_data(line, fitting[0])):
            break
        if line.count('"') % 2 or key in naming.folded(line).replace('"', ""):
            layouts = list(_layouts(request, head, i, named))
            fitting += sorted((x for x in layouts if x.fits), key=Layout.overflow)[:1]
            others += layouts[:1]
    if fitting:
        return _one_of(request, head, fitting)
    if others and _has_numbers_under(others[-1], named):
        if (kind := others[-1].kind) and not kind.kept:
            kinds.doubt(request, others[-1].labels, kind.column, others[-1].rows)
        raise _misfit(request, others[-1])
    return None


def _layouts(
    request: Request, head: Sequence[str], index: int, named: Sequence[str]
) -> Iterator[Layout]:
    """Each reading of one line as a header that has these names."""
    lines = head[index : index + splitting.MOST_LINES_IN_A_CELL + 1]
    separators = [request.separator] if request.separator else splitting.SEPARATORS
    readings = {x: list(splitting.headers(lines, x)) for x in separators}
    if not any(_has(labels, named) for x in readings.values() for labels, _ in x):
        return
    below = [x for x in head[index + 1 :] if x.strip()]
    plain = [x for x in below if not splitting.is_comment(x, ";")]
    sample = (plain or below)[:_SAMPLE]
    first = request.separator or splitting.sniffed(sample)
    # The rows may mislead: 1,5 can be one cell, and a text can have any sign in it.
    own = [x for x in separators if x in lines[0].strip() and x != " "] or separators[:1]
    others = [x for x in (*own, *[" "] * (first == "\t")) if x in readings]
    if splitting.is_clean(sample, first):
        others = [x for x in others if splitting.is_clean(sample, x)]
    for separator in dict.fromkeys([first, *others]):
        splits = [(x[: splitting.filled(x)], n) for x, n in readings[separator] if _has(x, named)]
        for way in [separator, splitting.DATED][: 1 + (separator == " ")] if splits else ():
            rows = splitting.data_rows(below, way)
            if not rows and separator != first:
                continue
            is_counted = separator == " " and lines[0].split()[:1] == ["#"] and _counts(rows)
            for labels, length in splits + [(["#", *x], n) for x, n in splits if is_counted]:
                kind, kept = kinds.choose(request, labels, rows)
                yield Layout(index + 1, index + length, way, labels, kept, kind)


def _one_of(request: Request, head: Sequence[str], found: list[Layout]) -> Layout:
    """A title, a comment or a row of units can have the names too, and line up by chance."""

    def places(layout: Layout) -> list[list[int]]:
        return [naming.matches(x, layout.labels) for x in request.names]

    def is_title(layout: Layout) -> bool:
        wanted = set().union(*places(layout))
        return splitting.is_prose(head[layout.line - 1], layout.labels, wanted)

    by_kind = {str(x.kind.kept): x for x in found if x.kind and x.kind.kept in x.labels}
    if len(by_kind) > 1:
        return by_kind[naming.chosen(request.path, "types of message", by_kind, request.table)]
    kept = [x for x in found if not is_title(x)]
    if not kept:
        below = _line_above(request, head, _rows_alone(request, head))
        if below and below.line > found[-1].line:
            naming.positions(f"{request.path}, line {below.line}", request.names, below.labels)
        raise InputError(
            f"{request.path}, line {found[-1].line} has the names, but reads like a title. If it "
            f"is the header, give --header {found[-1].line}. If not, {_BY_NUMBER}."
        )
    kept = [x for x in kept if not cells.are_units(x.labels)] or kept[:1]
    is_marked = any(splitting.is_comment(head[x.line - 1], x.separator) for x in kept)
    if is_marked and any(places(x) != places(kept[-1]) for x in kept):
        lines = " and ".join(str(x.line) for x in kept)
        raise InputError(
            f"{request.path}: lines {lines} could each be the header, and they differ. "
            "Give the right one with --header."
        )
    layout = _with_rows_above(head, kept[-1])
    last, remarks = layout.labels[-1], list(layout.remarks)
    if layout.rows and not (layout.is_used(len(layout.labels) - 1) or _OPTIONAL.match(last)):
        remarks += [
            f"the last column, {last.strip()!r:.40}, is empty in the first rows. If they only end "
            "in a separator, the header has a name too many, and the names may be shifted."
        ]
    return layout._replace(remarks=remarks)


def _given(request: Request, head: Sequence[str], index: int) -> Layout:
    if index >= len(head):
        raise InputError(
            f"--header is {index + 1:,}, but {request.path} has its header sought in lines 1 to "
            f"{len(head):,}."
        )
    named = [x for x in request.names if not naming.is_position(x)]
    layouts = list(_layouts(request, head, index, named)) or list(
        _layouts(request, head, index, ())
    )
    if not layouts:
        raise InputError(f"{request.path}, line {index + 1} is empty. Give another --header.")
    if found := next((x for x in layouts if x.fits), None):
        return found
    found = layouts[0]
    width = max(len(found.labels), splitting.usual_width(found.rows))
    said = f"{_counted(found)} As --header is given, the names go to the columns from the left."
    return found._replace(labels=(found.labels + [""] * width)[:width], remarks=[said])


def _by_position(request: Request, head: Sequence[str]) -> Layout:
    """The rows, with the line above them if it has numbers for names."""
    layout, names = _rows_alone(request, head), request.names
    if not layout.rows:
        raise naming.NotFoundError(f"{request.path} has no rows of numbers.")
    if not all(map(naming.is_position, names)):
        raise InputError(f"With --header 0, {request.path} has no names, so {_BY_NUMBER}.")
    if request.header is None and (named := _with_numbers_for_names(request, head, layout)):
        return named
    first = [x.strip() for x in layout.rows[0]]
    is_settled = request.separator or request.decimal == "." or "2" in names
    is_pair = all(re.fullmatch(r"[+-]?\d+,\d+", ",".join(row)) for row in layout.rows)
    if layout.separator == "," and is_pair and not is_settled:
        if request.decimal:
            return _by_position(request._replace(separator="\t"), head)
        raise InputError(
            f"{request.path}: {','.join(first)} could be one number or two. Give --decimal , for "
            "one, or --separator , for two."
        )
    layout = _with_rows_above(head, layout)
    said = "each row begins with a separator, so column 1 is empty and the next is column 2."
    return layout._replace(remarks=[*layout.remarks, *[said] * (not layout.is_used(0))])


def _with_numbers_for_names(request: Request, head: Sequence[str], rows: Layout) -> Layout | None:
    """The header whose names are the wanted numbers, as in `Time,1,2`, or that picks the rows."""
    above = _line_above(request, head, rows)
    if above and above.kind and above.kind.kept in above.labels:
        return above
    is_above = above is not None and _has(above.labels, request.names)
    labels = [x.strip() for x in (above.labels if above and is_above else rows.rows[0])]
    line, count = above.line if above and is_above else rows.start + 1, len(labels)
    is_outside = not all(1 <= int(x) <= count for x in request.names)
    series = [[str(i + k) for i in range(count)] for k in (0, 1)]
    is_titled = not naming.is_position(labels[0]) and labels[1:] in [x[:-1] for x in series]
    if _has(labels, request.names) and (is_outside or is_titled):
        named = _given(request, head, line - 1)
        said = f"the numbers are taken as names on line {line}. --header 0 counts the columns."
        return named._replace(remarks=[*named.remarks, *[said] * (not is_outside)])
    if is_above or (count > 1 and labels in series):
        raise InputError(
            f"{request.path}, line {line} may have numbers as the columns' names. Give --header "
            f"{line} for names, or --header 0 to count the columns."
        )
    return None


def _rows_alone(request: Request, head: Sequence[str]) -> Layout:
    """The rows, found from their numbers. They start below the last line of words."""
    last = [x for x in head if x.strip() and not splitting.is_comment(x, ";")][-_SAMPLE:]
    separator = request.separator or splitting.sniffed(last)
    kind, rows = kinds.choose(request, None, splitting.data_rows(head, separator))
    width = splitting.usual_width(rows[-_SAMPLE:])
    full = [row for row in rows[-_SAMPLE:] if len(row) == width]
    numeric = [i for i in range(width) if 2 * sum(cells.is_value(x[i]) for x in full) >= len(full)]
    start = 0
    for i, line in enumerate(head):
        row = splitting.record([line], separator)[0]
        has_words = any(not cells.is_value(row[k]) for k in numeric if k < len(row))
        if has_words or splitting.is_comment(line, separator) or (start == i and not line.strip()):
            start = i + 1
        elif len(row) >= width and any(map(cells.is_reading, row)):
            break
    kind, rows = kinds.choose(request, None, splitting.data_rows(head[start:], separator))
    return Layout(0, start, separator, [""] * width, rows, kind)


def _line_above(request: Request, head: Sequence[str], rows: Layout) -> Layout | None:
    """The nearest line above the rows that lines up with them, and is not their units."""
    above = [i for i in range(rows.start) if head[i].strip()][: -_MOST_TRIED - 1 : -1]
    fitting = (
        x for i in above for x in _layouts(request, head, i, ()) if x.fits and x.rows and x.labels
    )
    first = next(fitting, None)
    if first and cells.are_units(first.labels):
        return next((x for x in fitting if x.line < first.line), first)
    return first


def _nearest(lines: Sequence[str], named: Sequence[str]) -> list[str]:
    """The words of the line that is most like a header."""

    def likeness(labels: list[str]) -> tuple[int, int]:
        return sum(bool(naming.matches(x, labels)) for x in named), len(labels)

    splits = (
        [x for x in labels if not cells.is_value(x)]
        for line in lines[-_SAMPLE:]
        for labels, _ in splitting.headers([line], "\t")
    )
    return max(splits, key=likeness, default=[])


def _with_rows_above(head: Sequence[str], layout: Layout) -> Layout:
    """Lines that are passed over get a remark, if they look like rows."""
    above = head[: layout.line - 1 if layout.line else layout.start]
    width = splitting.usual_width(layout.rows)
    count = sum(
        len(row) == width and 2 * sum(map(cells.is_reading, row)) > width
        for row in splitting.data_rows(above, layout.separator)
    )
    said = f"{count:,} lines above line {len(above) + 1} look like rows, but were taken as titles."
    return layout._replace(remarks=[said] * bool(count))


def _has(labels: Sequence[str], names: Sequence[str]) -> bool:
    return all(naming.matches(x, labels) for x in names)


def _is_data(line: str, layout: Layout) -> bool:
    """Where each kind of row has a header, the next may come anywhere."""
    if layout.kind and layout.kind.kept in layout.labels:
        return False
    row = splitting.record([line], layout.separator)[0]
    return len(row) >= len(layout.labels) and row in layout.rows[:3]


def _has_numbers_under(layout: Layout, named: Sequence[str]) -> bool:
    """Otherwise the names are not a header's, but stand in every row."""
    return not any(_has(row, named) for row in layout.rows[:_SAMPLE])


def _counts(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the first column numbers the rows."""
    numbers = [row[0] for row in rows]
    return any(numbers == [str(i + k) for i in range(len(rows))] for k in (0, 1))


def _counted(layout: Layout) -> str:
    return (
        f"line {layout.line} has {len(layout.labels)} names ({naming.listed(layout.labels)}), but "
        f"the rows have {splitting.usual_width(layout.rows)} cells."
    )


def _misfit(request: Request, layout: Layout) -> InputError:
    return InputError(
        f"{request.path}: the header does not line up with the rows: {_counted(layout)} If they "
        f"name the columns from the left, give --header {layout.line}. If not, give --header 0 and "
        "the columns by number, from 1, or another --separator."
    )
