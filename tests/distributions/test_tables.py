"""The tables of quantiles against SciPy, far into both tails, and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxuq as uq
from jaxuq.distributions import tabulate
from jaxuq.inputs import with_fast_quantiles
from jaxuq.numerics import Tails
from jaxuq.runtime._jaxprs import equations_in
from tests.helpers import KEY, assert_within

SCORES = np.concatenate([np.linspace(-8.2, 8.2, 501), [-20, -12, 12, 20]])


def scipy_quantiles(frozen, scores):
    tail = special.ndtr(-np.abs(scores))
    return np.where(scores < 0, frozen.ppf(tail), frozen.isf(tail))


def drawn(quantity, *scores):
    def at(quantity, *scores):
        return quantity.realize(list(map(Tails.from_score, scores)))

    return jax.jit(jax.vmap(at, (None, *[0] * len(scores))))(quantity, *scores)


def iterates(function, *arguments):
    """Whether it has a loop that goes on until something converges."""
    equations = equations_in(jax.make_jaxpr(function)(*arguments).jaxpr)
    return any(x.primitive.name == "while" for x in equations)


@pytest.mark.parametrize(
    ("ours", "frozen"),
    [
        *((uq.Gamma(shape=a, scale=3), stats.gamma(a, scale=3)) for a in (0.3, 1, 2.5, 4000)),
        (uq.Gamma(mean=5, sd=2, loc=1), stats.gamma(4, 1)),
        *((uq.Beta(a, b), stats.beta(a, b)) for a, b in [(0.5, 0.5), (2, 5), (300, 1.2)]),
        *((uq.StudentT(df, loc=9, scale=2), stats.t(df, 9, 2)) for df in (1, 2.2, 30, 1e5)),
        (uq.Truncated(uq.StudentT(1, scale=5), low=0), stats.halfcauchy(scale=5)),
    ],
    ids=lambda x: repr(x) if isinstance(x, uq.Distribution) else "",
)
def test_a_table_has_scipys_quantiles(ours, frozen):
    table = tabulate(ours)
    assert not iterates(lambda z: table.realize([Tails.from_score(z)]), 0.3)
    scores = SCORES[np.abs(SCORES) < 9] if isinstance(ours, uq.Beta) else SCORES
    assert_allclose(drawn(table, scores), scipy_quantiles(frozen, scores), rtol=2e-10)


@pytest.mark.usefixtures("float32")
def test_a_table_keeps_the_digits_of_float32():
    scores = SCORES[np.abs(SCORES) < 6].astype(np.float32)
    values = drawn(tabulate(uq.Gamma(shape=2.5, scale=3)), scores)
    assert values.dtype == np.float32
    assert_allclose(values, scipy_quantiles(stats.gamma(2.5, scale=3), scores.astype(float)), 3e-6)


def test_a_mixture_has_no_value_in_its_gap():
    mixture = uq.Mixture([uq.Uniform(0, 1), uq.LogUniform(3, 40)], weights=[0.3, 0.7])
    scores = np.concatenate([SCORES, special.ndtri(0.3) + np.linspace(-1e-6, 1e-6, 100)])
    lower = special.ndtr(scores)
    exact = np.where(lower < 0.3, lower / 0.3, 40 * (3 / 40) ** (special.ndtr(-scores) / 0.7))
    assert tabulate(mixture) is not mixture
    assert_allclose(drawn(tabulate(mixture), scores), exact, rtol=2e-10)


@pytest.mark.parametrize(
    ("make", "frozen"),
    [
        (lambda s: uq.Gamma(shape=s, scale=2), lambda s: stats.gamma(s, scale=2)),
        (lambda s: uq.Gamma(mean=3, sd=s), lambda s: stats.gamma(9 / s**2, scale=s**2 / 3)),
        (lambda s: uq.Beta(s, 4), lambda s: stats.beta(s, 4)),
        (lambda s: uq.StudentT(s, loc=50), lambda s: stats.t(s, 50)),
    ],
    ids=["gamma", "gamma by sd", "beta", "t"],
)
@pytest.mark.slow
def test_an_uncertain_shape_is_tabulated_too_and_solved_for_beyond_the_table(make, frozen):
    belief = stats.lognorm(0.1, scale=2.5)
    table = tabulate(make(uq.epistemic(uq.LogNormal(log_mean=np.log(2.5), log_sd=0.1))))
    assert table.table.num_blocks > 0
    for reach in (5, 8):
        own, shapes = np.random.default_rng(0).uniform(-reach, reach, (2, 500))
        exact = scipy_quantiles(frozen(scipy_quantiles(belief, shapes)), own)
        assert_allclose(drawn(table, own, shapes), exact, rtol=1e-9)


@pytest.mark.slow
def test_both_shapes_of_a_beta_may_be_uncertain():
    table = tabulate(uq.Beta(uq.Interval(2, 3), uq.Interval(4, 7)))
    own, first, second = np.random.default_rng(0).uniform(-4, 4, (3, 500))
    frozen = stats.beta(2 + special.ndtr(first), 4 + 3 * special.ndtr(second))
    assert table.table.varying == (0, 1)
    assert_allclose(drawn(table, own, first, second), scipy_quantiles(frozen, own), rtol=1e-9)


@pytest.mark.slow
def test_the_derivatives_in_the_parameters_stay():
    scores = np.array([-7, -4, -1, 0.2, 3, 5, 7.0])

    def traced(shape):
        return drawn(tabulate(uq.Gamma(shape=shape, scale=2)), scores)

    table = tabulate(uq.Gamma(shape=uq.Interval(2, 3), scale=2))

    def uncertain(shape):
        def at(z):
            return table.realize([Tails.from_score(z), Tails.below(shape - 2)])

        return jax.vmap(at)(scores)

    ends = (scipy_quantiles(stats.gamma(2.4 + h, scale=2), scores) for h in (1e-5, -1e-5))
    slopes = np.subtract(*ends) / 2e-5
    for function in (traced, uncertain):
        assert_allclose(jax.jit(jax.jacrev(function))(2.4), slopes, rtol=1e-6)


def test_the_slope_in_the_score_is_that_of_the_density():
    table, frozen = tabulate(uq.StudentT(4)), stats.t(4)
    slopes = jax.vmap(jax.grad(lambda z: table.realize([Tails.from_score(z)])))(SCORES)
    exact = stats.norm.pdf(SCORES) / frozen.pdf(scipy_quantiles(frozen, SCORES))
    assert_allclose(slopes, exact, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("copula", [{}, {"copula": "student_t", "df": 3.5}], ids=["normal", "t"])
def test_correlated_inputs_draw_what_they_drew_without_tables(copula):
    inputs = uq.Inputs(a=uq.Weibull(shape=2, scale=9), b=uq.Beta(2, 3), c=uq.Triangular(1, 2, 5))
    inputs = inputs.correlate({("a", "b"): 0.5, ("b", "c"): -0.3}, measure="kendall", **copula)
    scores = np.random.default_rng(0).uniform(-6, 6, (500, inputs.num_coordinates))

    def values(inputs):
        return jax.jit(jax.vmap(lambda z: inputs.realize([Tails.from_score(z)])[0]))(scores)

    quick, exact = values(with_fast_quantiles(inputs)), values(inputs)
    for name in inputs:
        assert 0 < np.abs(quick[name] / exact[name] - 1).max() < 1e-9


@pytest.mark.slow
def test_a_fit_and_its_predictive_draw_what_they_drew_without_tables():
    fitted = uq.fit(uq.Beta, np.random.default_rng(0).beta(4, 9, 200), key=KEY)
    own, others = np.random.default_rng(1).uniform(-4, 4, (2, 500))
    for quantity in (fitted, fitted.predictive):
        assert tabulate(quantity) is not quantity
        assert_allclose(drawn(tabulate(quantity), own, others), drawn(quantity, own, others), 1e-9)


@pytest.mark.slow
def test_a_half_cauchy_prior_does_not_iterate_and_gives_the_exact_posterior(tmp_path):
    y = np.random.default_rng(0).normal(0, 2, 12)
    arguments = lambda x: 0 * x, {}
    options = {"x": {"x": np.ones(12)}, "y": y, "noise": uq.Truncated(uq.StudentT(1), low=0)}
    density = uq.log_posterior(*arguments, **options)
    assert not iterates(jax.grad(density), jnp.zeros(1))
    sds = np.geomspace(0.1, 100, 4000)
    weights = sds * stats.halfcauchy.pdf(sds) * stats.norm.pdf(y[:, None], 0, sds).prod(0)
    result = uq.calibrate(*arguments, key=KEY, **options)
    (name,) = density.names
    assert_within(result.mean[name], np.average(sds, weights=weights), result.mean_error[name])
    uq.save(result, tmp_path / "result.uq")
    assert uq.load(tmp_path / "result.uq").mean[name] == result.mean[name]
