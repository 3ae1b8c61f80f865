"""A sweep gives one table: on several devices, in two processes, and after being killed."""

import json
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
PROGRAM = Path(__file__).parent / "programs" / "long_sweep.py"
WAYS = pytest.mark.parametrize("way", [[], ["--on-host"]], ids=["compiled", "one_by_one"])


def start(*options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, PROGRAM, *map(str, options)], **pipes)


def finish(*processes):
    try:
        return [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()


def table_of(reply):
    assert reply[0].strip(), reply[1]
    return json.loads(reply[0].splitlines()[-1])


def start_two(*options, seeds=(0, 0)):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        cluster = ["--coordinator", f"127.0.0.1:{probe.getsockname()[1]}", *options]
    return [start(*cluster, "--process-id", k, "--seed", seed) for k, seed in enumerate(seeds)]


@WAYS
def test_two_processes_and_three_devices_give_the_table_of_one(way):
    replies = finish(start(*way), start(*way, "--devices", 3), *start_two(*way))
    alone, *shared = map(table_of, replies)
    assert set(alone["columns"]["status"]) == {"ok", "warning", "failed"}
    assert shared == [alone] * 3


def test_processes_with_different_sweeps_are_refused():
    for _, error in finish(*start_two(seeds=(0, 1))):
        assert "different sweeps" in error


@WAYS
def test_a_killed_sweep_goes_on_to_the_same_table(way, tmp_path):
    options = [*way, "--num-cases", 150 if way else 600]
    process = start(*options, "--checkpoints", tmp_path / "kept")
    while not list(tmp_path.glob("kept/*.npz")):
        assert process.poll() is None
        time.sleep(0.005)
    process.kill()
    assert not finish(process)[0][0]
    resumed, whole = finish(start(*options, "--checkpoints", tmp_path / "kept"), start(*options))
    assert "Going on from" in resumed[1]
    assert table_of(resumed) == table_of(whole)
    assert not list(tmp_path.iterdir())
