import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, assert_covers, assert_same
from tests.surrogates.cases import INPUTS, points


def test_the_cantilever_of_nine_runs(tmp_path):
    """Liang (2010), table 1."""
    force = [3.13, 3.47, 3.59, 3.63, 3.71, 3.74, 3.90, 4.12, 4.35]
    deflection = -np.array([10.33, 11.18, 11.47, 11.56, 11.75, 11.82, 12.18, 12.65, 13.13])
    pce = uq.fit_pce({"F": force}, deflection, {"F": uq.Normal(3.5, 0.4)}, degree=1)
    np.testing.assert_allclose(pce.coefficients, [-11.242286, -0.913911], atol=1e-5)
    assert pce.residual_sd == pytest.approx(0.039048, abs=1e-5)
    sd = pce.moments_at({"F": [3, 3.5, 4.5]})[1]
    np.testing.assert_allclose(sd, [0.050057, 0.042171, 0.050601], atol=1e-5)
    x = {"F": [3.08, 3.20, 3.40, 3.53, 3.67, 3.96]}
    y = -np.array([10.20, 10.51, 11.01, 11.33, 11.66, 12.31])
    check = pce.validate(x, y)
    np.testing.assert_allclose(
        check.scores, [1.709, 1.016, 0.088, -0.457, -0.71, -0.398], atol=1e-3
    )
    assert check.coverage(0.9) == 5 / 6
    low, high = pce.band(x, level=0.9)
    assert np.all((low < y) & (y < high))
    np.testing.assert_allclose((high - low) / 2 / check.sd, stats.t.ppf(0.95, 7))
    uq.save(pce, tmp_path / "pce.uq")
    assert_same(uq.load(tmp_path / "pce.uq"), pce)


@settings(max_examples=10)
@given(st.floats(0.1, 5), st.floats(-5, 5), st.floats(-1e6, 1e6))
def test_a_polynomials_indices_are_exact(first, joint, shift):
    x = points(30)
    u, v = (np.sqrt(12) * (values - 0.5) for values in x.values())
    pce = uq.fit_pce(x, shift + first * u + v + joint * u * v, INPUTS, degree=2)
    variance = first**2 + 1 + joint**2
    found = pce.mean, pce.sd**2, pce.first["a"], pce.total["b"], pce.interaction("a", "b")
    shares = np.array([first**2, 1 + joint**2, joint**2]) / variance
    assert found == pytest.approx((shift, variance, *shares), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "peer"),
    [
        (uq.Gamma(shape=3, scale=2), stats.gamma(3, scale=2)),
        (uq.Gumbel(loc=1, scale=2), stats.gumbel_r(1, 2)),
        (uq.Integer(1, 6), stats.randint(1, 7)),
    ],
    ids=["gamma", "gumbel", "integer"],
)
def test_the_basis_matches_the_distribution(distribution, peer):
    x = peer.rvs(40, random_state=0)
    pce = uq.fit_pce({"x": x}, x**2.0, {"x": distribution}, degree=2)
    expected = peer.moment(2), np.sqrt(peer.moment(4) - peer.moment(2) ** 2)
    assert (pce.mean, pce.sd) == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_ishigamis_indices_from_200_runs():
    problem = uq.problems.ishigami()
    x = uq.space_filling(problem.inputs, key=KEY, num_samples=200)
    pce = uq.fit_pce(x, uq.evaluate(problem.model, x), problem.inputs)
    assert pce.first == pytest.approx(problem.exact["first"], abs=1e-3)
    assert pce.total == pytest.approx(problem.exact["total"], abs=1e-3)
    assert (pce.mean, pce.sd) == pytest.approx((3.5, problem.exact["sd"]), abs=1e-3)


@pytest.mark.slow
def test_forty_inputs():
    rates = 0.5 / np.arange(1, 41) ** 1.5
    inputs = {f"x{k}": uq.Uniform(-1, 1) for k in range(40)}
    rows = np.random.default_rng(0).uniform(-1, 1, (400, 40))
    pce = uq.fit_pce(dict(zip(inputs, rows.T, strict=True)), np.exp(rows @ rates), inputs)
    parts = rates / np.tanh(rates) - 1
    np.testing.assert_allclose(
        list(pce.first.values()), parts / (np.prod(1 + parts) - 1), atol=2e-3
    )
    assert pce.validation.relative_rmse < 0.03


def test_intervals_of_indices_and_of_the_mean_cover_under_noise():
    rng, means, shares = np.random.default_rng(0), [], []
    for seed in range(60):
        x = points(60, seed)
        pce = uq.fit_pce(x, 2 * x["a"] + x["b"] + 0.1 * rng.normal(size=60), INPUTS, degree=1)
        low, high = pce.first_interval["a"]
        means.append(abs(pce.mean - 1.5) <= 2 * pce.mean_error)
        shares.append(low <= 0.8 <= high)
    assert_covers(means)
    assert_covers(shares, most=1)


@pytest.mark.slow
def test_a_sparse_fit_to_noise_admits_it():
    with pytest.warns(uq.UQWarning, match="predicts only"):
        uq.fit_pce(points(60), np.random.default_rng(0).normal(size=60), INPUTS)


@pytest.mark.slow
def test_indices_are_refused_where_coefficients_do_not_hold_them():
    x = points(30)
    for inputs, message in (
        (INPUTS.correlate({("a", "b"): 0.5}, measure="normal"), "depend on each other"),
        (INPUTS.replace(b=uq.Interval(0, 1)), "only bounds"),
    ):
        pce = uq.fit_pce(x, x["a"] + x["b"], inputs, degree=1)
        with pytest.raises(uq.UQError, match=message):
            _ = pce.first
    slope = jax.jit(jax.grad(lambda a: pce.mean_model(a=a, b=0.5)))(0.3)
    assert slope == pytest.approx(1)


def test_bad_input_is_named():
    x = points(8)
    with pytest.raises(uq.UQError, match="cannot determine 10 terms"):
        uq.fit_pce(x, x["a"], INPUTS, degree=3, sparse=False)
    with pytest.raises(uq.UQError, match="Input 'b' has no column"):
        uq.fit_pce({"a": x["a"]}, x["a"], INPUTS)
