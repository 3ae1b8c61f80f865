"""What the machine does is not held against a point, and no solver outlives its study."""

import concurrent.futures
import contextlib
import errno
import http.server
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import jax
import numpy as np
import psutil
import pytest

import jaxuq as uq
from jaxuq.study import init_study
from jaxuq.study.cli import _machine
from tests.helpers import KEY

PYTHON = [sys.executable, "-S"]
INPUTS = {"x": uq.Uniform(1, 2)}


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(pid):
    try:
        return psutil.Process(int(pid)).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.parametrize("name", ["job.out", "job.log", "results/job.out"])
def test_a_file_left_from_a_run_by_hand_is_not_written_over(name, tmp_path):
    (left := tmp_path / name).parent.mkdir(exist_ok=True)
    left.write_text("by hand")
    (tmp_path / "deck.in").write_text("mesh.inc")
    (tmp_path / "mesh.inc").write_text("2")
    script = (
        "import sys, pathlib; deck, out = map(pathlib.Path, sys.argv[1:]); "
        "out.write_text(str({{x}} * float((deck.parent / deck.read_text()).read_text())))"
    )
    model = uq.Command(
        [*PYTHON, "-c", script, "deck.in", name],
        outputs=lambda folder: float((folder / name).read_text()),
        folder=tmp_path,
        executor="serial",
    )
    assert (model(3.0), left.read_text()) == (6, "by hand")


@pytest.mark.parametrize("num_values", [1, 2])
def test_a_first_run_that_is_cut_short_is_the_one_that_fails(num_values, tmp_path):
    script = (
        f'if mkdir "$0" 2>/dev/null; then echo {"1 " * num_values}; else echo {{{{x}}}} 2 3; fi'
    )
    options = {"executor": "serial", "store": tmp_path / "runs.sqlite"}
    model = uq.Command(["sh", "-c", script, tmp_path / "once"], **options)
    with pytest.warns(uq.UQWarning, match="at 1 of 5 rows.*shaped"):
        outputs = uq.evaluate(model, {"x": np.arange(5.0)})
    assert (outputs[1:, 0].tolist(), model.num_failed) == ([1, 2, 3, 4], 1)
    assert np.isnan(model.stored_runs()[1]).all(1).tolist() == [True] + [False] * 4
    again = uq.Command(["sh", "-c", script, tmp_path / "once"], retry_failed=True, **options)
    assert uq.evaluate(again, {"x": np.arange(5.0)})[:, 0].tolist() == [0, 1, 2, 3, 4]
    assert again.num_runs == 1


def test_runs_outlast_shapes_that_were_stated_wrongly(tmp_path):
    options = {"executor": "serial", "store": tmp_path / "runs.sqlite"}
    with pytest.warns(uq.UQWarning, match="shaped"):
        uq.evaluate(uq.BlackBox(lambda x: [x, x], shapes=(), **options), {"x": [1.0, 2.0]})
    model = uq.BlackBox(lambda x: [x, x], **options)
    assert (uq.evaluate(model, {"x": [1.0, 2.0]}).sum(), model.num_runs) == (6, 0)


@pytest.mark.parametrize("end", ["kill -TERM $$", "kill -KILL $$", "exit 143"])
def test_a_solver_that_is_stopped_from_outside_is_run_again_and_not_stored(end, tmp_path):
    script = f'if [ {{{{x}}}} = 2.0 ] && rmdir "$0"/* 2>/dev/null; then {end}; fi\n'
    script += f'if [ {{{{x}}}} = 3.0 ] && [ -d "$0" ]; then {end}; fi; echo {{{{x}}}}'
    (tmp_path / "faults" / "once").mkdir(parents=True)
    options = {"executor": "serial", "store": tmp_path / "runs.sqlite", "keep": "none"}
    model = uq.Command(["sh", "-c", script, tmp_path / "faults"], **options)
    with pytest.warns(uq.UQWarning, match="at 1 of 3 rows"):
        np.testing.assert_array_equal(uq.evaluate(model, {"x": [1.0, 2, 3]}), [1, 2, np.nan])
    assert model.store.runs(model.identity, failed=True) == []
    (tmp_path / "faults").rmdir()
    assert uq.evaluate(model, {"x": [1.0, 2, 3]}).tolist() == [1, 2, 3]


@pytest.mark.parametrize("fault", ["kill", MemoryError(), OSError(errno.ENOSPC, "full")])
def test_a_worker_that_is_killed_or_runs_out_of_room_fails_no_point(fault, tmp_path):
    def function(x):
        if x == 2 and not (tmp_path / "once").exists():
            (tmp_path / "once").touch()
            raise os.kill(os.getpid(), signal.SIGKILL) if fault == "kill" else fault
        return x

    model = uq.BlackBox(
        function, **{"num_workers": 1} if fault == "kill" else {"executor": "serial"}
    )
    assert uq.evaluate(model, {"x": [1.0, 2, 3]}).tolist() == [1, 2, 3]


class KilledWorker(Exception):
    """As Dask raises it, for every task that was on a worker when it died."""


class SharedWorker(concurrent.futures.Executor):
    def __init__(self):
        self.waiting = []

    def submit(self, job, columns):
        self.waiting.append((future := concurrent.futures.Future(), job, columns))
        threading.Timer(0.05, self.work).start()
        return future

    def work(self):
        tasks, self.waiting = self.waiting, []
        is_dead = any(3 in columns["x"] for _, _, columns in tasks)
        for future, job, columns in tasks:
            future.set_exception(KilledWorker()) if is_dead else future.set_result(job(columns))


def test_a_task_beside_one_that_crashes_its_worker_does_not_fail():
    model = uq.BlackBox(lambda x: x, executor=SharedWorker(), shapes=())
    with pytest.warns(uq.UQWarning, match="at 1 of 5 rows"):
        outputs = uq.evaluate(model, {"x": np.arange(5.0)})
    np.testing.assert_array_equal(outputs, [0, 1, 2, np.nan, 4])


@contextlib.contextmanager
def served(pauses):
    """A UM-Bridge server that takes one request at a time, and pauses by route or by input."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"] or 0)) or "{}")
            vectors = body.get("input", [[None]])
            time.sleep(pauses.get(vectors[0][0], pauses.get(self.path, 0)))
            reply = {"protocolVersion": 1.0, "models": ["f"], "support": {}, "output": vectors}
            with contextlib.suppress(OSError):
                self.wfile.write(b"HTTP/1.0 200 OK\r\n\r\n")
                self.wfile.write(
                    json.dumps(reply | {"inputSizes": [1], "outputSizes": [1]}).encode()
                )

        do_GET = do_POST

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.mark.parametrize("num_workers", [1, 3])
def test_points_queued_behind_one_that_timed_out_do_not_fail(num_workers):
    with served({1.0: 2.5}) as url:
        model = uq.UMBridge(url, inputs=["x"], timeout=1, num_workers=num_workers)
        with pytest.warns(uq.UQWarning, match="at 1 of 6 rows.*no answer in 1 s"):
            outputs = uq.evaluate(model, {"x": np.arange(6.0)})
    np.testing.assert_array_equal(outputs, [0, np.nan, 2, 3, 4, 5])


def test_a_server_may_take_as_long_as_the_timeout_to_give_its_sizes(monkeypatch):
    connect = socket.create_connection

    def a_hundred_times_as_fast(address, timeout, *others):
        return connect(address, timeout and timeout / 100, *others)

    monkeypatch.setattr(socket, "create_connection", a_hundred_times_as_fast)
    with served({"/InputSizes": 0.5}) as url:
        assert uq.UMBridge(url, inputs=["x"], timeout=3600)(2.0) == 2


MANY = """
import resource, time, jaxuq as uq
resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200))
model = uq.BlackBox(lambda x: time.sleep(0.1) or x, num_workers=40, shapes=())
print(uq.evaluate(model, {"x": list(range(80))}).sum())
"""


@pytest.mark.slow
def test_more_workers_than_the_limit_on_open_files_allows():
    done = subprocess.run([sys.executable, "-c", MANY], capture_output=True, text=True)
    assert float(done.stdout) == 80 * 79 / 2
    assert "ulimit -n" in done.stderr


def broken(x):
    raise RuntimeError("no licence")


@pytest.mark.parametrize("shapes", [None, ()])
@pytest.mark.parametrize("is_composed", [True, False])
def test_the_reason_of_a_simulator_inside_a_model_is_shown(shapes, is_composed):
    inner = uq.BlackBox(broken, executor="serial", shapes=shapes if is_composed else ())
    after = uq.BlackBox(lambda y: y, executor="serial")
    model = uq.compose(after, y=inner) if is_composed else lambda x: 1 - inner(x)
    with pytest.raises(uq.EvaluationError, match=r"^[^\n]{0,170}RuntimeError: no licence"):
        uq.propagate(model, INPUTS, key=KEY, num_samples=16)


SOLVER = """
import os, subprocess, sys, time
folder, x = sys.argv[1], float(sys.argv[2])
if len(os.listdir(folder)) >= 6:
    # The child of a child, in a session of its own, whose parent has gone.
    detach = f"sleep 600 & echo $! > {folder}/tmp{x}; mv {folder}/tmp{x} {folder}/pid{x}"
    subprocess.run(["sh", "-c", detach], start_new_session=True)
    time.sleep(600)
open(f"{folder}/done{x}", "w").close()
time.sleep(0.06)
print(x)
"""


def test_a_timeout_ends_a_child_that_has_its_own_session(tmp_path):
    for k in range(6):
        (tmp_path / str(k)).touch()
    model = uq.Command([*PYTHON, "-c", SOLVER, tmp_path, "{{x}}"], timeout=2, executor="serial")
    with pytest.raises(uq.EvaluationError, match="timeout"):
        model(1.0)
    wait_until(lambda: is_gone((tmp_path / "pid1.0").read_text()), 5)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "how"),
    [(signal.SIGINT, "workers"), (signal.SIGTERM, "serial"), (signal.SIGTERM, "cluster")],
)
def test_a_signal_ends_every_solver_keeps_the_runs_and_prints_one_line(number, how, tmp_path):
    (notes := tmp_path / "notes").mkdir()
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "study.toml").write_text(
        f"[model]\ncommand = {json.dumps([*PYTHON, 'solver.py', str(notes), '{{x}}'])}\n"
        f'store = "runs.sqlite"\n{"executor = " + repr(how) if how == "serial" else ""}\n'
        '[inputs]\nx = { dist = "uniform", low = 0, high = 1 }\n[propagate]\nnum_samples = 64\n'
    )
    command = [sys.executable, "-m", "jaxuq", "run", "study.toml"]
    if how == "cluster":
        command += [f"--coordinator=127.0.0.1:{free_port()}", "--num-processes=1", "--process-id=0"]
    environment = os.environ | {"PYTHONPATH": str(Path(uq.__file__).parent.parent)}
    options = {"cwd": tmp_path, "env": environment, "stderr": subprocess.PIPE, "text": True}
    # A shell's background job ignores Ctrl-C, and so would all that it starts.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(command, start_new_session=True, **options) as study:
        try:
            wait_until(lambda: any(notes.glob("pid*")))
            time.sleep(0.5)
            # A terminal signals the whole group, and a scheduler may signal one process.
            (os.killpg if number == signal.SIGINT else os.kill)(study.pid, number)
            printed = study.communicate(timeout=30)[1]
            survivors = [x for x in notes.glob("pid*") if not is_gone(x.read_text())]
        finally:
            study.kill()
    assert (survivors, study.returncode) == ([], 128 + number)
    assert [line[:12] for line in printed.splitlines() if "%" not in line] == ["Interrupted."]
    (known,) = uq.Store(tmp_path / "runs.sqlite").models()
    assert (known["num_runs"], known["num_failed"]) == (len(list(notes.glob("done*"))), 0)


@pytest.mark.slow
def test_solvers_end_with_a_script_that_is_killed(tmp_path):
    for k in range(6):
        (tmp_path / str(k)).touch()
    words = [*PYTHON, "-c", SOLVER, str(tmp_path), "{{x}}"]
    script = f"import jaxuq as uq\nuq.Command({words!r})(1.0)"
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.DEVNULL) as process:
        wait_until((tmp_path / "pid1.0").exists)
        process.kill()
    wait_until(lambda: is_gone((tmp_path / "pid1.0").read_text()), 20)


@pytest.mark.parametrize(("cards", "expected"), [(4, [2]), (1, None), (0, None)])
def test_each_process_on_a_host_gets_one_gpu(cards, expected, monkeypatch):
    """The cards and the cluster are mocked."""
    options = {}
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(_machine, "_cards_with_a_driver", lambda: ["card"] * cards)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **named: options.update(named))
    _machine.join_cluster("127.0.0.1:1", 8, 6)
    assert options.get("local_device_ids") == expected


def test_jax_without_its_cpu_is_refused_with_the_remedy(monkeypatch):
    """As under JAX_PLATFORMS=cuda, which is mocked."""
    local_devices = jax.local_devices

    def without_cpu(*arguments, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return local_devices(*arguments)

    monkeypatch.setattr(jax, "local_devices", without_cpu)
    with pytest.raises(uq.UQError, match="JAX_PLATFORMS=cuda,cpu"):
        uq.evaluate(uq.BlackBox(lambda x: x, executor="serial"), {"x": [1.0]})


def test_the_template_calls_the_python_that_windows_has(tmp_path, monkeypatch):
    """Windows is mocked. Its python3 is a stub on the PATH."""
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr("shutil.which", lambda name: f"WindowsApps/{name}.exe")
    assert '["python", ' in init_study(tmp_path, template="simulator")[0].read_text()
