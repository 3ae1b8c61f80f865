"""The demo, against a calculation that uses NumPy and SciPy alone."""

import json
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

from benchmarks.exact import normal_rule, uniform_rule
from tests.helpers import ROOT, assert_within

FOLDER = ROOT / "examples" / "window"
LOGS = np.log(np.loadtxt(FOLDER / "specimens.csv", delimiter=",", skiprows=1)[:, 1])


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    out = tmp_path_factory.mktemp("window")
    command = [sys.executable, "-m", "jaxuq", "run", FOLDER / "study.toml", "--out", out]
    subprocess.run(command, check=True, cwd=out)
    return out


@pytest.fixture(scope="module")
def results(out):
    return json.loads((out / "results.json").read_text("utf-8"))


@pytest.fixture(scope="module")
def beliefs():
    """The conjugate posterior under Jeffreys' prior, which the default priors all but equal."""
    generator, count = np.random.default_rng(0), 400_000
    log_sd = np.sqrt(31 * LOGS.var() / generator.chisquare(30, count))
    return (
        generator.normal(LOGS.mean(), log_sd / 31**0.5),
        log_sd,
        generator.normal(8.6, 0.2, count),
    )


def failure_probability(beliefs, nu):
    log_mean, log_sd, pressure = beliefs
    total = 0
    for t, t_weight in zip(*normal_rule(0.2, 0.005, 5), strict=True):
        for gust, weight in zip(*normal_rule(0, 0.3, 5), strict=True):
            stress = 3 * (3 + nu) * (pressure + gust) * 49 / (8 * t**2) / 1000
            total += t_weight * weight * special.ndtr((np.log(stress) - log_mean) / log_sd)
    return total


def test_the_fit(results):
    fit = results["fits"]["S"]
    assert fit["num_observations"] == 31
    assert fit["mle"] == pytest.approx({"log_mean": LOGS.mean(), "log_sd": LOGS.std()})
    assert results["warnings"] == []


def test_how_likely(results, beliefs):
    row = results["propagate"]["thresholds"][0]
    assert_within(row["probability"], failure_probability(beliefs, 0.22).mean(), row["error"])
    assert row["error"] < 0.05 * row["probability"]


def test_how_sure(results, beliefs):
    row = results["pbox"]["credible"]["thresholds"][0]
    ends = (0.20, 0.025), (0.24, 0.975)
    exact = [np.quantile(failure_probability(beliefs, nu), share) for nu, share in ends]
    assert_within(row["bounds"], exact, row["errors"])
    assert row["errors"][1] < 0.1 * exact[1]


def test_what_more_data_could_remove(results, beliefs):
    """The output is a product of independent factors, so its variance splits in closed form."""
    log_mean, log_sd, _ = beliefs
    means, square = np.exp(log_mean + log_sd**2 / 2), np.exp(2 * log_mean + 2 * log_sd**2).mean()
    factors = [
        (normal_rule(0.2, 0.005, 9), 2),
        (normal_rule(8.6, np.hypot(0.2, 0.3), 9), -1),
        (uniform_rule(3.20, 3.24, 9), -1),
    ]
    ratio = np.prod([w @ x ** (2 * k) / (w @ x**k) ** 2 for (x, w), k in factors])
    exact = means.var() / (square * ratio - means.mean() ** 2)
    sobol = results["sobol"]
    assert_within(sobol["first"]["S.parameters"], exact, sobol["first_error"]["S.parameters"])


def test_the_report_leads_with_the_answer(out, results):
    report = (out / "report.html").read_text("utf-8")
    parts = ["Probability box", "Variance shares", "Fit of S", "Warnings", "How to reproduce"]
    places = [report.index(text) for text in (results["answer"][0], *(f"<h2>{x}" for x in parts))]
    assert places == sorted(places)
    assert "illustrative" in report
