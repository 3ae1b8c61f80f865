import json
import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import jaxuq as uq
from jaxuq.fitting.correlation import fit_correlation
from tests.helpers import KEY, ROOT, assert_covers, assert_within

MATRIX = np.array([[1, 0.8, -0.5], [0.8, 1, -0.3], [-0.5, -0.3, 1]])
UNIT = uq.Normal(0, 1)


def scores(count, matrix=MATRIX, seed=0):
    return np.random.default_rng(seed).multivariate_normal(np.zeros(len(matrix)), matrix, count).T


@pytest.fixture(scope="module")
def fitted():
    return fit_correlation(dict(zip("cab", scores(25), strict=True)), key=KEY)


def test_the_posterior_of_a_few_ranks_against_rejection_sampling():
    a, b = np.array([1.0, 2, 3, 3, 5]), np.array([2.0, 1, 3, 4, np.nan])
    rng = np.random.default_rng(1)
    r = rng.uniform(-1, 1, (2_000_000, 1))
    x, noise = rng.standard_normal((2, len(r), 5))
    x.sort(1)
    x[:, 2:4] = rng.permuted(x[:, 2:4], axis=1)
    y = r * x + np.sqrt(1 - r * r) * noise
    kept = r[(y[:, 1] < y[:, 0]) & (y[:, 0] < y[:, 2]) & (y[:, 2] < y[:, 3]), 0]
    result = fit_correlation({"a": a, "b": b}, key=KEY, num_chains=32, num_draws=1024)
    error = np.hypot(result.posterior.mean_error["a, b"], kept.std() / len(kept) ** 0.5)
    assert_within(result.mean["a", "b"], kept.mean(), error)
    assert_within(result.sd["a", "b"], kept.std(), error)


def test_many_rows_give_the_efficient_error_whatever_the_marginals():
    a, b, _ = scores(1500)
    result = fit_correlation({"a": 1e9 * np.exp(3 * a), "b": special.ndtr(b)}, key=KEY)
    error = (1 - 0.8**2) / 1500**0.5
    assert_within(result.mean["a", "b"], 0.8, error)
    assert_allclose(result.sd["a", "b"], (1 - result.mean["a", "b"] ** 2) / 1500**0.5, rtol=0.06)


def test_every_draw_is_positive_definite_and_reaches_the_right_inputs(fitted):
    matrices = np.asarray(fitted.sample(KEY, 2**15))
    assert np.linalg.eigvalsh(matrices).min() > 0
    assert_array_equal(matrices, matrices.mT)
    inputs = uq.Inputs(a=UNIT, b=UNIT, c=UNIT).correlate(fitted)
    assert [(block.label, block.kind) for block in inputs.blocks] == [
        ("a+b+c.variability", "aleatory"),
        ("a+b+c.correlation", "epistemic"),
    ]
    a, b, c = np.asarray(inputs.parts[0].quantity.sample(KEY, 2**16)).T
    assert_within([np.mean(c * a), np.mean(c * b), np.mean(a * b)], [*fitted.mean.values()], 0.006)


def test_it_prints_and_stores(fitted):
    assert all(text in repr(fitted) for text in ("25 rows", "c, a", "R-hat"))
    assert json.loads(json.dumps(fitted.to_dict()))["matrix"][0][1] == fitted.mean["c", "a"]


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_fits_keep_their_sources_in_the_outer_loop(fitted):
    strength = uq.fit(uq.Normal, 10 + scores(25)[0], key=KEY)
    inputs = uq.Inputs(a=UNIT, b=UNIT, c=strength).correlate(fitted)
    assert [block.label for block in inputs.blocks if block.kind == "epistemic"] == [
        "c.parameters",
        "a+b+c.correlation",
    ]
    box = uq.pbox(lambda a, b, c: c - a + 0 * b, inputs, key=KEY, thresholds=[10.5])
    rng = np.random.default_rng(0)
    mean, sd = (strength.posterior.draws[name].ravel() for name in ("mean", "sd"))
    r = rng.choice(fitted.draws()["c", "a"].ravel(), mean.size)
    exact = special.ndtr((10.5 - mean) / np.sqrt(1 + sd**2 - 2 * r * sd))
    levels = [np.mean(exact <= end) for end in box.probability(10.5, level=0.8)]
    assert_within(levels, [0.1, 0.9], 0.3 / 1024**0.5)
    for marginal in (strength, strength.predictive):
        group = uq.Inputs(a=UNIT, c=marginal).correlate({("a", "c"): 0.7}).parts[0].quantity
        a, c = np.asarray(group.sample(KEY, 4096)).T
        spread = sd.mean() if marginal is strength else marginal.sd
        assert_within(np.cov(a, c)[0, 1], 0.7 * spread, np.std(a * (c - c.mean())) / 64)
    z = np.array([-6, -2.01, 0.3, 5.55])
    x = group.members[1].spline(z)
    tails = np.where(z < 0, strength.predictive.cdf(x), strength.predictive.sf(x))
    assert_allclose(tails, special.ndtr(-abs(z)), rtol=1e-4)


@pytest.mark.slow
def test_a_choice_of_families_keeps_its_label_and_every_draw_is_checked():
    data = [7270, 9630, 5900, 8330, 10900, 6770, 8900, 8500]
    strength = uq.fit([uq.LogNormal, uq.Weibull], data, key=KEY)
    inputs = uq.Inputs(a=strength, b=UNIT).correlate({("a", "b"): 0.5})
    labels = {block.label for block in inputs.blocks if block.kind == "epistemic"}
    assert labels == {"a.parameters", "a.family"}
    assert np.isfinite(inputs.parts[0].quantity.sample(KEY, 4096)).all()
    with pytest.raises(uq.UQError, match=r"parameters may be.*spearman"):
        inputs.correlate({("a", "b"): 0.95})


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["dependence.py", str(tmp_path)])
    example = runpy.run_path(str(ROOT / "examples" / "dependence.py"))
    assert example["high"] < example["ignored"].cdf(8)
    assert (tmp_path / "dependence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains")
def test_intervals_cover_with_ties():
    hits = []
    for seed, r in enumerate(np.random.default_rng(2).uniform(-1, 1, 150)):
        a, b = scores(20, [[1, r], [r, 1]], seed)
        options = {"num_draws": 64, "num_warmup": 16, "num_chains": 16}
        low, high = fit_correlation(
            {"a": a, "b": b.round()}, key=KEY, **options
        ).credible_interval()["a", "b"]
        hits.append(low < r < high)
    assert_covers(hits)


def test_a_fitted_matrix_is_not_mixed_with_other_statements(fitted):
    inputs = uq.Inputs(dict.fromkeys("abcd", UNIT))
    with pytest.raises(uq.UQError, match="Fit all the columns together"):
        inputs.correlate(fitted).correlate({("a", "d"): 0.1}, measure="normal")
    with pytest.raises(uq.UQError, match="its own names and measure"):
        inputs.correlate(fitted, measure="pearson")


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ([[1, 2, 3], [1, 2, 3]], "named columns"),
        ({"a": [1, 2, 3]}, "2 to 32 columns"),
        ({"a": [1, 2, 3], "b": [1, 2]}, "a has 3, b has 2"),
        ({"a": [1, 2, 3], "b": [1, 1, 1]}, "'b' does not vary"),
        ({"a": [1, 2, 3], "b": ["x", "y", "z"]}, "'b' must be a flat list of numbers"),
        ({"a": [1, 2, 3], "b": [1, np.inf, 2]}, "row 2"),
        ({"a": [1, 2], "b": [1, 2]}, "needs 3 rows"),
        (dict.fromkeys("ab", np.arange(100_001)), "limit of 200,000"),
    ],
)
def test_bad_columns_are_refused(columns, message):
    with pytest.raises(uq.UQError, match=message):
        fit_correlation(columns, key=KEY)
