"""Data in lots. The boards are synthetic, after Isaac (2020)."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxuq as uq
from jaxuq.fitting import Anova, check_lots, fit_lots
from tests.helpers import KEY, assert_within, identity

BOARDS = np.outer(
    [7270, 9630, 5900, 8330, 10900, 6770, 8900, 7830, 8500], np.exp([-0.15, -0.05, 0.05, 0.15])
)
UNEQUAL = [[4.1], [5.2, 5.6, 4.9], [3.3, 3.9], [4.4, 4.0, 4.9, 4.6, 4.2], [5.9, 5.1]]


def test_the_boards():
    fit = fit_lots(uq.LogNormal, BOARDS, key=KEY)
    names = "between_mean_square", "within_mean_square", "between_variance", "correlation"
    statistics = [
        getattr(fit.anova, n) for n in (*names, "effective_size", "mean_error", "naive_mean_error")
    ]
    assert_allclose(
        statistics, [0.137752, 0.016667, 0.030271, 0.64492, 12.267, 0.06186, 0.035096], 1e-4
    )
    assert "36 observations in 9 lots" in repr(fit)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["anova"]["sizes"] == [4] * 9
    logs = fit_lots(uq.Normal, np.log(BOARDS), key=KEY)
    assert fit.log_evidence == pytest.approx(logs.log_evidence - np.log(BOARDS).sum())


def test_unequal_lots_match_a_multivariate_normal():
    fit, y = fit_lots("normal", UNEQUAL, key=KEY), np.concatenate(UNEQUAL)
    lots = np.repeat(np.arange(5), [len(lot) for lot in UNEQUAL])
    between, within = (
        x.ravel() for x in np.meshgrid((np.arange(120) + 0.5) / 20, (np.arange(120) + 0.5) / 50)
    )
    covariances = np.multiply.outer(between**2, lots[:, None] == lots) + np.multiply.outer(
        within**2, np.eye(13)
    )
    mean, *sds = fit.priors.values()
    covariances, gaps = covariances + float(mean.sd) ** 2, y - float(mean.mean)
    logs = (
        -(np.linalg.slogdet(2 * np.pi * covariances)[1] + np.linalg.inv(covariances) @ gaps @ gaps)
        / 2
    )
    logs += np.asarray(sds[0].logpdf(between) + sds[1].logpdf(within))
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs) - np.log(1000), abs=1e-3)
    exact = {"between_sd": between, "within_sd": within, "sd": np.hypot(between, within)}
    for name, values in exact.items():
        estimate, error = fit.posterior.mean[name], fit.posterior.mean_error[name]
        assert_within(estimate, special.softmax(logs) @ values, error)
    ratio = fit.anova.between_mean_square / fit.anova.within_mean_square
    assert ratio == pytest.approx(stats.f_oneway(*UNEQUAL).statistic)
    result = uq.propagate(identity, {"x": fit}, key=KEY, num_samples=2**18)
    assert_within(
        result.sd,
        np.sqrt(np.mean(fit.posterior.draws["sd"] ** 2) + fit.posterior.sd["mean"] ** 2),
        result.sd_error,
    )


def test_the_moment_estimate_is_unbiased_for_unequal_lots():
    generator, sizes = np.random.default_rng(0), [1, 2, 2, 3, 20, 40]
    lots = np.repeat(np.arange(6), sizes)
    draws = 3 * generator.normal(size=(4000, 6))[:, lots] + generator.normal(size=(4000, 68))
    estimates = [Anova._of(y, np.ones(68), lots).between_variance for y in draws]
    assert_within(np.mean(estimates), 9, stats.sem(estimates))


def test_an_update_adds_lots_and_extends_old_ones(compilations):
    named = dict(zip("abcde", UNEQUAL, strict=True))
    whole = fit_lots("normal", named, key=KEY)
    compilations.clear()
    with pytest.warns(uq.UQWarning, match="3 lots say so little about between_sd"):
        part = fit_lots("normal", {"a": [4.1], "b": [5.2], "c": [3.3, 3.9]}, key=KEY)
    later = part.update({"b": [5.6, 4.9], "d": named["d"], "e": named["e"]}, key=KEY)
    assert later.log_evidence == pytest.approx(whole.log_evidence)
    assert later.update([[4, 5]], key=KEY).lots == (*"abcde", 0)
    assert not compilations


@pytest.mark.parametrize(
    ("family", "lots", "priors", "message"),
    [
        ("weibull", UNEQUAL, None, "Normal or LogNormal"),
        ("normal", [[1, 2, 3]], None, "cannot identify the parameters.*two lots"),
        ("normal", [1, 2, 3], None, "cannot identify the parameters.*two points that differ"),
        ("lognormal", [[1, 2], [-1, 3]], None, "outside the support"),
        ("normal", {"A": [1, 2], "B": []}, None, "Lot 'B'.*at least one"),
        ("normal", [[1, 2], uq.Data(intervals=[(1, 2)])], None, "only points"),
        ("normal", uq.Data([1, 2]), None, "list of lists"),
        ("normal", UNEQUAL, {"sd": uq.Uniform(0, 1)}, "no parameter 'sd'"),
        ("normal", UNEQUAL, {"within_sd": "flat"}, "needs a distribution"),
    ],
)
def test_bad_lots_are_refused(family, lots, priors, message):
    with pytest.raises(uq.UQError, match=message):
        check_lots(family, lots, priors)
