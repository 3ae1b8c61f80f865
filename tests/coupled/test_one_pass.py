"""One-pass tables, the joint laws fitted to them, and their conditioning."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.inference import fit_gaussian_mixture
from tests.coupled.cases import TWO, WING
from tests.helpers import KEY, assert_same, assert_within

slow = pytest.mark.slow
MATRICES = [[[1, 0.5], [0.5, 1]], [[0.5, -0.3], [-0.3, 2]]]
MIXTURE = uq.JointSurrogate.mixture(["x", "y"], [0.4, 0.6], [[0, 0], [2, 3]], MATRICES)


def test_a_mixture_is_reweighted():
    found = MIXTURE.condition(x=1)
    assert_allclose(found.weights, [0.43732, 0.56268], atol=1e-4)
    assert_allclose([found.mean["y"], found.sd["y"]], [2.2443, 1.9279], atol=1e-4)
    parts = stats.norm([0.5, 3.6], np.sqrt([0.75, 1.82]))
    assert found.cdf("y", 2) == pytest.approx(found.weights @ parts.cdf(2))
    assert found.sf("y", 20) == pytest.approx(found.weights @ parts.sf(20), abs=0)


def test_a_copula_is_conditioned_in_its_scores():
    marginals = {"x": uq.Exponential(mean=1), "y": uq.LogNormal(log_mean=0, log_sd=1)}
    found = uq.JointSurrogate.copula(marginals, [[1, 0.8], [0.8, 1]]).condition(x=2)
    assert_allclose([found.mean["y"], found.sd["y"]], [2.88988, 1.90234], atol=1e-4)
    assert found.quantile("y", 0.5) == pytest.approx(2.41383, abs=1e-4)
    assert found.cdf("y", 2.41383) == pytest.approx(0.5, abs=1e-4)
    both = uq.JointSurrogate.copula(dict.fromkeys("ab", marginals["y"]), [[1, 0.8], [0.8, 1]])
    assert both.condition().correlation("a", "b") == pytest.approx(
        np.expm1(0.8) / np.expm1(1), 1e-4
    )


@pytest.mark.parametrize(("sd", "expected"), [(0.5, (2.19512, 0.31235)), (5, (2.00318, 0.39873))])
def test_the_law_of_the_cut_acts_as_a_prior(sd, expected):
    matrix = [[sd**2, -(sd**2) / 2], [-(sd**2) / 2, sd**2 / 4 + 0.04]]
    joint = uq.JointSurrogate.mixture(["u", "D"], [1], [[2.5, -0.25]], [matrix], differences=["D"])
    found = joint.condition()
    assert_allclose([found.mean["u"], found.sd["u"]], expected, atol=1e-4)


def test_the_mixture_and_its_bic_match_scikit_learn():
    from sklearn.mixture import GaussianMixture

    generator = np.random.default_rng(0)
    rows = np.r_[
        generator.multivariate_normal([0, 0], MATRICES[0], 400),
        generator.multivariate_normal([2, 3], MATRICES[1], 600),
    ]
    bic = [fit_gaussian_mixture(rows, count, generator).bic(1000) for count in (1, 2, 3)]
    assert np.argmin(bic) == 1
    peer = GaussianMixture(2, tol=1e-8, max_iter=1000, random_state=0).fit(rows)
    assert bic[1] == pytest.approx(peer.bic(rows), abs=0.2)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_the_three_surrogates_on_two_disciplines(seed):
    key, options = jax.random.key(seed), {"ranges": {"u12": (7, 11)}, "columns": ["u21"]}
    table = uq.one_pass(TWO.model, TWO.inputs, key=key, num_samples=20000, **options)
    assert table.names == ("u12", "u12.difference", "u21")
    assert set(table.num_calls.values()) == {20000}
    fits = table.fit("gaussian"), table.fit("copula"), table.fit(key=key, num_components=8)
    for fit, sd, reach in zip(fits, (0.433, 0.65, 0.47), (0.015, 0.03, 0.03), strict=True):
        found = fit.condition()
        assert found.mean["u12"] == pytest.approx(8.91, abs=0.04)
        assert found.sd["u12"] == pytest.approx(sd, abs=reach)
    assert found.sd["u21"] == pytest.approx(0.69, abs=0.04)


@slow
def test_a_range_that_misses_the_solutions_is_flagged():
    options = {"ranges": {"u12": (7, 8.5)}, "columns": [], "num_samples": 16384}
    table = uq.one_pass(TWO.model, TWO.inputs, key=KEY, **options)
    with pytest.warns(uq.UQWarning, match="wider ranges"):
        assert not table.fit("gaussian").condition().ok


@slow
def test_designs_forward_and_inverse(tmp_path):
    inputs = {"b": uq.Normal(0, 0.04), "w": uq.Normal(0, 1)}
    options = {"design": {"b": (0, 0.5)}, "ranges": {"p": (500, 3000)}, "columns": []}
    table = uq.one_pass(WING, inputs, key=KEY, num_samples=20000, **options)
    mixture, gaussian = table.fit(key=KEY, num_components=8), table.fit("gaussian")
    for mean, sd in ((0.1, 51.1), (0.4, 133.3)):
        found = mixture.condition(b=mean)
        assert found.mean["p"] == pytest.approx(1250 * (1 + mean), rel=0.03)
        assert found.sd["p"] == pytest.approx(sd, rel=0.12)
        assert gaussian.condition(b=mean).sd["p"] == pytest.approx(99.5, abs=3)
    # Bayes' rule, with p nearly normal at each design.
    designs = np.linspace(0, 0.5, 501)
    sds = 1.25 * np.sqrt(1600 + 360000 * (designs**4 + 6 * designs**2 * 0.0016 + 3 * 0.0016**2))
    weights = stats.norm.pdf(1450, 1250 * (1 + designs), sds)
    inverse = mixture.condition(p=1450)
    assert abs(inverse.mean["b"] - np.average(designs, weights=weights)) < inverse.sd["b"] / 4
    with pytest.warns(uq.UQWarning, match="b is given a value outside"):
        mixture.condition(b=0.6)
    for value in (table, mixture, inverse, mixture.model("b")):
        uq.save(value, tmp_path / "saved.uq")
        assert_same(uq.load(tmp_path / "saved.uq"), value)


@slow
def test_the_model_has_the_law_and_the_gradient_of_the_closed_form():
    wide = [np.eye(3) + 0.5, np.diag([0.5, 1, 2]) - 0.1]
    joint = uq.JointSurrogate.mixture("xyz", [0.4, 0.6], [[0, 0, 1], [2, 3, -2]], wide)
    model, count = joint.model("x"), 2048
    scores = jax.random.normal(KEY, (count, 2))

    def draw(x, own):
        found = model.evaluate({"x": x, "scatter": own}, True)
        return found["y"] * found["z"]

    def exact(x):
        found = joint.condition(x=x)
        return found.covariance("y", "z") + found.mean["y"] * found.mean["z"]

    each = jax.jit(jax.vmap(jax.value_and_grad(draw), (None, 0)))(1.0, scores)
    for sampled, expected in zip(each, jax.jit(jax.value_and_grad(exact))(1.0), strict=True):
        assert_within(np.mean(sampled), expected, np.std(sampled) / count**0.5)
    found = joint.condition(x=1)
    assert found.cdf("z", found.quantile("z", 1e-6)) == pytest.approx(1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cut": ["g1"]}, "cut leaves a loop"),
        ({"ranges": {"u12": (2, 1)}}, "low below high"),
        ({"ranges": {"g1": (1, 2)}}, "not in the cut"),
        ({"columns": ["u22"]}, "no variable or input 'u22'"),
        ({"design": {"x1": 3}}, r"\(low, high\) or a distribution"),
        ({"variance_share": 95}, "share"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(uq.UQError, match=message):
        uq.one_pass(TWO.model, TWO.inputs, key=KEY, **options)


def test_a_range_far_wider_than_the_scatter_leaves_the_scatter_alone():
    system = uq.Coupled(lambda u, x: {"v": 0.5 * u + x}, lambda v: {"u": 0.5 * v}, start={"u": 0.0})
    inputs = {"x": uq.Normal(0, 1)}
    table = uq.one_pass(system, inputs, key=KEY, num_samples=4096, ranges={"u": (-2000, 2000)})
    sd = table.fit("gaussian").condition().sd["v"]
    assert_within(sd, 4 / 3, 4 / 3 / np.sqrt(2 * 4096))
