"""One memory budget. What a program needs is read from the compiler, so nothing large is run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.runtime import memory_budget
from tests.helpers import KEY, assert_within


def working_bytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes


def cooling(rate, start, num_steps=5000):
    def advance(field, _):
        return field * jnp.exp(-rate * field / num_steps), None

    return jax.lax.scan(advance, jnp.full(100, start), length=num_steps)[0].mean()


def mean_of(model, num_samples=None):
    def mean(rate):
        inputs = {"rate": rate, "start": uq.Uniform(1, 2)}
        return uq.propagate(model, inputs, key=KEY, num_samples=num_samples).mean

    return mean


def test_the_budget_is_set_for_good_or_for_a_block():
    default = memory_budget()
    with uq.use_memory(2e8):
        assert memory_budget() == 2 * 10**8
        uq.use_memory(3e8)
        assert memory_budget() == 3 * 10**8
    assert memory_budget() == default
    for wrong in (0, "2 GB", np.nan, True, 2):
        with pytest.raises(uq.UQError, match="number of bytes"):
            uq.use_memory(wrong)


def test_a_sample_that_cannot_fit_is_refused_before_it_runs():
    with uq.use_memory(2e6), pytest.raises(uq.UQError, match=r"jax\.checkpoint"):
        jax.eval_shape(jax.grad(mean_of(lambda rate, start: cooling(rate, start))), 0.5)


@pytest.mark.slow
def test_a_gradient_through_a_long_scan_keeps_to_the_budget():
    slope = jax.grad(mean_of(lambda rate, start: cooling(rate, start)))
    with uq.use_memory(2e8):
        assert working_bytes(slope, 0.5) < 2e8
        assert working_bytes(jax.vmap(slope), np.linspace(0.1, 1, 50)) < 2e8
        assert working_bytes(jax.vmap(jax.jit(slope)), np.linspace(0.1, 1, 50)) < 2e8


@pytest.mark.slow
def test_the_budget_changes_no_answer():
    mean = mean_of(lambda rate, start: cooling(rate, start, 100), 512)
    transforms = (jax.value_and_grad(mean), jax.jacfwd(mean), jax.hessian(mean))
    usual = [transform(0.5) for transform in transforms]
    with uq.use_memory(8e6):
        sliced = [transform(0.5) for transform in transforms]
        assert_allclose(jax.vmap(mean)(np.array([0.5, 0.7]))[0], usual[0][0], rtol=1e-12)
    assert_allclose(jax.tree.leaves(sliced), jax.tree.leaves(usual), rtol=1e-10)


@pytest.mark.slow
def test_a_vmap_over_ten_thousand_designs_keeps_to_the_budget():
    def quantile(scale):
        inputs = {"scale": scale, "x": uq.Normal(0, 1)}
        return uq.propagate(lambda scale, x: scale * x, inputs, key=KEY, num_samples=4096).quantile(
            0.9
        )

    scales = np.linspace(1, 2, 10_000)
    with uq.use_memory(5e8):
        assert working_bytes(jax.vmap(quantile), scales) < 5e8
        quantiles = jax.jit(jax.vmap(quantile))(scales)
    error = np.sqrt(0.09 / 4096) / stats.norm.pdf(stats.norm.ppf(0.9))
    assert_within(quantiles / scales, stats.norm.ppf(0.9), error)


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.parametrize(
    ("size", "budget", "method"),
    [
        (480, None, uq.FORM()),
        (480, None, uq.ImportanceSampling(512)),
        (60, 2e7, uq.SubsetSimulation()),
    ],
    ids=["form", "importance", "subset"],
)
def test_the_reliability_of_a_dense_solve_runs_in_chunks(size, budget, method):
    chain = 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)
    unit = np.linalg.solve(chain, np.ones(size)).max()

    def margin(stiffness, load):
        return np.exp(1.5) - jnp.linalg.solve(stiffness * chain, jnp.full(size, load)).max() / unit

    inputs = {"stiffness": uq.LogNormal(log_mean=0, log_sd=0.3)}
    inputs["load"] = uq.LogNormal(log_mean=0, log_sd=0.4)
    with uq.use_memory(budget):
        result = uq.reliability(margin, inputs, key=KEY, method=method)
    error = 1e-8 if isinstance(method, uq.FORM) else result.error
    assert_within(result.probability, stats.norm.sf(3), error)
