import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuq as uq
from jaxuq.simulators.remote import dakota, jobs, parsing, program
from tests.browser import opened

PROGRAMS = Path(__file__).parent / "programs"
PYTHON = [sys.executable, "-S"]
OUTPUTS = {"stress": r"stress = (\S+)", "curve": {"file": "curve.csv", "column": "y"}}


@pytest.fixture
def folder(tmp_path):
    shutil.copy(PROGRAMS / "solver.py", tmp_path)
    (tmp_path / "job.in.template").write_text("a = {{a}}\r\nb = {{ b }}\r\n{ braces stay }\r\n")
    return tmp_path


def solver(folder, **options):
    options = {"templates": ["job.in.template"], "outputs": OUTPUTS, "workdir": "work", **options}
    env = {"CALLS": folder / "calls"}
    return uq.Command([*PYTHON, "solver.py"], folder=folder, env=env, **options)


def is_gone(pid):
    state = subprocess.run(["ps", "-o", "stat=", "-p", pid], capture_output=True, text=True).stdout
    return state.strip()[:1] in ("", "Z")


def test_a_solver_that_crashes_hangs_and_stays_silent(folder):
    model = solver(folder, timeout=3, store="runs.sqlite")
    with pytest.warns(uq.UQWarning, match="NaN or infinity at"):
        found = uq.evaluate(model, {"a": [0.1, 1, 2, 3, 4, 1 / 3], "b": 1e-7})
    np.testing.assert_array_equal(found["stress"][[0, 5]], np.array([0.1, 1 / 3]) + 2e-7)
    np.testing.assert_array_equal(found["curve"][0], 0.1 * np.arange(3) + 1e-7)
    assert np.isnan(found["stress"][1:5]).all()
    failed = {float(run.inputs["a"]): run for run in model.store.runs(model.identity, failed=True)}
    assert failed[1].stderr.strip() == "the mesh is inverted"
    for a, words in {1: "code 1", 2: "timeout", 3: "signal 6", 4: "nothing in stdout"}.items():
        assert words in failed[a].error
    assert is_gone((folder / "calls.child").read_text())
    kept = list((folder / "work").iterdir())
    assert len(kept) == 4
    assert (kept[0] / "job.in").read_bytes().endswith(b"b = 1e-07\r\n{ braces stay }\r\n")


def test_a_retry_mends_a_passing_fault_and_an_edit_makes_a_new_model(folder):
    model = solver(folder, max_retries=1, executor="serial")
    assert (model(5.0, 1.0)["stress"], model.num_failed) == (7, 0)
    (folder / "job.in.template").write_text("a = {{a}}\nb = -{{b:.3f}}\n")
    assert model(5.0, 1.0)["stress"] == 3
    (folder / "solver.py").write_text((folder / "solver.py").read_text().replace("2 * b", "4 * b"))
    assert model(5.0, 1.0)["stress"] == 1


def test_a_module_that_the_script_imports_is_part_of_the_model(tmp_path):
    (tmp_path / "main.py").write_text(
        "import sys, material\nprint(material.E * float(sys.argv[1]))"
    )
    (tmp_path / "material.py").write_text("E = 2")
    model = uq.Command([*PYTHON, "-B", "main.py", "{{x}}"], folder=tmp_path, executor="serial")
    assert model(1.0) == 2
    (tmp_path / "material.py").write_text("E = 3")
    assert model(1.0) == 3


def test_arguments_meet_no_shell_and_a_copied_output_is_not_believed(folder):
    echo = "import sys, json; print(json.dumps({'n': len(sys.argv), 'x': float(sys.argv[1])}))"
    model = uq.Command([*PYTHON, "-c", echo, "{{x}}", "; exit $(id) *"], executor="serial")
    assert model(x=0.25) == {"n": 3, "x": 0.25}
    (folder / "old.txt").write_text("1.0")
    options = {"files": ["old.txt"], "outputs": {"y": {"file": "old.txt"}}, "keep": "none"}
    idle = uq.Command([*PYTHON, "-c", "", "{{x}}"], folder=folder, executor="serial", **options)
    with pytest.raises(uq.EvaluationError, match=r"wrote no old\.txt"):
        idle(x=1.0)


@pytest.mark.parametrize("protocol", ["dakota", "aprepro"])
def test_a_dakota_driver_gives_values_gradients_and_failures(protocol):
    names = {"inputs": ["x", "y"], "outputs": ["f", "g"], "protocol": protocol, "keep": "none"}
    model = uq.Command([*PYTHON, PROGRAMS / "driver.py"], jacobian="driver", **names)
    assert model(y=3.0, x=0.1) == {"f": 0.1 * 0.1 * 3, "g": 0.1 - 3}
    slopes = jax.jit(jax.grad(lambda x, y: sum(model(x, y).values()), (0, 1)))(2.0, 3.0)
    assert slopes == (13, 3)
    with pytest.raises(uq.EvaluationError, match="FAIL"):
        model(-1.0, 1.0)


def test_the_parameters_file_has_dakotas_layout(tmp_path):
    exchange = dakota.Exchange(["x", "n", "v"], ["f", "g"], aprepro=False)
    exchange.write(tmp_path, {"x": 1.5, "n": 4, "v": np.array([1.0, 2.0])})
    lines = [line.split() for line in (tmp_path / "params.in").read_text().splitlines()]
    tags = "variables x n v_1 v_2 functions ASV_1:f ASV_2:g derivative_variables DVV_1:x DVV_2:v_1"
    assert [tag for _, tag in lines[:11]] == tags.split()
    assert [float(value) for value, _ in lines[:11]] == [4, 1.5, 4, 1, 2, 2, 1, 1, 3, 1, 3]
    assert [tag for _, tag in lines[12:]] == ["analysis_components", "eval_id", "metadata"]
    (tmp_path / "results.out").write_text("1 mass\n2 stress\n")
    assert exchange.read(tmp_path, {}) == {"f": 1, "g": 2}
    wrong = {"1 g\n2 f\n": "in that order", "1 g\n2 h\n": "that order", "1 f\n": "holds 1 values"}
    for text, words in wrong.items():
        (tmp_path / "results.out").write_text(text)
        with pytest.raises(jobs.RunFailed, match=words):
            exchange.read(tmp_path, {})


@pytest.mark.parametrize(
    ("text", "field", "expected"),
    [
        ("y = 1.25-105", {"pattern": r"y = (\S+)"}, 1.25e-105),
        ("\ufeff1, 2\r\n3\r\n", {}, [1, 2, 3]),
        ('"t";"y"\n"0";"5"\n"1";"6"\n', {"column": "y"}, [5, 6]),
        ("# t y\n0 5\n1 6\n", {"column": 2}, [5, 6]),
        ("y = 1.5e3", {"pattern": r"y = ([\d.]+)"}, "longer number"),
        ("y = -1.5", {"pattern": r"([\d.]+)$"}, "longer number"),
        ("y = 1,5", {"pattern": r"y = (\S+)"}, "decimal comma"),
        *((f"y = {x}", {"pattern": r"y = (\S+)"}, "one number") for x in ("1,234.5", "1.234,5")),
        ("1,5 2,5", {}, "one number"),
        ("0 1,234.5\n1 2,345.5\n", {"column": 2}, "one number"),
        ("1.5,234.5,7", {}, [1.5, 234.5, 7]),
        ("t,y\n1,234.5\n", {"column": "y"}, [234.5]),
        ("y = ******", {"pattern": r"y = (\S+)"}, "where a number should be"),
        ("n/a 5\n1 6\n", {"column": 2}, "holds 'n/a'"),
        ("t y\n0 5\n1\n", {"column": "y"}, "rows of one length"),
    ],
)
def test_outputs_are_read_rightly_or_refused(tmp_path, text, field, expected):
    (tmp_path / "stdout.txt").write_bytes(text.encode())
    if isinstance(expected, str):
        with pytest.raises(jobs.RunFailed, match=expected):
            parsing.Field(**field).read(tmp_path)
    else:
        np.testing.assert_array_equal(parsing.Field(**field).read(tmp_path), expected)


@given(st.floats(allow_nan=False))
def test_a_number_survives_a_template(x):
    assert parsing.to_number(program.fill("{{x}}", {"x": x})) == x


@pytest.mark.parametrize(
    ("command", "options", "words"),
    [
        ("solver job.in", {}, "list of words"),
        (["no-such-solver", "{{x}}"], {}, "no program"),
        ([*PYTHON, "{x}"], {}, "two braces"),
        ([*PYTHON, "{{x}}"], {"outputs": {"y": "y = .*"}}, "one group"),
        ([*PYTHON, "{{x}}"], {"outputs": {"y": {"file": "../y"}}}, "inside the folder"),
        ([*PYTHON, "{{x}}"], {"outputs": {"y": {"patern": "(.)"}}}, "pattern"),
        (PYTHON, {"protocol": "dakota", "outputs": ["f"]}, "inputs must be"),
    ],
)
def test_mistakes_are_named(command, options, words):
    with pytest.raises(uq.UQError, match=words):
        uq.Command(command, **options)


STUDY = """
[model]
command = {command}
templates = ["job.in.template"]
outputs = 'stress = (\\S+)'
env = {env}
store = "runs.sqlite"
workdir = "work"
num_workers = 2
[inputs]
a = {{ dist = "uniform", low = 0, high = 1 }}
b = {{ dist = "normal", mean = 1, sd = 0.1 }}
[propagate]
num_samples = 64
on_failure = "skip"
"""


@pytest.mark.slow
def test_a_killed_study_resumes_and_repeats_only_one_run_as_a_check(folder):
    env = f'{{ CALLS = {json.dumps(str(folder / "calls"))}, PAUSE = "0.05" }}'
    text = STUDY.format(command=json.dumps([*PYTHON, "solver.py"]), env=env)
    (folder / "study.toml").write_text(text)
    command = [sys.executable, "-m", "jaxuq", "run", folder / "study.toml", "--out", folder / "out"]
    store = uq.BlackBox(lambda x: x, store=folder / "runs.sqlite").store
    deadline = time.monotonic() + 240
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL) as study:
        while sum(x["num_runs"] for x in store.models()) < 12 and time.monotonic() < deadline:
            time.sleep(0.02)
        os.killpg(study.pid, signal.SIGKILL)
    before = store.runs(store.models()[0]["identity"])
    assert 12 <= len(before) < 64

    subprocess.run(command, check=True, capture_output=True)
    calls = (folder / "calls").read_text().splitlines()
    counts = [calls.count(f"{float(x.inputs['a'])!r} {float(x.inputs['b'])!r}") for x in before]
    assert sorted(counts) == [1] * (len(before) - 1) + [2]  # One is repeated, as a check.
    results = json.loads((folder / "out" / "results.json").read_text())
    runs, pooled = results["simulator"], results["propagate"]
    assert runs["num_runs"] + runs["num_reused"] == 64
    assert runs["num_failed"] == pooled["num_failed"] > 0
    assert abs(pooled["mean"] - 2.45) < 4 * pooled["mean_error"]
    report = opened(folder / "out" / "report.html")
    for words in ("the mesh is inverted", "gave the same output", "cannot see other files"):
        assert words in report
