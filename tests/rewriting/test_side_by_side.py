"""With the samples last, a model of arrays gives what `vmap` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from jaxuq.engine import make_problem
from jaxuq.rewriting import vectorized
from jaxuq.runtime._compiler_options import waits_on_pool
from tests.helpers import KEY, assert_within

GENERATOR = np.random.default_rng(0)
GRID, WEIGHTS = np.linspace(0.1, 1, 40), GENERATOR.normal(size=(2, 40, 40))


def oscillator(x, v):
    def step(state, force):
        state += 0.1 * jnp.array([state[1], force - x * state[0] - v[0] * state[1]])
        return state, state[0]

    return lax.scan(step, jnp.ones(2), GRID[:9], reverse=True)


def shift_register(x, v):
    """Its entries come to vary one pass after another, and its counter never does."""

    def step(k, state):
        return x, state[0] + v[k % 3], state[1], state[3].at[k].set(state[2])

    return lax.fori_loop(0, 5, step, (0.0, 0.0, 0.0, jnp.zeros(5)))


def rod(x, v):
    def step(_, u):
        return u.at[1:-1].add(0.1 * x * jnp.diff(u, 2)).at[0].set(v[1])

    return lax.fori_loop(0, 6, step, jnp.zeros(300))[:4]


def newton(x, v):
    def residual(y):
        return y**3 + jnp.roll(y, 1) / 9 - v - x

    def step(state):
        y, count = state
        return y - jnp.linalg.solve(jax.jacfwd(residual)(y), residual(y)), count + 1

    return lax.while_loop(lambda s: abs(residual(s[0])).max() > 1e-3, step, (jnp.ones(3), 0))


def branches(x, v):
    options = [lambda: x * GRID[:3], lambda: jnp.ones(3), lambda: v]
    shared = lax.cond(jnp.sum(GRID) > 0, lambda: jnp.zeros(3), lambda: x * v)
    return lax.switch((2 * x).astype(int) - 1, options), lax.switch(2, options), shared


def products(x, v):
    a, b = jnp.sin(x * WEIGHTS[:, :3, :20]), v[:, None] * WEIGHTS[:, :3, 20:]
    both = jnp.einsum("bik,bjk->bij", a, b), jnp.einsum("bik,bik->", a, b), jnp.outer(v, a[0, 0])
    one = jnp.einsum("bik,bkj->bij", a, WEIGHTS[:, :20, :5]), WEIGHTS[0] @ (x * GRID)
    return both, one, (x * WEIGHTS[0]) @ (v[0] * WEIGHTS[1, :, :2])


def reductions(x, v):
    y = jnp.sin(x * WEIGHTS[0, :7] + v[0])
    flags = (y > 0.9).any(0), (y < 0.9).all(1), (y > 0).sum()
    running = y.cumsum(1), lax.cumprod(y, 0, reverse=True), lax.cummax(y, 1)
    return y.sum(), y.mean(0), y.max(1), y.min(), y.prod(0), y.argmax(1), flags, running


def indexing(x, v):
    y, k = x * WEIGHTS[0, :4, :3] + v, (2 * x).astype(int)
    shared = y[np.array([3, 0, 0]), 1:], y.at[np.array([1, 1, 9])].add(v), y.at[:, 0].mul(x)
    own = y[k], y.at[k, 1].set(0.0), lax.dynamic_slice(y, (k, 1), (2, 2)), jnp.asarray(GRID)[k]
    return shared, own, jnp.take(y, np.array([0, 7]), 0, fill_value=5)


def shapes(x, v):
    y = jnp.concatenate([jnp.stack([v, GRID[:3]]), jnp.full((1, 3), x)])
    moved = y.T.reshape(9), y[::-1], jnp.tile(v, 2), jnp.pad(v, 1, constant_values=x), jnp.diag(v)
    return moved, jnp.where(x > 1, v, 0), jnp.clip(y, v, 1.5), lax.clamp(x, v, 2.0), v**x


def others(x, v):
    """These are left to `vmap`."""
    matrix = jnp.outer(v, v) + x * np.eye(3)
    noise = jax.random.normal(jax.random.fold_in(KEY, (9 * x).astype(int)), (3,))
    spectra = jnp.linalg.eigvalsh(matrix), abs(jnp.fft.rfft(x * GRID)), jnp.convolve(v, x * v)
    searches = jnp.interp(x, v.cumsum(), v), jnp.searchsorted(np.arange(9), (4 * v).astype(int))
    return spectra, noise, searches, jax.nn.softmax(jax.nn.relu(v - x))


MODELS = [oscillator, shift_register, rod, newton, branches, products, reductions, indexing]
MODELS += [shapes, others]
X, V = GENERATOR.uniform(0.5, 2, (2, 32)), GENERATOR.uniform(0.5, 2, (2, 32, 3))
LAYOUTS = {
    "chunk": lambda f: jax.vmap(jax.vmap(f))(X, V),
    "tile": lambda f: jax.vmap(jax.vmap(f, (None, 0)), (0, None))(X[:, 0], V[0]),
    "one row": lambda f: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(X[0], V[:1, 0]),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("model", MODELS)
def test_every_operation_gives_what_vmap_gives(model, layout):
    quick = jax.jit(lambda: LAYOUTS[layout](vectorized(model, is_sample=True)))
    assert "side_by_side" in str(quick.trace().jaxpr)
    pairs = map(jax.tree.leaves, (quick(), jax.jit(lambda: LAYOUTS[layout](model))()))
    for value, expected in zip(*pairs, strict=True):
        assert (value.shape, value.dtype) == (expected.shape, expected.dtype)
        assert_allclose(value, expected, rtol=1e-11, atol=1e-12)


def test_the_state_of_a_loop_has_the_samples_last_and_is_taken_row_by_row_if_large():
    def code(model):
        return jax.jit(jax.vmap(jax.vmap(vectorized(model, is_sample=True)))).lower(X, V).as_text()

    assert "tensor<9x2x32xf64>" in code(oscillator)
    assert "tensor<300x1x32xf64>" in code(rod)


@pytest.mark.parametrize("model", [oscillator, branches, shapes])
def test_slopes_stay(model):
    def slopes(function):
        def total(x, v):
            return sum((y * y).sum() for y in jax.tree.leaves(jax.vmap(function)(x, v)))

        return jax.jit(jax.grad(total, (0, 1)))(X[0], V[0])

    for pair in zip(slopes(vectorized(model, is_sample=True)), slopes(model), strict=True):
        assert_allclose(*pair, rtol=1e-11, atol=1e-12)


def test_a_batch_for_lapack_is_seen_through_the_function():
    def waits(model):
        mapped = jax.vmap(vectorized(model, is_sample=True))
        return waits_on_pool(jax.make_jaxpr(mapped)(X[0]).jaxpr)

    assert waits(lambda x: jnp.linalg.eigvalsh(x * np.eye(3)))
    assert not waits(lambda x: x * jnp.linalg.eigvalsh(np.eye(3)))
    assert not waits(lambda x: jnp.linalg.solve(x * np.eye(3), np.ones(3)))


def test_a_short_sort_is_stable_and_puts_nan_last():
    sort = jax.jit(jax.vmap(vectorized(lambda x: (x.sort(), x.argsort()), is_sample=True)))
    assert "stablehlo.sort" not in sort.lower(np.zeros((32, 2, 7))).as_text()

    @given(st.integers(0, 2**32))
    def check(seed):
        pool = [-np.inf, np.inf, np.nan, -0.0, 0.0, -1.0, 1.0, 2.0]
        x = np.random.default_rng(seed).choice(pool, (32, 2, 7))
        assert_array_equal(sort(x), (np.sort(x), np.argsort(x, stable=True)))

    check()


def test_a_long_run_finds_the_median_life_of_three_parts():
    inputs = {"life": uq.Exponential(rate=np.ones(3))}
    result = uq.propagate(lambda life: life.sort()[1], inputs, key=KEY, num_samples=2**19)
    assert_within(result.mean, 1 / 3 + 1 / 2, result.mean_error, scale=1e-3)


def test_a_table_that_all_samples_share_does_not_shrink_the_chunk():
    table = np.linspace(0, 1, 5000)
    inputs = {"x": uq.Gamma(shape=2, scale=1)}
    problem = make_problem(lambda x: jnp.interp(x, table, table**2), inputs, intervals=None)
    assert problem.layout.widest < 100
