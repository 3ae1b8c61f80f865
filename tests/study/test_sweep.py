"""The [sweep] table. With a normal load, the stress load / (width depth) is normal too."""

import json
import tomllib

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.study import check_study, run_study
from jaxuq.study.analyses._sweep import _columns
from tests.browser import opened
from tests.helpers import ROOT, assert_within

STUDY = """
model.expression = "load / (width * depth)"
[inputs]
width = 1
depth = 2
load = { dist = "normal", mean = 10, sd = 2 }
[sweep]
num_samples = 1024
"""


def written(folder, text):
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


def swept(folder, text):
    table = run_study(written(folder, text)).analyses["sweep"]
    assert table.why_one_by_one is None
    return table


def assert_column(table, name, exact):
    assert_within(table[name], exact, table[f"{name}_error"])


def test_a_grid_takes_ranges_lists_and_dotted_names():
    text = "width = { low = 1, high = 4, num_points = 3, log = true }\nload.sd = [1, 3]"
    axes = _columns(tomllib.loads(text), "sweep.grid")
    assert list(axes) == ["width", "load.sd"]
    assert_allclose(axes["width"], [1, 2, 4])


@pytest.mark.slow
def test_cases_come_from_a_file_and_an_impossible_one_is_marked(tmp_path):
    (tmp_path / "cases.csv").write_text("width,load.sd,note\n1,4,a\n1,-1,b\n2,2,c\n")
    cases = 'cases = "cases.csv"\ncolumns = ["width", "load.sd"]'
    results = run_study(written(tmp_path, STUDY + cases))
    table = results.analyses["sweep"]
    assert list(table["status"]) == ["ok", "failed", "ok"]
    for name, exact in (("mean(output)", [5, 2.5]), ("sd(output)", [2, 0.5])):
        assert_within(table[name][::2], exact, table[f"{name}_error"][::2])
    assert "1 of the 3 cases failed" in " ".join(results.answer)


@pytest.mark.slow
def test_listed_cases_move_a_mean_and_an_interval_gives_both_bounds(tmp_path):
    study = STUDY.replace("depth = 2", "depth = { interval = [2, 4] }")
    study += 'statistics = { y = "1 - 2 * mean_of()" }\ncases = { width = [1, 2], load = [8, 20] }'
    table = swept(tmp_path, study)
    assert_column(table, "y_low", [-7, -9])
    assert_column(table, "y_high", [-3, -4])


@pytest.mark.slow
def test_the_example_reaches_the_report(tmp_path):
    results = run_study(ROOT / "examples" / "rod_sizes" / "study.toml")
    table, report = results.analyses["sweep"], opened(results.write(tmp_path))
    area, sd = np.pi / 4 * table["diameter"] ** 2, table["load.sd"]
    exact = stats.norm.cdf((12e3 - 250 * area) / np.hypot(sd, 20 * area))
    assert_allclose(table["risk"], exact, rtol=1e-4)
    assert_column(table, "stress", stats.norm.ppf(0.95, 12e3, sd) / area)
    content = json.loads((tmp_path / "results.json").read_text("utf-8"))
    assert content["sweep"]["columns"]["risk"] == table["risk"].tolist()
    assert "cases, risk runs from" in report
    assert (results.warnings, table.why_one_by_one) == ([], None)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("", "either grid"),
        ("grid.widht = [1, 2]", "width"),
        ("grid.load.shape = [1, 2]", "no input, or parameter"),
        ('grid = { load = [8, 9], "load.sd" = [1] }', "cannot both"),
        ('grid.width = ["a"]', "sweep.grid.width: give a list of numbers"),
        ("grid.width = { low = 0, high = 1, log = true }", "positive low"),
        ("cases = { width = [1, 2], depth = [1] }", "equally long"),
        ('cases = "cases.csv"', "headings"),
        ('grid.width = [1]\nstatistics = "median()"', "sweep.statistics"),
        ('grid.width = [1]\nstatistics = { width = "mean_of()" }', "Rename"),
    ],
)
def test_a_check_finds_mistakes(tmp_path, lines, message):
    with pytest.raises(uq.UQError, match=message):
        check_study(written(tmp_path, STUDY + lines))
