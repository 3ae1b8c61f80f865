"""Several devices, several processes, and going on after an interruption."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.engine import _eager
from jaxuq.runtime._devices import stretches
from jaxuq.runtime._progress import Progress
from jaxuq.study import run_study
from tests.helpers import KEY, assert_same

STUDY = """
[model]
expression = "a * x**2"
[inputs]
a = {{ dist = "normal", mean = 2, sd = 0.5 }}
x = {{ dist = "normal", mean = 0, sd = 1 }}
[propagate]
num_samples = {count}
"""
CALIBRATE = """
[calibrate]
parameters = ["a"]
x = { x = [1, 2, 3] }
y = [2.1, 7.8, 18.2]
noise = 0.3
"""


def command(study, out, *options):
    return [sys.executable, "-m", "jaxuq", "run", study, "--out", out, *map(str, options)]


def results(out):
    return json.loads((out / "results.json").read_text())


@given(st.integers(0, 99), st.integers(0, 99), st.integers(1, 9))
def test_stretches_cover_a_range_once(first, length, count):
    parts = stretches(first, first + length, count)
    assert [k for part in parts for k in range(*part)] == list(range(first, first + length))


@pytest.mark.slow
def test_four_devices_give_the_answer_of_one():
    program = Path(__file__).parent / "programs" / "on_devices.py"
    answers = json.loads(subprocess.check_output([sys.executable, program]))
    assert len(answers) == 9
    for name, (alone, together, devices) in answers.items():
        assert devices == [0, 1, 2, 3], name
        assert_allclose(together, alone, rtol=1e-9, err_msg=name)


def test_what_is_not_a_list_of_devices_is_refused():
    for wrong in ([], 2, "gpu", jax.devices() * 2):
        with pytest.raises(uq.UQError, match="distinct devices"), uq.use_devices(wrong):
            pass


def launch_two(study, out, seeds):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", "--num-processes", 2]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen(command(study, out, *cluster, "--process-id", k, "--seed", seed), **pipes)
        for k, seed in enumerate(seeds)
    ]
    try:
        return [(*own.communicate(timeout=300), own.returncode) for own in processes]
    finally:
        for own in processes:
            own.kill()


@pytest.mark.slow
def test_two_processes_give_the_answer_of_one(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(STUDY.format(count=200_001) + CALIBRATE)
    alone = run_study(study).to_dict()
    replies = launch_two(study, tmp_path / "out", [0, 0])
    assert [code for *_, code in replies] == [0, 0], replies
    assert ["Report:" in text for text, *_ in replies] == [True, False]
    together = results(tmp_path / "out")
    for table in ("calibrate", "propagate"):
        pairs = zip(*(jax.tree.leaves(own[table]) for own in (together, alone)), strict=True)
        for ours, theirs in pairs:
            assert ours == (pytest.approx(theirs, 1e-9) if isinstance(theirs, float) else theirs)


@pytest.mark.slow
def test_processes_with_different_keys_are_refused(tmp_path):
    study = tmp_path / "study.toml"
    study.write_text(STUDY.format(count=200_001))
    for _, error, code in launch_two(study, tmp_path / "out", [0, 1]):
        assert code == 1
        assert "different analyses" in error


@pytest.mark.slow
@pytest.mark.optimized
def test_a_killed_command_goes_on_to_the_same_answer(tmp_path):
    study, out = tmp_path / "study.toml", tmp_path / "out"
    study.write_text(STUDY.format(count=2**27))

    def remaining():
        for path in out.glob("checkpoints/*.npz"):
            with np.load(path) as saved:
                return np.diff(saved["spans"]).sum()
        return np.inf

    # A background job ignores Ctrl-C, and so would its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for ending in (signal.SIGKILL, signal.SIGINT):
        before = remaining()
        words = command(study, out, "--checkpoint-every", 0)
        with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
            while remaining() == before:
                assert process.poll() is None
                time.sleep(0.01)
            process.send_signal(ending)
            assert ("goes on from" in process.communicate()[1]) == (ending == signal.SIGINT)
        assert 0 < remaining() < before
    subprocess.run(command(study, out), check=True)
    assert sorted(os.listdir(out)) == ["report.html", "results.json"]
    assert results(out)["propagate"] == run_study(study).to_dict()["propagate"]


class Steps:
    """Counts the steps taken, one to a segment, and presses Ctrl-C after `limit` of them."""

    def __init__(self, monkeypatch):
        self.count, self.limit = 0, None
        monkeypatch.setattr(_eager, "_SEGMENT_SECONDS", 0)
        monkeypatch.setattr(Progress, "update", lambda _, done: self.take())
        monkeypatch.setenv("JAXUQ_NUM_THREADS", "1")

    def take(self):
        self.count += 1
        if self.count == self.limit:
            raise KeyboardInterrupt

    def run(self, folder, *, limit=None, table=None, centre=0.0, key=KEY):
        table = np.arange(1000.0) if table is None else table
        inputs = {"x": uq.Normal(centre, 1)}
        self.count, self.limit = 0, limit
        with uq.use_checkpoints(folder, every=0):
            options = {"key": key, "num_samples": 2**15, "chunk_size": 1024}
            return uq.propagate(lambda x: (x * jnp.asarray(table)).sum(), inputs, **options)

    def interrupt(self, folder):
        with pytest.raises(KeyboardInterrupt):
            self.run(folder, limit=21)


@pytest.fixture
def steps(monkeypatch):
    return Steps(monkeypatch)


def test_a_run_goes_on_with_any_number_of_threads(steps, tmp_path, monkeypatch):
    whole = steps.run(tmp_path / "saved")
    assert steps.count == 32
    steps.interrupt(tmp_path / "saved")
    monkeypatch.setenv("JAXUQ_NUM_THREADS", "3")
    assert_same(steps.run(tmp_path / "saved"), whole)
    assert steps.count == 1 + 32 - 20
    assert not (tmp_path / "saved").exists()


@pytest.mark.parametrize(
    "change",
    [
        {"centre": 1.0},
        {"key": jax.random.key(1)},
        {"table": np.arange(1000.0) * (np.arange(1000) != 500)},
    ],
    ids=["input", "key", "closure"],
)
def test_a_checkpoint_serves_only_its_own_run(steps, tmp_path, change):
    steps.interrupt(tmp_path)
    steps.run(tmp_path, **change)
    assert steps.count == 32
    assert len(os.listdir(tmp_path)) == 1


def test_a_newer_checkpoint_asks_for_an_upgrade(steps, tmp_path):
    steps.interrupt(tmp_path)
    (path,) = tmp_path.iterdir()
    np.savez(path, format_version=2)
    with pytest.raises(uq.UQError, match=r"version 2.*Upgrade"):
        steps.run(tmp_path)


def test_a_damaged_checkpoint_is_named_and_left_out(steps, tmp_path):
    whole = steps.run(tmp_path)
    steps.interrupt(tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.warns(uq.UQWarning, match="damaged"):
        assert_same(steps.run(tmp_path), whole)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the memory maps.")
def test_kernels_give_back_their_memory_maps():
    program = """
import jax, jaxuq as uq
from jaxuq.kernels import free_memory_maps
count = lambda: len(open("/proc/self/maps").readlines())
uq.propagate(lambda x: x, {"x": uq.Uniform(0, 1)}, key=jax.random.key(0))
full = count()
free_memory_maps()
kept = count()
free_memory_maps(0)
print(full - kept, full - count())
"""
    kept, freed = map(int, subprocess.check_output([sys.executable, "-c", program]).split())
    assert kept < 20 < 60 < freed
