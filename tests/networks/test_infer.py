"""Inference, against enumeration, closed forms and quadrature."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import jaxuq as uq
from tests.helpers import KEY, assert_same, assert_within

PAIR = uq.Network(a=uq.Normal(0, 1), b=lambda a: uq.Normal(a, 0.5))
SEGMENTS = uq.Network(
    theta1=uq.epistemic(uq.Normal(0, 1)),
    theta2=uq.epistemic(uq.Normal(0, 1)),
    S1=lambda theta1: uq.Normal(theta1, 0.5),
    S=lambda S1, theta2: uq.Normal(S1 + theta2, 0.5),
)


def assert_posterior(posterior, name, density, low=-9, high=9):
    """The mean and the evidence, against quadrature of prior times likelihood."""
    total = integrate.quad(density, low, high, limit=200)[0]
    mean = integrate.quad(lambda x: x * density(x), low, high, limit=200)[0] / total
    assert_within(posterior.mean[name], mean, posterior.mean_error[name])
    if posterior.method == "smc":
        # Four runs give their error to three degrees of freedom; 4,096 particles leave about 0.02.
        assert_within(
            posterior.log_evidence, np.log(total), max(posterior.log_evidence_error, 0.02)
        )


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1))
def test_discrete_inference_agrees_with_enumeration(seed):
    generator, names = np.random.default_rng(seed), "abcdef"
    sizes, nodes, joint = generator.integers(2, 4, 6), {}, np.ones(())
    for k, name in enumerate(names):
        parents = [j for j in generator.permutation(k) if generator.uniform() < 0.5]
        table = generator.dirichlet(np.ones(sizes[k]), sizes[parents])
        nodes[name] = uq.ConditionalTable(table, [names[j] for j in parents])
        joint = np.einsum(joint, range(k), table, [*parents, k], range(k + 1))
    point, span = generator.choice(6, 2, replace=False)
    grid = np.indices(sizes)
    joint = joint * (grid[point] == 1) * (grid[span] <= 1)
    found = uq.Network(nodes).infer({names[point]: 1, names[span]: uq.Interval(0, 1)}, key=KEY)
    assert found.method == "exact"
    assert found.log_evidence == pytest.approx(np.log(joint.sum()), abs=1e-12)
    for k in set(range(6)) - {point}:
        exact = np.einsum(joint, range(6), [k]) / joint.sum()
        np.testing.assert_allclose(list(found.probabilities[names[k]].values()), exact, atol=1e-12)
    first, second = sorted(set(range(6)) - {point})[-2:]
    pairs = np.einsum(joint, range(6), [first, second]) / joint.sum()
    states = np.unravel_index(pairs.argmax(), pairs.shape)
    hits = (found.draws[names[first]] == states[0]) & (found.draws[names[second]] == states[1])
    assert_within(hits.mean(), pairs.max(), np.sqrt(pairs.max() / hits.size))


def test_functions_names_and_continuous_readings_stay_exact():
    network = uq.Network(
        state=uq.ConditionalTable([0.7, 0.3], states=["sound", "worn"]),
        leak=lambda state: uq.Bernoulli(0.1 + 0.6 * state),
        alarm=lambda state, leak: state + leak >= 1,
        level=lambda leak: uq.Normal(2.0 * leak, 1),
    )
    found = network.infer({"alarm": True, "level": [1.5, 0.2]}, key=KEY)
    weights = np.array([[0, 0.7 * 0.1], [0.3 * 0.3, 0.3 * 0.7]])
    weights *= stats.norm.pdf([[1.5], [0.2]], [0, 2]).prod(0)
    assert found.probabilities["state"]["worn"] == pytest.approx(weights[1].sum() / weights.sum())
    assert found.log_evidence == pytest.approx(np.log(weights.sum()))
    cases = network.infer([{"leak": 1}, {"leak": 1}, {"leak": 0}], shared=["state"], key=KEY)
    odds = 0.3 * 0.7**2 * 0.3 / (0.7 * 0.1**2 * 0.9)
    assert cases.probabilities["state"]["worn"] == pytest.approx(odds / (1 + odds))
    with pytest.raises(uq.UQError, match="impossible"):
        network.infer({"alarm": False, "state": "worn"}, key=KEY)


def test_a_linear_gaussian_network_is_exact(tmp_path):
    found = PAIR.infer({"b": 1.0}, key=KEY)
    assert (found.method, found.mean_error["a"]) == ("exact", 0)
    assert (found.mean["a"], found.sd["a"] ** 2) == pytest.approx((0.8, 0.2))
    assert found.log_evidence == pytest.approx(stats.norm.logpdf(1, 0, np.sqrt(1.25)))
    assert found.credible_interval()["a"] == pytest.approx(
        stats.norm.interval(0.95, 0.8, np.sqrt(0.2))
    )
    assert_within(found.draws["a"].var(), 0.2, 0.2 * np.sqrt(2 / 8000))
    uq.save(found, tmp_path / "found.uq")
    assert_same(uq.load(tmp_path / "found.uq"), found)


def test_repeated_readings_share_their_parents():
    found = PAIR.infer({"b": uq.Data([1.0, 2.0], counts=[2, 1])}, key=KEY)
    assert (found.mean["a"], found.sd["a"] ** 2) == pytest.approx((16 / 13, 1 / 13))
    exact = stats.multivariate_normal(cov=1 + 0.25 * np.eye(3)).logpdf([1, 1, 2])
    assert found.log_evidence == pytest.approx(exact)
    assert found.sd["b"] ** 2 == pytest.approx(1 / 13 + 0.25)


def test_segmented_calibration_carries_the_joint_posterior():
    first = SEGMENTS.select("S1").infer([{"S1": 1.0}], key=KEY)
    unpaired = SEGMENTS.infer([{"S": 3.0}], after=first, key=KEY)
    paired = SEGMENTS.infer([{"S1": 1.0, "S": 3.0}], key=KEY)
    for found, mean, covariance in (
        (unpaired, [1.0588, 1.2941], [[0.1765, -0.1176], [-0.1176, 0.4118]]),
        (paired, [0.8, 1.6], [[0.2, 0], [0, 0.2]]),
    ):
        sd = list(found.sd.values())
        np.testing.assert_allclose(list(found.mean.values()), mean, atol=1e-4)
        np.testing.assert_allclose(found.correlation * np.outer(sd, sd), covariance, atol=1e-4)
    kinds = [block.kind for block in SEGMENTS.updated(unpaired).blocks]
    assert kinds == ["epistemic", "aleatory", "aleatory"]
    one = SEGMENTS.updated(SEGMENTS.infer({"S1": 1.0}, key=KEY))
    assert [block.label for block in one.blocks] == [
        "theta1.value",
        "theta2.value",
        "S.variability",
    ]
    assert one.roots == ("theta1", "theta2", "S1")


@pytest.mark.parametrize(
    ("evidence", "options", "message"),
    [
        ({"S2": 1.0}, {}, "no node 'S2'"),
        ({"S": (1, 2)}, {}, "ambiguous"),
        ({"S": np.inf}, {}, "must be finite"),
        ({"S": "high"}, {}, "no state"),
        ({"S": {"low": 2, "high": 1}}, {}, "low <= high"),
        ({"S1": [1, 2], "S": 3}, {}, "unclear which"),
        ({"S": 1.0}, {"noise": {"S": 0}}, "positive sd"),
        ({"S": {"low": 0}}, {"method": "exact"}, "no exact method"),
        ([{"theta1": 1}, {"theta1": 2}], {}, "given twice"),
    ],
)
def test_bad_evidence_is_explained(evidence, options, message):
    with pytest.raises(uq.UQError, match=message):
        SEGMENTS.infer(evidence, key=KEY, **options)


def test_a_far_kink_is_not_taken_for_a_line():
    network = PAIR.replace(b=lambda a: uq.Normal(jnp.minimum(a, 7), 0.5))
    with pytest.raises(uq.UQError, match="no exact method"):
        network.infer({"b": 9.0}, key=KEY, method="exact")


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_an_exact_sum_in_any_units():
    network = uq.Network(
        a=uq.Normal(0, 3e-9), b=uq.Normal(0, 4e9), c=lambda a, b: a * 1e9 + b / 1e9
    )
    found = network.infer({"c": 5.0}, key=KEY)
    assert (found.mean["a"] * 1e9, found.sd["b"] / 1e9) == pytest.approx((1.8, 2.4), rel=1e-5)
    np.testing.assert_allclose(found.draws["a"] * 1e9 + found.draws["b"] / 1e9, 5, rtol=1e-5)


@pytest.mark.slow
def test_an_interval_far_in_a_tail():
    found = PAIR.infer({"b": {"low": 6}}, key=KEY)
    assert_posterior(found, "a", lambda a: stats.norm.pdf(a) * stats.norm.sf(6, a, 0.5))
    exact = stats.truncnorm.mean(6 / 1.25**0.5, np.inf, scale=1.25**0.5)
    assert_within(found.mean["b"], exact, found.mean_error["b"])


@pytest.mark.slow
def test_constraints_on_a_computed_node():
    network = uq.Network(a=uq.Normal(0, 1), b=uq.Normal(1, 0.5), c=lambda a, b: jnp.exp(a) * b)
    found = network.infer({"c": 3.0}, key=KEY)
    assert_posterior(
        found, "a", lambda a: stats.norm.pdf([a, 6 / np.exp(a) - 2]).prod() * 2 / np.exp(a)
    )
    np.testing.assert_allclose(np.exp(found.draws["a"]) * found.draws["b"], 3)
    rare = network.infer({"c": {"low": 80}}, key=KEY)
    assert_posterior(
        rare, "a", lambda a: stats.norm.pdf(a) * stats.norm.sf(80 / np.exp(a), 1, 0.5), 0
    )
    square = uq.Network(a=uq.Normal(0, 1), c=lambda a: a * a)
    with pytest.raises(uq.UQError, match="noise="):
        square.infer({"c": 1.0}, key=KEY)
    with pytest.raises(uq.UQError, match="impossible"):
        square.infer({"c": {"high": -1}}, key=KEY, num_chains=1)


@pytest.mark.slow
def test_a_rare_discrete_cause_is_found():
    network = uq.Network(
        fault=uq.Bernoulli(1e-6),
        x=lambda fault: uq.Normal(6.0 * fault, 1),
        y=lambda x: uq.Normal(x, 0.5),
    )
    found = network.infer({"y": 5.8}, key=KEY)
    logs = np.log([1 - 1e-6, 1e-6]) + stats.norm.logpdf(5.8, [0, 6], np.sqrt(1.25))
    assert found.method == "smc"
    assert_within(
        found.probabilities["fault"][1], special.softmax(logs)[1], found.mean_error["fault"]
    )
    assert_within(found.mean["x"], special.softmax(logs) @ [4.64, 5.84], found.mean_error["x"])


@pytest.mark.slow
def test_nuts_sums_over_the_discrete_node_of_each_case():
    network = uq.Network(
        shift=uq.epistemic(uq.Normal(2, 1)),
        kind=uq.Bernoulli(0.3),
        y=lambda kind, shift: uq.Normal(kind * shift, 1),
    )
    ys = np.array([0.1, 3.2, -0.7, 2.5, 0.4, 3.9])
    found = network.infer([{"y": y} for y in ys], key=KEY, method="nuts", num_draws=1000)

    def density(shift):
        each = 0.7 * stats.norm.pdf(ys) + 0.3 * stats.norm.pdf(ys, shift)
        return stats.norm.pdf(shift, 2) * each.prod() * 1e5

    assert_posterior(found, "shift", density)


@pytest.mark.slow
def test_a_skewed_target_has_its_true_mean():
    """x^2 exp(-x), where Metropolis without the ratio of its proposals gives 2."""
    network = uq.Network(x=uq.Gamma(shape=2, scale=2), y=lambda x: uq.Exponential(mean=1 / x))
    found = network.infer({"y": 0.5}, key=KEY)
    assert_within(found.mean["x"], 3, found.mean_error["x"])


def test_elimination_handles_a_long_chain():
    step = np.array([[0.9, 0.1], [0.2, 0.8]])
    names = [f"x{k}" for k in range(40)]
    nodes = {b: uq.ConditionalTable(step, [a]) for a, b in itertools.pairwise(names)}
    found = uq.Network(nodes, x0=uq.ConditionalTable([0.5, 0.5])).infer({"x39": 1}, key=KEY)
    ahead = [0.5, 0.5] @ np.linalg.matrix_power(step, 36) * np.linalg.matrix_power(step, 3)[:, 1]
    assert found.mean["x36"] == pytest.approx(ahead[1] / ahead.sum())


@pytest.mark.slow
def test_evidence_on_one_of_two_correlated_roots():
    pair = uq.Inputs(u=uq.Normal(0, 1), v=uq.Normal(0, 1)).correlate({("u", "v"): 0.6})
    found = uq.Network(pair).infer({"v": 2.0}, key=KEY)
    joint = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    assert_posterior(found, "u", lambda u: joint.pdf([u, 2]))
