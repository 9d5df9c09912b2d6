"""Find the wanted columns among a file's names."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from htjax.errors import InputError, unknown

#: What begins a comment, and the word that may announce the names after it.
MARK = re.compile(r"\s*(?:[#%!;*]+|//+|--+(?=\s)|(?i:rem)\s)\s*")
#: Before a header, any other signs that stand alone are taken as a mark too.
_SIGNS = re.compile(r"\s*(?:/\*+|[$@>'~&-]+ )\s*")
_LABEL = re.compile(r"\s*(col(umn)?s?|fields|format|header|labels|names|variables)\s*[:=]\s*", re.I)
_UNIT = re.compile(r" ?[(\[{<](?:[^()\[\]]|\([^()]*\))*[)\]}>]$| / [^/]+$")
_MOST_LISTED = 100
#: No name is so long. Seeking a unit in a whole line of brackets would take quadratic time.
_LONGEST = 500


class NotFoundError(InputError):
    """The file has no such column, unless it is read in another way."""


def unmarked(text: str) -> str:
    """A header without the comment mark and the label before it."""
    text = re.sub(r"\s\*+/\s*$", "", text)
    for pattern in MARK, _SIGNS, _LABEL:
        text = text[found.end() :] if (found := pattern.match(text)) else text
    return text


def folded(text: str) -> str:
    """In one case and form, with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def is_position(name: str) -> bool:
    """Whether it could be a column's number."""
    return re.fullmatch("[0-9]{1,9}", name.strip()) is not None


def matches(name: str, labels: Sequence[str]) -> list[int]:
    """Where the name is: as it stands, or else in any case, or else with a unit after it."""

    def plain(text: str) -> str:
        return folded(unmarked(text))

    def without_unit(text: str) -> str:
        return _UNIT.sub("", plain(text)) if len(text) < _LONGEST else ""

    forms: list[tuple[str, Callable[[str], str]]] = [
        (name.strip(), str.strip),
        (plain(name), plain),
        (plain(name), without_unit),
    ]
    for wanted, form in forms:
        if wanted and (found := [i for i, label in enumerate(labels) if form(label) == wanted]):
            return found
    return []


def positions(place: str, names: Sequence[str], labels: Sequence[str]) -> list[int]:
    """That of each name. A number counts columns from 1, unless some have numbers as names."""
    found, is_numbered = [], not any(map(is_position, labels))
    for name in names:
        places = matches(name, labels)
        if not places and is_numbered and is_position(name):
            if not 1 <= int(name) <= len(labels):
                raise NotFoundError(
                    f"{place}: there is no column {name}. They count from 1 to {len(labels)}."
                )
            places = [int(name) - 1]
        if not places:
            raise not_found(place, name, labels)
        if len(places) > 1:
            columns = " and ".join(str(i + 1) for i in places[:_MOST_LISTED])
            raise InputError(
                f"{place}: {name!r} could be columns {columns}. Give its number, or rename one."
            )
        found += places
    if len(set(found)) < len(names):
        raise InputError(f"{place}: two of {list(names)} are the same column.")
    return found


def not_found(
    place: object, name: str, labels: Iterable[str], kind: str = "column"
) -> NotFoundError:
    """The error that lists the real names."""
    known = list(dict.fromkeys(x.strip()[:60] for x in labels if x.strip()))
    more = f" There are {len(known) - _MOST_LISTED:,} more." * (len(known) > _MOST_LISTED)
    return NotFoundError(f"{place}: {unknown(kind, name, known[:_MOST_LISTED])}{more}")


def chosen(path: Path, kind: str, options: Collection[str], table: str | None) -> str:
    """Of the sheets or types that have the wanted columns, the only one or the one named."""
    if table is not None:
        if not (found := matches(table, list(options))):
            raise InputError(
                f"{path}: --table is {table!r}, but the {kind} with these columns are "
                f"{listed(options)}."
            )
        return list(options)[found[0]]
    if len(options) > 1:
        raise InputError(
            f"{path} has {len(options)} {kind} with these columns: {listed(options)}. "
            "Choose one with --table."
        )
    return next(iter(options))


def listed(names: Iterable[str]) -> str:
    """The first few, for a message."""
    return f"{', '.join(repr(x.strip()[:40]) for x in names):.400}"
