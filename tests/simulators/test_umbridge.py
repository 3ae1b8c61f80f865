import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxuq as uq

NAMES = {"inputs": ["a", "b", "c"], "outputs": ["y", "v"]}


@pytest.fixture(scope="module")
def server():
    command = [sys.executable, Path(__file__).parent / "programs" / "server.py"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            yield f"http://127.0.0.1:{int(process.stdout.readline())}", process
        finally:
            process.kill()


def test_values_configuration_and_a_failed_run(server):
    model = uq.UMBridge(server[0], config={"gain": 10}, num_workers=2, **NAMES)
    with pytest.warns(uq.UQWarning, match="NaN or infinity at"):
        found = uq.evaluate(model, {"a": [1.0, -1.0, 2.0, 0.0], "b": 3.0, "c": 0.5})
    np.testing.assert_array_equal(found["y"], [30.5, np.nan, 60.5, np.nan])
    np.testing.assert_array_equal(found["v"][2], [1, 3])
    assert model.num_failed == 2
    assert "it gave NaN or infinity" in [run.error for run in model.failures]


def test_the_servers_derivatives_are_used(server):
    model = uq.UMBridge(server[0], "forward", inputs=["x"], outputs=["y", "p", "q"])
    found = jax.jit(jax.jacrev(model.__call__))(np.array([2.0, 3.0, 5.0]))
    np.testing.assert_array_equal([found[n] for n in "ypq"], [[3, 2, 1], [5, 0, 2], [0, 1, 0]])


def test_mistakes_are_named_and_a_lost_server_is_no_failed_run(server, tmp_path):
    url, process = server
    for options, words in (
        ({**NAMES, "name": "forwards"}, "Did you mean 'forward'"),
        ({"inputs": ["a"]}, "Give outputs a name"),
        ({**NAMES, "store": tmp_path / "s.db"}, "Give version"),
    ):
        with pytest.raises(uq.UQError, match=words):
            uq.UMBridge(url, **options)
    with pytest.raises(uq.UQError, match="takes 3 numbers"):
        uq.UMBridge(url, inputs=["a"], outputs=["y", "v"])(1.0)
    model = uq.UMBridge(url, store=tmp_path / "s.db", version="1", **NAMES)
    process.kill()
    process.wait()
    with pytest.raises(uq.UQError, match="Cannot reach"):
        model(1.0, 1.0, 1.0)
    assert model.store.models() == []
