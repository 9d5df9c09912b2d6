"""One random table in many layouts gives the same numbers, or a refusal."""

import gzip
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.io.logs.delimited import _Pass
from tests.io.logs.writers import mat, mat73, saved, workbook

NAMES = "t", "u", "y", "r", "pos", "T1", "ref_2", "Größe", "V", "s", "e"
SEPARATORS = ",", ", ", ";", "\t", " ", "   ", "|", ",\t"
MARKS = "", "", "", "# ", "#", "% ", "// "


def random_table(rng):
    names, count = rng.sample(NAMES, rng.randint(2, 5)), rng.randint(3, 30)
    form = rng.choice(["{:.0f}", "{:.2f}", "{:.4f}", "{:.6e}", "{!r}"])
    scales = [10 ** rng.randint(0, 4) for _ in names]
    return names, [[form.format(rng.gauss(0, x)) for x in scales] for _ in range(count)]


def delimited(rng, names, rows, is_faulty):
    """Gives the text, and whether the columns have to be taken by number."""
    separator, mark = rng.choice(SEPARATORS), rng.choice(MARKS)
    own = rng.choice([separator, separator, ",", " ", "\t"])
    labels = [x + rng.choice(["", "", " (m)", " [m/s]", "(deg C)"]) for x in names]
    if is_faulty:
        place = rng.randrange(len(labels))
        labels[place : place + 1] = rng.choice([[], [labels[place], "extra"]])
    shuffled = " ".join(rng.sample(names, len(names)))
    titles = [
        "",
        "Rig 2, run 7",
        "Rate: 100",
        f"Log of {shuffled}",
        "2024-01-31",
        f"{shuffled} follow",
    ]
    lines = [mark + x for x in rng.sample(titles, rng.randint(0, 3))]
    if has_header := is_faulty or rng.random() < 0.8:
        lines += [mark + own.join(labels)]
        lines += [mark + own.join(["[mm]"] * len(names))] * (rng.random() < 0.2)
    else:
        lines = [x for x in lines if "2024" not in x]
    decimal = "." if "," in separator else rng.choice("..,")
    before, after = rng.choice(["", "", "  "]), rng.choice(["", "", separator])
    lines += [before + separator.join(x.replace(".", decimal) for x in row) + after for row in rows]
    if rng.random() < 0.15:
        lines = [f"10:00:{i:02}.250 -> {x}" for i, x in enumerate(lines)]
    return lines, not has_header


def named(rng, names, rows):
    sign, separator = rng.choice([":", ": ", "=", " = "]), rng.choice([*SEPARATORS, "\n"])
    units = [rng.choice(["", "", " mV", "%"]) for _ in names]
    pairs = [zip(names, row, units, strict=True) for row in rows]
    return "\n".join(separator.join(f"{x}{sign}{y}{z}" for x, y, z in row) for row in pairs).split(
        "\n"
    )


def binary(rng, names, values):
    """Gives the content, and whether the columns have to be taken by number."""
    columns = dict(zip(names, values.T, strict=True))
    writers = [
        lambda: (rng.choice([mat, mat73])(rng.choice([columns, {"log": columns}])), False),
        lambda: (saved(np.savez, **columns), False),
        lambda: (saved(np.save, np.rec.fromarrays(values.T, names=names)), False),
        lambda: (workbook(a=[["A title"], names, *values.tolist()]), False),
    ]
    if len(values) > len(names):
        writers += [lambda: (saved(np.save, rng.choice([values, values.T])), True)]
    return rng.choice(writers)()


def written(rng, names, rows, kind):
    if kind == "binary":
        return binary(rng, names, np.array(rows, float))
    if kind == "named":
        lines, is_numbered = named(rng, names, rows), False
    else:
        lines, is_numbered = delimited(rng, names, rows, kind == "faulty")
    text = rng.choice(["\n", "\r\n", "\r"]).join([*lines, *[""] * rng.randint(0, 2)])
    content = text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return gzip.compress(content) if rng.random() < 0.1 else content, is_numbered


@pytest.mark.parametrize(
    ("kind", "count", "least_read"),
    [("delimited", 400, 0.95), ("faulty", 200, 0), ("named", 100, 0.95), ("binary", 40, 1)],
)
def test_a_table_is_read_back_or_refused(load, kind, count, least_read):
    read = 0
    for seed in range(count):
        rng = random.Random(seed)
        names, rows = random_table(rng)
        names = [x.replace("öß", "o") for x in names] if kind == "binary" else names
        content, is_numbered = written(rng, names, rows, kind)
        places = rng.sample(range(len(names)), rng.randint(1, len(names)))
        try:
            found = load(content, [i + 1 if is_numbered else names[i] for i in places])
        except ht.InputError:
            continue
        if kind == "faulty" and "a name too many" in found.said:
            continue  # Rows that end in a separator are just like rows with an empty last cell.
        wanted = np.array(rows, float)[:, places]
        # A workbook keeps 16 digits.
        assert_allclose(found.table, wanted, 1e-15, err_msg=f"{seed}: {content[:600]}")
        read += 1
    assert read >= least_read * count


def test_rows_read_at_once_are_those_read_one_by_one(load, monkeypatch):
    def outcome(content, names):
        try:
            found = load(content, names)
        except ht.InputError as error:
            return str(error)
        return np.asarray(found.table).tobytes(), found.said

    plain, taken = _Pass._plain, []
    monkeypatch.setattr("htjax.io.logs.delimited.BLOCK", 4)
    for seed in range(200):
        rng = random.Random(seed)
        rows = [[f"{rng.gauss(0, 9):.2f}" for _ in "tuy"] for _ in range(40)]
        rows = [["t", "mode", "u", "y"], *([t, rng.choice(["on", ""]), u, y] for t, u, y in rows)]
        for _ in range(rng.randint(0, 3)):
            row, cell = rng.choice(rows[1:]), rng.choice(["", "inf", "# 1", "total", '"a', "a b"])
            place = rng.randrange(len(row))
            row[place : place + 1] = rng.choice([[], [cell], [cell], [cell, "1"]])
        separator, names = rng.choice(",;\t"), rng.sample("tuy", 2)
        content = "".join(separator.join(x) + "\n" for x in rows).encode()
        monkeypatch.setattr(_Pass, "_plain", lambda *x: taken.append(plain(*x)) or taken[-1])
        at_once = outcome(content, names)
        monkeypatch.setattr(_Pass, "_plain", lambda *_: None)
        assert at_once == outcome(content, names), seed
    assert sum(x is not None for x in taken) > 500
