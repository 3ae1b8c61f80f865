import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.distributions.dependence import ClaytonCopula, StudentCopula
from jaxuq.numerics import Tails
from jaxuq.sensitivity._conditional import resample_conditionally
from tests.helpers import KEY, assert_covers, assert_within

SDS = {"a": 1.0, "b": 2.0, "c": 0.5, "d": 1.5}
WEIGHTS = np.array([[1, 1, 1, 1], [1, -1, 0, 0]])


def linear(a, b, c, d):
    return WEIGHTS @ jnp.stack([a, b, c, d])


def correlated(ab, bc, ac):
    inputs = uq.Inputs({name: uq.Normal(3, sd) for name, sd in SDS.items()})
    matrix = np.array([[1, ab, ac, 0], [ab, 1, bc, 0], [ac, bc, 1, 0], [0, 0, 0, 1]])
    sds = np.array(list(SDS.values()))
    pairs = {("a", "b"): ab, ("b", "c"): bc, ("a", "c"): ac}
    return inputs.correlate(pairs), matrix * np.outer(sds, sds)


def exact(weights, covariance, groups):
    """By the definition: the variance explained by each set, over all orders."""

    def explained(players):
        known = [k for player in players for k in groups[player]]
        link = covariance[known] @ weights
        return link @ np.linalg.pinv(covariance[np.ix_(known, known)]) @ link if known else 0

    orders, shares = list(itertools.permutations(range(len(groups)))), np.zeros(len(groups))
    for order in orders:
        for k, player in enumerate(order):
            shares[player] += explained(order[: k + 1]) - explained(order[:k])
    return shares / len(orders) / (weights @ covariance @ weights)


def assert_exact(effects, covariance, groups):
    shares, errors = (np.array(list(x.values())) for x in (effects.share, effects.share_error))
    truth = np.transpose([exact(weights, covariance, groups) for weights in WEIGHTS])
    assert_within(shares, truth, errors + 1e-12)
    assert_allclose(shares.sum(0), 1)
    assert errors.max() < 0.01


@pytest.mark.parametrize("correlations", [(0.5, -0.6, 0.1), (0.0, 0.9, 0.0), (1.0, 0.3, 0.3)])
def test_a_correlated_linear_model(correlations):
    inputs, covariance = correlated(*correlations)
    effects = uq.shapley(linear, inputs, key=KEY)
    assert effects.names == ("a", "b", "c", "d")
    assert_exact(effects, covariance, [[0], [1], [2], [3]])


@pytest.mark.slow
def test_groups_may_part_correlated_inputs_and_leave_a_rest():
    inputs, covariance = correlated(0.5, -0.6, 0.1)
    run = jax.jit(lambda key: uq.shapley(linear, inputs, key=key, by={"p": ["a", "d"], "q": "b"}))
    effects = run(KEY)
    assert effects.names == ("p", "q", "(the rest)")
    assert_exact(effects, covariance, [[0, 3], [1], [2]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*more samples:jaxuq.UQWarning")
def test_intervals_cover_the_truth():
    inputs, covariance = correlated(0.5, -0.6, 0.1)
    truth, hits = exact(WEIGHTS[0], covariance, [[0], [1], [2], [3]])[2], []
    for seed in range(200):
        effects = uq.shapley(linear, inputs, key=jax.random.key(seed), num_samples=2**12)
        low, high = effects.share_interval["c"]
        hits.append(low[0] <= truth <= high[0])
    assert_covers(hits)


@pytest.mark.slow
def test_sources_share_an_interaction_equally():
    inputs = {"x": uq.Normal(uq.epistemic(uq.Normal(0, 1)), 2), "y": uq.Normal(1, 1)}
    effects = uq.shapley(lambda x, y: x * y, inputs, key=KEY, by="source")
    shares = {"x.variability": 0.6, "x.parameters": 0.15, "y.variability": 0.25}
    for name, share in shares.items():
        assert_within(effects.share[name], share, effects.share_error[name])
    bars = uq.plot.sources(effects).patches
    assert bars[2].get_x() == bars[0].get_width() == effects.share["x.variability"]


def conditional_positions(copula, prepared, size):
    """Members 0 and 2 are drawn anew given member 1."""
    old, new = Tails.below(jnp.linspace(0.03, 0.6, size)), jax.random.uniform(KEY, (4000, size))
    kept = np.array([False, True, False])
    draw = jax.vmap(
        lambda u: resample_conditionally(copula, prepared, old, Tails.below(u), kept).lower
    )
    return np.asarray(jax.jit(draw)(new))


@pytest.mark.slow
def test_conditional_draws_of_a_student_copula():
    matrix = np.array([[1, 0.6, 0.2], [0.6, 1, -0.3], [0.2, -0.3, 1]])
    t = stats.t.ppf(conditional_positions(StudentCopula(3.0), np.linalg.cholesky(matrix), 4), 3)
    given, link = t[0, 1], matrix[[0, 2], 1]
    assert_allclose(t[:, 1], given)
    shape = (matrix[np.ix_([0, 2], [0, 2])] - np.outer(link, link)) * (3 + given**2) / 4
    white = np.linalg.solve(np.linalg.cholesky(shape), (t[:, [0, 2]] - link * given).T)
    assert stats.kstest(white[0], stats.t(4).cdf).pvalue > 1e-3
    assert stats.kstest((white**2).mean(0), stats.f(2, 4).cdf).pvalue > 1e-3


def test_conditional_draws_of_a_clayton_copula():
    first, given, last = conditional_positions(ClaytonCopula(), jnp.asarray(0.5), 3).T ** -2.0
    assert_allclose(given, given[0])
    # With theta = 2, these are the conditional CDFs of one member given one and given two.
    for uniform in (
        ((given + last - 1) / given) ** -1.5,
        ((given + last + first - 2) / (given + last - 1)) ** -2.5,
    ):
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_an_uncertain_copula_keeps_its_inputs_together_and_failures_name_a_point():
    inputs = uq.Inputs(a=uq.Normal(3, 1), b=uq.Normal(0, 1), c=uq.Normal(0, 1))
    unsure = inputs.correlate({("a", "b"): uq.epistemic(uq.Uniform(0, 1))})
    with pytest.warns(uq.UQWarning, match="one share together"):
        effects = uq.shapley(lambda a, b, c: a + b + c, unsure, key=KEY)
    assert_within(effects.share["a+b"], 0.75, effects.share_error["a+b"])
    with pytest.raises(uq.EvaluationError, match=r"a=-\d"):
        uq.shapley(lambda a, b, c: a**0.5 + b + c, inputs.correlate({("a", "b"): 0.5}), key=KEY)
