import tempfile
from pathlib import Path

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
        ("strength\n1,234\n2,500\n", "line 2: '1,234' could be 1234 or 1.234"),
        ("id;strength\n1;1.234\n2;2.500\n", "could be"),
        ("id,strength\n1,18,83\n", "line 2 has 3 cells"),
        ("id,strength\n1,18.83\n2,>20\n", "line 3: '>20' is not a number"),
        ("id,strength\n1,10²\n", "not a number"),
        ("id,strength\n1,1e999\n", "not a number"),
        ("id;strength\n1;18.83\n2;20,8\n", "another decimal mark"),
        (CLEAN + "Total,1498.03\n", "line 5 starts with 'Total'"),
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


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "strength\n1,234\n", decimal=",") == [1.234]
    assert read(tmp_path, "сила\n2\n".encode("cp1251"), "сила", encoding="cp1251") == [2]


def test_skipped_cells_are_reported(tmp_path):
    with pytest.warns(uq.UQWarning, match=r"skipped 2 .*line 5, 6"):
        assert read(tmp_path, CLEAN + "4,\n5,NA\n") == VALUES


def test_a_missing_file(tmp_path):
    with pytest.raises(uq.UQError, match="Cannot read"):
        uq.io.read_data(tmp_path / "absent.csv")


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1))
def test_any_floats_come_back_exactly(values):
    rows = "".join(f"{k},{value!r}\n" for k, value in enumerate(values))
    with tempfile.TemporaryDirectory() as folder:
        assert read(folder, "id,strength\n" + rows) == values
