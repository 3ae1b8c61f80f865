"""What an editor knows of results, by pyright on a user's script."""

import inspect
import json
import runpy
import subprocess
import sys

import pytest

from tests.helpers import ROOT

SCRIPT = """
import jax
import jax.numpy as jnp
import jaxuq as uq

key = jax.random.key(0)
inputs = uq.Inputs(x=uq.Normal(0, 1), y=uq.Interval(0, 1))

def untyped(x, y):
    return x * y

def typed(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sin(x) + y

def several(x, y):
    return {"stress": x * y, "mass": y}

solver = uq.BlackBox(several)
"""
TYPES = {
    "uq.propagate(untyped, inputs, key=key)": "Propagation",
    "uq.propagate(typed, inputs, key=key)": "Propagation",
    "uq.propagate(lambda x, y: x + y, inputs, key=key)": "Propagation",
    "uq.propagate(model=typed, inputs=inputs, key=key)": "Propagation",
    "uq.propagate(several, inputs, key=key)": "Outputs[Propagation]",
    "uq.propagate(lambda x: {'a': x}, inputs, key=key)": "Outputs[Propagation]",
    "uq.propagate(several, inputs, key=key)['stress']": "Propagation",
    "uq.propagate(solver, inputs, key=key)": "Propagation",
    "uq.propagate(solver, inputs, key=key)['stress']": "Propagation",
    "uq.pbox(untyped, inputs, key=key)": "PBox",
    "uq.pbox(several, inputs, key=key)": "Outputs[PBox]",
    "uq.sobol(several, inputs, key=key)['mass']": "SobolIndices",
    "uq.shapley(typed, inputs, key=key)": "ShapleyEffects",
    "uq.morris(typed, inputs, key=key)": "MorrisEffects",
    "uq.derivative_measures(typed, inputs, key=key)": "DerivativeMeasures",
    "uq.switch_off(typed, inputs, key=key)": "SwitchOffEffects",
    "uq.error_budget(typed, inputs, key=key)": "ErrorBudget",
    "uq.pinch(typed, inputs, key=key)": "Pinching",
    "uq.swap_kinds(typed, inputs, key=key)": "KindSwaps",
    "uq.reliability(untyped, inputs, key=key)": "Reliability",
    "uq.inverse_form(untyped, inputs, beta=3.0)": "InverseFORM",
    "uq.sensitivity_from_runs({'x': [1.0]}, [1.0], key=key)": "RunSensitivity",
    "uq.sobol_design(inputs, key=key).analyze([1.0])": "SobolIndices",
    "uq.with_validity(untyped, 0.9)": "ValidatedModel",
    "uq.with_validity(uq.Normal(0, 1), 0.9)": "ValidatedInput",
}
TYPOS = (
    "uq.propagate(untyped, inputs, key=key).meen",
    "uq.propagate(several, inputs, key=key).mean",
    "uq.propagate(typed, inputs, key=key, num_sample=8)",
    "uq.pbox(several, inputs, key=key)['stress'].probabilty(1.0)",
    "uq.sobol(solver, inputs, key=key).totals",
    "uq.reliability(untyped, inputs, key=key).probabilty",
)


@pytest.fixture(scope="module")
def diagnostics(tmp_path_factory):
    """Pyright's messages, by the text of the line that they are about."""
    pytest.importorskip("pyright")
    lines = [*SCRIPT.split("\n"), *(f"reveal_type({call})" for call in TYPES)]
    lines += [f"print({typo})" for typo in TYPOS]
    folder = tmp_path_factory.mktemp("typing")
    (folder / "study.py").write_text("\n".join(lines))
    (folder / "pyrightconfig.json").write_text(json.dumps({"extraPaths": [str(ROOT)]}))
    command = [sys.executable, "-m", "pyright", "--outputjson", "--pythonpath", sys.executable]
    report = subprocess.run(command, cwd=folder, capture_output=True, text=True).stdout
    return [
        (lines[entry["range"]["start"]["line"]], entry["severity"], entry["message"])
        for entry in json.loads(report[report.index("{") :])["generalDiagnostics"]
    ]


@pytest.mark.slow
def test_each_call_has_the_type_of_its_result(diagnostics):
    revealed = {
        line.removeprefix("reveal_type(")[:-1]: message.rpartition(' is "')[2][:-1]
        for line, severity, message in diagnostics
        if severity == "information"
    }
    assert revealed == TYPES


@pytest.mark.slow
def test_typos_are_errors_and_nothing_else_is(diagnostics):
    wrong = {line for line, severity, _ in diagnostics if severity == "error"}
    assert wrong == {f"print({typo})" for typo in TYPOS}


def test_only_load_returns_any():
    names = runpy.run_path(str(ROOT / "scripts" / "public_api.py"))["public_names"]()
    untyped = [
        name
        for name, value in names.items()
        if inspect.isfunction(value)
        and str(inspect.signature(value).return_annotation) in ("typing.Any", "Any")
    ]
    assert untyped == ["jaxuq.load"]
