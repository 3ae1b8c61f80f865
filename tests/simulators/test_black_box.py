import math
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq

KEY = jax.random.key(0)
INPUTS = uq.Inputs(a=uq.Normal(1, 0.2), b=uq.Uniform(0, 2))
ROWS = {"a": np.arange(6.0), "b": np.ones(6)}


def smooth(a, b):
    return math.exp(a) * b if b > 0 else 0.0


def serial(function, **options):
    return uq.BlackBox(function, executor="serial", **options)


def test_a_study_matches_the_traced_model_and_a_larger_one_reuses_its_runs(tmp_path):
    calls = []

    def counted(a, b):
        calls.append(a)
        return smooth(a, b)

    model = serial(counted, store=tmp_path / "runs.sqlite", shapes=())
    small = uq.propagate(model, INPUTS, key=KEY, num_samples=100, keep_samples=True)
    x = small.input_samples
    np.testing.assert_allclose(small.samples, np.exp(x["a"]) * x["b"], rtol=1e-14)
    assert len(calls) == model.num_runs == 100

    again = serial(counted, store=tmp_path / "runs.sqlite")
    large = uq.propagate(again, INPUTS, key=KEY, num_samples=3000)
    assert (len(calls), again.num_reused) == (3000, 100)
    assert abs(large.mean - math.exp(1.02)) < 4 * large.mean_error
    x, y = again.stored_runs()
    np.testing.assert_allclose(y, np.exp(x["a"]) * x["b"], rtol=1e-14)


def test_a_crash_or_a_hang_takes_only_its_own_run():
    def fragile(a, b):
        if a == 1:
            os._exit(3)
        if a == 2:
            time.sleep(600)
        return math.log(a) + b

    model = uq.BlackBox(fragile, timeout=3, shapes=())
    expected = [np.nan] * 3 + [math.log(a) + 1 for a in (3, 4, 5)]
    with pytest.warns(uq.UQWarning, match="NaN or infinity at"):
        np.testing.assert_allclose(uq.evaluate(model, ROWS), expected)
    errors = {float(run.inputs["a"]): run for run in model.failures}
    assert "domain" in errors[0].error or "positive" in errors[0].error
    assert "Traceback" in errors[0].stderr
    assert "crashed" in errors[1].error
    assert "timeout" in errors[2].error


@pytest.mark.parametrize("kind", ["default", "threads", "processes"])
def test_any_executor_takes_a_lambda(kind):
    makers = {
        "default": lambda: None,
        "threads": lambda: ThreadPoolExecutor(2),
        "processes": lambda: ProcessPoolExecutor(1, get_context("spawn")),
    }
    executor, gain = makers[kind](), 3.0
    model = uq.BlackBox(lambda a, b: {"y": gain * a + b, "pid": os.getpid()}, executor=executor)
    found = model(2.0, b=1.0)
    assert found["y"] == 7
    assert (found["pid"] == os.getpid()) == (kind == "threads")
    if executor:
        executor.shutdown()
        with pytest.raises(uq.UQError, match="executor failed"):
            model(3.0, 1.0)


def test_a_vectorized_function_loses_only_the_rows_that_it_refuses():
    def strict(a, b):
        if (a == 4).any():
            raise ValueError("no")
        return np.stack([a + b, np.where(a == 2, np.nan, a)], 1)

    model = serial(strict, vectorized=True)
    with pytest.warns(uq.UQWarning, match="NaN or infinity at"):
        found = uq.evaluate(model, ROWS)
    np.testing.assert_array_equal(np.isnan(found).any(1), [0, 0, 1, 0, 1, 0])
    np.testing.assert_array_equal(found[5], [6, 5])
    assert model.num_failed == 2
    with pytest.raises(uq.ModelError, match="must return arrays with 1 rows"):
        serial(lambda a: a.sum(), vectorized=True)(1.0)


@pytest.mark.slow
def test_failures_are_raised_with_their_cause_or_counted_and_not_run_again():
    def picky(a, b):
        if b > 1.5:
            raise RuntimeError("no convergence")
        return a

    model = serial(picky, shapes=())
    with pytest.raises(uq.EvaluationError, match=r"16 of 64.*no convergence.*skip"):
        uq.propagate(model, INPUTS, key=KEY, num_samples=64)
    with pytest.warns(uq.UQWarning, match="16 of 64"):
        result = uq.propagate(model, INPUTS, key=KEY, num_samples=64, on_failure="skip")
    assert (result.num_failed, model.num_failed, model.num_runs) == (16, 16, 64)


def test_a_model_that_never_works_is_given_up_early():
    with pytest.raises(uq.EvaluationError, match=r"All 6 runs.*ZeroDivisionError"):
        uq.evaluate(serial(lambda a, b: 1 / 0), ROWS)
    model = serial(lambda a: None, shapes=())
    with pytest.raises(uq.EvaluationError, match="returned None"):
        uq.evaluate(model, {"a": np.arange(1000.0)})
    assert model.num_runs < 100


def test_stored_runs_keep_the_failed_ones(tmp_path):
    model = serial(lambda a, b: 1 / int(a - 2), store=tmp_path / "runs.sqlite")
    with pytest.warns(uq.UQWarning, match="NaN or infinity at"):
        outputs = uq.evaluate(model, ROWS)
    x, y = model.stored_runs()
    np.testing.assert_array_equal(y[np.argsort(x["a"])], outputs)
    assert np.isnan(y).sum() == 1


def test_doubles_reach_the_model_from_a_thread_where_float64_is_off():
    model, points = serial(lambda a: a + 1e-12, shapes=()), np.linspace(0.1, 0.2, 4)

    def behind_slow_work(a):
        # XLA leaves only a cheap computation on the caller's thread.
        return jax.vmap(model)(a + 0 * jax.numpy.linalg.inv(np.eye(300) + a[0]).sum())

    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = np.asarray(jax.jit(behind_slow_work)(points))
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_array_equal(found, points + 1e-12)


def test_ctrl_c_comes_through_and_keeps_the_finished_runs(tmp_path):
    def interrupted(a, b):
        time.sleep(0.06)
        if a == 4:
            raise KeyboardInterrupt
        return a

    model = serial(interrupted, store=tmp_path / "runs.sqlite")
    with pytest.raises(KeyboardInterrupt):
        uq.evaluate(model, ROWS)
    assert model.stored_runs()[1].tolist() == [0, 1, 2, 3]


def vector_model(v, s):
    return {"p": s * v[0] * v[1], "q": np.sin(v) * 1e6}


def vector_jacobian(v, s):
    q = {"v": np.diag(np.cos(v)) * 1e6, "s": np.zeros(2)}
    return {"p": {"v": s * v[::-1], "s": v[0] * v[1]}, "q": q}


@pytest.mark.parametrize(
    ("jacobian", "tolerance"), [(vector_jacobian, 1e-14), ("central", 1e-6), ("forward", 1e-4)]
)
def test_derivatives_match_autodiff(jacobian, tolerance):
    model = serial(vector_model, jacobian=jacobian, shapes={"p": (), "q": 2})
    point = jnp.array([0.3, 1.1]), 1e-9
    found = jax.jit(jax.jacrev(model.__call__, (0, 1)))(*point)
    expected = vector_jacobian(np.asarray(point[0]), point[1])
    for output, own in expected.items():
        for k, name in enumerate(own):
            np.testing.assert_allclose(found[output][k], own[name], rtol=tolerance)


@pytest.mark.slow
def test_the_gradient_of_a_mean_matches_its_closed_form(tmp_path):
    model = serial(smooth, jacobian="central", shapes=(), store=tmp_path / "runs.sqlite")

    def mean(centre):
        inputs = INPUTS.replace(a=uq.Normal(centre, 0.2))
        return uq.propagate(model, inputs, key=KEY, num_samples=200).mean

    value, slope = jax.value_and_grad(mean)(1.0)
    assert float(slope) == pytest.approx(float(value), rel=1e-6)
    # Reverse mode draws the points again, and on some processors a few differ in the last place.
    rows = np.stack(list(model.stored_runs()[0].values()), axis=1)
    assert len(np.unique(rows.round(11), axis=0)) == 3 * 200


def test_missing_derivatives_and_shapes_are_refused():
    with pytest.raises(uq.UQError, match='jacobian="central"'):
        jax.grad(serial(smooth, shapes=()).__call__)(1.0, 1.0)
    with pytest.raises(uq.ModelError, match=r"shapes=\(\)"):
        jax.jit(serial(smooth).__call__)(1.0, 1.0)
    with pytest.raises(uq.UQError, match="second derivatives"):
        jax.hessian(serial(smooth, shapes=(), jacobian="central").__call__)(1.0, 1.0)


def test_inside_a_jax_function_it_skips_the_padding():
    inner = serial(smooth, shapes=())
    found = uq.evaluate(lambda a, b: jnp.log(inner(a, b)), ROWS)
    np.testing.assert_allclose(found, ROWS["a"], atol=1e-14)
    assert inner.num_runs == 6


def test_integers_and_short_decimals_arrive_as_written(float32):
    def seen(n: int, k, h):
        return [len(range(n)), isinstance(k, int), h == 0.1]

    found = uq.evaluate(serial(seen), {"n": [3.0], "k": [2], "h": [0.1]})
    assert found.tolist() == [[3, 1, 1]]


def test_a_function_that_cannot_travel_runs_here():
    lock = threading.Lock()
    with pytest.warns(uq.UQWarning, match="cannot be sent"):
        assert uq.BlackBox(lambda a: a + lock.locked())(1.0) == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"executor": "dask"}, "executor must be"),
        ({"executor": "serial", "timeout": 1}, "timeout is for"),
        ({"jacobian": "centre"}, "central"),
        ({"step": 0.1}, "step is a fraction"),
        ({"shapes": "x"}, "shapes must be"),
        ({"timeout": -1}, "positive"),
        ({"depends_on": ["no such file"]}, "there is no"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises(uq.UQError, match=words):
        uq.BlackBox(smooth, **options)


@pytest.mark.slow
def test_a_dask_cluster_loses_a_worker_and_no_run(tmp_path):
    from distributed import Client, LocalCluster

    def deadly(a, b):
        if a == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return a + b

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        model = uq.BlackBox(deadly, executor=c)
        np.testing.assert_array_equal(uq.evaluate(model, ROWS), ROWS["a"] + 1)
    assert (tmp_path / "died").exists()
    assert model.num_failed == 0
