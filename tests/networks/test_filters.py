"""Filters, against the joint normal density, the forward algorithm and quadrature."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxuq as uq
from benchmarks.cuda import faults_of
from jaxuq.networks.dynamic._resampling import systematic_resample
from jaxuq.runtime._compiler_options import as_for_gpu
from tests.helpers import KEY, assert_same, assert_within

YS = np.array([0.5, 1.2, 0.3, -0.4, 0.9])
GAPPY = np.array([0.5, np.nan, 0.3, np.nan, 0.9])


def autoregression(rho=0.9, unit=1.0):
    nodes = {
        "x": lambda previous_x, rho: uq.Normal(rho * previous_x, 0.5 * unit),
        "y": lambda x: uq.Normal(x, 0.7 * unit),
    }
    return uq.DynamicNetwork({"x": uq.Normal(0, unit), "rho": rho}, nodes)


LINEAR = autoregression()


def batch(ys, rho=0.9):
    """The last state's mean and variance and the log likelihood, without any recursion."""
    lags = np.arange(1, len(ys) + 1)[:, None] - np.arange(len(ys) + 1)
    root = np.where(lags >= 0, rho ** np.abs(lags), 0) * np.append(1, np.full(len(ys), 0.5))
    covariance, seen = root @ root.T, ~np.isnan(ys)
    total = covariance[seen][:, seen] + 0.49 * np.eye(seen.sum())
    gain = np.linalg.solve(total, covariance[-1, seen])
    log = stats.multivariate_normal(cov=total).logpdf(ys[seen])
    return gain @ ys[seen], covariance[-1, -1] - gain @ covariance[-1, seen], log


def summary(state):
    return state.mean["x"], state.sd["x"] ** 2, float(state.log_likelihood)


@pytest.mark.parametrize("method", ["auto", "extended", "unscented"])
def test_the_kalman_family_is_exact_on_a_linear_network(method):
    state = LINEAR.filter({"y": YS}, method=method).state
    assert summary(state) == pytest.approx((0.447926, 0.231274, -6.058312), abs=1e-6)
    assert summary(LINEAR.filter({"y": GAPPY}, method=method).state) == pytest.approx(batch(GAPPY))


def test_live_updates_survive_a_file_and_match_the_series(tmp_path):
    state = LINEAR.start()
    for y in 0.5, None, 0.3, np.nan, 0.9:
        uq.save(state, tmp_path / "state.uq")
        state = LINEAR.update(uq.load(tmp_path / "state.uq"), {"y": y})
    track = LINEAR.filter({"y": GAPPY})
    assert_same(state, track.state)
    mean, variance, _ = batch(GAPPY[:2])
    assert track.band("x")[1][1] == pytest.approx(stats.norm.ppf(0.975, mean, variance**0.5))
    assert state.expect(lambda x: x * x) == pytest.approx(state.mean["x"] ** 2 + state.sd["x"] ** 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: uq.DynamicNetwork({"x": 0}, {"z": lambda previous_z: 1}),
            "'z' is not in the initial",
        ),
        (
            lambda: uq.DynamicNetwork({"x": 0}, {"z": lambda previous_x: 1}),
            "static node by its name",
        ),
        (lambda: uq.DynamicNetwork({"x": 0}, {"x": lambda x: x}), "cycle: x -> x"),
        (
            lambda: uq.DynamicNetwork({"x": 0}, {"x": lambda step: jnp.ones(2)}),
            "starts with the shape",
        ),
        (lambda: autoregression(uq.Uniform(0, 1)).start(method="kalman"), "not linear and normal"),
        (lambda: autoregression(uq.Bernoulli(0.5)).start(method="extended"), "separate values"),
        (lambda: LINEAR.start(method="sir"), "key must be"),
        (lambda: LINEAR.filter({"z": YS}), "no node 'z'"),
        (lambda: LINEAR.filter({"x": YS, "y": YS[1:]}), "equally long"),
        (lambda: LINEAR.filter({"y": YS}, controls={"u": 1}), "no control 'u'"),
        (lambda: LINEAR.update(LINEAR.start(), {"y": YS}), "need the shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(uq.UQError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_the_likelihood_has_a_gradient_in_float32_and_any_units():
    def log_likelihood(rho):
        return autoregression(rho, 1e-12).filter({"y": 1e-12 * GAPPY}).log_likelihood

    value, slope = jax.jit(jax.value_and_grad(log_likelihood))(0.9)
    assert value + 3 * np.log(1e-12) == pytest.approx(batch(GAPPY)[2], abs=1e-4)
    assert slope == pytest.approx(
        (batch(GAPPY, 0.9001)[2] - batch(GAPPY, 0.8999)[2]) / 2e-4, rel=1e-4
    )


@pytest.mark.slow
def test_extended_and_unscented_filters_differ_as_they_should():
    network = uq.DynamicNetwork({"x": uq.Normal(1, 0.5)}, {"x": lambda previous_x: previous_x**2})
    extended, unscented = (
        network.update(network.start(method=m), {}) for m in ("extended", "unscented")
    )
    assert (extended.mean["x"], extended.sd["x"]) == pytest.approx((1, 1))
    assert (unscented.mean["x"], unscented.sd["x"] ** 2) == pytest.approx((1.25, 1 + 2 / 16))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sis", "sir"])
def test_particles_find_the_kalman_answer(method):
    for ys in YS, GAPPY:
        track = LINEAR.filter({"y": ys}, key=KEY, method=method, num_particles=100_000)
        state, exact = track.state, batch(ys)
        assert summary(state) == pytest.approx(exact, abs=0.02)
        assert_within(state.mean["x"], exact[0], state.mean_error["x"])
        assert_within(state.log_likelihood, exact[2], state.log_likelihood_error)
        error = 2.67 * np.sqrt(exact[1] / (2048 * state.ess / 100_000))
        assert_within(track.band("x")[0][-1], exact[0] - 1.96 * exact[1] ** 0.5, error)
    with pytest.warns(uq.UQWarning, match="effective particles"):
        LINEAR.filter({"y": YS + 40}, key=KEY, method=method, num_particles=100_000)


@pytest.mark.slow
def test_stated_errors_match_the_scatter_of_runs():
    def run(key):
        state = LINEAR.filter({"y": YS}, key=key, method="sir", num_particles=1024).state
        return (
            state.mean["x"],
            state.log_likelihood,
            state.mean_error["x"],
            state.log_likelihood_error,
        )

    found = np.array(jax.jit(jax.vmap(run))(jax.random.split(KEY, 200)))
    scatter = np.sqrt(((found[:2].T - np.array(batch(YS))[[0, 2]]) ** 2).mean(0))
    assert_within(np.sqrt((found[2:] ** 2).mean(1)) / scatter, 1, 1 / np.sqrt(400))


@pytest.mark.slow
@pytest.mark.optimized
def test_a_static_parameter_is_learned_without_collapsing():
    ys = LINEAR.simulate(key=KEY, num_steps=150)["y"]
    grid = np.linspace(0.5, 1, 101)[1:-1]
    weights = special.softmax([batch(ys, rho)[2] for rho in grid])
    mean = weights @ grid
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    network = autoregression(uq.epistemic(uq.Uniform(0, 1)))
    for options in {"num_particles": 20_000}, {"num_particles": 4096, "linear": ["x"]}:
        states = [
            network.filter({"y": ys}, key=k, **options).state for k in jax.random.split(KEY, 12)
        ]
        found = np.array([(state.mean["rho"], state.sd["rho"]) for state in states])
        assert_within(found.mean(0), (mean, sd), found.std(0, ddof=1) / np.sqrt(12))
        draws = states[0].posterior(key=KEY, num_draws=1000).draws["rho"]
        assert len(np.unique(draws)) > 990
        assert draws.max() < 1


@pytest.mark.slow
def test_a_switching_network_agrees_with_enumeration():
    switch = np.array([[0.9, 0.1], [0.3, 0.7]])
    network = uq.DynamicNetwork(
        {"mode": 0, "x": uq.Normal(0, 1)},
        {
            "mode": uq.ConditionalTable(switch, ["previous_mode"]),
            "x": lambda previous_x, mode, push: uq.Normal(0.9 * previous_x + mode * push, 0.5),
            "y": lambda x: uq.Normal(x, 0.7),
        },
        controls={"push": 1.5},
    )
    logs, means, paths = [], [], np.array(list(itertools.product((0, 1), repeat=5)))
    for modes in paths:
        drift = np.convolve(1.5 * modes, 0.9 ** np.arange(5))[:5]
        mean, _, log = batch(YS - drift)
        logs.append(log + np.log(switch[np.append(0, modes[:-1]), modes]).sum())
        means.append(mean + drift[-1])
    state = network.filter({"y": YS}, key=KEY, linear=["x"]).state
    assert state.method == "rao_blackwell"
    assert_within(state.log_likelihood, special.logsumexp(logs), state.log_likelihood_error)
    for name, each in ("x", means), ("mode", paths[:, -1]):
        assert_within(state.mean[name], special.softmax(logs) @ each, state.mean_error[name])


@pytest.mark.slow
def test_a_belief_inside_the_transition_holds_at_every_step():
    rate = uq.epistemic(uq.Normal(1, 0.2))
    nodes = {"rate": rate, "wear": lambda previous_wear, rate: previous_wear + rate}
    network = uq.DynamicNetwork({"wear": 0}, nodes)
    state = network.start()
    ahead = network.forecast(state, key=KEY, num_steps=40)
    assert_within(ahead.sd["wear"][-1], 8, 8 / np.sqrt(20_000))
    life = network.remaining_life(state, lambda wear: 10 - wear, key=KEY, max_steps=14)
    for steps in 8, 10, 14:
        assert_within(life.cdf(steps), stats.norm.sf(10 / steps, 1, 0.2), life.cdf_error(steps))
    assert np.isnan([life.mean, life.cdf(15)]).all()
    assert life.quantile([0.4, 0.99]).tolist() == [10, np.inf]
    assert "no mean" in repr(life)


@pytest.mark.slow
def test_a_learned_transition_filters_like_the_true_one(tmp_path):
    history = LINEAR.simulate(key=KEY, num_steps=4000)
    learned = uq.learn_dynamic_network(history, forms=["linear"])
    assert learned.parents == {"x": ("previous_x",), "y": ("x",)}
    uq.save(learned, tmp_path / "learned.uq")
    state = uq.load(tmp_path / "learned.uq").filter({"y": YS}).state
    assert state.method == "kalman"
    assert_within(summary(state)[:2], batch(YS)[:2], 0.5 / np.sqrt(4000))


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_a_particle_filter_lowers_for_cuda():
    network = autoregression(uq.Uniform(0, 1))
    run = jax.jit(lambda key: network.filter({"y": GAPPY}, key=key).mean)
    with as_for_gpu():
        module = jax.export.export(run, platforms=["cuda"])(KEY).mlir_module()
    assert not any(faults_of(module, False).values())


@pytest.mark.parametrize("count", [7, 4096])
def test_resampling_gives_each_particle_its_share(count):
    weights = np.random.default_rng(0).exponential(size=count) ** 3 * (np.arange(count) % 3 > 0)
    weights /= weights.sum()
    picks = jax.jit(systematic_resample, static_argnums=2)(weights, 0.3, count, 0)[0]
    children = np.bincount(picks, minlength=count)
    assert np.abs(children - count * weights).max() < 1
    assert not children[weights == 0].any()
