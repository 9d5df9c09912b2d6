"""Split lines into cells, and tell from the rows alone what separates them."""

import collections
import contextlib
import csv
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

from htjax.io.logs import cells, naming

#: In a file with one column they tie, and the first must not split a decimal comma.
SEPARATORS = "\t", ";", ",", "|", " "
#: Spaces, except for the one between a date and its clock time.
DATED = "dated"
_MOMENT = re.compile(r"\d{1,4}([-/.])\d\d?\1\d{1,4} \d\d?:\d\d\S*(?: [AP]M\b)?")
_REMARK = re.compile(r" (#|//) [^\"]*$")
_PROSE = re.compile(
    r"the|of|and|for|with|are|were|follows?|following|columns|versus|against|below|logged"
    r"|recorded|plot|vs\.|.*\w:|[^\w#%]+",
    re.I,
)
#: Each could be a column's name too, but hardly between two that are wanted.
_LINKS = "vs", "to", "over"
MOST_LINES_IN_A_CELL = 20


def reader(lines: Iterable[str], separator: str) -> Any:
    """A `csv.reader`. Any run of spaces and tabs is one space."""
    if separator == DATED:
        lines, separator = (_MOMENT.sub(r'"\g<0>"', x) for x in lines), " "
    if separator == " ":
        lines = (x.strip().replace("\t", " ") for x in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def record(lines: Sequence[str], separator: str) -> tuple[list[str], int]:
    """The first row of these lines, and how many of them it takes."""
    with contextlib.suppress(csv.Error):  # Under the wrong separator, quotes need not make sense.
        rows = reader(lines[: MOST_LINES_IN_A_CELL + 1], separator)
        return next(rows, []), rows.line_num
    return [], 1


def filled(row: Sequence[str]) -> int:
    """The count of its cells, without the empty ones at its end."""
    return max((i + 1 for i, cell in enumerate(row) if cell.strip()), default=0)


def is_comment(line: str, separator: str) -> bool:
    """Whether it begins with a comment mark, and not with a missing value such as #N/A."""
    if not (found := naming.MARK.match(line)) or separator in found[0].strip():
        return False
    first = line.split(None if separator in (" ", DATED) else separator, 1)[0]
    return first.strip().lower() not in cells.MISSING and not re.match(r"#[A-Z/0]+[!?]", first)


def is_prose(line: str, words: Sequence[str], wanted: Collection[int] = ()) -> bool:
    """Whether a line of these words is a sentence or an equation. `wanted` are names' places."""
    between = (x for i, x in enumerate(words) if i not in wanted and {i - 1, i + 1} <= {*wanted})
    is_spaced = not re.search("[\t;,|]", naming.unmarked(line))
    return is_spaced and (any(map(_PROSE.fullmatch, words)) or any(x in _LINKS for x in between))


def data_rows(lines: Sequence[str], separator: str) -> list[list[str]]:
    """The rows that have a number, each from one line. Comments count if there are no others."""
    plain = [x for x in lines if not is_comment(x, separator)]
    for chosen in plain, [x for x in lines if separator in x and re.match(r"#\w", x)]:
        rows = (record([_REMARK.sub("", line)], separator)[0] for line in chosen)
        if found := [row for row in rows if any(map(cells.is_reading, row))]:
            return found
    return []


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The commonest count of cells."""
    return collections.Counter(map(len, rows)).most_common(1)[0][0] if rows else 0


def is_clean(lines: Sequence[str], separator: str, least: int = 1) -> bool:
    """Whether it splits most lines into at least so many cells, all of which are values."""
    rows = data_rows(lines, separator)
    whole = sum(filled(row) >= least and all(map(_is_value, row)) for row in rows)
    return whole > sum(not is_comment(x, separator) for x in lines) / 2


def sniffed(lines: Sequence[str]) -> str:
    """The first separator that is clean, or else the one that gives the most values."""

    def values(separator: str) -> int:
        return sum(sum(map(_is_value, row)) for row in data_rows(lines, separator))

    return next((x for x in SEPARATORS if is_clean(lines, x, 2)), "") or max(SEPARATORS, key=values)


def _is_value(cell: str) -> bool:
    return cells.is_value(cell) and not cell.rstrip().endswith(",")


def headers(lines: Sequence[str], separator: str) -> Iterator[tuple[list[str], int]]:
    """Each way to split the first line into names, and the lines that it takes.

    A header need not have the rows' separator, since `savetxt` takes it as text. But one that has
    a separator of its own is not split at its spaces.
    """
    line = naming.unmarked(lines[0])
    if separator not in (" ", DATED):
        for first in dict.fromkeys([line, lines[0]]):
            names, length = record([first, *lines[1:]], separator)
            yield _balanced(names, separator), length
    own = [x for x in SEPARATORS[:-1] if len(_balanced(record([line], x)[0], x)) > 1]
    for other in own:
        names = _balanced(record([line], other)[0], other)
        yield [x for x in names if x.strip() or other != "\t"], 1
    if not own:
        if '"' not in line:
            yield _with_units(re.split(r"\s{2,}", line.strip())), 1
        yield _with_units(_balanced(record([line], " ")[0], " ")), 1


def _balanced(parts: Sequence[str], separator: str) -> list[str]:
    """A separator inside brackets belongs to the name, as in `x[1,2]` or `v (m / s)`."""
    names: list[str] = []
    start = 0
    while start < len(parts):
        end = start + 1
        if re.search(r"[(\[{][^)\]}]*$", parts[start]):
            later = enumerate(parts[end : end + 4], end + 1)
            end = next((i for i, x in later if re.match(r"[^(\[{]*[)\]}]", x)), end)
        names.append(separator.join(parts[start:end]))
        start = end
    return names


def _with_units(words: Sequence[str]) -> list[str]:
    """A word in brackets, or after a lone slash, is the unit of the name before it."""
    names: list[str] = []
    for word in words:
        is_unit = word.startswith(("(", "[", "{")) or re.fullmatch("/|<.+>", word)
        if names and (names[-1].endswith(" /") or (is_unit and names[-1][:1] not in "([{")):
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names
