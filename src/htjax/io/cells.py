"""Read a table's cells as numbers or times, and refuse what could be read in two ways."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from htjax.errors import InputError

#: From a column's name and a row's position to words that say where the cell is.
Locate = Callable[[str, int], str]

MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "-", "--", "–", "—", "?", "."}
_TIDY = str.maketrans({"−": "-", "\n": "\0", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_PLAIN = r"[+-]?(?:\d+{0}?\d*|{0}\d+)(?:[eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{1} ']\d{{3}})+(?:{0}\d*)?"
_NUMBER = {
    mark: re.compile(f"{_PLAIN}|{_GROUPED}".format(re.escape(mark), other))
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell.translate(_TIDY).strip()) for pattern in _NUMBER.values())


def numbers(
    columns: Mapping[str, Sequence[str]], separator: str, decimal: str | None, locate: Locate
) -> dict[str, Any]:
    """The columns as floats, with NaN where a value is missing. They share one decimal mark."""
    text = {name: "\n".join(cells) for name, cells in columns.items()}
    if decimal is None:
        is_plain = separator != ";" and not any("," in x for x in text.values())
        decimal = "." if is_plain else _decimal_mark(columns, separator, locate)
    return {
        name: _column(name, cells, text[name], decimal, locate) for name, cells in columns.items()
    }


def _decimal_mark(columns: Mapping[str, Sequence[str]], separator: str, locate: Locate) -> str:
    """The mark of the first cell that reads in just one way. Later cells then have to agree."""
    doubtful: dict[str, tuple[str, int]] = {}
    for name, cells in columns.items():
        for row, cell in enumerate(cells):
            if "," in cell or "." in cell:
                marks = [
                    mark
                    for mark, x in _NUMBER.items()
                    if x.fullmatch(cell.translate(_TIDY).strip())
                ]
                if len(marks) == 1:
                    return marks[0]
                if marks:
                    doubtful.setdefault("," if "," in cell else ".", (name, row))
    if not doubtful or (separator == ";" and "." not in doubtful):
        return "," if doubtful else "."
    name, row = min(doubtful.values(), key=lambda place: place[1])
    raise InputError(
        f"{locate(name, row)}: {columns[name][row].strip()!r} could have a decimal mark or a "
        "thousands separator. Name the decimal mark with --decimal . or --decimal ,"
    )


def _column(name: str, cells: Sequence[str], text: str, decimal: str, locate: Locate) -> Any:
    if not any(character in text for character in "_" + ".,".replace(decimal, "")):
        try:
            values = np.array(
                cells if decimal == "." else [x.replace(",", ".") for x in cells], float
            )
            if not np.isinf(values).any():
                return values
        except ValueError:
            pass
    values, pattern = np.full(len(cells), np.nan), _NUMBER[decimal]
    digits = str.maketrans(dict.fromkeys(".,' ") | {decimal: "."})
    for row, raw in enumerate(cells):
        cell = raw.strip() if raw.isascii() else raw.translate(_TIDY).strip()
        if pattern.fullmatch(cell) and abs(value := float(cell.translate(digits))) < np.inf:
            values[row] = value
        elif cell.lower() not in MISSING:
            cause = (
                f"does not have the decimal mark {decimal!r} of the other cells"
                if is_number(cell)
                else "is not a finite number"
            )
            raise InputError(
                f"{locate(name, row)}: {cell!r:.60} {cause}. Correct it, or empty the cell."
            )
    return values


def is_dated(cells: Sequence[str]) -> bool:
    """Whether a column of times holds dates or clock times, going by its first value."""
    first = next((cell for cell in cells if cell.strip().lower() not in MISSING), "0")
    return not is_number(first)


def seconds(name: str, cells: Sequence[str], locate: Locate) -> Any:
    """Dates or clock times as seconds since the first."""
    import pandas

    texts = pandas.Series(
        [None if (x := cell.strip()).lower() in MISSING else x for cell in cells], dtype=object
    )
    first, known = str(texts.dropna().iloc[0]), texts.notna().to_numpy()
    if re.search(r":\d\d,\d", first):
        texts = texts.str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)

    def dates(**options: Any) -> Any:
        return pandas.to_datetime(texts, errors="coerce", utc=True, **options)

    with warnings.catch_warnings(action="ignore"):
        if re.fullmatch(r"\d+:\d\d:\d\d([.,]\d+)?", first):
            readings = [pandas.to_timedelta(texts, errors="coerce")]
        elif re.match(r"\d{4}\D", first):
            readings = [dates(format="ISO8601")]
            readings += [] if readings[0].notna().sum() == known.sum() else [dates(format="mixed")]
        elif day_or_month := re.match(r"\d\d?([./-])\d\d?\1\d", first):
            # One format for the whole column, so that day and month cannot swap from row to row.
            orders = [True] if day_or_month[1] == "." else [True, False]
            readings = [_in_one_order(texts, dates(format="mixed", dayfirst=x), x) for x in orders]
        else:
            readings = [dates(format="mixed")]
    options = [(x - x.min()).dt.total_seconds().to_numpy() for x in readings]
    whole = [x for x in options if not np.isnan(x[known]).any()]
    if not whole:
        row = max(int(np.argmax(np.isnan(x) & known)) for x in options)
        raise InputError(
            f"{locate(name, row)}: {cells[row]!r:.60} is not a time. "
            "Use seconds, or 2024-01-31 12:00:00."
        )
    rising = [x for x in whole if (np.diff(x[known]) > 0).all()] or whole[:1]
    if len(rising) > 1 and not np.array_equal(rising[0], rising[1], equal_nan=True):
        row = int(np.argmax((rising[0] != rising[1]) & known))
        raise InputError(
            f"{locate(name, row)}: {cells[row]!r} could have the day or the month first. "
            "Write dates as 2024-01-31."
        )
    return rising[0]


def _in_one_order(texts: Any, dates: Any, day_first: bool) -> Any:
    """The dates whose leading number really was read as the day, or as the month."""
    leading = texts.str.extract(r"^(\d+)", expand=False).astype(float)
    return dates.where(leading == (dates.dt.day if day_first else dates.dt.month))
