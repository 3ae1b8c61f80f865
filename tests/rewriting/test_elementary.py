"""Each rewritten operation against mpmath, and at its edges against the C library."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from jaxuq.rewriting import vectorized

COUNT = 640
EDGES = [
    0.0,
    -0.0,
    1.0,
    -1.0,
    0.5,
    -0.5,
    2.0,
    -2.0,
    3.0,
    -3.0,
    1e30,
    -1e30,
    np.inf,
    -np.inf,
    np.nan,
]
GENERATOR = np.random.default_rng(0)


def spread(low, high, *, signed=False):
    """Evenly in the logarithm for half of the points, and near 1 for the others."""
    far, near = (
        GENERATOR.uniform(np.log(low), np.log(high), COUNT // 2),
        GENERATOR.normal(size=COUNT // 2),
    )
    sizes = np.clip(np.exp(np.concatenate([far, near])), low, high)
    return sizes * GENERATOR.choice([-1, 1], COUNT) if signed else sizes


ANY, POSITIVE = spread(1e-30, 1e30, signed=True), spread(1e-30, 1e30)
MODEST, ANGLES = spread(1e-20, 80, signed=True), spread(1e-20, 3000, signed=True)
INSIDE = np.tanh(spread(1e-20, 7, signed=True))
CASES = {  # The function, mpmath's, the C library's, the points, and the units in the last place.
    "log": (jnp.log, mpmath.log, np.log, POSITIVE, 3),
    "log10": (jnp.log10, mpmath.log10, np.log10, POSITIVE, 4),
    "log1p": (jnp.log1p, mpmath.log1p, np.log1p, np.where(ANY > -1, ANY, INSIDE), 4),
    "exp": (jnp.exp, mpmath.exp, np.exp, MODEST, 3),
    "expm1": (jnp.expm1, mpmath.expm1, np.expm1, MODEST, 5),
    "sinh": (jnp.sinh, mpmath.sinh, np.sinh, MODEST, 4),
    "cosh": (jnp.cosh, mpmath.cosh, np.cosh, MODEST, 4),
    "asinh": (jnp.arcsinh, mpmath.asinh, np.arcsinh, ANY, 4),
    "acosh": (jnp.arccosh, mpmath.acosh, np.arccosh, 1 + spread(1e-6, 1e30), 4),
    "atanh": (jnp.arctanh, mpmath.atanh, np.arctanh, INSIDE, 4),
    "cbrt": (jnp.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), np.cbrt, ANY, 2),
    "sin": (jnp.sin, mpmath.sin, np.sin, ANGLES, 3),
    "cos": (jnp.cos, mpmath.cos, np.cos, ANGLES, 3),
    "tan": (jnp.tan, mpmath.tan, np.tan, ANGLES, 5),
    "sin of huge angles": (jnp.sin, mpmath.sin, np.sin, ANY, 3),
    "asin": (jnp.arcsin, mpmath.asin, np.arcsin, INSIDE, 4),
    "acos": (jnp.arccos, mpmath.acos, np.arccos, INSIDE, 4),
    "atan": (jnp.arctan, mpmath.atan, np.arctan, ANY, 3),
    "erf": (lax.erf, mpmath.erf, special.erf, MODEST, 5),
    "erfc": (lax.erfc, mpmath.erfc, special.erfc, spread(1e-20, 8, signed=True), 6),
    "erfinv": (lax.erf_inv, mpmath.erfinv, lambda x: np.copysign(special.erfinv(x), x), INSIDE, 6),
    "lgamma": (lax.lgamma, mpmath.loggamma, special.gammaln, 3 + spread(1e-9, 1e20), 6),
}
# XLA's own are kept where they vectorize in float32, and have errors of their own.
IN_FLOAT32 = [
    *("asinh", "acosh", "atanh", "cbrt", "sin", "cos", "tan", "asin", "acos", "atan", "lgamma"),
]


def rewritten(function, *arguments):
    return np.asarray(jax.jit(vectorized(function))(*arguments))


def ulps(values, exact, *arguments):
    with mpmath.workprec(300):
        truths = [exact(*map(mpmath.mpf, map(float, x))) for x in zip(*arguments, strict=True)]
        errors = np.array([float(abs(float(x) - y)) for x, y in zip(values, truths, strict=True)])
    return errors / np.spacing(np.abs(np.array(truths, float).astype(values.dtype)))


def assert_as_ieee(values, expected):
    np.testing.assert_allclose(values, expected, rtol=100 * np.finfo(values.dtype).eps)
    np.testing.assert_array_equal(*(np.signbit(x[expected == 0]) for x in (values, expected)))


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("name", "dtype"), [*((x, np.float64) for x in CASES), *((x, np.float32) for x in IN_FLOAT32)]
)
def test_a_function_is_within_a_few_ulp_and_keeps_its_edges(name, dtype):
    function, exact, reference, points, allowed = CASES[name]
    points, compiled = points.astype(dtype), jax.jit(vectorized(function))
    assert ulps(np.asarray(compiled(points)), exact, points).max() <= allowed
    # Apart from the huge ones, which would send the whole array to the C library.
    for edges in (EDGES, [x for x in EDGES if not abs(x) > 10]):
        edges = np.resize(np.asarray(edges, dtype), COUNT)
        # Below zero lgamma is XLA's own, whose roots are not exact.
        edges = np.where(edges <= 0, 7, edges).astype(dtype) if name == "lgamma" else edges
        with np.errstate(all="ignore"):
            assert_as_ieee(np.asarray(compiled(edges)), reference(edges).astype(dtype))


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_powers_are_within_a_few_ulp_however_large_the_result(dtype):
    reach = 0.98 * np.log(np.finfo(dtype).max)
    power, bases = jax.jit(vectorized(lax.pow)), spread(1e-12, 1e12).astype(dtype)
    each = (GENERATOR.uniform(-reach, reach, COUNT) / np.log(bases.astype(float))).astype(dtype)
    assert ulps(np.asarray(power(bases, each)), mpmath.power, bases, each).max() <= 3
    for shared in np.array([0.0035, -0.3, 0.758, 2.999, -2.5, 3.01], dtype):
        values = np.asarray(power(bases, shared))
        assert ulps(values, mpmath.power, bases, np.full(COUNT, shared)).max() <= 4


@pytest.mark.optimized
@pytest.mark.parametrize(
    ("function", "reference"),
    [(lax.pow, np.power), (lax.atan2, np.arctan2), (lax.rem, np.fmod), (jnp.hypot, np.hypot)],
    ids=["pow", "atan2", "rem", "hypot"],
)
def test_a_function_of_two_keeps_its_edges(function, reference):
    x, y = (np.resize(column, COUNT) for column in np.array([*itertools.product(EDGES, EDGES)]).T)
    compiled = jax.jit(vectorized(function))
    with np.errstate(all="ignore"):
        assert_as_ieee(np.asarray(compiled(x, y)), reference(x, y))
        for shared in EDGES:
            expected = reference(x, np.full(COUNT, shared))
            assert_as_ieee(np.asarray(compiled(x, np.float64(shared))), expected)


@pytest.mark.optimized
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("function", "reference"),
    [(lax.pow, np.power), (lax.atan2, np.arctan2), (lax.rem, np.fmod)],
    ids=["pow", "atan2", "rem"],
)
def test_a_function_of_two_holds_at_the_ends_of_the_floats(function, reference, dtype):
    info, steps = np.finfo(dtype), np.array([1, 1.1, 1.5, 2, 2.7, 100])
    sizes = np.concatenate([info.tiny * steps, info.max / steps, steps, [0]]).astype(dtype)
    x, y = np.array([*itertools.product([*sizes, *-sizes], repeat=2)]).T
    with np.errstate(all="ignore"):
        expected = reference(x.astype(float), y.astype(float)).astype(dtype)
    np.testing.assert_allclose(rewritten(function, x, y), expected, 10 * info.eps, info.tiny)


def test_atan2_and_the_remainder_are_accurate():
    assert ulps(rewritten(lax.atan2, MODEST, ANGLES), mpmath.atan2, MODEST, ANGLES).max() <= 3
    divisors = spread(0.01, 10, signed=True)
    np.testing.assert_array_equal(rewritten(lax.rem, ANGLES, divisors), np.fmod(ANGLES, divisors))
