"""Stated quantiles, pools and Cooke's weights. All judgements are synthetic."""

import json
import runpy
import sys

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxuq as uq
from jaxuq.fitting.experts import cooke_weights, fit_quantiles, linear_pool, log_pool
from tests.helpers import KEY, ROOT, assert_within

TWO = [uq.Normal(10, 1), uq.Normal(14, 2)]
TRUTHS = [10, 20, 30, 40, 50]
ANSWERS = {
    "wide": [(6, 9, 14), (15, 22, 28), (22, 29, 36), (33, 42, 50), (40, 48, 60)],
    "bold": [(11, 12, 13), (18, 19, 21), (25, 26, 28), (39, 41, 43), (52, 54, 56)],
}
LEVELS = np.array([1e-12, 1e-6, 0.01, 0.2, 0.43, 0.5])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e12])
def test_three_quantiles_of_a_normal(unit):
    fitted = fit_quantiles(uq.Normal, {0.05: 10 * unit, 0.5: 15 * unit, 0.95: 20 * unit})
    assert fitted.parameters == pytest.approx({"mean": 15 * unit, "sd": 3.039784 * unit}, rel=1e-6)
    assert fitted.misfit < 1e-9
    assert json.loads(json.dumps(fitted.to_dict()))["family"] == "normal"


def test_a_misfit_is_least_squares_and_is_reported():
    p, x = np.array([0.05, 0.5, 0.95]), np.array([10, 11, 30])
    with pytest.warns(uq.UQWarning, match="cannot follow.*above 30, where 5% was stated"):
        fitted = fit_quantiles("normal", dict(zip(p, x, strict=True)))
    best = optimize.brute(lambda w: np.sum((stats.norm.cdf(x, *w) - p) ** 2), [(9, 20), (0.3, 9)])
    np.testing.assert_allclose(list(fitted.parameters.values()), best, rtol=1e-3)
    assert fitted.misfit == pytest.approx(0.05)
    assert "Warning" in str(fitted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "truth"),
    [
        ("lognormal", stats.lognorm(2, scale=3e8)),
        ("weibull", stats.weibull_min(12, scale=4e-3)),
        ("gamma", stats.gamma(0.3, scale=70)),
        ("gumbel", stats.gumbel_r(-40, 2)),
        ("gev", stats.genextreme(-0.3, 100, 5)),
        ("exponential", stats.expon(scale=9)),
        ("uniform", stats.uniform(3, 4)),
        ("loguniform", stats.loguniform(1e-4, 10)),
        ("triangular", stats.triang(0.1, 3, 4)),
        ("beta", stats.beta(0.7, 40)),
        ("johnson_su", stats.johnsonsu(-1, 1.3, 5, 2)),
    ],
)
def test_a_member_is_found_again_from_its_quantiles(family, truth):
    fitted = fit_quantiles(family, {p: truth.ppf(p) for p in (0.05, 0.25, 0.5, 0.75, 0.95)})
    np.testing.assert_allclose(fitted.ppf([0.001, 0.999]), truth.ppf([0.001, 0.999]), rtol=1e-5)


@pytest.mark.slow
def test_stated_ends_and_fixed_parameters():
    truth = stats.beta(2, 5, 10, 30)
    fitted = fit_quantiles(uq.Beta, {p: truth.ppf(p) for p in (0, 0.25, 0.75, 1)})
    assert fitted.parameters == pytest.approx({"a": 2, "b": 5, "low": 10, "high": 40})
    fitted = fit_quantiles(uq.Normal, {0.9: 3}, fixed={"mean": 0})
    assert fitted.parameters["sd"] == pytest.approx(3 / stats.norm.ppf(0.9))


def test_the_pools_of_two_normals():
    linear, logarithmic = linear_pool(TWO, [0.6, 0.4]), log_pool(TWO, [3, 2])
    np.testing.assert_allclose([linear.mean, linear.sd**2], [11.6, 6.04])
    np.testing.assert_allclose([logarithmic.mean, logarithmic.sd**2], [74 / 7, 10 / 7])
    assert logarithmic.overlap == pytest.approx(
        integrate.quad(
            lambda x: stats.norm.pdf(x, 10) ** 0.6 * stats.norm.pdf(x, 14, 2) ** 0.4, 0, 25
        )[0]
    )
    assert json.loads(json.dumps(logarithmic.to_dict()))["experts"]["expert 2"]["weight"] == 0.4
    assert str(logarithmic).startswith("Logarithmic pool of 2 experts")


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("experts", "truth"),
    [
        ([uq.Normal(1e-8, 1e-9), uq.Normal(1.2e-8, 1e-9)], stats.norm(1.1e-8, 1e-9)),
        slow([uq.Normal(0, 1), uq.Uniform(-1e6, 1e6)], stats.norm(0, 2**0.5)),
        slow([uq.Gamma(shape=0.2, rate=1), uq.Exponential(rate=3)], stats.gamma(0.6, scale=0.5)),
        slow([uq.StudentT(3), uq.StudentT(3)], stats.t(3)),
    ],
)
def test_a_log_pool_is_accurate_in_both_tails(experts, truth):
    pool = log_pool(experts)
    np.testing.assert_allclose(truth.cdf(pool.ppf(LEVELS)), LEVELS, rtol=1e-5)
    np.testing.assert_allclose(truth.sf(pool.isf(LEVELS)), LEVELS, rtol=1e-5)
    np.testing.assert_allclose(pool.sf(truth.isf(LEVELS)), LEVELS, rtol=1e-5)
    np.testing.assert_allclose(pool.pdf(truth.ppf(LEVELS)), truth.pdf(truth.ppf(LEVELS)), rtol=1e-8)
    assert pool.sd == pytest.approx(truth.std(), rel=1e-7)


@pytest.mark.slow
def test_a_log_pool_with_gaps_and_one_without_moments():
    gapped = uq.Mixture([uq.Uniform(0, 1), uq.Uniform(2, 4)])
    pool = log_pool([gapped, uq.Uniform(0.5, 3)])
    first = 0.5 / (0.5 + 0.5**0.5)
    np.testing.assert_allclose(
        pool.cdf([0.75, 1.5, 2.5]), [first / 2, first, (1 + first) / 2], 1e-6
    )
    heavy = log_pool([uq.StudentT(1), uq.StudentT(1)])
    assert np.isnan(heavy.mean)
    assert heavy.sd == np.inf


def test_experts_who_disagree_and_experts_without_weight():
    with pytest.warns(uq.UQWarning, match="hardly overlap"):
        assert log_pool([uq.Normal(0, 1), uq.Normal(1e4, 1)]).mean == pytest.approx(5e3)
    apart = [uq.Uniform(0, 1), uq.Uniform(2, 3)]
    with pytest.raises(uq.UQError, match="no value in common"):
        log_pool(apart)
    for pool in (linear_pool(apart, [0, 1]), log_pool(apart, [0, 1])):
        assert pool.support == (2, 3)
        assert pool.pdf(2.5) == pytest.approx(1)


def test_cookes_weights():
    everyone = cooke_weights(ANSWERS, TRUTHS, alpha=0)
    assert everyone.calibration == pytest.approx({"wide": 0.7399, "bold": 0.0493}, abs=1e-4)
    assert everyone.information == pytest.approx({"wide": 0.0285, "bold": 1.2295}, abs=1e-4)
    assert everyone.weights == pytest.approx({"wide": 0.2582, "bold": 0.7418}, abs=1e-4)
    strict = cooke_weights(ANSWERS, TRUTHS, alpha=0.05)
    assert strict.weights == {"wide": 1, "bold": 0}
    assert strict.pool_information == pytest.approx(strict.information["wide"])
    merits = [w.pool_calibration * w.pool_information for w in (everyone, strict)]
    best = cooke_weights(ANSWERS, TRUTHS, alpha="best")
    assert best.pool_calibration * best.pool_information == pytest.approx(max(merits))
    in_logs = cooke_weights(np.exp(list(ANSWERS.values())), np.exp(TRUTHS), alpha=0, log=True)
    np.testing.assert_allclose(list(in_logs.weights.values()), list(everyone.weights.values()))
    pool = linear_pool({"bold": TWO[1], "wide": TWO[0]}, everyone)
    assert pool.mean == pytest.approx(10 + 4 * 0.7418, abs=1e-3)
    assert json.loads(json.dumps(everyone.to_dict()))["hits"]["bold"] == [2, 1, 1, 1]
    with pytest.warns(uq.UQWarning, match="No expert is well calibrated"):
        cooke_weights([ANSWERS["bold"]], TRUTHS, alpha=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit_quantiles("normal", {5: 10, 95: 20}), "Write 5% as 0.05"),
        (lambda: fit_quantiles("normal", {0.05: 20, 0.95: 10}), "must rise"),
        (lambda: fit_quantiles("normal", {0.5: 10}), "cannot identify"),
        (lambda: fit_quantiles("normal", [10, 20]), "must be a dict"),
        (lambda: fit_quantiles("normal", {0: 1, 0.5: 2, 0.9: 3}), "no end"),
        (lambda: fit_quantiles("lognormal", {0.1: -1, 0.9: 3}), "no quantile of it is -1"),
        (lambda: fit_quantiles("bernoulli", {0.5: 1}), "continuous family"),
        (lambda: linear_pool(TWO, [1]), "as many weights"),
        (lambda: linear_pool(TWO, [2, -1]), "not negative"),
        (lambda: linear_pool(TWO, {"a": 1, "b": 1}), "same names"),
        (lambda: linear_pool([uq.epistemic(TWO[0])]), "wrap the pool in epistemic"),
        (lambda: log_pool([uq.Integer(1, 3)]), "discrete"),
        (lambda: cooke_weights(ANSWERS, TRUTHS[:4]), "each of 4 questions"),
        (lambda: cooke_weights([[(3, 2, 1)]], [2]), "rise with the probability"),
        (lambda: cooke_weights(ANSWERS, TRUTHS, alpha=0.9), "No expert gets any weight"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(uq.UQError, match=message):
        call()


def judgements():
    stated = fit_quantiles(uq.Normal, {0.05: 10, 0.5: 15, 0.95: 20})
    return {"a": stated, "b": linear_pool([TWO[0], stated]), "c": log_pool(TWO, [0.6, 0.4])}


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_they_are_inputs_under_grad():
    inputs = judgements()

    def mean(k):
        result = uq.propagate(lambda a, b, c, k: k * (a + b + c), {**inputs, "k": k}, key=KEY)
        return result.mean, result.mean_error

    slope, error = jax.jit(jax.grad(mean, has_aux=True))(1.0)
    assert_within(slope, 15 + 12.5 + 74 / 7, error + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "density"),
    [
        ("a", stats.norm(15, 3.039784).pdf),
        ("b", lambda x: (stats.norm.pdf(x, 10) + stats.norm.pdf(x, 15, 3.039784)) / 2),
        ("c", stats.norm(74 / 7, np.sqrt(10 / 7)).pdf),
    ],
)
def test_they_are_priors(name, density):
    points, x = np.array([11.0, 14, 12.5]), np.linspace(0, 30, 3001)
    fitted = uq.fit(uq.Normal, points, key=KEY, priors={"mean": judgements()[name], "sd": 2})
    joint = density(x) * stats.norm.pdf(points[:, None], x, 2).prod(0)
    assert fitted.log_evidence == pytest.approx(np.log(np.trapezoid(joint, x)), abs=1e-3)
    assert "weight" not in fitted.summary()
    posterior = fitted.posterior
    assert_within(posterior.mean["mean"], x @ joint / joint.sum(), posterior.mean_error["mean"])


@pytest.mark.slow
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["experts.py", str(tmp_path)])
    names = runpy.run_path(str(ROOT / "examples" / "experts.py"))
    assert names["scores"].weights["C"] == 0
    assert names["rate"].posterior.sd["log_mean"] < names["prior"].sd
    assert (tmp_path / "experts.png").read_bytes().startswith(b"\x89PNG")
