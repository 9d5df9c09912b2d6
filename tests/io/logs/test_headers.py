import re

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import htjax as ht

ROWS = [
    [0.5, 1.5, 3.25, 15.5],
    [1.5, 2.5, 5.25, 25.5],
    [2.5, 0.5, 1.25, 5.5],
    [3.5, 4.5, 9.5, 45.5],
]
WANTED = [row[1:3] for row in ROWS]


def body(separator=" ", before="", after=""):
    return "".join(f"{before}{separator.join(map(str, row))}{after}\n" for row in ROWS)


@pytest.mark.parametrize("separator", [" ", "   ", ",", ", ", "\t", ",\t", ";", " | "], ids=repr)
@pytest.mark.parametrize(
    "header",
    [
        *(f"{mark}t u y r" for mark in ("", "# ", "#", "% ", "%% ", "// ", "; ", "! ", "-- ")),
        *(f"{mark} t u y r" for mark in "$@>'"),
        "/* t u y r */",
        "# y = 2 u\nt u y r",
        "t <s> u (kg/(m s)) y <V> r",
        "# t,u,y,r",
        "#\tt\tu\ty\tr",
        "# Columns: t, u, y, r",
        "#Fields: t u y r",
        "Time (s)  u  y  r",
        "Time (s) u [m / s] y (deg C) r {1}",
        "Time / s u / V y / m r",
        "Clock time  u  y  Set point",
        "Time (s, relative),u,y,r",
        "t\t\tu\t\ty\t\tr",
        '"Clock time" "u" "y" "r"',
        "Columns y u follow\nt u y r",
        "Rig y u 2b\nt u y r",
        "# t u y r\n# y and u logged",
        '# A 5" pipe\n# Rate: 100\n# t u y r\n#',
        "Gain: 5\nRate: 100\n\nt u y r\n(s) (V) (m) (m)",
        "t u y r\ns V deg mm\n------------",
    ],
)
def test_a_header_is_lined_up_with_the_rows(load, header, separator):
    assert load(f"{header}\n{body(separator)}").rows == WANTED


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("# t u y\n" + body(), "3 names.*rows have 4 cells.*--header 1.*--header 0"),
        ("Columns: t u y\n" + body(), "does not line up"),
        ("Time (s) u y\n" + body(), "does not line up"),
        ("Clock time u y r\n" + body(), "5 names"),
        ("Time, s, u, y, r\n" + body(","), "5 names"),
        ("u,y,r\n" + body(","), "3 names"),
        ("Clock time\tu\ty\n" + body("\t"), "3 names"),
        ("t,u,y,r\n" + body(",").replace(".", ","), "rows have 8 cells"),
        ("Columns u y follow\n" + body(), "reads like a title.*--header 1"),
        *((f"# {x}\n" + body(), "like a title") for x in ("y = 2 u", "u -> y r", "1 y vs u")),
        ("$ t u y\n" + body(), "3 names"),
        ("# t u y r\n" + body() + "\n# t u z r\n" + body(), "line 7.*header of another table"),
        ("t,u (V),y,r\n" + body(",") + "t,u (mV),y,r\n" + body(","), "line 6.*another table"),
        ("t,u,y,r\n" + body(",") + "Max,4,9,45\nStd,1,2,3\n", "line 6.*'Max'.*statistic"),
        ("t,u,y,r\nmin,0,0,0\n" + body(","), "line 2.*'min'.*statistic"),
        ("u 1.5 y 3\nu 2.5 y 5\n" * 3, "names in its rows.*'y' is in column 3"),
        ("u,1.5,y,3\nu,2.5,y,5\n" * 3, "names in its rows"),
        ("Columns u y follow\nt r in out\n" + body(), "choices are: t, r, in, out"),
        ("Rig y u 2b\nt drive angle r\n" + body(), "line 1 may be only a title"),
        ("Rig y u 2b\n# t u y r\n" + body(), "lines 1 and 2 could each be the header"),
        ("# t u y r\n" + body() + "# t y u r\n" + body(), "line 6.*another order"),
        ("# t Drive Angle r\n" + body(), "choices are: t, Drive, Angle, r"),
        ("Log\nt;Drive;Angle;r\ns;V;m;m\n" + body(";"), "choices are: t, Drive, Angle, r"),
        (body(), "no header.*4 cells.*by number"),
        ("# Created by Octave\n# name: u\n# type: matrix\n 1\n", "save -v7"),
        (bytes(range(256)) * 9, "binary file"),
        ("", "no header"),
    ],
    ids=lambda x: repr(x[:24]),
)
def test_one_that_does_not_line_up_is_refused_with_the_cause(load, content, words):
    with pytest.raises(ht.InputError, match=words):
        load(content)


def test_the_flags_settle_it(load):
    found = load("# t u y\n" + body(), header=1)
    assert (found.rows, "from the left" in found.said) == (WANTED, True)
    assert load("Clock time u y r\n" + body(), [2, 3], header=0).rows == WANTED
    assert load("Rig y u 2b\n# t u y r\n" + body(), header=2).rows == WANTED
    assert load("1 200\n3 400\n", 1, separator="tab").rows == [[1200], [3400]]
    for options, words in [
        ({"header": 9}, "lines 1 to 5"),
        ({"header": 0}, "by number"),
        ({"header": -1}, "at least 0"),
        ({"separator": ":"}, "one of"),
        ({"table": "IMU"}, "just one table"),
    ]:
        with pytest.raises(ht.InputError, match=words):
            load("t u y r\n" + body(), **options)


@pytest.mark.parametrize(
    "content",
    [
        "t,u,y,r,note\n" + body(","),
        "t,u,y,r,state\n" + body(",").replace("45.5", "45.5,done"),
        "t,u,y,r,state\n" + body(",", after=",a;b;c"),
        "#,t,u,y,r\n" + body(",", "7,"),
        ";t;u;y;r\n" + body(";", "7;"),
        "# u y\n" + "".join(f"{i} {u} {y}\n" for i, (u, y) in enumerate(WANTED)),
        "stamp t u y r\n" + body(" ", "2024-01-31 12:00:00 "),
        "day clock t u y r\n" + body(" ", "2024-01-31 12:00:00 "),
        "stamp t u y r\n" + body(" ", "[12:00:00] "),
        "label,t,u,y,r\n" + body(",", "#1,"),
        '"Time\n(s)",u,y,r\n' + body(","),
        "t u y r\n" + body(after=" # a remark"),
        "t u y vs\n" + body(),
        "t,u,y,r,drive,read\n" + body(",", after=",u,y"),
        "Clock\tu\t\ty\tr\n" + "".join(f"0\t\t{u}\t{y}\t1\n" for u, y in WANTED),
        "t u y r\n" + "".join(f"0 {u / 10}D+01 {100 * y}d-02 1\n" for u, y in WANTED),
        "t,u,y,r\n" + body(",") + "\0" * 400,
        "t,u,y,r\n" + body(",").replace("\n", '\n% "paused\n'),
    ],
    ids=lambda x: repr(x[:24]),
)
def test_labels_remarks_and_dates_do_not_shift_a_column(load, content):
    found = load(content)
    assert (found.rows, found.said) == (WANTED, "")


@pytest.mark.parametrize("above", ["", "# Run 7\n", "Run 7 of 9\n\n", "a,b,c,d\n", "a b\n"])
@pytest.mark.parametrize("separator", [" ", ",", ";", "\t", ", "], ids=repr)
def test_columns_are_taken_by_number_with_every_row(load, above, separator):
    assert load(above + body(separator), ["2", "3"]).rows == WANTED
    assert load(above + body(separator).replace(".5", "").replace(".25", ""), [3, 2]).rows == [
        [int(y), int(u)] for u, y in WANTED
    ]


def test_a_number_is_a_name_where_the_header_has_numbers(load):
    assert load("t,1,2,3\n" + body(","), ["1", "2"]).rows == WANTED
    assert load(",0,1,2\n" + body(","), ["0", "1"]).rows == WANTED
    assert load("2018,2019,2020,2021\n" + body(","), ["2019", "2020"]).rows == WANTED
    assert load("t,u,u,r\n" + body(","), ["t", 3]).rows == [row[::2] for row in ROWS]
    with pytest.raises(ht.InputError, match="--header 1 for names, or --header 0"):
        load("0,1,2,3\n" + body(","), ["1", "2"])
    with pytest.raises(ht.InputError, match="--header 1 for names, or --header 0"):
        load("0.1,ERR,2,3\n" + body(","), ["2", "3"])
    assert load("0,1,2,3\n" + body(","), ["1", "2"], header=1).rows == WANTED
    with pytest.raises(ht.InputError, match=r"no column 5\. They count from 1 to 4"):
        load(body(), [5])


def test_a_number_that_could_mean_another_column_is_warned_of(load):
    assert "taken as names on line 1" in load("t,1,2,3\n" + body(","), [2, 3]).said
    found = load(body("\t", before="\t"), [3, 4])
    assert (found.rows, "column 1 is empty" in found.said) == (WANTED, True)


def test_one_column_with_decimal_commas_is_not_taken_for_two(load):
    with pytest.raises(ht.InputError, match="1,5 could be one number or two"):
        load("1,5\n2,25\n", 1)
    assert load("1,5\n2,25\n", 1, decimal=",").rows == [[1.5], [2.25]]
    assert load("1,5\n2,25\n", 1, separator=",").rows == [[1], [2]]


@pytest.mark.parametrize(
    ("content", "columns", "words"),
    [
        (body(",") + "t,u,y,r\n" + body(","), "uy", "4 lines above line 5 look like rows"),
        ("t,u,y,r\n" + body(",") + "*,1,2,3\n", "uy", "1 rows begin with a comment mark"),
        ("0.1,ERR,7,8\n" + body(","), "23", "1 lines above line 2"),
        ("t,u,y,r\n" + body(",").replace("\n2.5,", "\nERR,"), "uy", "a word where.*line 4"),
        ("# t u y r\n" + body().replace("\n2.5", "\n# a b c d\n2.5"), "uy", "another table"),
    ],
)
def test_no_row_is_passed_over_silently(load, content, columns, words):
    found = load(content, list(columns))
    assert found.rows == WANTED
    assert re.search(words, found.said)


def test_a_header_that_stands_again_starts_a_segment_that_no_lag_crosses(load):
    content = f"t,u,y,r\n{body(',')}" * 2
    found = load(content)
    assert (found.rows, found.table.attrs) == (WANTED * 2, {"starts": [6]})
    result = ht.fit(found.table, "y", lags=1, tuner="rls")
    assert result.data.skipped == {"before the first lag": 1, "with a lag across two segments": 1}
    with pytest.raises(ht.InputError, match=r"line 7.*--table"):
        load(content, time="t")
    assert load(content, time="t", table=2).table.index.tolist() == [7, 8, 9, 10]


@pytest.mark.parametrize(
    ("last", "value", "words"),
    [
        ("9,3", np.nan, "may be cut.*counts as missing"),
        ("9,30.2", np.nan, "may be cut.*counts as missing"),
        ("9,", np.nan, "may be cut"),
        ("9", np.nan, "may be cut"),
        ("9,30.25", 30.25, "^$"),
        ("9,3\n", 3, "^$"),
    ],
)
def test_a_last_line_that_may_be_cut_is_warned_of(load, last, value, words):
    found = load("u,y\n" + "".join(f"{i},{7 * i:.2f}\n" for i in range(9)) + last)
    assert_array_equal(found.rows[-1][1], value)
    assert re.search(words, found.said)


def test_where_nothing_shows_that_it_is_cut_it_is_kept_with_a_warning(load):
    found = load("u,y\n1,2.5\n2,3")
    assert (found.rows, "may be cut" in found.said) == ([[1, 2.5], [2, 3]], True)
    assert load("y,u,t\n1,2.5,0\n2,3,1").said == ""


@pytest.mark.parametrize(("separator", "decimal"), [",.", " .", ";,", "\t,", ";."])
def test_a_long_file_is_read_to_the_last_bit_and_its_faults_are_found(load, separator, decimal):
    values = np.random.default_rng(0).normal(size=(30_000, 2))
    lines = [separator.join(map(repr, row)).replace(".", decimal) for row in values.tolist()]

    def read(line):
        return load("\n".join([f"u{separator}y", *lines[:20_000], line, *lines[20_001:], ""]))

    found = read(lines[20_000]).table
    assert_array_equal(found, values)
    assert_array_equal(found.index, np.arange(2, 30_002))
    assert np.isnan(read("1").rows[20_000]).all()
    assert read("").table.index[20_000] == 20_003
    for line in f"1{separator}inf", separator.join("123"), f"1{separator}1_0":
        with pytest.raises(ht.InputError, match="line 20002"):
            read(line)


def test_a_comma_far_down_still_decides_the_decimal_mark(load):
    assert load("u\ty\n" + "1.234\t1\n" * 20_000 + "1,5\t2\n").rows[0] == [1234, 1]
