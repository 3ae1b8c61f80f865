import datetime
import tempfile
from math import inf
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuq as uq

CLEAN = "id,strength\n1,18.83\n2,-20.8\n3,1500\n"
VALUES = [18.83, -20.8, 1500]


def read(folder, content, column="strength", **options):
    path = Path(folder) / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return uq.io.read_data(path, column, **options).points.tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        CLEAN.replace("id", "échantillon").encode("cp1252"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", ",,\n")),
        *(CLEAN.replace(",", separator) for separator in ("\t", ";", "|", "   ", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Glass strength, lot 4\n\n" + CLEAN,
        "strength\n\n" + CLEAN,
        CLEAN.replace("strength", '" Strength (ksi)"'),
        CLEAN.replace("1500", '"1,500.0"').replace("-", "−"),
        CLEAN.replace("1500", "1.5E+03"),
        CLEAN.replace("3,1500", "id,strength\n3,1500"),
        CLEAN.replace("strength\n", "strength\n-,[ksi]\n"),
        CLEAN.replace(",", "   ")
        .replace("id", "specimen id")
        .replace("strength", "strength (ksi)"),
        "# id strength\n" + CLEAN[12:].replace(",", " "),
        "strength\n18,83\n-20,8\n1.500\n",
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    assert read(tmp_path, content) == VALUES


@pytest.mark.parametrize("header", ["", "strength\n"])
def test_one_column_needs_no_name(tmp_path, header):
    assert read(tmp_path, header + "18.83\n-20.8\n1500", None) == VALUES


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("strength\n1,234\n2,500\n", "row 2: '1,234' is ambiguous: it could be 1234 or 1.234"),
        ("id;strength\n1;1.234\n2;2.500\n", "could be"),
        ("id,strength\nA,about 20\nB,18.83\n", "row 2: 'about 20' is not a number"),
        ("id,strength\n1,18,83\n", "row 2 has 3 cells"),
        ("id,strength\n1,18.83\n2,about 20\n", "row 3: 'about 20' is not a number"),
        ("id,strength\n1,18.83\n2,20 ± 1\n", "row 3: .*bounds or a standard deviation"),
        ("id,strength\n1,18.83\n2,21-20\n", "row 3: .*low end is above"),
        ("id,strength\n1,18.83\n2,inf\n", "row 3: .*not finite"),
        ("id;strength\n1;18\n2;[1,5,7]\n", "row 3: .*ambiguous"),
        (CLEAN + "\nMax,1500\n", "row 6 is labelled 'Max'"),
        (CLEAN + "Mean (MPa),499.3\n", "row 5 is labelled"),
        (CLEAN + "Keskiarvo,499.3\n", "row 5 holds only the mean"),
        ("strength\n1\n2\n6\n\n3\n2.6\n", "row 6 holds only the mean"),
        (CLEAN + ",1498.03\n", "row 5 holds only the sum"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        ("id,strength\n1,10²\n", "not a number"),
        ("id,strength\n1,1e999\n", "not a number"),
        ("id;strength\n1;18.83\n2;20,8\n", "another decimal mark"),
        (CLEAN + "Total,1498.03\n", "row 5 is labelled 'Total'"),
        (CLEAN.replace("strength", "strenght"), "Did you mean 'strenght'"),
        (CLEAN.replace("id", "strength"), "more than one column"),
        ("id,strength\n", "no numbers"),
        ("", "no column"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_doubtful_files_are_refused_with_the_place(tmp_path, content, message):
    with pytest.raises(uq.UQError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("column", [None, "x"])
@pytest.mark.parametrize("cell", ["1O.5", "10.5?", "~10", "(5)", "12%", "12 MPa"])
def test_a_mistyped_first_value_is_no_heading(tmp_path, cell, column):
    with pytest.raises(uq.UQError, match=r"row 2: .* is not a number"):
        read(tmp_path, f"x\n{cell}\n11\n12\n", column)


def test_counts_of_values_are_not_taken_for_the_values():
    counts = pd.Series([5, 5, 6]).value_counts()
    with pytest.raises(uq.UQError, match="reset_index"):
        uq.io.read_data(counts)
    assert uq.io.read_data(counts.reset_index()).counts.tolist() == [2, 1]
    with pytest.warns(uq.UQWarning, match="value_counts"):
        uq.Data(counts)
    assert uq.Data(counts.index, counts=counts).num_observations == 3


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "strength\n1,234\n", decimal=",") == [1.234]
    assert read(tmp_path, "сила\n2\n".encode("koi8_r"), "сила", encoding="koi8_r") == [2]


@pytest.mark.parametrize(
    ("heading", "code"), [("сила", "cp1251"), ("強度", "cp932"), ("Maß", "cp850")]
)
def test_headings_in_a_code_page(tmp_path, heading, code):
    assert read(tmp_path, CLEAN.replace("strength", heading).encode(code), heading) == VALUES


@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_a_position_picks_a_column_with_no_heading(tmp_path, separator):
    assert read(tmp_path, CLEAN[12:].replace(",", separator), 2) == VALUES


def test_skipped_cells_are_reported(tmp_path):
    with pytest.warns(uq.UQWarning, match=r"skipped 2 .*rows 5, 6"):
        assert read(tmp_path, CLEAN + "4,\n5,NA\n") == VALUES


def test_a_missing_file(tmp_path):
    with pytest.raises(uq.UQError, match="Cannot read"):
        uq.io.read_data(tmp_path / "absent.csv")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_any_floats_come_back_exactly(values):
    rows = "".join(f"{k},{value!r}\n" for k, value in enumerate(values))
    with tempfile.TemporaryDirectory() as folder:
        assert read(folder, "id,strength\n" + rows) == values


def ranges(folder, content, *column, **options):
    (folder / "data.csv").write_text(content, "utf-8")
    return sorted(
        zip(*uq.io.read_data(folder / "data.csv", *column, **options).ranges, strict=True)
    )


@pytest.mark.parametrize(
    ("cell", "ends"),
    [
        *(
            (cell, (3.5, 4))
            for cell in ("[3.5, 4]", '"(3.5,4)"', "3.5-4", "3.5 – 4", "3.5 to 4", "3.5..4")
        ),
        *((cell, (3.5, 4)) for cell in ('"[3,5; 4]"', '"3,5-4"', "[3.5 4]", "35e-1-4")),
        *((cell, (63.48, inf)) for cell in (">63.48", "≥ 63.48", "63.48+", "[63.48, inf)")),
        *((cell, (-inf, 6)) for cell in ("<6", "<= 6")),
        *((cell, (-3, -1)) for cell in ("-3--1", "-3 - -1", "[-3, -1]", "[-3 -1]")),
        ("1e-3", (0.001, 0.001)),
    ],
)
def test_an_interval_in_one_cell(tmp_path, cell, ends):
    assert ranges(tmp_path, f"x,id\n{cell},a\n100,b\n", "x") == [(*ends, 1), (100, 100, 1)]


HISTOGRAM = "Lower (mm);Upper (mm);Count\n3,5;4;2\n4,5;4,5;1\n5;inf;7\n"


@pytest.mark.parametrize("options", [{}, {"low": "lower", "high": "upper", "count": "count"}])
def test_intervals_in_two_columns_with_counts(tmp_path, options):
    assert ranges(tmp_path, HISTOGRAM, **options) == [(3.5, 4, 2), (4.5, 4.5, 1), (5, inf, 7)]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (HISTOGRAM, {"low": "lower", "high": "upper"}, "'count' was not used"),
        (HISTOGRAM.replace("inf", ""), {}, "empty end for censoring in row 4"),
        ("x,y\nmm,kg\n1,2\n", {"column": "x"}, r"took row 2 \(mm kg\) for units"),
        ("low,high\n1,2\n", {"column": "low"}, "one end alone"),
        ("x,failed\n1,1\n", {"column": "x", "censored": "failed"}, "swap 0 and 1"),
        ("x,y,z\n1,2,3\n4,5\n", {"column": "y"}, "missing from row 3"),
    ],
)
def test_every_guess_is_reported(tmp_path, content, options, message):
    with pytest.warns(uq.UQWarning, match=message):
        ranges(tmp_path, content, **options)


@pytest.mark.parametrize(("count", "message"), [("", "no count"), ("1,5", "no whole number")])
def test_bad_counts(tmp_path, count, message):
    with pytest.raises(uq.UQError, match=f"row 4.*{message}"):
        ranges(tmp_path, HISTOGRAM.replace(";7", f";{count}"))


def test_a_column_of_censoring_flags(tmp_path):
    assert ranges(tmp_path, "hours,censored\n120,no\n500,yes\n") == [(120, 120, 1), (500, inf, 1)]


@pytest.mark.parametrize(("content", "column"), [("1,5\n2,6\n", None), ("x, mm\n1,5\n2,6\n", "x")])
def test_a_comma_that_could_be_either_is_refused(tmp_path, content, column):
    with pytest.raises(uq.UQError, match="commas are ambiguous"):
        read(tmp_path, content, column)
    assert read(tmp_path, content, column, decimal=",") == [1.5, 2.6]


@pytest.mark.parametrize("header", ["x,y", "x (mm),y (kg)", "x in mm,y in kg"])
def test_whole_numbers_in_two_columns_are_no_decimals(tmp_path, header):
    assert read(tmp_path, f"{header}\n1,5\n2,6\n", "x") == [1, 2]
    with pytest.raises(uq.UQError, match="name a column"):
        read(tmp_path, f"{header}\n1,5\n2,6\n", None)


def test_two_columns_of_numbers_need_a_name(tmp_path):
    with pytest.raises(uq.UQError, match="Choose from: id, strength"):
        read(tmp_path, CLEAN, None)


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "data.xlsx")
    return folder / "data.xlsx"


def test_a_workbook(tmp_path):
    rows = [
        ["Tests"],
        [],
        [None, "id", "Strength (ksi)"],
        [None, 1, 1.234],
        [None, 2, "2,5"],
        [None, 3, ">4"],
    ]
    data = uq.io.read_data(workbook(tmp_path, Tests=rows), "strength")
    assert (data.points.tolist(), data.intervals.tolist()) == ([1.234, 2.5], [[4, inf]])
    path = workbook(tmp_path, Old=[["strength"], [9]], Tests=rows)
    with pytest.raises(uq.UQError, match=r"'Old', 'Tests'. Name one"):
        uq.io.read_data(path, "strength")
    assert uq.io.read_data(path, sheet="Old").points.tolist() == [9]


def test_a_range_that_a_spreadsheet_turned_into_a_date(tmp_path):
    path = workbook(tmp_path, Tests=[["x"], [1], [datetime.datetime(2024, 3, 4)]])
    with pytest.raises(uq.UQError, match=r"row 3: .*into a date"):
        uq.io.read_data(path, "x")


def test_frames_and_series():
    frame = pd.DataFrame({"x": [1.234, None, "3.5-4", pd.Interval(0.125, 2)], "n": [1, 1, 2, 3]})
    with pytest.warns(uq.UQWarning, match=r"skipped 1 .*row 1\)"):
        data = uq.io.read_data(frame, "x", count="n")
    assert (data.intervals.tolist(), data.num_observations) == ([[3.5, 4], [0.125, 2]], 6)
    with pytest.warns(uq.UQWarning, match="skipped 1"):
        assert uq.io.read_data(pd.Series([*VALUES, None])).points.tolist() == VALUES
    assert uq.io.read_data(pd.DataFrame([[5, 6], [7, 8]]), 1).points.tolist() == [6, 8]


def test_lots_and_paired_columns(tmp_path):
    (tmp_path / "data.csv").write_text("board,x,y\nA,1,2\nB,3,\nA,5,6\n")
    lots = uq.io.read_lots(tmp_path / "data.csv", "x", lot="board")
    assert {name: data.points.tolist() for name, data in lots.items()} == {"A": [1, 5], "B": [3]}
    with pytest.warns(uq.UQWarning, match=r"incomplete rows \(row 3\)"):
        columns = uq.io.read_columns(tmp_path / "data.csv", ["y", "x"])
    assert {name: x.tolist() for name, x in columns.items()} == {"y": [2, 6], "x": [1, 5]}


def test_a_file_past_the_limit(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**27 + 1)
    with pytest.raises(uq.UQError, match="128 MB"):
        uq.io.read_data(tmp_path / "huge.csv")


def test_flags_of_a_detection_limit_are_not_taken_for_survivors(tmp_path):
    def read(heading, flag):
        (tmp_path / "x.csv").write_text(f"x,{heading}\n80,{flag}\n95,\n120,\n101,\n")
        return uq.io.read_data(tmp_path / "x.csv", "x", censored=heading)

    assert read("below LOD", "<").intervals.tolist() == [[-float("inf"), 80]]
    assert read("censored", ">").intervals.tolist() == [[80, float("inf")]]
    with pytest.raises(uq.UQError, match="lower bound"):
        read("below LOD", 1)
    with pytest.warns(uq.UQWarning, match="the smallest"):
        read("censored", 1)
