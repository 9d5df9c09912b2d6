"""Find a table's header and rows in a text file or a workbook."""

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


def find(path: Path, names: Sequence[str]) -> Sheet:
    """The table whose header has all these columns.

    The names settle the code page, the separator, the sheet and the lines to skip above.
    """
    content, guesses = decoding.read_bytes(path, MOST_BYTES), []
    is_workbook = content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))
    for candidates in [_workbook(path, content)] if is_workbook else _texts(path, content):
        found = []
        for separator, open_rows in candidates:
            rows = open_rows()
            try:
                for line, cells in itertools.islice(rows, _MOST_LINES_ABOVE):
                    matches = [_positions(name, cells) for name in names]
                    filled = [i for i, cell in enumerate(cells) if cell.strip()]
                    if all(matches):
                        found.append(
                            (
                                line,
                                matches,
                                Sheet(rows, separator, filled[-1] + 1, [x[0] for x in matches]),
                            )
                        )
                        break
                    words = [
                        cell.strip()
                        for cell in cells
                        if re.search(r"[^\W\d]", cell) and not is_number(cell)
                    ]
                    guesses.append(
                        (sum(map(bool, matches)), separator != " " and len(words), words)
                    )
            except InputError:
                continue  # Under the wrong separator, quotes need not make sense.
        if is_workbook and len(found) > 1:
            raise InputError(
                f"{path} has {len(found)} sheets with these columns. "
                "Save the one to use as its own file."
            )
        if found:
            line, matches, sheet = max(found, key=lambda x: (x[2].separator != " ", x[2].width))
            for name, positions in zip(names, matches, strict=True):
                if len(positions) > 1:
                    places = " and ".join(str(i + 1) for i in positions)
                    raise InputError(
                        f"{path}, line {line}: {name!r} could be columns {places}. Rename one."
                    )
            if len(set(sheet.positions)) < len(names):
                raise InputError(f"{path}, line {line}: two of {list(names)} are the same column.")
            return sheet
    header = max(guesses, key=lambda x: x[:2], default=(0, 0, []))[2]
    if not header:
        raise InputError(
            f"{path} has no header in its first {_MOST_LINES_ABOVE} lines. "
            "Add a row of column names."
        )
    absent = next((name for name in names if not _positions(name, header)), names[0])
    raise InputError(f"{path}: {unknown('column', absent, (x[:60] for x in header[:100]))}")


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


def _texts(path: Path, content: bytes) -> Iterator[list[tuple[str, Callable[[], Rows]]]]:
    for text, _ in decoding.readings(path, content):

        def rows(separator: str, text: str = text) -> Rows:
            lines = _lines(text) if separator != " " else map(str.strip, _lines(text))
            reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
            start = 1
            try:
                for cells in reader:
                    # A quote that never closes would swallow the rows after it.
                    if reader.line_num > start and any(
                        x.count("\n") > 20 or x.count(separator) >= len(cells) - 1 > 0
                        for x in cells
                        if "\n" in x
                    ):
                        raise csv.Error
                    yield start, cells
                    start = reader.line_num + 1
            except csv.Error:
                raise InputError(
                    f"{path}, line {start}: a quote is not closed, or a cell is too long."
                ) from None

        yield [(separator, lambda s=separator, rows=rows: rows(s)) for separator in _SEPARATORS]  # type: ignore[misc]


def _lines(text: str) -> Iterator[str]:
    start = 0
    while start < len(text):  # In pieces, so that no copy of a large text is made.
        end = text.find("\n", start + 2**16) + 1 or len(text)
        yield from io.StringIO(text[start:end])
        start = end


def _workbook(path: Path, content: bytes) -> list[tuple[str, Callable[[], Rows]]]:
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

    return [("", lambda sheet=sheet: rows(sheet)) for sheet in sheets]  # type: ignore[misc]


def _typed(value: Any) -> str:
    if isinstance(value, int | float):
        return str(int(value)) if float(value).is_integer() else repr(value)
    return repr(value.total_seconds()) if hasattr(value, "total_seconds") else str(value)
