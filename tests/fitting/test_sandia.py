"""The second Sandia challenge problem, with targets from quadrature and exact sums."""

import itertools
import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxuq as uq
from jaxuq.fitting import fit_mixture
from tests.helpers import KEY, ROOT, assert_within, identity

pytestmark = pytest.mark.slow
UNIT = uq.Uniform(0, 1)
PRIORS = {"normal": {"mean": UNIT, "sd": UNIT}, "uniform": {"low": UNIT, "high": UNIT}}
DATA = {
    "a": uq.Data(intervals=[(0.5, 0.7), (0.3, 0.8), (0.1, 1.0)]),
    "b": uq.Data([0.6], intervals=[(0.4, 0.85), (0.2, 0.9), (0, 1)]),
}
GROUPS = {"U": "aleatory", "doubt": "epistemic", "type": "family"}


def fitted(function, name):
    with pytest.warns(uq.UQWarning, match="cannot identify the parameters.*common overlap"):
        return function(list(PRIORS), DATA[name], key=jax.random.key(ord(name)), priors=PRIORS)


def shares_of(model, inputs):
    indices = uq.sobol(model, inputs, key=KEY, by=GROUPS, num_samples=2**19)
    return [(100 * indices.first[name], 100 * indices.total[name]) for name in GROUPS]


@pytest.mark.parametrize(
    ("name", "evidence", "normal", "means", "sds", "shares", "moments"),
    [
        (
            "a",
            [0.056760, 0.231421],
            0.1970,
            [0.5757, 0.2198, 0.4132, 0.7361],
            [0.1566, 0.2020, 0.1639, 0.1182],
            [(34.92, 69.86), (30.14, 65.08), (0, 37.97)],
            [0.57484, 0.19888],
        ),
        (
            "b",
            [0.227822, 1.103135],
            0.1712,
            [0.5918, 0.1665, 0.4337, 0.7400],
            [0.1220, 0.1586, 0.1479, 0.1104],
            [(39.00, 70.22), (29.78, 61.00), (0.01, 30.62)],
            [0.58769, 0.16222],
        ),
    ],
)
def test_one_family_is_true(name, evidence, normal, means, sds, shares, moments):
    fit = fitted(uq.fit, name)
    for single, exact in zip(fit.fits.values(), evidence, strict=True):
        # The targets are rounded to five digits.
        assert abs(single.log_evidence - np.log(exact)) < single.log_evidence_error + 1e-5 < 1e-3
    assert fit.probabilities["normal"] == pytest.approx(normal, abs=1e-4)
    statistics = {
        what: [x for f in fit.fits.values() for x in getattr(f.posterior, what).values()]
        for what in ("mean", "mean_error", "sd")
    }
    assert_within(statistics["mean"], means, statistics["mean_error"])
    assert_allclose(statistics["sd"], sds, atol=0.015)
    assert_allclose([fit.predictive.mean, fit.predictive.sd], moments, atol=2e-4)
    assert_allclose(shares_of(identity, {"x": fit}), shares, atol=1)


def test_the_output():
    def clipped(a, b):
        return (jnp.clip(a, 0, 1) + jnp.clip(b, 0, 1)) ** jnp.clip(a, 0, 1)

    inputs = {name: fitted(uq.fit, name) for name in DATA}
    assert_allclose(shares_of(clipped, inputs), [(39.5, 65.7), (34.4, 60.4), (0.9, 27.5)], atol=1)
    result = uq.propagate(clipped, inputs, key=KEY, num_samples=2**18)
    assert_allclose([result.mean, result.sd], [1.1148, 0.1462], atol=0.002)
    assert_allclose(result.quantile([0.025, 0.5, 0.975]), [0.879, 1.097, 1.478], atol=0.005)


@pytest.mark.parametrize(
    ("name", "means", "sds"),
    [
        ("a", [0.3765, 0.5243, 0.4181, 0.3916, 0.7231], [0.2770, 0.2577, 0.2892, 0.1850, 0.1527]),
        ("b", [0.3552, 0.5305, 0.4001, 0.4115, 0.7314], [0.2762, 0.2529, 0.2896, 0.1757, 0.1431]),
    ],
)
def test_the_mixture(name, means, sds):
    posterior = fitted(fit_mixture, name).posterior
    names = [parameter for parameter in posterior.names if parameter != "uniform.weight"]
    assert_allclose([posterior.mean[parameter] for parameter in names], means, atol=0.015)
    assert_allclose([posterior.sd[parameter] for parameter in names], sds, atol=0.015)


def test_the_evidence_of_the_mixture_is_a_sum_over_assignments():
    first, second = (x.reshape(-1, 1) for x in np.meshgrid(*[(np.arange(500) + 0.5) / 500] * 2))
    ends, ordered = DATA["a"].intervals.T[:, None], (first < second).ravel()
    normal = np.diff(special.ndtr((ends - first) / second), axis=0)[0]
    low, high = first[ordered], second[ordered]
    uniform = np.diff(np.clip((ends - low) / (high - low), 0, 1), axis=0)[0]
    exact = sum(
        special.beta(1 + is_normal.sum(), 4 - is_normal.sum())
        * normal[:, is_normal].prod(1).mean()
        * uniform[:, ~is_normal].prod(1).mean()
        for is_normal in map(np.array, itertools.product([False, True], repeat=3))
    )
    with pytest.warns(uq.UQWarning, match="cannot identify"):
        fit = fit_mixture(
            list(PRIORS), DATA["a"], key=KEY, priors=PRIORS, num_chains=16, num_draws=1024
        )
    assert_within(fit.log_evidence, np.log(exact), fit.log_evidence_error)
    assert fit.log_evidence_error < 0.05


def test_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["sandia.py", str(tmp_path)])
    example = runpy.run_path(str(ROOT / "examples" / "sandia.py"))
    assert example["first_shares"].first["b.variability"] == pytest.approx(0.8897, abs=0.01)
    assert example["second_shares"].total["family"] == pytest.approx(0.275, abs=0.01)
    assert (tmp_path / "sandia.png").read_bytes().startswith(b"\x89PNG")
