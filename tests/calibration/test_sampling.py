"""The samplers behind `calibrate`, its warnings, and its refusals."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq.calibration.bayesian._diagnostics import diagnose_posterior
from jaxuq.calibration.likelihood._mixture_prior import MixturePrior
from jaxuq.calibration.likelihood._parameters import Parameters
from jaxuq.inference import AffineFrame, _drivers
from jaxuq.inference._diagnostics import effective_sample_size, r_hat, rank_normalize
from tests.calibration.problems import (
    DATA,
    PRIOR,
    X,
    Y,
    assert_moments,
    calibrate,
    density,
    line,
    linear_posterior,
)
from tests.helpers import KEY, assert_within

slow = pytest.mark.slow
DESIGN = np.stack([X, np.ones(4)], 1)
PAIR = {"theta": uq.Normal(2, 0.5), "alpha": uq.Normal(0, 0.4)}


def offset(x, theta, alpha):
    return theta * x + alpha


@pytest.fixture(scope="module")
def pair():
    return calibrate(PAIR, offset, method="auto")


def test_nuts_is_the_default(pair):
    assert (pair.method, pair.num_divergences) == ("nuts", 0)
    assert pair.draws["theta"].shape == (4, 1024)
    assert max(pair.r_hat.values()) < 1.01
    assert_moments(pair, "theta", 2.20510, 0.10325)
    with pytest.raises(uq.UQError, match="evidence=True"):
        _ = pair.log_evidence


def test_new_data_and_new_units_compile_nothing(pair, compilations):
    priors = {"theta": uq.Normal(2e9, 5e8), "alpha": uq.Normal(0, 4e-4)}
    scaled = calibrate(priors, offset, x={"x": X * 1e-12}, y=Y * 1e-3, noise=3e-4, method="auto")
    assert compilations == []
    assert_moments(scaled, "theta", 2.20510e9, 0.10325e9)


def test_priors_a_million_times_too_wide_do_no_harm(pair):
    mean, covariance, _ = linear_posterior(DESIGN, Y, 0.09 * np.eye(4), (0, 0), (1e3, 1e3))
    wide = calibrate(dict.fromkeys(PAIR, uq.Normal(0, 1e6)), offset, method="auto")
    assert_moments(wide, "alpha", mean[1], covariance[1, 1] ** 0.5)
    assert min(wide.ess.values()) > 2000


@slow
@pytest.mark.parametrize("method", ["smc", "metropolis", "slice", "nuts"])
def test_each_method_and_its_evidence(method):
    posterior = calibrate(PAIR, offset, method=method, evidence=True)
    assert_moments(posterior, "theta", 2.20510, 0.10325)
    # The error of SMC comes from 4 runs, so Student's t has 3 degrees of freedom.
    error = posterior.log_evidence_error + 1e-5
    assert_within(posterior.log_evidence, -2.79102, error, errors=stats.t.isf(1e-3, 3))
    assert error < 0.05


@slow
def test_several_modes_turn_to_tempering():
    def squared(x, theta):
        return theta**2 * x

    grid = np.linspace(-2, 2, 4001)
    mass = stats.norm.pdf(grid, 0.3) * stats.norm.pdf(Y, np.outer(grid**2, X), 0.3).prod(1)
    with pytest.warns(uq.UQWarning, match="several modes"):
        calibrate({"theta": uq.Normal(0.3, 1)}, squared, method="nuts")
    posterior = calibrate({"theta": uq.Normal(0.3, 1)}, squared, method="auto")
    assert posterior.method == "smc"
    share = mass[grid > 0].sum() / mass.sum()
    assert_within((posterior.draws["theta"] > 0).mean(), share, 0.5 / posterior.ess["theta"] ** 0.5)


@slow
def test_simulation_based_calibration_in_one_vmap():
    rng, count = np.random.default_rng(0), 200
    x = np.linspace(0, 2, 8)
    truth = {
        "a": rng.normal(2, 0.5, count),
        "b": rng.lognormal(0, 0.4, count),
        "noise": rng.lognormal(-2, 0.4, count),
    }
    clean = truth["a"][:, None] * np.exp(-truth["b"][:, None] * x)
    y = clean + truth["noise"][:, None] * rng.normal(size=clean.shape)

    def one(y, key):
        posterior = uq.calibrate(
            lambda x, a, b: a * jnp.exp(-b * x),
            {"a": uq.Normal(2, 0.5), "b": uq.LogNormal(log_mean=0, log_sd=0.4)},
            x={"x": x},
            y=y,
            noise=uq.LogNormal(log_mean=-2, log_sd=0.4),
            key=key,
            num_chains=1,
            num_warmup=60,
            num_draws=9 * 8,
        )
        return posterior.draws

    draws = jax.jit(jax.vmap(one))(y, jax.random.split(KEY, count))
    for name, values in truth.items():
        ranks = (np.asarray(draws[name])[:, 0, ::8] < values[:, None]).sum(1)
        assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > 1e-3


@slow
@pytest.mark.usefixtures("float32")
def test_a_vector_parameter_and_inferred_noise_in_float32():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 2))
    y = 1e6 * (x @ [1.0, -2] + rng.normal(0, 0.1, 40))
    priors = {"w": uq.Normal(np.zeros(2), 1e8), "scale": 1.0}
    posterior = calibrate(
        priors, lambda x, w, scale: scale * x @ w, x={"x": x}, y=y, noise="infer", method="auto"
    )
    best, (squares,), *_ = np.linalg.lstsq(x, y)
    sd = np.sqrt(np.diag(np.linalg.inv(x.T @ x)) * squares / 36)
    assert_moments(posterior, "w", best, sd)
    assert posterior.draws["w"].shape == (4, 1024, 2)
    assert list(posterior._cells()) == ["w[0]", "w[1]", "noise"]
    assert list(uq.Inputs(posterior)) == ["w"]
    assert uq.Inputs(posterior)["w"].sample(KEY, 3).shape == (3, 2)


@slow
def test_export_to_arviz(pair):
    arviz = pytest.importorskip("arviz")
    exported = pair.to_arviz()
    assert float(arviz.rhat(exported)["theta"]) == pytest.approx(pair.r_hat["theta"], abs=1e-4)
    assert float(arviz.ess(exported)["theta"]) == pytest.approx(pair.ess["theta"], rel=0.1)


@slow
def test_diagnostics_agree_with_numpyro_and_under_jit():
    from numpyro import diagnostics

    draws = np.random.default_rng(0).normal(size=(3, 200)).cumsum(1).round()
    scores = stats.norm.ppf((stats.rankdata(draws).reshape(3, -1) - 0.375) / 600.25)
    assert rank_normalize(draws) == pytest.approx(scores)
    assert effective_sample_size(draws) == pytest.approx(diagnostics.effective_sample_size(scores))
    traced = jax.jit(lambda x: (r_hat(x), effective_sample_size(x)))(draws)
    assert traced == pytest.approx((r_hat(draws), effective_sample_size(draws)))


def test_a_bent_posterior_is_carried_as_a_mixture():
    rng = np.random.default_rng(0)
    first = rng.normal(size=(2, 3000))
    draws, fresh = (np.stack([a, a**2 / 2 + rng.normal(0, 0.5, 3000)], 1) for a in first)
    carried = MixturePrior.of((0, 1), draws, AffineFrame.of(draws), 3000)
    exact = stats.norm.logpdf(fresh[:, 0]) + stats.norm.logpdf(
        fresh[:, 1], fresh[:, 0] ** 2 / 2, 0.5
    )
    # A single normal density is 0.55 away.
    assert np.mean(exact - jax.jit(jax.vmap(carried.log_density))(fresh)) < 0.05


def test_a_prior_with_unknown_parameters_is_doubted_as_one_value():
    priors = uq.Inputs(theta=uq.Normal(uq.epistemic(uq.Normal(2, 0.5)), 0.5))
    parameters, loose = (
        Parameters(priors, (), (), ()),
        np.random.default_rng(0).normal(size=(999, 2)),
    )
    (doubt,) = diagnose_posterior(parameters, ("theta",), loose)
    assert "say little about theta:" in doubt.text
    # The sum is pinned down, and with it theta.
    assert (
        list(diagnose_posterior(parameters, ("theta",), loose - 0.99 * loose.mean(1)[:, None]))
        == []
    )


def test_the_warnings_that_need_no_new_model(pair):
    def doubted(text, priors=PAIR, **changes):
        with pytest.warns(uq.UQWarning) as caught:
            posterior = calibrate(priors, offset, **{"method": "auto", **changes})
        assert any(re.search(text, str(own.message)) for own in caught)
        assert not posterior.ok

    doubted("cannot tell theta and alpha apart", x={"x": np.ones(4)}, y=np.full(4, 2.0))
    doubted("say little about theta", x={"x": np.zeros(4)}, y=np.zeros(4))
    doubted("misses the data by 2... times the noise", noise=0.01)
    doubted("pull theta far into the tail", {**PAIR, "theta": uq.Normal(0, 0.2)})
    doubted("effective draws", num_draws=32)


@slow
@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"priors": {"theta": uq.Uniform(1, 2.1)}}, "against the upper bound of its prior, 2.1"),
        ({"model": lambda x, theta: jnp.where(theta < 2.2, theta * x, jnp.nan)}, "gives NaN"),
        ({"x": {"x": uq.Normal(X, 1.0)}, "noise": 0.05, "num_nodes": 32}, "Raise num_nodes"),
    ],
)
def test_other_warnings(changes, text):
    with pytest.warns(uq.UQWarning) as caught:
        calibrate(**changes)
    assert any(text in str(own.message) for own in caught)


@slow
def test_the_nodes_grow_until_they_suffice():
    posterior = calibrate(x={"x": uq.Normal(X, 0.5)}, noise=0.05)
    grid = np.linspace(0.5, 4, 2001)[:, None]
    logs = stats.norm.logpdf(Y, grid * X, np.hypot(0.05, grid / 2)).sum(1)
    mass = np.exp(logs) * stats.norm.pdf(grid[:, 0], 2, 0.5)
    assert posterior.mean["theta"] == pytest.approx(mass @ grid[:, 0] / mass.sum(), abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"y": Y[:3]}, "x\\['x'\\] has 4, y has 3"),
        ({"y": [1, np.nan, 3, 4]}, "not finite in row 1"),
        ({"y": [1, (2, 3), np.nan, 4]}, "not finite in row 2.*write None"),
        ({"y": [1, [2, 3], 3, 4]}, r"in row 1.*write \(2, 3\)"),
        ({"y": [1, 2, 3, (7, None)]}, r"in row 3.*\(7, math.inf\)"),
        ({"y": [1, (3, 2), 3, 4]}, "low <= high"),
        ({"y": {"a": Y}}, "returns no dict"),
        ({"y": np.ones((4, 2))}, "has shape \\(4, 2\\)"),
        ({"y": uq.Data(Y)}, "does not keep the order"),
        ({"y": None}, "y is missing"),
        ({"x": {"x": []}, "y": []}, "no observations"),
        ({"x": X}, "must map names"),
        ({"x": {"load": X}}, "No input is named x"),
        ({"x": {"x": [1, (2, np.inf), 3, 4]}}, "open end"),
        ({"noise": None}, "noise is missing"),
        ({"noise": -1}, "not negative"),
        ({"noise": 0}, "must be positive"),
        ({"noise": "inferred"}, "Did you mean 'infer'"),
        ({"noise": [1, 2]}, "has shape \\(2,\\)"),
        ({"noise": uq.Noise(1, length=1), "x": {"x": [1, 1, 2, 3]}}, "the same time"),
        ({"priors": {"theta": uq.Interval(1, 3)}}, "write Uniform"),
        ({"priors": {"theta": 2.0}}, "Nothing is left to infer"),
        ({"priors": {**PRIOR, "beta": uq.Normal(0, 1)}}, "does not take beta"),
        ({"priors": {**PRIOR, "x": uq.Normal(0, 1)}}, "both a column of x and a parameter"),
        ({"priors": [PRIOR, PRIOR]}, "twice"),
        ({"discrepancy": "gaussian"}, "Choose from"),
        ({"discrepancy": ["gp", "iid"]}, "Give each a name"),
        ({"discrepancy": uq.Discrepancy(embedded="beta")}, "no argument of the model"),
        ({"discrepancy": uq.Discrepancy(mean={"z^2": 1})}, "The term 'z\\^2'"),
        ({"discrepancy": "gp", "x": {"x": np.arange(600)}, "y": np.ones(600)}, "limit of 512"),
        ({"specimen": [1, 2]}, "4 labels"),
        ({"model": lambda x, theta: np.sin(theta) * x}, "BlackBox"),
    ],
)
def test_bad_input_is_refused(changes, text):
    with pytest.raises(uq.UQError, match=text):
        density(**changes)


@slow
def test_what_cannot_run_is_refused():
    with pytest.raises(uq.EvaluationError, match="every point tried, as at theta=2"):
        calibrate(model=lambda x, theta: jnp.nan * theta * x)
    with pytest.raises(uq.UQError, match="only NUTS runs"):
        jax.eval_shape(lambda y: calibrate(y=y).mean, Y)
    with pytest.raises(uq.UQError, match="no gradient in the data"):
        jax.grad(lambda y: uq.calibrate(line, PRIOR, **DATA | {"y": y}, key=KEY).mean["theta"])(Y)
    with pytest.raises(uq.UQError, match="NUTS needs derivatives"):
        calibrate({"theta": uq.Integer(1, 3)}, method="nuts")


@slow
def test_a_frequency_is_found_among_its_aliases_with_no_stray_draws():
    generator = np.random.default_rng(0)
    t = generator.uniform(0, 400, 60)
    y = np.sin(7.3 * t) + generator.normal(0, 0.5, 60)  # synthetic
    grid = np.linspace(7.29, 7.31, 2001)
    weights = np.exp(-2 * ((np.sin(grid[:, None] * t) - y) ** 2).sum(1))
    sd = np.sqrt(np.cov(grid, aweights=weights))
    tests = {"x": {"t": t}, "y": y, "noise": 0.5, "num_chains": 2, "num_draws": 1024}
    posterior = uq.calibrate(
        lambda w, t: jnp.sin(w * t), {"w": uq.Uniform(0.5, 15)}, key=KEY, **tests
    )
    assert_moments(posterior, "w", np.average(grid, weights=weights), sd)


def test_a_few_draws_that_make_up_the_variance_are_said():
    scores = np.random.default_rng(0).normal(0.1, 1e-4, (4096, 1))
    parameters = density()._parameters
    assert not list(diagnose_posterior(parameters, ("theta",), scores))
    scores[:3] = 1.0
    assert "A few draws lie far" in next(diagnose_posterior(parameters, ("theta",), scores)).text


@pytest.mark.parametrize(("noise", "is_fixed"), [(1.15, True), (5.0, False)])
def test_a_line_far_from_its_origin_is_doubted_only_if_the_priors_end_its_ridge(noise, is_fixed):
    """The years and the priors are those of posteriordb's Kilpisjarvi problem."""
    sds = np.array([100, 1 / 30])
    design = np.stack([np.ones(62), np.arange(3952.0, 4014)], 1) * sds / noise
    covariance = np.linalg.inv(np.eye(2) + design.T @ design)
    scores = np.random.default_rng(0).multivariate_normal([-0.7, 0.5], covariance, 4096)
    priors = {"alpha": uq.Normal(9.3, sds[0]), "theta": uq.Normal(0, sds[1])}
    doubts = diagnose_posterior(density(priors, offset)._parameters, tuple(priors), scores)
    assert ["cannot tell" in doubt.text for doubt in doubts] == ([] if is_fixed else [True])


@slow
def test_quadrature_states_the_same_error_of_the_evidence_as_in_a_fit(monkeypatch):
    grids, explore = [], _drivers.sinh_quadrature
    monkeypatch.setattr(
        _drivers, "sinh_quadrature", lambda *x: grids.append(explore(*x)) or grids[-1]
    )
    results = calibrate(method="quadrature"), uq.fit(uq.Normal, Y, key=KEY)
    assert [x.log_evidence_error / grid.error for x, grid in zip(results, grids, strict=True)] == [
        2,
        2,
    ]
