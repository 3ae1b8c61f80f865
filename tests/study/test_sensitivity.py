"""The tables of all sensitivity analyses, and the commands for a model that runs elsewhere."""

import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxuq.study.cli import app
from tests.browser import opened
from tests.helpers import assert_within
from tests.study.test_cli import results, run

INPUTS = """
[inputs]
a = { dist = "normal", mean = 0, sd = 1 }
b = { dist = "normal", mean = 1, sd = 1 }
c = { dist = "normal", mean = 0, sd = 0.01 }
"""
MODEL = 'model = { name = "the gap", expression = "2 * a * b + c" }'
TABLES = """
[sobol]
second_order = true
[shapley]
[morris]
[derivative_measures]
[switch_off]
at = { b = 0.5 }
[sensitivity_from_runs]
data = "runs.csv"
y = "the gap"
on_failure = "skip"
"""


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    a, b, c = np.random.default_rng(0).normal([[0], [1], [0]], [[1], [1], [0.01]], (3, 2000))
    y = np.where(np.arange(2000) == 5, np.nan, 2 * a * b + c)
    pd.DataFrame({"a": a, "b": b, "c": c, "g": 9.81, "the gap": y}).to_csv("runs.csv", index=False)


def command(*words):
    return CliRunner().invoke(app, words, catch_exceptions=False)


def assert_measure(content, measure, name, exact):
    assert_within(content[measure][name], exact, content[f"{measure}_error"][name] + 1e-4)


@pytest.mark.slow
def test_every_table_has_its_numbers_its_sentence_and_its_section(tmp_path):
    outcome = run(tmp_path, MODEL + INPUTS + TABLES)
    content = results(tmp_path)
    assert_measure(content["sobol"], "second", "a & b", 0.5)
    assert_measure(content["shapley"], "share", "a", 0.75)
    assert_measure(content["derivative_measures"], "slope", "a", 2)
    assert_measure(content["switch_off"], "variance_change", "b", 7)
    assert_measure(content["sensitivity_from_runs"]["outputs"]["the gap"], "first", "a", 0.5)
    for words in (
        "strongest interaction is that of a and b",
        "a accounts for the most variance",
        "under a tenth of that comes from c",
        "under 1% of the variance of the gap to c",
        "Switching off a",
        "runs on file, a explains",
    ):
        assert words in outcome.stdout
    assert "With a off, the output is narrower than the bins" in outcome.stderr
    assert "1 of 2,000 evaluations" in outcome.stderr
    assert opened(tmp_path / "out" / "report.html").count("<img") >= 8


def test_a_design_goes_out_and_its_outputs_come_back(tmp_path):
    (tmp_path / "study.toml").write_text(f"{INPUTS}[sobol]\nnum_samples = 1000\nconvergence = true")
    assert "5,000 runs" in command("sobol-design", "study.toml").stdout
    assert "exists already" in command("sobol-design", "study.toml").stderr
    frame = pd.read_csv("design.csv").eval("y = 2 * a * b + c")
    frame[["run", "y"]][:0:-1].to_csv("out.csv", index=False)
    refused = command("sobol-analyze", "design.csv", "out.csv")
    assert refused.exit_code == 1
    assert "--allow-missing" in refused.stderr
    options = ("--allow-missing", "--on-failure", "skip", "--json", "--figure", "bars.svg")
    content = json.loads(command("sobol-analyze", "design.csv", "out.csv", *options).stdout)
    assert (content["format_version"], content["num_failed"]) == (1, 1)
    assert_measure(content["outputs"]["y"], "total", "b", 0.5)
    assert "<svg" in (tmp_path / "bars.svg").read_text()


@pytest.mark.slow
def test_a_design_keeps_the_groups_of_a_parameter_file(tmp_path):
    (tmp_path / "params.txt").write_text("a 0 1 one\nb 0 1 one\nc 0 1 two\n")
    assert "the groups one, two" in command("sobol-design", "params.txt").stdout


def test_runs_on_file():
    words = ("sensitivity-from-runs", "runs.csv", "--y", "The Gap", "--json")
    assert "--on-failure skip" in command(*words).stderr
    found = json.loads(command(*words, "--on-failure", "skip").stdout)["outputs"]["The Gap"]
    assert list(found["first"]) == ["a", "b", "c", "g"]
    assert_measure(found, "first", "a", 0.5)
    assert_measure(found, "delta", "g", 0)
