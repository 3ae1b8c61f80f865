"""Past a stated limit the refusal comes before the work, which for these would take minutes."""

import pytest

import jaxuq as uq
from jaxuq.study import check_study

STUDY = 'model.expression = "a"\ninputs.a = { dist = "normal", mean = 0, sd = 1 }\n'
TABLES = {
    "4,194,304 rows": lambda: "x\n" + "1\n" * 2**22,
    "16,777,216 cells": lambda: ("1," * 1024 + "1\n") * (2**14 + 1),
    "16,384 columns": lambda: "x," * 2**14 + "x\n" + "1," * 2**14 + "1\n",
    "1,048,576 characters": lambda: "1 " * 2**20,
}
STUDIES = {
    "4 MB": lambda: "#" * 2**22,
    "2,000": lambda: "".join(f"inputs.x{k} = 1\n" for k in range(2000)),
    "32 deep": lambda: "x" + ".x" * 10**6 + " = 1",
    "32 deep.": lambda: "inputs.b = " + "[" * 40 + "]" * 40,
    "32 deep\\.": lambda: "inputs.b = " + "[" * 10**5,
    "10,000 characters": lambda: f'errors.e.error = "{"a+" * 5000}a"',
    "100 deep": lambda: f'errors.e.error = "{"abs(" * 101}a{")" * 101}"',
}


@pytest.mark.parametrize("limit", TABLES)
def test_of_a_table(tmp_path, limit):
    (tmp_path / "x.csv").write_text(TABLES[limit]())
    with pytest.raises(uq.UQError, match=f"past the limit of {limit}"):
        uq.io.read_runs(tmp_path / "x.csv")


def test_of_a_file(tmp_path):
    with (tmp_path / "x.csv").open("wb") as file:
        file.truncate(2**27 + 1)
    with pytest.raises(uq.UQError, match="past the limit of 128 MB"):
        uq.io.read_data(tmp_path / "x.csv")


@pytest.mark.parametrize("limit", STUDIES)
def test_of_a_study(tmp_path, limit):
    (tmp_path / "study.toml").write_text(STUDY + STUDIES[limit]())
    with pytest.raises(uq.UQError, match=f"past the limit of {limit}"):
        check_study(tmp_path / "study.toml")


@pytest.mark.parametrize("cell", ["[1" + ",1" * 400_000, "a" * 130_000 + "1"], ids=["open", "long"])
def test_a_huge_cell_is_no_hang(tmp_path, cell):
    (tmp_path / "x.csv").write_text(f"x\n1\n2\n{cell}\n")
    with pytest.raises(uq.UQError):
        uq.io.read_data(tmp_path / "x.csv", "x")
