"""What stands in a table and is no data. All data here are synthetic."""

import warnings
import zipfile
from math import inf

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuq as uq
from tests.io.test_read import read, workbook

VALUES = [412.5, 398.1, 405.7, 420.3, 401.9]
LABELS = {
    "numbered": ["1", "2", "3", "4", "5"],
    "coded": ["S1", "S2", "S3", "S4", "S5"],
    "named": ["north", "south", "east", "west", "centre"],
}
MEAN, SUM = "407.7", "2038.5"


def table(labels="coded"):
    rows = (f"{label},{x}\n" for label, x in zip(LABELS[labels], VALUES, strict=True))
    return "specimen,strength\n" + "".join(rows)


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(
    "row",
    [
        *(f"{x},408" for x in ("Overall mean", "Batch average", "x̄", "Mittelwert", "Moyenne :")),
        *(f"Subtotal,{SUM}", "Count,5", "n,5", "N =,4"),
    ],
)
def test_a_labelled_summary_is_refused(tmp_path, labels, row):
    with pytest.raises(uq.UQError, match="row 7 is labelled"):
        read(tmp_path, f"{table(labels)}{row}\n")


@pytest.mark.parametrize(("value", "name"), [(MEAN, "mean"), (SUM, "sum"), ("5", "count")])
def test_a_summary_in_any_language_is_refused(tmp_path, value, name):
    with pytest.raises(uq.UQError, match=f"row 7 holds only the {name}"):
        read(tmp_path, f"{table()}Tulos,{value}\n")


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (f"{table()}Keskiarvo,408\n", "mean"),
        (f"{table('named')}yhteensä,{SUM}\n", "sum"),
        (f"{table('named')}lukumäärä,5\n", "count"),
        ("strength\n412.5\n398.1\n405.7\n420.2\n409.125\n", "mean"),
    ],
)
def test_a_likely_summary_gets_a_warning(tmp_path, content, name):
    with pytest.warns(uq.UQWarning, match=f"equals the {name}"):
        read(tmp_path, content)


@pytest.mark.parametrize("labels", ["numbered", "coded"])
@pytest.mark.parametrize(
    "rows", ["LSL,380", ",380", "\nu,380", "Mean - 3s,382", "B-basis,379\nTest speed,25"]
)
def test_a_footer_that_breaks_off_the_labels_gets_a_warning(tmp_path, labels, rows):
    with pytest.warns(uq.UQWarning, match="for data, though labelled"):
        read(tmp_path, f"{table(labels)}{rows}\n")


@pytest.mark.parametrize("content", [f"{table()}s,8.8\n", f"{table()}\n,8.8\n"])
def test_a_standard_deviation_is_not_read_in_silence(tmp_path, content):
    with pytest.raises((uq.UQError, uq.UQWarning), match="the sd of the rows above"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{table()}S6,-9999\n", "took -9999 in row 7"),
        ("id,strength,Runout\na,12,no\nb,100,yes\n", "'runout' was not used"),
        ("id,strength\n#1,12\n# 2,13\n#3,17\n", "row 3 for comments"),
        ("id,strength\na,1.5-3\nb,2.5E-3\n", "lack the E"),
        ("strength (MPa),strength (ksi)\n412,59.8\n", "Give one in full"),
    ],
)
def test_other_doubts_are_said(tmp_path, content, message):
    with pytest.raises((uq.UQError, uq.UQWarning), match=message):
        read(tmp_path, content)


def test_a_bound_that_only_the_format_shows_is_censored(tmp_path):
    book = openpyxl.Workbook()
    for value in ("strength", 412.5, 500, 398.1):
        book.active.append([value])
    book.active["A3"].number_format, book.active["A4"].number_format = '">"0', "[>100]0.0;0.00"
    book.save(tmp_path / "a.xlsx")
    data = uq.io.read_data(tmp_path / "a.xlsx")
    assert (data.points.tolist(), data.intervals.tolist()) == ([412.5, 398.1], [[500, inf]])


@pytest.mark.parametrize(
    "reader", [lambda path: uq.io.read_columns(path, ["x", "y"]), uq.io.read_runs]
)
def test_every_reader_looks_for_summaries(tmp_path, reader):
    (tmp_path / "a.csv").write_text("id,x,y\nA,1.5,7\nB,2.5,2\nC,8,3\nTulos,4,4\n")
    with pytest.raises(uq.UQError, match="row 5 holds only the mean"):
        reader(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("content", "count"),
    [
        ("lot,strength\nlow mean,1.5\nlow mean,4\nhigh mean,2\nhigh mean,7\n", 4),
        ("lot,strength\nlow mean,1.5\nhigh mean,4\nlow mean,2\nhigh mean,7\n", 4),
        ("id,strength\n" + "".join(f"{x},{k % 5}\n" for k, x in enumerate("abcdefghijklmn")), 14),
        ("strength,broke\n9,y\n7,y\n3,n\n", 3),
        ("lot,strength\nA,1.5\nA,4\n\nControl,2\nControl,7\n", 4),
        ("id,strength\n1,1.5\n2,4\n\n3,2\n4,7\n", 4),
        ("strength\n0\n1\n2\n3\n4\n", 5),
    ],
)
def test_data_that_only_look_so_are_read_in_silence(tmp_path, content, count):
    assert len(read(tmp_path, content)) == count


def test_plain_data_are_seldom_doubted(tmp_path):
    """Under one file in 100, with three standard errors to spare."""
    rng, count = np.random.default_rng(0), 300
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        for _ in range(count):
            x = rng.lognormal(rng.uniform(0, 6), rng.uniform(0.02, 0.6), rng.integers(4, 30))
            rows = (f"S{k},{own}\n" for k, own in enumerate(x.round(rng.integers(0, 4))))
            read(tmp_path, "id,strength\n" + "".join(rows))
    assert len(raised) <= 0.01 * count + 3 * np.sqrt(0.01 * count)


@pytest.mark.parametrize("labels", ["numbered", "coded"])
def test_settings_under_a_blank_row_are_refused(tmp_path, labels):
    with pytest.raises(uq.UQError, match=r"rows 8, 9 \('Test speed'\)"):
        read(tmp_path, table(labels) + "\nTest speed,2\nTemperature,23\n")


def test_settings_that_look_like_the_data_get_a_warning(tmp_path):
    with pytest.warns(uq.UQWarning, match="row 8 .* under a blank row"):
        read(tmp_path, table("named") + "\nTest speed,2\n")


@pytest.mark.parametrize("between", ["\n", "\nAged\n", "Aged,\n", "\nLot,2\n", "\nAged\n\n"])
def test_two_tables_are_pooled_with_a_warning_and_without_their_titles(tmp_path, between):
    with pytest.warns(uq.UQWarning, match="pooled 2 tables"):
        assert read(tmp_path, f"As made\n{table()}{between}{table()}") == VALUES * 2


@pytest.mark.parametrize("cells", ["980;(1,250);1,100.5", "(1,250);(2,300)", "2,5;(3,5)"])
def test_brackets_that_may_be_a_minus_sign_are_refused(tmp_path, cells):
    rows = "".join(f"{k}\t{cell}\n" for k, cell in enumerate(cells.split(";")))
    with pytest.raises(uq.UQError, match="interval or a negative number"):
        read(tmp_path, "id\tstrength\n" + rows)


@pytest.mark.parametrize("cells", ["2.5;(3,5)", "(3,5);(4,6)", "7;(3,5);(4, 6)"])
def test_other_round_brackets_are_intervals(tmp_path, cells):
    (tmp_path / "a.txt").write_text("id\tx\n" + "".join(f"a\t{x}\n" for x in cells.split(";")))
    assert uq.io.read_data(tmp_path / "a.txt", "x").intervals[0].tolist() == [3, 5]


@pytest.mark.parametrize("unit", ["1/s", "1/min", "10^3 psi", "10³ psi", "x10^-6 mm/mm"])
def test_units_with_digits_are_passed_over(tmp_path, unit):
    with pytest.warns(uq.UQWarning, match="took row 2 .* for units"):
        assert read(tmp_path, table().replace("\n", f"\n,{unit}\n", 1)) == VALUES


def saved_as(path, result, *, asks_to_calculate):
    """With this result for each formula, as other programs than openpyxl save them."""
    with zipfile.ZipFile(path) as old:
        parts = {name: old.read(name) for name in old.namelist()}
    with zipfile.ZipFile(path, "w") as new:
        for name, raw in parts.items():
            raw = raw.replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
            raw = raw.replace(b"<v></v>", b"<v>%d</v>" % result)
            new.writestr(
                name, raw if asks_to_calculate else raw.replace(b'OnLoad="1', b'OnLoad="0')
            )
    return path


def test_formulas_that_were_never_calculated_are_refused(tmp_path):
    rows = [["load", "strength"], [3, 6.5], [4, "=A3*2"]]
    path = workbook(tmp_path, Tests=rows)
    assert uq.io.read_data(path, "load").points.tolist() == [3, 4]
    for _ in ("no result", "a placeholder"):
        with pytest.raises(uq.UQError, match="row 3 holds a formula with no saved result"):
            uq.io.read_data(path, "strength")
        saved_as(path, 0, asks_to_calculate=True)
    for result, asks in ((8, True), (0, False)):
        path = saved_as(workbook(tmp_path, Tests=rows), result, asks_to_calculate=asks)
        assert uq.io.read_data(path, "strength").points.tolist() == [6.5, result]


def test_a_column_of_such_formulas_is_not_overlooked(tmp_path):
    path = workbook(tmp_path, Tests=[["id", "strength"], [1, "=A2*2"], [2, "=A3*2"]])
    with pytest.raises(uq.UQError, match="name a column"):
        uq.io.read_data(path)
    with pytest.raises(uq.UQError, match="no saved result"):
        uq.io.read_runs(path)


def edited(path, change):
    book = openpyxl.load_workbook(path)
    change(book["Tests"])
    book.save(path)
    return path


def test_a_merged_flag_or_lot_holds_for_all_its_rows(tmp_path):
    rows = [["lot", "hours", "censored"], ["A", 120, 0], ["B", 500, 1], [None, 510], [None, 530]]
    path = workbook(tmp_path, Tests=[*rows, ["A", 90]])
    edited(path, lambda sheet: [sheet.merge_cells(own) for own in ("A3:A5", "C3:C5")])
    lots = uq.io.read_lots(path, "hours", lot="lot", censored="censored")
    assert lots["A"].points.tolist() == [120, 90]
    assert lots["B"].intervals.tolist() == [[500, inf], [510, inf], [530, inf]]


def test_a_merged_observation_counts_once(tmp_path):
    path = workbook(tmp_path, Tests=[["x", "note"], [5, "bent"], [None, "cracked"], [7]])
    with pytest.warns(uq.UQWarning, match="skipped 1"):
        data = uq.io.read_data(edited(path, lambda sheet: sheet.merge_cells("A2:A3")), "x")
    assert data.points.tolist() == [5, 7]


def test_hidden_rows_are_read_with_a_warning(tmp_path):
    path = workbook(tmp_path, Tests=[["x"], [5], [99], [7]])
    edited(path, lambda sheet: setattr(sheet.row_dimensions[3], "hidden", True))
    with pytest.warns(uq.UQWarning, match="hidden row 3"):
        assert uq.io.read_data(path).points.tolist() == [5, 99, 7]


@given(
    st.sampled_from(["%eval_id", "number"]),
    st.lists(
        st.tuples(*[st.sampled_from([1.5, 2.055770343e11, -1.142139611e-5])] * 3),
        min_size=1,
        max_size=3,
    ),
)
def test_a_value_that_fills_its_column_shifts_no_other(tmp_path_factory, first, rows):
    """Dakota pads each cell to 14 characters, and adds one space."""
    lines = [[first, "modulus_of_bar", "expansion", "dT"]]
    lines += [[str(k), *(f"{x:.10g}" for x in row)] for k, row in enumerate(rows, 1)]
    path = tmp_path_factory.getbasetemp() / "runs.dat"
    path.write_text("".join("".join(f"{x:<14} " for x in line) + "\n" for line in lines))
    for names in (None, ["dT"]):
        assert uq.io.read_runs(path, names)["dT"].tolist() == [row[2] for row in rows]


def test_spaces_that_can_be_read_two_ways_need_the_separator(tmp_path):
    content = "lot no  strength  width\n1  2  3 mm\n4  5  6 mm\n"
    with pytest.raises(uq.UQError, match="spaces are ambiguous"):
        read(tmp_path, content)
    assert read(tmp_path, content, separator="space") == [3, 6]


@pytest.mark.parametrize(("mark", "given"), [(":", ":"), ("\t", "tab"), (",", ",")])
def test_a_separator_may_be_given(tmp_path, mark, given):
    assert read(tmp_path, table().replace(",", mark), separator=given) == VALUES
    assert read(tmp_path, "strength\n1.5\n4\n", separator=given) == [1.5, 4]


@pytest.mark.parametrize("given", ["", ";;", "x", 1])
def test_a_separator_is_one_mark(tmp_path, given):
    with pytest.raises(uq.UQError, match="separator must be"):
        read(tmp_path, table(), separator=given)
