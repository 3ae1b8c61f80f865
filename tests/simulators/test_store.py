import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxuq as uq
from jaxuq.simulators import _identity
from jaxuq.simulators._store import Run

SOURCE = """
import math
import numpy as np
E, TABLE, CONFIG, calls = 200.0, np.array([1.0, 2.0]), {"x": 0, "nu": 0.3}, []
NAMES = {"steel", "iron", "brass"}
def helper(x):
    return 2 * x
class Part:
    density = 7.8
    def __init__(self):
        self.length, self.count = 5.0, 0
    def __call__(self, x):
        self.count += 1
        return self.length * self.density
part = Part()
def model(x, gain=1.5):
    calls.append(x)
    CONFIG["x"] = x
    return gain * E * helper(x) * TABLE[1] * CONFIG["nu"] * part(x) + math.sin(len(NAMES))
"""


def built(source):
    scope = {"__name__": "__main__"}
    exec(source, scope)
    return scope["model"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("200.0", "210.0"),
        ("1.0, 2.0", "1.0, 2.5"),
        ("0.3", "0.33"),
        ("2 * x", "3 * x"),
        ("2 * x", "2 + x"),
        ("7.8", "2.7"),
        ("5.0, 0", "6.0, 0"),
        ("gain=1.5", "gain=1.6"),
        ("math.sin", "math.cos"),
        ('"iron", ', ""),
    ],
)
def test_any_change_that_the_function_can_see_is_a_new_model(old, new):
    assert _identity.digest(built(SOURCE)) != _identity.digest(built(SOURCE.replace(old, new)))


def test_comments_and_counts_of_calls_are_no_change():
    model = built("# A remark.\n\n" + SOURCE)
    model(1.0)
    assert _identity.digest(model) == _identity.digest(built(SOURCE))


@pytest.mark.slow
def test_the_identity_is_the_same_in_another_process():
    code = f"{SOURCE}\nfrom jaxuq.simulators._identity import digest\nprint(digest(model))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.strip() == _identity.digest(built(SOURCE))


def test_a_changed_model_is_not_served_stale_runs(tmp_path):
    settings, data = {"gain": 2.0}, tmp_path / "offset.txt"
    data.write_text("1")

    def scaled(x):
        return settings["gain"] * x + float(data.read_text())

    model = uq.BlackBox(scaled, store=tmp_path / "s.db", executor="serial", depends_on=[data])
    assert model(1.0) == 3
    settings["gain"] = 5.0
    with pytest.warns(uq.UQWarning, match="has changed since its 1 runs"):
        assert model(1.0) == 6
    data.write_text("2")
    with pytest.warns(uq.UQWarning, match="has changed"):
        assert model(1.0) == 7
    data.write_text("1")
    assert (model(1.0), model.num_runs, model.num_reused) == (6, 3, 1)


def test_a_failed_run_is_kept_and_repeated_only_on_request(tmp_path):
    def flaky(x):
        return 1 / (x - float((tmp_path / "pole").read_text()))

    def make(**options):
        return uq.BlackBox(flaky, store=tmp_path / "s.db", executor="serial", **options)

    (tmp_path / "pole").write_text("1")
    assert make()(2.0) == 1
    for pole in "10":
        (tmp_path / "pole").write_text(pole)
        with pytest.raises(uq.EvaluationError, match="ZeroDivisionError"):
            make()(1.0)
    (run,) = make().store.runs(make().identity, failed=True)
    assert "Traceback" in run.stderr
    assert make(retry_failed=True)(1.0) == 1


def test_other_files_are_refused_and_left_alone(tmp_path):
    text, other, newer = (tmp_path / name for name in ("a.csv", "other.db", "newer.db"))
    text.write_text("a,b\n1,2\n" * 100)
    uq.BlackBox(lambda x: x, store=newer)
    for path, statement in ((other, "CREATE TABLE t (x)"), (newer, "PRAGMA user_version = 3")):
        connection = sqlite3.connect(path)
        connection.execute(statement)
        connection.close()
    for path, words in ((text, "not a database"), (other, "another program"), (newer, "Upgrade")):
        before = path.read_bytes()
        with pytest.raises(uq.UQError, match=words):
            uq.Store(path)
        assert path.read_bytes() == before


def test_reading_a_store_that_is_not_there_makes_no_file(tmp_path):
    with pytest.raises(uq.UQError, match="There is no store"):
        uq.Store(tmp_path / "folder" / "typo.sqlite").models()
    assert not list(tmp_path.iterdir())


def test_a_store_of_format_version_1_still_serves(tmp_path):
    store = uq.Store(shutil.copy(Path(__file__).parent / "store-v1.sqlite", tmp_path))
    (known,) = store.models()
    assert (known["num_runs"], known["num_failed"]) == (2, 1)
    (tmp_path / "solver").write_text('#!/bin/sh\n[ "$1" = 2.0 ] && exit 3\necho "$1" 7\n')
    model = uq.Command(["solver", "{{x}}"], folder=tmp_path, store=store)
    assert model(1.5).tolist() == [1.5, 7]
    assert (model.num_runs, model.num_reused) == (0, 1)


def test_a_failure_does_not_replace_the_good_run_of_another_process(tmp_path):
    store = uq.Store(tmp_path / "runs.sqlite")
    store._create()
    good, bad = (
        Run({"x": np.array(1.0)}, *own, "", 0.1)
        for own in [(np.array(2.0), None), (None, "no licence")]
    )
    for run in (bad, good, bad):
        store._add("model", "name", "value", {b"point": run})
    assert [(run.output, run.error) for run in store.runs("model")] == [(2, None)]
