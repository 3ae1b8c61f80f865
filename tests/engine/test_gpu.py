"""The kernels that a GPU gets: lowered for CUDA, run on the CPU, and run on any GPU."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from benchmarks.counting import Program
from benchmarks.cuda import faults_of
from benchmarks.kernels import KERNELS
from jaxuq.kernels import Prepared
from jaxuq.rewriting import vectorized
from jaxuq.runtime._compiler_options import as_for_gpu
from jaxuq.runtime._devices import on_cpu_if_small
from tests.helpers import KEY, assert_within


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
    program = Program(lowering.compile().as_text())
    assert program.cost(program.main_loop())["waits"] == 1
    assert program.cost()["waits"] == 9


def test_launches_and_bytes_are_counted_for_each_pass():
    def cost(num_passes):
        loop = jax.jit(lambda x: jax.lax.fori_loop(0, num_passes, lambda _, x: x * x + 1, x))
        return Program(loop.lower(jnp.ones(1000)).compile().as_text()).cost()

    added = cost(30) - cost(20)
    # One launch reads and writes the array, and one the counter.
    assert added["launches"] == 10 * 2
    assert added["bytes"] == pytest.approx(10 * 2 * 8000, rel=0.01)


def test_a_short_loop_takes_many_steps_in_each_pass():
    def model(x):
        return jax.lax.scan(lambda y, _: (y + 0.01 * jnp.sin(y), None), x, length=1000)[0]

    with as_for_gpu():
        unrolled = jax.make_jaxpr(vectorized(model))(1.0)
    (scan,) = (x for x in unrolled.eqns if x.primitive.name == "scan")
    assert scan.params["unroll"] >= 100
    np.testing.assert_allclose(jax.extend.core.jaxpr_as_fun(unrolled)(1.0)[0], model(1.0), 1e-12)


def test_small_chains_stay_on_the_cpu_unless_devices_were_chosen(monkeypatch):
    def device_for(width):
        with on_cpu_if_small(width):
            return jax.config.jax_default_device

    assert device_for(100) is None
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert device_for(100).platform == "cpu"
    assert device_for(2**16) is None
    with jax.default_device("gpu"):
        assert device_for(100) == "gpu"


@pytest.mark.slow
def test_a_small_fit_and_calibration_run_on_the_cpu(monkeypatch):
    def note(self, *arguments):
        devices.append(jax.config.jax_default_device)
        return call(self, *arguments)

    call, devices, x = Prepared.__call__, [], np.arange(1.0, 9)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(Prepared, "__call__", note)
    priors, tests = {"slope": uq.Normal(0, 10)}, {"x": {"x": x}, "y": 2 * x, "noise": 1}
    result = uq.calibrate(lambda x, slope: slope * x, priors, key=KEY, **tests)
    assert devices[-1] == jax.devices("cpu")[0]
    assert_within(result.mean["slope"], 2 / (1 + 0.01 / (x @ x)), result.mean_error["slope"])
    devices.clear()
    assert uq.fit(uq.Normal, x, key=KEY).mle["mean"] == pytest.approx(4.5)
    assert set(devices) == {jax.devices("cpu")[0]}


@pytest.mark.slow
@pytest.mark.parametrize("on_failure", ["raise", "skip"])
def test_both_forms_give_the_same_sobol_indices(on_failure):
    problem = uq.problems.ishigami()

    def indices():
        options = {"num_samples": 40_000, "chunk_size": 2**15, "on_failure": on_failure}
        return uq.sobol(problem.model, problem.inputs, key=KEY, second_order=True, **options)

    with as_for_gpu():
        other = indices()
    for first, second in zip(*map(jax.tree.leaves, (other, indices())), strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-8, atol=1e-12)
    with as_for_gpu(), pytest.raises(uq.UQError, match="NaN or infinity"):
        uq.sobol(lambda x, y: jnp.log(x + 3.5) + y, dict.fromkeys("xy", uq.Normal(0, 1)), key=KEY)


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
