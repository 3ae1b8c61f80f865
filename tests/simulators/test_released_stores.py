"""A store that the released commit filled serves the same studies, with no run repeated.

Points are found by their last bit, which differs between processors, so the store is filled here.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.baseline import checked_out
from tests.helpers import ROOT

RELEASED = "c4e8d40"
PROGRAM = Path(__file__).parent / "programs" / "stored_studies.py"
SOME = {
    64: "one_family fitted inside_a_function search adaptive tracked",
    32: "propagate pbox",
}
"""All studies run in both precisions with JAXUQ_TABLE=all."""


def has_history():
    try:
        found = subprocess.run(["git", "cat-file", "-e", RELEASED], cwd=ROOT, capture_output=True)
    except FileNotFoundError:
        return False
    return found.returncode == 0


def counts(package, folder, bits):
    """By study, the runs made and those reused. It compiles as it does for users."""
    environment = {n: x for n, x in os.environ.items() if not n.startswith(("XLA_", "JAX_DISABLE"))}
    chosen = [] if os.environ.get("JAXUQ_TABLE") == "all" else SOME[bits].split()
    command = [sys.executable, PROGRAM, folder, str(bits), *chosen]
    printed = subprocess.check_output(command, env=environment | {"PYTHONPATH": str(package)})
    return {name: tuple(own) for name, *own in map(json.loads, printed.splitlines())}


@pytest.mark.slow
@pytest.mark.skipif(not has_history(), reason="needs the repository's history")
@pytest.mark.parametrize("bits", SOME)
def test_no_run_is_repeated(bits, tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    with checked_out(RELEASED) as released:
        filled = counts(released, tmp_path, bits)
    assert all(num_runs > 0 for num_runs, _ in filled.values())
    repeated = {name: own[0] for name, own in counts(ROOT, tmp_path, bits).items()}
    assert repeated == dict.fromkeys(filled, 0)
