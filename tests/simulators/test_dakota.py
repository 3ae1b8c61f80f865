"""Dakota's drivers and files. Where Dakota is on the PATH, it runs them too."""

import shutil
import subprocess

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.simulators.remote import dakota, jobs

needs_dakota = pytest.mark.skipif(shutil.which("dakota") is None, reason="needs Dakota")
pytestmark = pytest.mark.skipif(shutil.which("sh") is None, reason="the drivers are shell scripts")

POINT = {"x": -2.5, "thermal_expansion": 1.234567890123456789e-105, "n": 250}
STUDY = """
environment tabular_data {tabular}
method {method}
variables {variables}
interface fork analysis_drivers '{driver}' {form}
  parameters_file 'params.in' results_file 'results.out'
responses response_functions 1 descriptors 'f' no_gradients no_hessians
"""
AT_THE_POINT = {
    "tabular": "",
    "form": "",
    "method": f"list_parameter_study list_of_points {' '.join(map(repr, POINT.values()))}",
    "variables": "continuous_design 2 descriptors 'x' 'thermal_expansion' "
    "discrete_state_range 1 descriptors 'n' lower_bounds 0 upper_bounds 300",
}
DRIVERS = {  # Each gives x.
    "cuts columns": ("driver", 'sed -n 2p "$1" | cut -c22-43 > "$2"'),
    "calls a helper": ("driver", 'first "$1" > "$2"'),
    "reads the environment": ("driver", 'first "$DAKOTA_PARAMETERS_FILE" > "$DAKOTA_RESULTS_FILE"'),
    "is given the names": ("driver {RESULTS} {PARAMETERS}", 'first "$2" > "$1"'),
    "ends with grep": ("driver", 'first "$1" > "$2"; grep -q warning "$2"'),
}
NO_RESULTS = [
    "ERROR: solver diverged at step 17",
    "0.0 f\nFAIL",
    "f 1",
    "1 f MPa",
    "1,5 f",
    "1 f\n2 g",
    "1 f\ndone",
]


def write_scripts(folder, driver):
    for name, text in {"driver": driver, "first": "awk 'NR == 2 {print $1}' \"$1\""}.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)


def ours(folder, command="driver", protocol="dakota"):
    names = {"inputs": list(POINT), "outputs": ["f"], "protocol": protocol, "keep": "none"}
    return uq.Command(command.split(), folder=folder, **names)


def run_dakota(folder, command="driver", **changes):
    (folder / "study.in").write_text(STUDY.format(driver=command, **AT_THE_POINT | changes))
    return subprocess.run(["dakota", "-i", "study.in"], cwd=folder, capture_output=True).returncode


@pytest.mark.parametrize("name", DRIVERS)
def test_a_driver_runs_as_it_does_under_dakota(tmp_path, name):
    command, text = DRIVERS[name]
    write_scripts(tmp_path, text)
    assert ours(tmp_path, command)(**POINT) == {"f": -2.5}
    if shutil.which("dakota"):
        assert run_dakota(tmp_path, command) == 0
        assert uq.io.read_runs(tmp_path / "dakota_tabular.dat")["f"].tolist() == [-2.5]


@pytest.mark.parametrize("text", NO_RESULTS)
def test_text_that_is_no_result_fails_the_run(tmp_path, text):
    write_scripts(tmp_path, f'echo "{text}" > "$2"')
    with pytest.raises(uq.EvaluationError, match=r"results\.out holds"):
        ours(tmp_path)(**POINT)
    if shutil.which("dakota"):
        assert run_dakota(tmp_path) != 0


@pytest.mark.parametrize(
    ("text", "wants_gradients"),
    [("0 FAILED", False), ("0 f [ 1 2 ] FAIL", False), ("error in [ 1 2 ]", True)],
)
def test_an_alarm_beside_the_numbers_fails_the_run(tmp_path, text, wants_gradients):
    (tmp_path / "results.out").write_text(text)
    with pytest.raises(jobs.RunFailed, match=r"results\.out holds"):
        dakota.Exchange(list(POINT), ["f"], False, wants_gradients).read(tmp_path, POINT)


@pytest.mark.parametrize("text", ['first "$1" > "$2"; exit 2', "exit 1"])
def test_other_exits_fail_the_run(tmp_path, text):
    write_scripts(tmp_path, text)
    with pytest.raises(uq.EvaluationError, match="exited with code"):
        ours(tmp_path)(**POINT)


def test_an_edited_helper_is_another_model(tmp_path):
    write_scripts(tmp_path, DRIVERS["calls a helper"][1])
    before = ours(tmp_path).identity
    (tmp_path / "first").write_text("#!/bin/sh\necho 1\n")
    assert ours(tmp_path).identity != before


@needs_dakota
@pytest.mark.parametrize("protocol", ["dakota", "aprepro"])
def test_the_parameters_file_is_dakotas_to_the_byte(tmp_path, protocol):
    write_scripts(tmp_path, f'grep -iv eval_id "$1" >> "{tmp_path}/seen"; echo 0 > "$2"')
    assert run_dakota(tmp_path, form="aprepro" * (protocol == "aprepro")) == 0
    theirs = (tmp_path / "seen").read_text()
    ours(tmp_path, protocol=protocol)(**POINT)
    assert (tmp_path / "seen").read_text() == 2 * theirs


@needs_dakota
@pytest.mark.parametrize("tabular", ["", "custom_annotated header", "freeform"])
def test_dakotas_tabular_files_are_read(tmp_path, tabular):
    """E and alpha fill their columns. The driver returns dT."""
    write_scripts(tmp_path, 'awk \'NR == 4 {print $1}\' "$1" > "$2"')
    variables = (
        "normal_uncertain 3 descriptors 'E' 'alpha' 'dT' "
        "means 2e11 -1.2e-5 50 std_deviations 1e10 1e-6 5"
    )
    method = "sampling samples 40 seed 1"
    assert run_dakota(tmp_path, tabular=tabular, method=method, variables=variables) == 0
    path = tmp_path / "dakota_tabular.dat"
    exact = np.loadtxt(path, comments="%", usecols=range(-4, 0))
    found = uq.io.read_runs(path)
    assert list(found) == (list("1234") if tabular == "freeform" else ["E", "alpha", "dT", "f"])
    assert_allclose(np.column_stack(list(found.values())), exact, rtol=0)
