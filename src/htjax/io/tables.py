"""Recorded data from CSV, TSV and xlsx files, as people save them."""

import collections
import operator
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from htjax import checks
from htjax.errors import InputError
from htjax.io import cells, sheets

if TYPE_CHECKING:
    import pandas

_FOOTER = re.compile(r"(grand |sub)?(totals?|sum|summe|mean|average|avg|gesamt)\b", re.IGNORECASE)


def read_table(
    path: str | Path,
    columns: str | Sequence[str],
    *,
    time: str | None = None,
    decimal: str | None = None,
) -> "pandas.DataFrame":
    """Read columns of numbers by name. What could be read in two ways is refused, with its line.

    Args:
        path: A CSV, TSV or xlsx file of up to 256 MiB.
        columns: The columns' names, in any letter case and with or without a unit in brackets.
        time: A further column of increasing times. Dates become seconds since the first.
        decimal: `"."` or `","`, for a file that does not show which it uses.

    Returns:
        The columns under the names given, indexed by line, with NaN for each missing value.
    """
    import pandas

    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is '.' or ',', not {decimal!r}.")
    path, names = Path(path), checks.names([*checks.names(columns), *([time] if time else [])])
    if not names:
        raise InputError("Name at least one column to read.")
    sheet = sheets.find(path, names)
    lines, rows = _body(path, sheet)
    texts = {name: [row[i] for row in rows] for i, name in enumerate(names)}

    def locate(name: str, row: int) -> str:
        return f"{path}, line {lines[row]}, column {name!r}"

    table = {}
    if time is not None and cells.is_dated(texts[time]):
        table[time] = cells.seconds(time, texts.pop(time), locate)
    table |= cells.numbers(texts, sheet.separator, decimal, locate)
    if time is not None:
        known = np.flatnonzero(~np.isnan(table[time]))
        if np.any(falls := np.diff(table[time][known]) <= 0):
            raise InputError(
                f"{locate(time, known[falls.argmax() + 1])}: the time is not after the one before. "
                "Sort the rows oldest first, and remove repeats."
            )
    return pandas.DataFrame({name: table[name] for name in names}, pandas.Index(lines, name="line"))


def _body(path: Path, sheet: sheets.Sheet) -> tuple[list[int], list[tuple[str, ...]]]:
    """The line and the wanted cells of each row of data."""
    # The extra position makes the result a tuple even for one column, and keeps the row's label.
    pick, width = operator.itemgetter(*sheet.positions, 0), sheet.width
    blank = ("",) * (len(sheet.positions) + 1)
    rows: list[tuple[str, ...]] = []
    lines: list[int] = []
    widths, empty = [], []
    for line, row in sheet.rows:
        first = row[0].strip() if row else ""
        if not first and not "".join(row).strip():
            empty.append(line)
            if width > 1 or not rows:
                continue
            row = [""]  # With one column, nothing tells an empty row from a missing value.
        elif first[:2] in ("#", "# ", "##") or (first.startswith("#") and len(row) < width):
            continue
        if len(row) > width and "".join(row[width:]).strip():
            raise InputError(
                f"{path}, line {line} has {len(row)} cells, but the header names {width}. "
                "Quote any cell that has the separator in it, or name every column."
            )
        lines.append(line)
        widths.append(min(len(row), width))
        rows.append(pick(row + [""] * (width - len(row)) if len(row) < width else row))
    while rows and empty and lines[-1] == empty[-1]:
        del lines[-1], rows[-1], widths[-1], empty[-1]

    if rows and _is_units(rows[0][:-1]):
        warnings.warn(f"{path}: line {lines[0]} was taken as a row of units.", stacklevel=3)
        del lines[0], rows[0], widths[0]
    if not rows:
        raise InputError(f"{path} has a header but no rows of data.")
    if _FOOTER.match(label := rows[-1][-1].strip()) and not _FOOTER.match(rows[0][-1].strip()):
        raise InputError(
            f"{path}, line {lines[-1]}: the row {label!r:.40} looks like a total, not a sample. "
            "Remove it."
        )
    # A row that was cut short may have lost any of its cells, so none of them can be trusted.
    usual = collections.Counter(widths).most_common(1)[0][0]
    if short := [i for i, count in enumerate(widths) if count < usual]:
        warnings.warn(
            f"{path}: {len(short):,} rows have too few cells and count as missing, "
            f"the first on line {lines[short[0]]}.",
            stacklevel=3,
        )
        for i in short:
            rows[i] = blank
    if inside := [line for line in empty if width > 1 and lines[0] < line < lines[-1]]:
        warnings.warn(
            f"{path}: {len(inside):,} empty rows were passed over and not taken as gaps, "
            f"the first on line {inside[0]}.",
            stacklevel=3,
        )
    return lines, rows


def _is_units(row: Sequence[str]) -> bool:
    """Whether the row below the header has words where the data has numbers."""
    words = [cell for cell in row if cell.strip().lower() not in cells.MISSING - {"-", "--", "–"}]
    return bool(words) and not any(
        cells.is_number(x) or re.match(r"\s*[+-]?\d[\d.,:\- ]", x) for x in words
    )
