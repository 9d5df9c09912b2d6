import datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

import htjax as ht
from htjax.io.logs import opening

CLEAN = "t,Größe,y\n0,1.5,-2000.25\n60,0.125,3\n120,2.5,4\n"
VALUES = [[1.5, -2000.25, 0], [0.125, 3, 60], [2.5, 4, 120]]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(*times):
    return "t,Größe,y\n" + "".join(
        f"{t},{x},{y}\n" for t, (x, y, _) in zip(times, VALUES, strict=True)
    )


SAVED = {
    "clean": CLEAN.encode(),
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": CLEAN.encode("cp1252"),
    "stray byte": CLEAN.encode().replace(b"y\n", b"y,note \xb0\n"),
    "decimal commas": GERMAN.encode(),
    "thousands": GERMAN.replace("2000", "2.000").encode(),
    "quoted thousands": CLEAN.replace("-2000.25", '"−2,000.25"').encode(),
    "spaces and trailing separators": CLEAN.replace(",", ", ").replace("\n", ",\n").encode(),
    "aligned": CLEAN.replace(",", "   ").encode(),
    "title, units, empty rows": (
        "Log of y, rig 2\n\n"
        + CLEAN.replace("y\n", "y\ns,1/m,[-]\n,,\n").replace("3\n", "3\n\n")
        + "\n"
    ).encode(),
    "case and units": CLEAN.replace("t,Größe,y", "T (s),GRÖSSE,Y [V]").encode(),
    "iso dates": dated(
        "2024-12-31T23:59:00", "2025-01-01T00:00:00", "2025-01-01 00:01:00"
    ).encode(),
    "day first": dated("31/01/2024 23:59", "01/02/2024 00:00", "01/02/2024 00:01").encode(),
    "month first": dated("1/31/2024 11:59 PM", "2/1/2024 12:00 AM", "2/1/2024 12:01 AM").encode(),
    "clock": dated("9:59:00", "10:00:00", "10:01:00").encode(),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(row of units|empty rows)")


@pytest.fixture
def read(tmp_path):
    def from_content(content, **options):
        (tmp_path / "log.csv").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return ht.read_table(tmp_path / "log.csv", ["Größe", "y"], time="t", **options)

    return from_content


@pytest.mark.parametrize("form", SAVED)
def test_each_form_gives_the_clean_result(read, form):
    assert_array_equal(read(SAVED[form]), VALUES)


def test_a_workbook_gives_the_clean_result(read, tmp_path):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for row in ["A title"], [], [None, "t", "Größe", "y"]:
        sheet.append(row)
    for x, y, t in VALUES:
        sheet.append([None, datetime.datetime(2024, 1, 2) + datetime.timedelta(seconds=t), x, y])
    book.save(tmp_path / "book.xlsx")
    table = read((tmp_path / "book.xlsx").read_bytes())
    assert_array_equal(table, VALUES)
    assert table.index.tolist() == [4, 5, 6]


def test_a_cyrillic_code_page_is_found_from_the_columns_name(tmp_path):
    (tmp_path / "log.csv").write_bytes("ток\n1,5\n\n2\n".encode("cp1251"))
    assert_array_equal(ht.read_table(tmp_path / "log.csv", "Ток"), [[1.5], [np.nan], [2]])


def test_missing_values_and_cut_rows_keep_their_place(read):
    with pytest.warns(UserWarning, match="1 rows have too few cells.*line 6"):
        table = read(CLEAN.replace("0.125", "n/a") + "130,1,\n140,7\n")
    assert np.isnan(table).sum(axis=1).tolist() == [0, 1, 0, 1, 3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            't,Größe,y\n0,"1,234",2\n1,5,3\n',
            "line 2, column 'Größe': '1,234' could have a decimal mark",
        ),
        (
            GERMAN.replace("2,5", "2.5"),
            "line 4, column 'Größe': '2.5' does not have the decimal mark",
        ),
        (CLEAN.replace("0.125", "0,125"), "line 3 has 4 cells"),
        (CLEAN.replace("0.125", "12 kg"), "line 3, column 'Größe': '12 kg' is not a finite number"),
        (CLEAN.replace("0.125", "inf"), "line 3.*not a finite number"),
        (CLEAN.replace("0.125", "1_0"), "line 3.*not a finite number"),
        (CLEAN.replace("0.125", '"0.125'), "line 3: a quote is not closed"),
        (CLEAN.replace("120", "60"), "line 4, column 't': the time is not after"),
        (CLEAN + "Total,1,2\n", "line 5.*looks like a total"),
        (dated("01/02/2024", "02/02/2024", "03/02/2024"), "line 3.*day or the month first"),
        (
            CLEAN.replace("t,", "t,y,", 1).replace("0,", "0,0,"),
            "line 1: 'y' could be columns 2 and 4",
        ),
        (CLEAN.replace("Größe", "Grösze"), "Did you mean 'Grösze'"),
        ("1,2,3\n", "no header"),
        ("t,Größe,y\n", "no rows of data"),
        (b"PK\x03\x04 broken", "not a workbook"),
    ],
    ids=lambda text: str(text)[-24:],
)
def test_what_cannot_be_read_safely_is_refused_with_its_line(read, content, message):
    with pytest.raises(ht.InputError, match=message):
        read(content)


def test_the_decimal_mark_can_be_named(read):
    content = 't,Größe,y\n0,"1,234",2\n'
    assert [read(content, decimal=mark).iloc[0, 0] for mark in ".,"] == [1234, 1.234]


def test_a_file_above_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(opening.MOST_BYTES + 1)
    with pytest.raises(ht.InputError, match="limit of 2048 MiB"):
        ht.read_table(tmp_path / "huge.csv", "y")
