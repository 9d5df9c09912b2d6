"""Serial captures whose numbers carry their names: `u:1.6,y:3.2` or `u = 1.6 V`."""

import collections
import functools
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from htjax.errors import InputError
from htjax.io.logs import naming
from htjax.io.logs.base import Block, Notes, Request, Row, Source, batched
from htjax.io.logs.lines import Text

_VALUE = re.compile(
    r"""[:=][ \t]*["']?(0x[\dA-Fa-f]+|-?(?i:nan|null|none|inf|ovf)\b"""
    r"|[-+−]?\.?\d(?:[\d.:]|[,T-](?=\d)|(?:[eE][-+]?|[dD][-+])(?=\d))*)"
)
#: Numbers with no name, straight after one that has one.
_FURTHER = re.compile(r"(?:[,;\s]+[-+−]?\.?\d[\d.eE+-]*(?=[,;\s]|$))+")
#: Those of JSON, of a dict and of bytes, as Python prints them. A prime is part of a name.
_QUOTES = re.compile(r"""\"|^b'|\\[rn]'?|'(\w[^']*)'\s*$""")
#: A pair whose value is a word, or a count in brackets such as a task's ticks.
_WORDS = re.compile(
    r"""(?!(?i:type|msg|tag|topic|sensor)\b)\b\w+"?=\s*"?\w+"?[\s,;]|[(\[] *[\d.]+[)\]]"""
)
_BREAK = re.compile(r"[,;|\t{}>]|\s{2,}|\n")
_CLOCK = re.compile(r"\d\d?:\d\d:\d\d")
_SHORT = "samples lack a name, and have it as missing"


class _Form(NamedTuple):
    """What lines share that differ only in their numbers.

    Attributes:
        places: For each wanted name, which of the numbers it has, if it has one.
        kind: The words before the first number, and the unit after each wanted one.
        followed: The wanted names whose number has others after it.
    """

    labels: tuple[str, ...]
    places: tuple[int | None, ...]
    kind: tuple[str, ...]
    followed: tuple[str, ...] = ()


def is_one(text: Text) -> bool:
    """Whether many of the first lines have a named number."""
    lines = [_CLOCK.sub("", x) for x in text.head if x.strip()]
    later = lines[len(lines) // 2 :]
    return 3 * sum(map(_is_named, later)) > len(later)


def source(request: Request, text: Text) -> Source:
    """The lines that have the wanted names. If none has all, a sample takes several lines."""
    parse = _Parser(request)
    seen = collections.Counter(parse(line)[0] for line in text.head)
    for i, name in enumerate(request.names):
        if sum(n for form, n in seen.items() if form.places[i] is not None) < min(seen.total(), 2):
            labels = [x for form, n in seen.most_common() for x in form.labels if n > 1]
            raise naming.not_found(request.path, name, labels)
    whole = [form for form, _ in seen.most_common() if None not in form.places]
    recurring = {form for form, count in seen.items() if count > 1}
    main = _main(request, [x for x in whole if x in recurring] or whole[:1]) if whole else None

    def blocks(notes: Notes, decimal: str | None) -> Iterator[Block]:
        lines = _parsed(text, parse, notes)
        if main is None:
            return batched(_joined(request, lines, notes), notes)
        return batched(_by_line(request, lines, main, recurring, notes), notes)

    return Source(blocks, " ", has_chosen=bool(main))


class _Parser:
    """From a line to its form and its numbers. Each form is worked out once."""

    def __init__(self, request: Request) -> None:
        self._request, self._form = request, functools.lru_cache(4096)(self._new)

    def __call__(self, line: str) -> tuple[_Form, list[str]]:
        parts = _VALUE.split(line.rstrip())
        return self._form(*parts[::2]), parts[1::2]

    def _new(self, *between: str) -> _Form:
        """Each piece has a number's unit, and then the next one's name."""
        further = [None, *map(_FURTHER.match, between[1:])]
        texts = (x[y.end() :] if y else x for x, y in zip(between, further, strict=True))
        pieces = [_BREAK.split(_QUOTES.sub(r"\1", _WORDS.sub(",", x)).rstrip()) for x in texts]
        labels = [x[-1].strip() for x in pieces[:-1]]
        places = [self._place(name, labels) for name in self._request.names]
        units = [""] * len(labels)
        for i, (first, *rest) in enumerate(pieces[1:]):
            words = first.split()
            units[i] = " ".join(words if rest or i == len(labels) - 1 else words[:-1])
        start = " ".join(filter(None, map(str.strip, pieces[0])))
        kind = start, *("" if i is None else units[i] for i in places)
        named = zip(self._request.names, places, strict=True)
        followed = tuple(name for name, i in named if i is not None and further[i + 1])
        return _Form(tuple(labels), tuple(places), kind, followed)

    def _place(self, name: str, labels: Sequence[str]) -> int | None:
        """With single spaces, a label may begin with the last number's unit, or with a title."""
        count = len(name.split())
        ends = [" ".join(x.split()[-count:]) for x in labels]
        found = naming.matches(name, labels) or naming.matches(name, ends)
        if len(found) > 1:
            raise InputError(
                f"{self._request.path}: {name!r} could be {naming.listed(labels[i] for i in found)}"
                ", which stand in one line. Give the whole name, or end each sample's line."
            )
        return found[0] if found else None


_Line = tuple[int, _Form, list[str]]


def _is_named(line: str) -> bool:
    return bool((found := _VALUE.search(line)) and re.search(r"[^\W\d]", line[: found.start()]))


def _parsed(text: Text, parse: _Parser, notes: Notes) -> Iterator[_Line]:
    for line, content in enumerate(text, 1):
        form, values = parse(content)
        for name in form.followed:
            notes.count(f"lines have more numbers after that of {name!r}, which are not read", line)
        if values and content.endswith(values[-1]) and len(values) - 1 in form.places:
            notes.open_end = line, form.places.index(len(values) - 1)
        yield line, form, values


def _main(request: Request, forms: list[_Form]) -> _Form:
    """Of the forms that have all the names, the one to read."""
    by_start = {form.kind[0]: form for form in reversed(forms)}
    having = [x for x in by_start if request.table in re.split(r"[\s:=\[\]]+", x)]
    table = having[0] if len(having) == 1 else request.table
    return by_start[naming.chosen(request.path, "types of message", by_start, table)]


def _by_line(
    request: Request, lines: Iterator[_Line], main: _Form, recurring: set[_Form], notes: Notes
) -> Iterator[Row]:
    """A line that is of no known form, but has a wanted name, is a damaged sample."""
    for line, form, values in lines:
        if form.kind == main.kind and None not in form.places:
            yield line, [values[i] for i in form.places if i is not None]
        elif form.kind[0] == main.kind[0] and None not in form.places and form in recurring:
            raise InputError(
                f"{request.path}, line {line}: the words after the numbers change from "
                f"{naming.listed(main.kind[1:])} to {naming.listed(form.kind[1:])}. Give each name "
                "one unit."
            )
        elif set(form.places) == {None} or (form in recurring and form.kind[0] != main.kind[0]):
            if any(form.kind):
                notes.count("lines are of other kinds, and were passed over", line)
        else:
            notes.count("lines are not whole, and count as missing", line)
            yield line, [""] * len(form.places)


def _joined(request: Request, lines: Iterator[_Line], notes: Notes) -> Iterator[Row]:
    """A sample ends at a line with no number, or where the names start again."""
    order: dict[tuple[str, ...], int] = {}
    kinds: dict[int, tuple[str, str]] = {}
    row, last, rank, samples = [""] * len(request.names), 0, -1, 0
    for line, form, values in itertools.chain(lines, [(0, _Form((), (), ()), [])]):
        place = order.setdefault(form.labels, len(order)) if values else -1
        if place <= rank and last:
            if "" in row:
                notes.count(_SHORT, last)
            yield last, row
            row, last, samples = [""] * len(row), 0, samples + 1
        rank = place
        for k, i in enumerate(form.places):
            if i is not None:
                if kinds.setdefault(k, kind := (form.kind[0], form.kind[k + 1])) != kind:
                    raise InputError(
                        f"{request.path}, line {line}: {request.names[k]!r} stands among other "
                        "words than before. Give each name one meaning and one unit."
                    )
                row[k], last = values[i], line
    if 4 * notes.counts.get(_SHORT, [0])[0] > samples + 8:
        raise InputError(
            f"{request.path} interleaves types of message: {naming.listed(request.names)} are on "
            "lines of their own, and do not come by turns. Read each on its own."
        )
    notes.remarks += [
        f"a sample takes several lines, and is taken to begin with {next(iter(order))[0]!r}, as "
        "the file does. If the capture began within a sample, remove its first lines."
    ]
