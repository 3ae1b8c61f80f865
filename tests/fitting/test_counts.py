import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxuq as uq
from jaxuq.fitting.likelihood._maximum_likelihood import maximize
from jaxuq.fitting.likelihood._plan import make_plan
from tests.helpers import KEY, assert_within

COUNTS = np.array([2, 0, 3, 1, 1, 4, 2])


@pytest.mark.slow
@pytest.mark.parametrize("counts", [COUNTS, 0 * COUNTS, 5000 + COUNTS])
def test_a_poisson_has_the_conjugate_posterior(counts):
    fit = uq.fit(uq.Poisson, counts, key=KEY)
    shape, rate = counts.sum() + 0.5, len(counts) + 1e-3 / max(counts.mean(), 1)
    assert fit.ok
    assert fit.mle["mean"] == pytest.approx(counts.mean())
    assert_within(fit.posterior.mean["mean"], shape / rate, fit.posterior.mean_error["mean"])
    exact = stats.nbinom(shape, rate / (rate + 1))
    x = exact.isf([0.5, 1e-3, 1e-8])
    assert_allclose(fit.predictive.sf(x), exact.sf(x), rtol=1e-5)
    result = uq.propagate(lambda k: k, {"k": fit}, key=KEY)
    assert_within(result.mean, exact.mean(), result.mean_error)


@pytest.mark.slow
@pytest.mark.parametrize("n", [4, 10**6])
def test_a_binomial_has_the_conjugate_posterior(n):
    fit = uq.fit(uq.Binomial, COUNTS, key=KEY, priors={"n": n})
    a, b = COUNTS.sum() + 0.5, (n - COUNTS).sum() + 0.5
    assert fit.ok
    assert fit.mle["p"] == pytest.approx(COUNTS.mean() / n)
    assert_within(fit.posterior.mean["p"], a / (a + b), fit.posterior.mean_error["p"])
    assert_allclose(fit.predictive.pdf(COUNTS), stats.betabinom(n, a, b).pmf(COUNTS), rtol=1e-5)


@pytest.mark.slow
def test_censored_counts_with_the_zeros_missing():
    data = uq.Data([1, 1, 2, 3], intervals=[(4, np.inf), (1, 2)])._with_truncation((1, None))

    def loss(mean):
        d = stats.poisson(mean)
        return -np.log([*d.pmf([1, 1, 2, 3]), d.sf(3), d.pmf([1, 2]).sum()] / d.sf(0)).sum()

    exact = optimize.minimize_scalar(loss, bounds=(0.1, 9), options={"xatol": 1e-9}).x
    assert maximize(make_plan("poisson", data, None)).values["mean"] == pytest.approx(exact, 1e-6)


@pytest.mark.parametrize(
    ("family", "data", "priors", "message"),
    [
        ("poisson", [1.5], None, "whole numbers"),
        ("poisson", [-1], None, "outside the support"),
        ("binomial", [1], None, "number of trials"),
        ("binomial", [5], {"n": 4}, "outside the support"),
        (["poisson", "normal"], [1, 2], None, "cannot be compared"),
        ("generalized_pareto", [1, 3], {"loc": 2}, "outside the support"),
    ],
)
def test_bad_arguments_are_named(family, data, priors, message):
    with pytest.raises(uq.UQError, match=message):
        uq.fit(family, data, key=KEY, priors=priors)
