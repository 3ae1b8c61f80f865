import numpy as np
import numpyro.distributions as npd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.distributions import as_distribution

LEVELS = np.array([0.01, 0.4, 0.95])


def gamma():
    return stats.make_distribution(stats.gamma)(a=2.5)


@pytest.mark.skipif(not hasattr(stats, "Logistic"), reason="needs a newer SciPy")
@pytest.mark.parametrize(
    "build",
    [
        lambda: stats.Logistic(),
        lambda: 2 * stats.Normal() + 1,
        lambda: 1 - 3 * stats.Uniform(a=1, b=2),
        lambda: -2 * stats.truncate(stats.Normal(mu=1, sigma=2), 0) + 1,
        lambda: 3 * gamma() + 1,
        lambda: stats.Mixture([stats.Normal(), stats.Normal() + 4], weights=[0.3, 0.7]),
    ],
)
def test_scipys_random_variables_are_accepted(build):
    other = build()
    assert_allclose(as_distribution(other).cdf(other.icdf(LEVELS)), LEVELS, rtol=1e-9)


@pytest.mark.skipif(not hasattr(stats, "make_distribution"), reason="needs a newer SciPy")
@pytest.mark.parametrize("build", [lambda: -gamma(), lambda: stats.abs(stats.Normal())])
def test_those_with_no_equal_are_refused(build):
    with pytest.raises(uq.UQError, match="no equal"):
        as_distribution(build())


@pytest.mark.parametrize("other", [stats.cauchy(1, 2), stats.halfcauchy(1, 2)])
def test_cauchy(other):
    assert_allclose(as_distribution(other).cdf(other.ppf(LEVELS)), LEVELS, rtol=1e-9)


def test_a_users_class_is_not_taken_for_the_one_whose_name_it_bears():
    class Flat(stats.rv_continuous):
        def _pdf(self, x):
            return 0.5 + 0 * x

    class Normal(npd.Normal):
        def sample(self, key, sample_shape=()):
            return abs(super().sample(key, sample_shape))

    moved = type(stats.uniform)(a=-1, b=0, name="uniform")
    for other in (Flat(a=-1, b=1, name="uniform")(), moved(), Normal(0.0, 1.0)):
        with pytest.raises(uq.UQError, match="not the library's own"):
            as_distribution(other)


def test_a_mixture_of_vectors_keeps_its_marginals_and_says_what_it_loses():
    parts = npd.Normal(np.array([[0.0, 3], [10, 18]]), 1).to_event(1)
    other = npd.MixtureSameFamily(npd.Categorical(np.array([0.3, 0.7])), parts)
    with pytest.warns(uq.UQWarning, match="dependence is lost"):
        assert_allclose(as_distribution(other).mean, [7, 13.5])
