"""The kernels that a GPU gets: lowered for CUDA, run on the CPU, and run on any GPU."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from benchmarks.cuda import faults_of, main_loop
from benchmarks.kernels import KERNELS
from jaxuq._compiling import as_for_gpu
from tests.helpers import KEY


def lowered(function, *arguments):
    with as_for_gpu():
        return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_lowers_without_the_host_float64_or_reduced_products(name):
    assert not any(faults_of(lowered(KERNELS[name](), KEY), False).values())


def test_the_checks_see_what_they_look_for():
    def faulty(x):
        def step(k, x):
            return jax.lax.cond(x[0, 0] > k, lambda: x @ x, lambda: x.sort())

        jax.debug.callback(print, x)
        return jax.lax.fori_loop(0, 9, step, x).astype("f8")

    lowering = jax.jit(faulty).lower(jax.ShapeDtypeStruct((4, 4), "f4"))
    assert all(faults_of(lowering.as_text(), False).values())
    counts = main_loop(lowering.compile().as_text())
    assert (counts["branches"], counts["sorts"]) == (1, 1)


@pytest.mark.gpu
@pytest.mark.optimized
@pytest.mark.skipif(jax.default_backend() != "gpu", reason="JAX sees no GPU")
@pytest.mark.parametrize("is_double", [False, True], ids=["float32", "float64"])
@pytest.mark.parametrize("name", KERNELS)
def test_a_gpu_agrees_with_the_cpu(name, is_double):
    with jax.enable_x64(is_double):
        with jax.default_device(jax.devices("cpu")[0]):
            expected, error, *_ = jax.device_get(KERNELS[name]()(jax.random.key(0)))
        run = KERNELS[name]()
        # Rounding sends a chain another way, so two estimates differ by the error of both.
        allowed = 5 * 2**0.5 * error + 1e-5 * abs(expected) * (not is_double)
        for found in (run(KEY)[0], jax.jit(run)(KEY)[0]):
            assert abs(found - expected) <= allowed


@pytest.mark.slow
@pytest.mark.parametrize("form", [as_for_gpu, contextlib.nullcontext], ids=["gpu", "cpu"])
def test_each_form_of_the_sampling_counts_exactly_what_it_drew(form):
    def model(x, y):
        return jnp.where(x > -3, jnp.maximum(jnp.round(x), y), jnp.nan)

    inputs = {"x": uq.Normal(0, 1), "y": uq.Uniform(0, 1)}
    options = {"on_failure": "skip", "thresholds": [0.5], "chunk_size": 2**20, "keep_samples": True}
    with form(), pytest.warns(uq.UQWarning):
        found = uq.propagate(model, inputs, key=KEY, num_samples=2**20 - 5, **options)
    drawn, curves = np.asarray(found.samples), jax.device_get(found._curves)
    values = np.sort(drawn[np.isfinite(drawn)])
    assert found.num_failed == drawn.size - values.size > 1000
    assert found.mean == pytest.approx(values.mean(), rel=1e-12)
    counts = curves.cumulative.sum(-1).astype(int)
    filled = np.flatnonzero(np.diff(counts))
    assert counts[-1] == values.size
    assert np.array_equal(curves.low[filled], values[counts[filled]])
    assert np.array_equal(curves.high[filled], values[counts[filled + 1] - 1])
