import numpy as np
import pytest

import jaxuq as uq
from jaxuq.io import read_runs

ROWS = ["0.9 1.1 2e-04", "-2 1.5 -nan", "0.5 -2 508.5"]


@pytest.mark.parametrize(
    ("header", "lead", "names"),
    [
        ("%eval_id interface    x1   x2  obj_fn \n", "{}    NO_ID  ", ["x1", "x2", "obj_fn"]),
        ("%eval_id interface x1 x2 obj_fn\n", "{} 7 ", ["x1", "x2", "obj_fn"]),
        ("%eval_id x1 x2 obj_fn\n", "{} ", ["x1", "x2", "obj_fn"]),
        ("%x1 x2 obj_fn\n", "", ["x1", "x2", "obj_fn"]),
        ("% x1 x2 obj_fn\n", "", ["x1", "x2", "obj_fn"]),
        ("", "", ["1", "2", "3"]),
    ],
)
def test_each_form_of_dakotas_tabular_file(tmp_path, header, lead, names):
    path = tmp_path / "dakota_tabular.dat"
    path.write_text(header + "".join(f"{lead.format(k)}{row} \n" for k, row in enumerate(ROWS, 1)))
    found = read_runs(path)
    assert list(found) == names
    expected = [[0.9, -2, 0.5], [1.1, 1.5, -2], [2e-4, np.nan, 508.5]]
    np.testing.assert_array_equal(list(found.values()), expected)


def test_a_row_cut_short_is_refused(tmp_path):
    (tmp_path / "t.dat").write_text("%eval_id interface x y\n1 NO_ID 1 2\n2 NO_ID 3\n")
    with pytest.raises(uq.UQError, match="row 3"):
        read_runs(tmp_path / "t.dat")


def test_dashes_under_the_header_are_no_run_and_a_spreadsheet_error_is_a_failure(tmp_path):
    (tmp_path / "runs.csv").write_text("x,y\n-,-\n1,#DIV/0!\n2,3\n")
    np.testing.assert_equal(read_runs(tmp_path / "runs.csv"), {"x": [1, 2], "y": [np.nan, 3]})


def test_a_comma_before_a_space_divides_columns(tmp_path):
    (tmp_path / "runs.csv").write_text("load, travel\n80.5, 3.9\n160, 7.25\n")
    found = uq.io.read_runs(tmp_path / "runs.csv", ["load", "travel"])
    assert {name: x.tolist() for name, x in found.items()} == {
        "load": [80.5, 160],
        "travel": [3.9, 7.25],
    }
