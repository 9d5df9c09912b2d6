"""Find a table's header and rows in a text file or a workbook."""

import contextlib
import csv
import io
import itertools
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from htjax.errors import InputError, unknown
from htjax.io import decoding
from htjax.io.cells import is_number

MOST_BYTES = 256 * 2**20
_MOST_LINES_ABOVE = 200
#: In a file with one column they tie, and the first must not split a decimal comma.
_SEPARATORS = "\t", ";", ",", "|", " "

#: Each row's line number and cells.
Rows = Iterator[tuple[int, list[str]]]


class Sheet(NamedTuple):
    """A table whose header has been found. `rows` goes on below it."""

    rows: Rows
    separator: str
    width: int
    positions: list[int]


class _Header(NamedTuple):
    """A row that might be the header, where the names are in it, and the rows below it."""

    line: int
    cells: list[str]
    matches: list[list[int]]
    separator: str
    rows: Rows

    @property
    def width(self) -> int:
        return max((i + 1 for i, cell in enumerate(self.cells) if cell.strip()), default=0)

    @property
    def words(self) -> list[str]:
        return [x.strip() for x in self.cells if re.search(r"[^\W\d]", x) and not is_number(x)]

    def likelihood(self) -> tuple[int, bool, int]:
        """Names with spaces are common, so a space is the separator only if nothing else is."""
        return sum(map(bool, self.matches)), self.separator != " ", len(self.words)


def find(path: Path, names: Sequence[str]) -> Sheet:
    """The table whose header has all these columns.

    The names settle the code page, the separator, the sheet and the lines to skip above.
    """
    content = decoding.read_bytes(path, MOST_BYTES)
    is_workbook = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    near_misses: list[_Header] = []
    for reading in [_workbook(path, content)] if is_workbook else _texts(path, content):
        headers = [x for separator, rows in reading for x in _headers(separator, rows, names)]
        found = [header for header in headers if all(header.matches)]
        if is_workbook and len(found) > 1:
            raise InputError(
                f"{path} has {len(found)} sheets with these columns. "
                "Save the one to use as its own file."
            )
        if found:
            return _sheet(path, names, max(found, key=_Header.likelihood))
        near_misses += [header._replace(rows=iter(())) for header in headers if header.words]
    if not near_misses:
        raise InputError(
            f"{path} has no header in its first {_MOST_LINES_ABOVE} lines. "
            "Add a row of column names."
        )
    nearest = max(near_misses, key=_Header.likelihood)
    absent = names[nearest.matches.index([])]
    raise InputError(f"{path}: {unknown('column', absent, (x[:60] for x in nearest.words[:100]))}")


def _headers(separator: str, rows: Rows, names: Sequence[str]) -> Iterator[_Header]:
    """The first rows, up to one that has all the names."""
    with contextlib.suppress(InputError):  # Under the wrong separator, quotes need not make sense.
        for line, cells in itertools.islice(rows, _MOST_LINES_ABOVE):
            matches = [_positions(name, cells) for name in names]
            yield _Header(line, cells, matches, separator, rows)
            if all(matches):
                return


def _sheet(path: Path, names: Sequence[str], header: _Header) -> Sheet:
    place = f"{path}, line {header.line}"
    for name, matches in zip(names, header.matches, strict=True):
        if len(matches) > 1:
            columns = " and ".join(str(i + 1) for i in matches)
            raise InputError(f"{place}: {name!r} could be columns {columns}. Rename one.")
    positions = [matches[0] for matches in header.matches]
    if len(set(positions)) < len(names):
        raise InputError(f"{place}: two of {list(names)} are the same column.")
    return Sheet(header.rows, header.separator, header.width, positions)


def _positions(name: str, cells: list[str]) -> list[int]:
    """Where the name is: as it stands, or else in any case, or else with a unit after it."""

    def folded(text: str) -> str:
        return " ".join(unicodedata.normalize("NFKC", text).casefold().lstrip("#% ").split())

    def without_unit(text: str) -> str:
        return re.sub(r" ?[(\[][^()\[\]]*[)\]]$", "", folded(text))

    forms: list[tuple[str, Callable[[str], str]]] = [
        (name.strip(), str.strip),
        (folded(name), folded),
        (folded(name), without_unit),
    ]
    for wanted, form in forms:
        if wanted and (positions := [i for i, cell in enumerate(cells) if form(cell) == wanted]):
            return positions
    return []


def _texts(path: Path, content: bytes) -> Iterator[list[tuple[str, Rows]]]:
    for text, _ in decoding.readings(path, content):
        yield [(separator, _split(path, text, separator)) for separator in _SEPARATORS]


def _split(path: Path, text: str, separator: str) -> Rows:
    lines = _lines(text) if separator != " " else map(str.strip, _lines(text))
    reader, start = csv.reader(lines, delimiter=separator, skipinitialspace=True), 1
    try:
        for cells in reader:
            if reader.line_num > start and _holds_rows(cells, separator):
                raise csv.Error
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        problem = "a quote is not closed, or a cell is too long"
        raise InputError(f"{path}, line {start}: {problem}.") from None


def _holds_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines looks like rows that a stray quote has swallowed."""
    tall = [cell for cell in cells if "\n" in cell]
    return any(x.count("\n") > 20 or x.count(separator) >= max(len(cells) - 1, 1) for x in tall)


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):  # In pieces, so that no copy of a large text is made.
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _workbook(path: Path, content: bytes) -> list[tuple[str, Rows]]:
    import python_calamine

    try:
        if (
            content.startswith(b"PK")
            and sum(x.file_size for x in zipfile.ZipFile(io.BytesIO(content)).infolist())
            > 2 * MOST_BYTES
        ):
            raise InputError(
                f"{path} unpacks to more than the limit of {2 * MOST_BYTES // 2**20} MiB."
            )
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [book.get_sheet_by_name(name) for name in book.sheet_names]
    except (zipfile.BadZipFile, python_calamine.CalamineError) as error:
        raise InputError(
            f"{path} is not a workbook that can be read ({error}). Save it as xlsx or CSV."
        ) from None

    def rows(sheet: Any) -> Rows:
        for line, cells in enumerate(sheet.to_python(skip_empty_area=False), 1):
            yield line, [x if isinstance(x, str) else _typed(x) for x in cells]

    return [("", rows(sheet)) for sheet in sheets]


def _typed(value: Any) -> str:
    if isinstance(value, int | float):
        return str(int(value)) if float(value).is_integer() else repr(value)
    return repr(value.total_seconds()) if hasattr(value, "total_seconds") else str(value)
