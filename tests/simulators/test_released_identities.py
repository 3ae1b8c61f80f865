"""A simulator that refers to jaxuq's objects has the identity that the first release gave it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.baseline import checked_out
from tests.helpers import ROOT
from tests.simulators.test_released_stores import RELEASED, has_history

PROGRAM = Path(__file__).parent / "programs" / "digests.py"


def digests_by(package):
    command = [sys.executable, PROGRAM, ROOT / "tests" / "io" / "saved"]
    return json.loads(
        subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(package)})
    )


@pytest.mark.slow
@pytest.mark.skipif(not has_history(), reason="needs the repository's history")
def test_no_renaming_changes_a_digest(monkeypatch):
    monkeypatch.chdir(ROOT)
    with checked_out(RELEASED) as released:
        before = digests_by(released)
    now = digests_by(ROOT)
    assert len(before) > 400
    assert [name for name in before if now[name] != before[name]] == []
