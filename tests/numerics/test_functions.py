import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_max_ulp
from scipy import special

from jaxuq import numerics

pytestmark = pytest.mark.optimized


def test_log_is_within_a_few_ulp():
    x = np.concatenate([np.geomspace(1e-300, 1e300, 2001), 1 + np.linspace(-0.4, 0.5, 2001)])
    assert_array_max_ulp(jax.jit(numerics.fast_log)(x), [float(mp.log(v)) for v in x], 4)


def test_log_at_the_edges():
    x = np.array([0.0, -0.0, -1.0, np.inf, -np.inf, np.nan, 1.0])
    np.testing.assert_array_equal(jax.jit(numerics.fast_log)(x), jnp.log(x))


def test_normal_quantile_is_within_a_few_ulp_in_both_tails():
    p = np.concatenate([np.geomspace(1e-300, 0.4, 150), np.linspace(0.4, 0.4999, 30)])
    with mp.workdps(40):
        exact = [
            float(mp.findroot(lambda z, v=v: mp.log(mp.ncdf(z) / v), special.ndtri(v))) for v in p
        ]
    quantile = jax.jit(numerics.normal_quantile)
    assert_array_max_ulp(quantile(p, 1 - p), exact, 8)
    assert_array_max_ulp(-quantile(1 - p, p), exact, 8)


@pytest.mark.usefixtures("float32")
def test_normal_quantile_in_float32():
    p = np.geomspace(1e-37, 0.49, 500).astype(np.float32)
    found = jax.jit(numerics.normal_quantile)(p, 1 - p)
    assert_allclose(found, special.ndtri(p.astype(float)), rtol=1e-6)


def test_normal_logcdf_and_its_slope():
    z = np.linspace(-60, 30, 181)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(numerics.normal_logcdf)))(z)
    assert_allclose(value, special.log_ndtr(z), rtol=1e-12)
    assert_allclose(slope, [float(mp.npdf(v) / mp.ncdf(v)) for v in z], rtol=1e-11)


@pytest.mark.usefixtures("float32")
def test_a_running_sum_keeps_terms_that_float32_would_drop():
    total = numerics.RunningSum.zeros(()).add(jnp.float32(2**26))
    total = jax.lax.fori_loop(0, 100_000, lambda _, s: s.add(jnp.float32(1)), total)
    merged = total.merge(total)
    assert float(merged.leading) + float(merged.trailing) == 2 * (2**26 + 100_000)


@jax.jit
def bins_of(pilot, values):
    binning = numerics.Binning.fit(pilot[None], jnp.ones(pilot.size, bool), jnp.zeros((1, 1)), 128)
    return binning.index(values[None])[0], binning.size


wide_floats = st.floats(-1e100, 1e100, allow_subnormal=False)


@given(
    st.lists(wide_floats, min_size=16, max_size=16), st.lists(wide_floats, min_size=16, max_size=16)
)
def test_bins_never_fall_as_the_value_rises(pilot, values):
    values = np.sort([*values, *pilot, *np.nextafter(pilot, np.inf)])
    bins, size = bins_of(np.array(pilot), values)
    assert np.all(np.diff(bins) >= 0)
    assert bins.min() >= 0
    assert bins.max() < size


def test_the_student_factor_against_scipy():
    counts = np.tri(40)[1:]
    exact = special.stdtrit(np.arange(1, 40), 0.975)
    assert_allclose(numerics.student_factor(np, counts), exact, 1e-10)
