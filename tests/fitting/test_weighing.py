"""Lists of families. Targets are Sankararaman's and Nannapaneni's problems, by quadrature."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxuq as uq
from jaxuq.fitting import check_fit, fit_akaike
from jaxuq.numerics import Tails
from tests.helpers import KEY, assert_within, identity

U = uq.Uniform
NINE = np.array([7270, 9630, 5900, 8330, 10900, 6770, 8900, 7830, 8500.0])
THREE = ["lognormal", "weibull", "gamma"]
HUNDRED = (np.arange(100) + 0.5) / 100


@pytest.fixture(scope="module")
def strength():
    return uq.fit([uq.LogNormal, "Weibull", "gamma"], NINE, key=KEY)


def test_families_are_looked_up_by_any_spelling(strength):
    assert list(strength.probabilities) == list(strength.fits) == THREE
    assert strength.fits[uq.LogNormal] is strength.fits["LogNormal"] is strength.fits["lognormal"]
    assert uq.Gamma in strength.probabilities
    with pytest.raises(KeyError, match="no family 'normal'"):
        strength.probabilities["normal"]
    content = json.loads(json.dumps(strength.to_dict(), allow_nan=False))
    assert sum(content["probabilities"].values()) == pytest.approx(1)
    assert "weibull" in repr(strength)


def test_default_priors_get_equal_information(strength):
    """Against the fractional evidence under Jeffreys' priors, which have no widths at all."""
    first, second = np.meshgrid(np.linspace(5, 13, 801), np.linspace(-4, 1.5, 276))
    centre, spread, x = np.exp(first)[..., None], np.exp(second)[..., None], NINE
    members = (
        stats.lognorm(spread, scale=centre),
        stats.weibull_min(1 / spread, scale=centre),
        stats.gamma(spread**-2, scale=centre * spread**2),
    )
    with np.errstate(over="ignore"):
        logs = [member.logpdf(x).sum(-1) for member in members]
    exact = special.softmax(
        [special.logsumexp(terms) - special.logsumexp(terms / 3) for terms in logs]
    )
    assert_allclose(list(strength.probabilities.values()), exact, atol=0.01)
    # The widths of the priors alone would have taken two thirds from the gamma.
    raw = [uq.fit(name, NINE, key=KEY).log_evidence for name in THREE]
    assert special.softmax(raw)[2] < exact[2] / 2


def test_probabilities_do_not_depend_on_units_or_order(strength, compilations):
    other = uq.fit(THREE[::-1], NINE * 1e-9, key=KEY)
    assert other.probabilities == pytest.approx(strength.probabilities, abs=1e-5)
    assert not compilations


def test_prior_probabilities_multiply_the_evidence(strength):
    before = {uq.Gamma: 0.1, "weibull": 0.7, "LogNormal": 0.2}
    weighed = uq.fit(THREE, NINE, key=KEY, prior_probabilities=before)
    joint = np.array([0.2, 0.7, 0.1]) * [np.exp(f.log_evidence) for f in strength.fits.values()]
    assert_allclose(list(weighed.probabilities.values()), joint / joint.sum())
    assert weighed.log_evidence == pytest.approx(np.log(joint.sum()))


@pytest.mark.parametrize("shape", [0.15, 2, 30, 1e5])
def test_a_gamma_s_quantile_is_scipy_s_in_both_tails(shape):
    fit = uq.fit(uq.Gamma, stats.gamma(shape).ppf((np.arange(9) + 0.5) / 9), key=KEY)
    tail, rows = np.geomspace(1e-16, 0.5, 64), (np.arange(64) * 37 % 64 + 0.5) / 64
    drawn = {name: x[(rows * x.size).astype(int)] for name, x in fit.posterior._joint_draws.items()}
    member, realize = (
        stats.gamma(drawn["shape"], scale=drawn["scale"]),
        jax.vmap(type(fit).realize, (None, 0)),
    )
    for position, exact in (Tails.below, member.ppf(tail)), (Tails.above, member.isf(tail)):
        quantiles = realize(fit, [position(tail), Tails.below(rows)])
        assert_allclose(quantiles, exact, rtol=1e-4, atol=1e-290)


@pytest.mark.usefixtures("float32")
def test_as_an_input_it_follows_its_predictive_in_float32_under_grad(strength):
    def run(scale, fit):
        inputs = {"x": fit, "a": scale}
        result = uq.propagate(lambda x, a: a * x, inputs, key=KEY, num_samples=2**18)
        return result.mean, result.mean_error

    slope, error = jax.jit(jax.grad(run, has_aux=True))(1.0, strength)
    assert_within(slope, strength.predictive.mean, error)


@pytest.mark.slow
def test_an_update_refits_everything_and_leaves_other_draws_alone(strength):
    before = {"lognormal": 0.5, "weibull": 0.25, "gamma": 0.25}
    old = uq.fit(THREE, uq.Data(NINE[:5]), key=KEY, prior_probabilities=before)
    new = old.update(NINE[5:], key=KEY)
    assert new.prior_probabilities == before
    assert_array_equal(
        new.fits["gamma"].posterior._joint_draws["shape"],
        strength.fits["gamma"].posterior._joint_draws["shape"],
    )
    inputs = uq.Inputs(x=old, y=strength.fits["lognormal"], z=uq.Normal(0, 1))
    options = {"key": KEY, "num_samples": 256, "keep_samples": True}
    one, two = (
        uq.propagate(lambda x, y, z: [x, y, z], case, **options).samples
        for case in (inputs, inputs.replace(x=new))
    )
    assert_array_equal(one[:, 1:], two[:, 1:])
    assert np.all(one[:, 0] != two[:, 0])


def test_a_family_that_cannot_give_the_data_gets_no_probability():
    data = np.append(NINE[1:], -5)
    with pytest.warns(uq.UQWarning, match="outside the support of LogNormal.*probability 0"):
        fit = uq.fit(["lognormal", "normal"], data, key=KEY)
    assert fit.probabilities == {"lognormal": 0, "normal": 1}
    assert list(fit.fits) == ["normal"]
    assert len(fit.blocks) == 4
    assert fit.predictive.cdf(0) == pytest.approx(fit.fits["normal"].predictive.cdf(0))


def test_akaike_weights():
    families = ["normal", "lognormal", "gamma", "weibull"]
    fit = fit_akaike(families, NINE, key=KEY)
    assert_allclose(list(fit.aic.values()), [160.249, 160.161, 160.118, 160.736], atol=1e-3)
    assert_allclose(list(fit.weights.values()), [0.2566, 0.2682, 0.2740, 0.2012], atol=1e-4)
    corrected = fit_akaike(families, NINE, key=KEY, corrected=True)
    assert corrected.aic["gamma"] == pytest.approx(fit.aic["gamma"] + 2 * 2 * 3 / 6)
    assert "AICc" in repr(corrected)
    with pytest.raises(uq.UQError, match=r"cannot identify the parameters of normal.*identical"):
        fit_akaike(["normal"], np.ones(9), key=KEY)
    with pytest.raises(uq.UQError, match="AICc needs at least 4"):
        fit_akaike(families, NINE[:3], key=KEY, corrected=True)


@pytest.mark.parametrize(
    ("families", "options", "message"),
    [
        ([], {}, "list of families"),
        (["normal", uq.Normal], {}, "listed twice"),
        (["normal", "bernoulli"], {}, "cannot be compared"),
        (THREE, {"priors": "flat"}, "cannot be normalized"),
        (THREE, {"priors": {"gamma": {"shape": "flat"}}}, "cannot be normalized"),
        (THREE, {"priors": {"shape": U(1, 2)}}, "dict by family"),
        (THREE, {"priors": {"gamma": {"k": 1}}}, "gamma: .*no parameter 'k'"),
        (THREE, {"prior_probabilities": [0.5, 0.5]}, "one positive number for each"),
        (THREE, {"prior_probabilities": [0.5, 0.5, 0.5]}, "add up to 1"),
        ("gamma", {"prior_probabilities": [1]}, "for a list"),
        (["beta"], {}, "No family in the list.*outside the support"),
    ],
)
def test_bad_lists_are_refused(families, options, message):
    with pytest.raises(uq.UQError, match=message):
        uq.fit(families, NINE, key=KEY, **options)


def test_a_list_can_be_checked_without_fitting():
    with pytest.raises(uq.UQError, match="outside the support"):
        check_fit(THREE, [-1, 2, 3], None)


@pytest.mark.slow
def test_bar_a():
    data = uq.Data(
        [24.7, 24.95, 25.1, 25.3], intervals=[(24.6, 24.62), (24.8, 24.84), (25.1, 25.15)]
    )
    priors = {"mean": U(24, 26), "sd": U(0.05, 1)}
    fit = uq.fit(["normal", "gumbel"], data, key=KEY, priors={"normal": priors, "gumbel": priors})
    maxima = [(f.mle["mean"], f.mle["sd"], f.max_log_likelihood) for f in fit.fits.values()]
    assert_allclose(
        maxima, [(24.94354, 0.22998, -9.77310), (24.94761, 0.26286, -9.93494)], atol=1e-5
    )
    assert_allclose([f.log_evidence for f in fit.fits.values()], [-13.45180, -13.48192], atol=1e-4)
    assert fit.probabilities["normal"] == pytest.approx(0.5075, abs=1e-4)
    posterior = fit.fits["normal"].posterior
    assert_within([*posterior.mean.values()], [24.9436, 0.32], [*posterior.mean_error.values()])


@pytest.mark.slow
def test_normal_against_lognormal():
    data = uq.Data([4.1, 5.6, 3.8], intervals=[(3.5, 4), (3.9, 4.1), (5, 6)])
    priors = {
        "normal": {"mean": U(0, 10), "sd": U(0, 5)},
        "lognormal": {"log_mean": U(0, 3), "log_sd": U(0, 1)},
    }
    fits = uq.fit(list(priors), data, key=KEY, priors=priors).fits.values()
    assert_allclose(np.exp([f.log_evidence for f in fits]), [1.27545e-6, 1.39481e-6], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("data", "priors", "evidence", "means", "sds", "shares"),
    [
        (
            stats.norm(100, 10).ppf(HUNDRED),
            {
                "normal": {"mean": U(50, 150), "sd": U(0, 50)},
                "uniform": {"low": U(0, 100), "high": U(100, 250)},
            },
            [-378.531, -405.102],
            [100, 10.1149],
            [1.0141, 0.7309],
            [(98.50, 99.01), (0.99, 1.50)],
        ),
        (
            stats.expon.ppf(HUNDRED),
            {"exponential": {"mean": U(0, 10)}, "rayleigh": {"scale": U(0, 10)}},
            [-103.332, -159.432],
            [1.01688],
            [0.10325],
            [(97.98, 98.99), (1.01, 2.02)],
        ),
    ],
)
def test_the_illustrations(data, priors, evidence, means, sds, shares):
    fit = uq.fit(list(priors), data, key=KEY, priors=priors)
    assert_allclose([f.log_evidence for f in fit.fits.values()], evidence, atol=1e-3)
    winner = fit.fits[fit.most_probable]
    statistics = np.array(
        [
            (winner.posterior.mean[n], winner.posterior.sd[n], winner.posterior.mean_error[n])
            for n in winner.names
        ]
    )
    assert_within(statistics[:, 0], means, statistics[:, 2])
    assert_allclose(statistics[:, 1], sds, rtol=0.1)
    indices = uq.sobol(identity, {"x": fit}, key=KEY, by="kind", num_samples=2**18)
    percentages = [(100 * indices.first[n], 100 * indices.total[n]) for n in indices.names]
    assert_allclose(percentages, shares, atol=0.3)
