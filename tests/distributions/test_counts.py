import jax
import mpmath as mp
import numpy as np
import numpyro.distributions as npd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq
from jaxuq.distributions import as_distribution, tabulate
from jaxuq.kernels import brief_jit
from jaxuq.numerics import Tails
from tests.helpers import KEY, assert_within

TAILS = np.array([1e-12, 1e-7, 1e-3, 0.11, 0.3, 0.47])
CASES = [
    *((uq.Poisson(mean), stats.poisson(mean)) for mean in (1e-5, 0.7, 12, 3e4)),
    *(
        (uq.Binomial(n, p), stats.binom(n, p))
        for n, p in ((1, 0.4), (20, 0.3), (50, 0.999), (10**7, 1e-6), (10**5, 0.5))
    ),
]


@brief_jit
def everything(distribution, p, x):
    values = {name: getattr(distribution, name)(x) for name in ("pdf", "cdf", "sf")}
    return values | {"ppf": distribution.ppf(p), "isf": distribution.isf(p)}


@pytest.mark.parametrize(("ours", "scipys"), CASES)
def test_matches_scipy_far_into_both_tails(ours, scipys):
    x = np.concatenate([scipys.ppf(TAILS), scipys.isf(TAILS), [-1, 0.5]])
    values = everything(ours, TAILS, x)
    expected = {"pdf": scipys.pmf(x), "cdf": scipys.cdf(x), "sf": scipys.sf(x)}
    for name, exact in (expected | {"ppf": x[:6], "isf": x[6:12]}).items():
        assert_allclose(values[name], exact, rtol=1e-9, err_msg=name)
    assert_allclose([ours.mean, ours.sd], [scipys.mean(), scipys.std()])
    counts = x[3:9]
    is_inside = (values["cdf"][3:9] < 1) & (values["cdf"][3:9] > 0)
    assert_array_equal(everything(ours, values["cdf"][3:9], x)["ppf"][is_inside], counts[is_inside])


def test_a_tail_below_the_least_float():
    exact = mp.log(mp.gammainc(501, 0, 3, regularized=True))
    assert uq.Poisson(rate=3).logsf(500) == pytest.approx(float(exact), rel=1e-12)


@pytest.mark.parametrize(
    ("certain", "count"),
    [(uq.Poisson(0), 0), (uq.Binomial(5, 0), 0), (uq.Binomial(5, 1), 5), (uq.Binomial(0, 0.3), 0)],
)
def test_a_count_that_is_certain(certain, count):
    values = everything(certain, TAILS, np.arange(14.0))
    assert_array_equal(values["pdf"], np.arange(14) == count)
    assert_array_equal(values["cdf"], np.arange(14) >= count)
    assert_array_equal([values["ppf"], values["isf"]], count)


def test_the_derivative_of_a_tail():
    slope = jax.grad(lambda mean: uq.Poisson(mean).sf(4))(2.5)
    assert slope == pytest.approx(stats.poisson(2.5).pmf(4))


@pytest.mark.parametrize(
    ("mean", "low", "high"), [(2, 1, np.inf), (3, 60, np.inf), (5, 1.5, 4), (1e4, 9950, 10200)]
)
def test_truncated_moments(mean, low, high):
    counts = np.arange(np.ceil(low), min(high, 2e4) + 1)
    masses = stats.poisson(mean).pmf(counts)
    exact = np.average(counts, weights=masses)
    sd = np.sqrt(np.average((counts - exact) ** 2, weights=masses))
    cut = uq.Truncated(uq.Poisson(mean), low, high)
    assert_allclose([cut.mean, cut.sd], [exact, sd], rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "distribution",
    [
        uq.Poisson(3e4),
        uq.Binomial([5, 400], [0.2, 0.9]),
        uq.Truncated(uq.Poisson(3), 400),
    ],
)
def test_a_table_gives_the_counts_of_the_search(distribution):
    scores = np.multiply.outer(np.linspace(-20, 20, 400), np.ones(distribution.value_shape))
    at_scores = brief_jit(lambda d, z: jax.vmap(lambda x: d.realize([Tails.from_score(x)]))(z))
    table = tabulate(distribution)
    assert table is not distribution
    assert_array_equal(at_scores(table, scores), at_scores(distribution, scores))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_uncertain_parameters_give_the_compound_distributions():
    inputs = {
        "mixed": uq.Poisson(uq.epistemic(uq.Gamma(shape=3, scale=2))),
        "thinned": uq.Binomial(uq.Poisson(10), 0.3),
    }
    result = uq.propagate(lambda **x: {n: v <= 2 for n, v in x.items()}, inputs, key=KEY)
    for name, exact in (("mixed", stats.nbinom(3, 1 / 3)), ("thinned", stats.poisson(3))):
        assert_within(result[name].mean, exact.cdf(2), result[name].mean_error)


@pytest.mark.parametrize(
    ("foreign", "expected"),
    [
        (lambda: stats.poisson(2), "Poisson(mean=2)"),
        (lambda: stats.binom(5, 0.5), "Binomial(n=5, p=0.5)"),
        (lambda: stats.Binomial(n=5, p=0.5), "Binomial(n=5, p=0.5)"),
        (lambda: npd.Poisson(2.0), "Poisson(mean=2)"),
        (lambda: npd.Binomial(5, logits=0.0), "Binomial(n=5, p=0.5)"),
        (lambda: npd.Pareto(3.0, 2.0), "GeneralizedPareto(shape=0.5, loc=3, scale=1.5)"),
    ],
)
def test_other_libraries_forms(foreign, expected):
    assert repr(as_distribution(foreign())) == expected


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: uq.Poisson(-1), "not negative"),
        (lambda: uq.Poisson(1e12), "Use a Normal"),
        (lambda: uq.Binomial(2.5, 0.5), "whole number"),
        (lambda: uq.Binomial(2, 1.5), "between 0 and 1"),
        (lambda: as_distribution(stats.poisson(2, loc=1)), "loc=0"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(uq.UQError, match=message):
        build()
