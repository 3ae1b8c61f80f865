"""Gradients of counted results, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.numerics import local_quadratic_weights
from jaxuq.propagation._reading import prepare
from tests.helpers import KEY, assert_covers, assert_within, identity

BIAS = 0.01
"""What a window may add, as a share of the gradient."""


def assert_unbiased(runs, exact, *, noise):
    """Within 4.5 standard errors and the stated bias, with a scatter that makes this a test."""
    size = np.abs(exact).max(-1, keepdims=True)
    assert np.all(np.abs(runs.mean(0) - exact) <= 4.5 * stats.sem(runs) + BIAS * size)
    assert np.all(runs.std(0) < noise * size)


class Amplifier(eqx.Module):
    gain: jax.Array

    def __call__(self, a, x, y):
        whole = self.gain * a * x * y
        return {"whole": whole, "capped": jnp.maximum(whole, 2.0), "over": whole > 2}


def product_results(design, key):
    """In a fixed input, a parameter, the model's own array, a threshold and a probability."""
    a, spread, gain, value, p = design
    x, y = (uq.LogNormal(log_mean=0.0, log_sd=sd) for sd in (spread, 0.3))
    found = uq.propagate(Amplifier(gain), uq.Inputs(a=a, x=x, y=y), key=key)
    whole, capped = found["whole"], found["capped"]
    tails = whole.cvar(p), whole.cvar(1 - p, tail="lower")
    own = whole.mean, whole.sd, whole.cdf(value), whole.sf(3 * value), whole.quantile(p), *tails
    values = jnp.stack([*own, capped.cdf(2.0), capped.quantile(0.3) + a, capped.quantile(0.7)])
    return values, (values, found)


def product_exact(design):
    a, spread, gain, value, p = design
    median, s = a * gain, jnp.hypot(spread, 0.3)
    mean, z = median * jnp.exp(s**2 / 2), ndtri(p)

    def cdf(y):
        return ndtr(jnp.log(y / median) / s)

    own = (
        mean,
        mean * jnp.expm1(s**2) ** 0.5,
        cdf(value),
        1 - cdf(3 * value),
        median * jnp.exp(s * z),
    )
    tails = mean * ndtr(s - z) / (1 - p), mean * ndtr(-z - s) / (1 - p)
    return jnp.stack([*own, *tails, cdf(2.0), 2 + a, median * jnp.exp(s * ndtri(0.7))])


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_every_statistic_of_propagate_even_beside_an_atom():
    design = jnp.array([0.85, 0.4, 2.0, 2.0, 0.99])
    slopes = jax.jit(jax.jacrev(product_results, has_aux=True))
    runs = [slopes(design, key) for key in jax.random.split(KEY, 16)]
    exact = np.asarray(jax.jit(jax.jacfwd(product_exact))(design))
    found = np.array([run[0] for run in runs])
    assert_unbiased(found[..., :3], exact[:, :3], noise=0.06)
    assert_unbiased(found[:, 2:7, 3:], exact[2:7, 3:], noise=0.06)
    truth, results = np.asarray(product_exact(design)), [run[1][1]["whole"] for run in runs]
    hits = [
        abs(own.cvar(p, tail=tail) - truth[k]) < 2.13 * own.cvar_error(p, tail=tail)
        for own in results
        for k, p, tail in ((5, 0.99, "upper"), (6, 0.01, "lower"))
    ]
    assert_covers(hits, most=1)
    assert_allclose(runs[0][1][0][5], results[0].cvar(0.99), rtol=1e-5)


def box_results(design, key):
    load = uq.Normal(uq.epistemic(uq.Normal(0, design[1])), 1.0)
    inputs = uq.Inputs(a=design[0], x=load, b=uq.Interval(0.0, design[2]))
    counts = {"num_outer": 256, "num_inner": 2048, "num_interval_points": 2}
    box = uq.pbox(lambda a, x, b: a * x + b * a**2, inputs, key=key, search=False, **counts)
    highs = (f(0.9, level=0.9)[1] for f in (box.quantile, box.cvar))
    return jnp.stack([box.probability(1.0, level=0.9)[0], *highs, box.mean(level=0.9)[0]]), box


def box_exact(design):
    a, spread, most = design
    reach, z = a * spread * ndtri(0.95), ndtri(0.9)
    top = reach + most * a**2
    return jnp.stack([ndtr((1 - top) / a), top + a * z, top + a * norm.pdf(z) / 0.1, -reach])


@pytest.mark.slow
def test_the_bounds_of_a_box_with_beliefs_and_an_interval():
    design, slopes = jnp.array([1.5, 0.4, 0.5]), jax.jit(jax.jacfwd(box_results, has_aux=True))
    runs = [slopes(design, key) for key in jax.random.split(KEY, 12)]
    exact = np.asarray(jax.jit(jax.jacfwd(box_exact))(design))
    assert_unbiased(np.array([run[0] for run in runs]), exact, noise=0.05)
    box = runs[0][1]
    assert_within(
        box.cvar(0.9, level=0.9)[1], box_exact(design)[2], box.cvar_error(0.9, level=0.9)[1]
    )


@pytest.mark.slow
def test_monte_carlo_with_few_and_with_many_samples_near_the_limit():
    def failure(design, key):
        inputs = uq.Inputs(limit=design[0], x=uq.Normal(0, design[1]))
        method = uq.MonteCarlo(2**15)
        return uq.reliability(
            lambda limit, x: limit - x, inputs, key=key, method=method
        ).probability

    slopes = jax.jit(jax.grad(failure))
    for limit in (3.2, 1.0):
        runs = np.array([slopes(np.array([limit, 1]), key) for key in jax.random.split(KEY, 32)])
        assert_unbiased(runs, stats.norm.pdf(limit) * np.array([-1, limit]), noise=0.1)


def scaled(a, model=identity):
    return uq.propagate(model, {"x": uq.Normal(a, 1)}, key=KEY, num_samples=1024)


def test_what_has_no_gradient_refuses_one():
    def refused(function, words):
        with pytest.raises(uq.UQError, match=words):
            jax.eval_shape(function, 1.0)

    for read in (
        lambda r: r.max,
        lambda r: r.cdf_error(0.0),
        lambda r: r.quantile_interval(0.5)[0],
    ):
        refused(jax.grad(lambda a, read=read: read(scaled(a))), "silent zero")
    refused(jax.grad(lambda a: scaled(a, lambda x: x > 0).mean), "true or false")
    refused(jax.jacfwd(jax.jacfwd(lambda a: scaled(a).quantile(0.9))), "first derivatives only")


def test_concrete_counts_are_not_read_on_the_host_under_grad():
    """Without jit they are concrete, and NumPy would drop the gradient."""

    def library(witness):
        assert prepare(np.ones(2), witness, 0.5, "value", supplies_gradient=True)[0] is jnp
        return witness

    assert jax.grad(library)(1.0) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_reverse_mode_holds_no_samples_and_lowers_for_cuda():
    def loss(weights):
        inputs = uq.Inputs(weights=weights, x=uq.Normal(np.zeros(8), 1))
        found = uq.propagate(
            lambda weights, x: weights @ jnp.sin(x), inputs, key=KEY, num_samples=10**7
        )
        return found.sd + found.quantile(0.99)

    traced = jax.jit(jax.grad(loss)).trace(jnp.ones(8))
    # One float for each sample would be 40 MB.
    assert traced.lower().compile().memory_analysis().temp_size_in_bytes < 16e6
    assert "custom_call @xla_" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@given(st.lists(st.floats(-3, 3), min_size=3, max_size=3), st.floats(-0.9, 0))
def test_a_local_fit_is_exact_for_a_parabola_even_from_one_side(terms, start):
    offsets = np.linspace(start, 0.9, 12)
    level, rise = jax.jit(local_quadratic_weights)(offsets, np.arange(1.0, 13))
    values = np.polyval(terms, offsets)
    assert_allclose([np.dot(rise, values), np.dot(level, values)], terms[1:], atol=1e-9)


def test_check_gradient_gives_errors_and_finds_a_jump():
    def mean(design, key):
        x = design["a"] + jax.random.normal(key, (4096,))
        return (x**2 + design["step"] * (x > 1)).mean()

    check = uq.check_gradient(mean, {"a": 0.5, "step": 0.0}, key=KEY)
    assert_within(check.gradient["a"], 1, check.gradient_error["a"])
    assert check.scatter["a"] == pytest.approx(2 / 64, rel=4.5 / 30**0.5)
    assert "agree" in str(check)
    with pytest.warns(uq.UQWarning, match="disagrees"):
        assert not uq.check_gradient(mean, {"a": 0.5, "step": 2.0}, key=KEY).ok
