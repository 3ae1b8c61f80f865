"""Rewriting changes neither the values of a model nor its derivatives, wherever it reaches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import jaxuq as uq
from jaxuq.engine import make_problem
from jaxuq.rewriting import vectorized
from jaxuq.runtime._jaxprs import equations_in
from tests.helpers import KEY, assert_within

X = np.random.default_rng(0).uniform(0.3, 2, 600)


def primitives(function, *arguments):
    return {x.primitive.name for x in equations_in(jax.make_jaxpr(function)(*arguments).jaxpr)}


@jax.custom_jvp
def forward(x):
    return jnp.sin(x)


@jax.custom_vjp
def backward(x):
    return jnp.sin(x)


# Not the true slopes, so that a rule that was dropped would show.
forward.defjvps(lambda tangent, _, x: tangent * jnp.tan(x / 4))
backward.defvjp(lambda x: (backward(x), x), lambda x, cotangent: (cotangent * jnp.tan(x / 4),))
MODELS = {
    "cond": lambda x: lax.cond(x > 1, jnp.sin, lambda x: x**1.5, x),
    "scan": lambda x: lax.scan(lambda y, k: (jnp.sin(y) + x**k, y), x, jnp.arange(3.0))[1].sum(),
    "checkpoint": jax.checkpoint(lambda x: jnp.sin(x) * jnp.cbrt(x)),
    "custom_jvp": lambda x: forward(x) ** 2,
    "custom_vjp": lambda x: backward(x) ** 2,
    "inner gradient": jax.grad(lambda x: jnp.sin(x) ** 2.5),
    "negative base": lambda x: jnp.sin((x - 5) ** 2.0 + (x - 5) ** -3.0),
    "reductions": lambda x: (y := jnp.sin(x * np.arange(40))).max() + y.sum() - y.min(),
    "products": lambda x: (
        jnp.sin(x * np.arange(20.0)) @ np.tri(20, 3) @ (x * np.tri(3)) @ np.ones(3)
    ),
    "table": lambda x: jnp.sin(jnp.interp(x, np.geomspace(0.5, 1.8, 70), np.arange(70.0) ** 0.5)),
    "solve": lambda x: jnp.sin(
        jnp.linalg.solve(np.tri(3)[::-1] + x * np.eye(3) / 9, x + np.arange(3))
    ).sum(),
    "one matrix": lambda x: jnp.sin(jnp.linalg.solve(np.tri(3), x + np.arange(3))).sum(),
    "determinant": lambda x: jnp.sin(jnp.linalg.slogdet(np.tri(4)[::-1] + x * np.eye(4) / 9)[1]),
    "cholesky": lambda x: jnp.sin(jnp.linalg.cholesky(np.eye(3) + x)).sum(),
}


@pytest.mark.parametrize("name", MODELS)
def test_values_and_slopes_stay(name):
    model = MODELS[name]
    assert "vectorized_sin" in primitives(vectorized(model), 1.0)
    assert "sin" not in primitives(vectorized(model), 1.0)

    def both(function):
        def total(x):
            values = jax.vmap(function)(x)
            return values.sum(), values

        return jax.jit(jax.grad(total, has_aux=True))(X)

    assert_allclose(both(vectorized(model)), both(model), rtol=1e-11, atol=1e-12)


def test_a_while_loop_and_the_rule_of_a_derivative_are_rewritten_too():
    def model(x):
        return lax.while_loop(lambda y: jnp.sin(y) < 0.99, lambda y: y + jnp.cbrt(x) / 50, x / 2)

    assert not primitives(vectorized(model), 1.0) & {"sin", "cbrt"}
    assert_allclose(jax.jit(jax.vmap(vectorized(model)))(X), jax.vmap(model)(X), rtol=1e-14)
    assert "vectorized_tan" in primitives(jax.grad(vectorized(forward)), 1.0)


def test_what_is_not_known_is_left_alone():
    def model(x):
        return jax.scipy.special.i0e(x) + jnp.sin(x + 1j).real + jnp.sin(x.astype(jnp.bfloat16))

    assert primitives(vectorized(model), 1.0) == primitives(model, 1.0)


def test_a_users_function_is_not_taken_for_one_of_jax():
    @jax.jit
    def solve(a, b):
        return a @ b

    assert_allclose(vectorized(solve)(np.tri(3), np.ones(3)), [1, 2, 3])


def test_one_switch_turns_it_all_off(monkeypatch):
    def operations():
        problem = make_problem(lambda x: x**1.5, {"x": uq.Gamma(shape=2, scale=1)}, intervals=None)
        point = [uq.numerics.Tails.below(jnp.asarray(0.3))]
        run = jax.jit(lambda: problem.outputs(*problem.inputs.realize(point), True))
        return primitives(run), "stablehlo.while" in run.lower().as_text()

    names, iterates = operations()
    assert "vectorized_pow" in names
    assert not iterates
    monkeypatch.setenv("JAXUQ_REWRITE", "0")
    names, iterates = operations()
    assert not any(name.startswith("vectorized") for name in names)
    assert iterates
    monkeypatch.setenv("JAXUQ_REWRITE", "no")
    with pytest.raises(uq.UQError, match="0 or 1"):
        operations()


@pytest.mark.parametrize("size", [1, 7, 25, 49, 1000])
@pytest.mark.parametrize("side", ["left", "right"])
def test_a_search_gives_the_places_that_numpy_gives(size, side):
    search = jax.jit(vectorized(lambda table, keys: jnp.searchsorted(table, keys, side)))
    assert "lt_to" not in primitives(search, np.zeros(size), np.zeros(99))
    assert "le_to" not in primitives(search, np.zeros(size), np.zeros(99))

    @given(st.integers(0, 2**32))
    def check(seed):
        generator = np.random.default_rng(seed)
        pool = np.array([-np.inf, np.inf, np.nan, -0.0, 0.0, *generator.normal(size=size)])
        table, keys = np.sort(generator.choice(pool, size)), generator.choice(pool, 99)
        assert_array_equal(search(table, keys), np.searchsorted(table, keys, side))

    check()


def matrices(size, shape):
    """With zeros on the diagonal and rows of very different sizes, so that pivots matter."""
    generator = np.random.default_rng(size)
    entries = generator.normal(size=(*shape, size, size)) * (1 - np.eye(size))
    return entries * 10 ** generator.uniform(-3, 3, (*shape, size, 1))


def over(shape, function):
    function = vectorized(function)
    for _ in shape:
        function = jax.vmap(function)
    return jax.jit(function)


@pytest.mark.parametrize(("size", "shape"), [(2, (40,)), (5, (3, 32)), (16, (2, 3, 8))])
def test_factors_and_solves_are_those_of_lapack(size, shape):
    a, b = matrices(size, shape), np.random.default_rng(1).normal(size=(*shape, size, 2))
    solve = over(shape, jnp.linalg.solve)
    assert f"tensor<{size}x{size + 2}x" in solve.lower(a, b).as_text()
    exact = np.linalg.solve(a, b)
    assert (np.abs(solve(a, b) - exact).max(-2) < 1e-9 * np.abs(exact).max(-2)).all()
    factors, swaps = over(shape, jax.scipy.linalg.lu_factor)(a)
    for place in np.ndindex(shape):
        expected = linalg.lu_factor(a[place])
        assert_array_equal(swaps[place], expected[1])
        assert_allclose(factors[place], expected[0], rtol=1e-8, atol=1e-11)
    positive = a @ a.mT + np.eye(size) * (a * a).sum(-1)[..., None]
    factor = over(shape, jnp.linalg.cholesky)(positive)
    assert_allclose(factor, np.linalg.cholesky(positive), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("left_side", [True, False])
@pytest.mark.parametrize("lower", [True, False])
@pytest.mark.parametrize("transpose_a", [True, False])
def test_a_triangular_solve_reads_only_its_triangle(left_side, lower, transpose_a):
    options = {"left_side": left_side, "lower": lower, "transpose_a": transpose_a}

    def solve(a, b):
        return lax.linalg.triangular_solve(a, b, unit_diagonal=lower, **options)

    a, b = np.random.default_rng(0).uniform(1, 2, (2, 40, 3, 3))
    a = np.where(np.tri(3, dtype=bool) if lower else np.tri(3, dtype=bool).T, a, np.nan)
    assert_allclose(over((40,), solve)(a, b), solve(a, b), rtol=1e-12, atol=1e-14)


def test_a_matrix_that_has_no_answer_spoils_only_its_own_sample():
    a = np.tile(np.eye(3) + 0.5, (40, 1, 1))
    a[0, 1], a[1, 2, 0], a[2] = 0, np.nan, -a[2]
    solved = over((40,), lambda a: jnp.linalg.solve(a, np.ones(3)))(a)
    assert np.flatnonzero(~np.isfinite(solved).all(1)).tolist() == [0, 1]
    factors = over((40,), jnp.linalg.cholesky)(a)
    assert np.flatnonzero(np.isnan(factors).any((1, 2))).tolist() == [0, 1, 2]
    signs = np.asarray(over((40,), lambda a: jnp.linalg.slogdet(a)[0])(a))
    assert signs[[0, 2, 3]].tolist() == [0, -1, 1]


@pytest.mark.optimized
@pytest.mark.parametrize(
    "function",
    [lambda a: jnp.linalg.solve(a, np.arange(1.0, 4)), jnp.linalg.slogdet, jnp.linalg.cholesky],
    ids=["solve", "lu", "cholesky"],
)
def test_lapack_decides_on_a_matrix_that_is_singular_or_infinite(function):
    factors = np.random.default_rng(0).integers(-9, 9, (40, 3, 2))
    rigid = np.tile(np.diag([1, 2, np.inf]) + 0.5, (40, 1, 1))
    for a in (
        factors @ factors.mT * 1.0,
        np.arange(1.0, 10).reshape(3, 3) + 0 * factors[..., :1],
        rigid,
    ):
        assert_array_equal(over((40,), function)(a), jax.jit(jax.vmap(function))(a))


def test_a_long_run_of_a_rewritten_model_finds_the_exact_mean():
    def model(x, angle):
        return jnp.linalg.solve(jnp.diag(jnp.stack([x**-1.5, 1.0])), jnp.ones(2))[0] * jnp.sin(
            angle
        )

    inputs = {"x": uq.Gamma(shape=2.5, scale=1), "angle": uq.Uniform(0, np.pi)}
    result = uq.propagate(model, inputs, key=KEY, num_samples=2**19)
    assert_within(result.mean, 6 / (0.75 * np.pi**0.5) * 2 / np.pi, result.mean_error, scale=1e-3)
