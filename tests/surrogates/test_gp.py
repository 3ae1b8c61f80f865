import math

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import jaxuq as uq
from jaxuq.surrogates import GrowingProcess
from tests.helpers import KEY, assert_same, assert_within
from tests.surrogates.cases import fitted, points, rows, wave

X, NEW = points(24), points(200, seed=1)
Y = wave(**X)
pytestmark = pytest.mark.filterwarnings("ignore:.*(95% bands hold|predicts only):jaxuq.UQWarning")


def test_the_stand_in_of_three_runs():
    kernel = uq.SquaredExponential(length=1, sd=1)
    gp = uq.fit_gp({"x": [0, 1, 2]}, [0, 1, 0.5], key=KEY, kernel=kernel, trend="none", noise=0)
    mean, sd = gp.predict({"x": 0.5})
    assert (mean, sd**2, gp.log_likelihood) == pytest.approx((0.5993, 0.01789, -3.115838), abs=1e-4)


def theirs(smoothness, length=(0.3, 0.7)):
    return kernels.Matern(length, nu=smoothness)


def ours(smoothness, sd=1.5, a=0.3, b=0.7):
    return uq.Matern(smoothness, length={"a": a, "b": b}, sd=sd)


@pytest.mark.parametrize(
    ("kernel", "peer"),
    [
        *((ours(nu), 2.25 * theirs(nu)) for nu in (0.5, 1.5, 2.5, math.inf)),
        pytest.param(
            ours(2.5) * ours(math.inf, 1, 2, 3) + ours(0.5, 0.1),
            2.25 * theirs(2.5) * theirs(math.inf, (2, 3)) + 0.01 * theirs(0.5),
            marks=pytest.mark.slow,
        ),
    ],
    ids=str,
)
def test_predictions_match_scikit_learn(kernel, peer):
    noise = np.linspace(0.01, 0.1, len(Y))
    gp = uq.fit_gp(X, Y, key=KEY, kernel=kernel, trend="none", noise=noise)
    other = GaussianProcessRegressor(peer, alpha=noise**2, optimizer=None).fit(rows(X), Y)
    np.testing.assert_allclose(gp.predict(NEW), other.predict(rows(NEW), True), atol=1e-7)
    assert gp.log_likelihood == pytest.approx(other.log_marginal_likelihood_value_, abs=1e-6)
    rest = GaussianProcessRegressor(peer, alpha=noise[1:] ** 2, optimizer=None)
    mean, sd = rest.fit(rows(X)[1:], Y[1:]).predict(rows(X)[:1], True)
    left_out = gp.validation.predicted[0], gp.validation.sd[0]
    assert left_out == pytest.approx((mean[0], np.hypot(sd[0], noise[0])), abs=1e-7)


@pytest.mark.slow
def test_a_quadratic_trend_is_a_polynomial_kernel_of_vast_variance():
    gp = uq.fit_gp(X, Y, key=KEY, kernel=ours(1.5), trend="quadratic", noise=0.05)
    peer = 2.25 * theirs(1.5) + 1e6 * kernels.DotProduct(1) ** 2
    other = GaussianProcessRegressor(peer, alpha=0.05**2, optimizer=None).fit(rows(X), Y)
    far = {"a": np.array([0.5, 0.6, 2.0]), "b": np.array([0.5, 0.4, -1.0])}
    with pytest.warns(uq.UQWarning, match="extrapolates at 33%"):
        mean, covariance = gp.predict_jointly(far)
    expected = other.predict(rows(far), return_cov=True)
    # The peer's prior is 1e6 where ours is flat, and the trend's variance out there is about 1e3.
    np.testing.assert_allclose(mean, expected[0], rtol=1e-3)
    np.testing.assert_allclose(covariance, expected[1], rtol=1e-3, atol=1e-5)


@pytest.mark.slow
def test_a_kernels_derivatives_match_scikit_learn():
    weights, x = np.random.default_rng(0).normal(size=(24, 24)), rows(X)

    @jax.jit
    @jax.grad
    def slope(logs, kernel):
        return (weights * kernel(x / jax.numpy.exp(logs), x / jax.numpy.exp(logs))).sum()

    for nu in (0.5, 1.5, 2.5, math.inf):
        expected = np.einsum("ij,ijk->k", weights, theirs(nu)(x, eval_gradient=True)[1])
        found = slope(np.log([0.3, 0.7]), uq.Matern(nu, length=1, sd=1))
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_a_fit_passes_through_its_runs_and_predicts_others():
    mean, sd = fitted().predict(X)
    np.testing.assert_allclose(mean, Y, atol=1e-3)
    assert sd.max() < 1e-3
    assert fitted().validate(NEW, wave(**NEW)).relative_rmse < 0.02
    assert "24 runs" in repr(fitted())
    assert fitted().to_dict()["validation"]["q2"] > 0.99


@settings(max_examples=6)
@given(st.integers(-3, 11), st.integers(-3, 11), st.integers(-30, 30))
def test_units_and_repeated_runs_change_nothing(first, second, third):
    def scaled(x):
        return {"a": (x["a"] + 2) * 10.0**first, "b": x["b"] * 10.0**second}

    again = np.r_[:24, :5]
    x = {name: values[again] for name, values in scaled(X).items()}
    found = np.array(uq.fit_gp(x, Y[again] * 10.0**third, key=KEY).predict(scaled(NEW)))
    expected = fitted().predict(NEW)
    # Rounding moves where the search stops, which the surrogate's own error dwarfs.
    assert np.all(np.abs(found / 10.0**third - expected) < 0.25 * expected[1])


def test_new_runs_compile_nothing(compilations):
    fitted().predict(NEW)
    compilations.clear()
    x = points(29, seed=5)
    uq.fit_gp(x, wave(**x), key=KEY, kernel="matern32").predict(points(77))
    assert compilations == []


def test_noise_is_found_from_repeats_and_kept_out_of_the_sd():
    x = {name: np.tile(values, 2) for name, values in points(16).items()}
    y = 3 * x["a"] + 0.1 * np.random.default_rng(0).normal(size=32)
    gp = uq.fit_gp(x, y, key=KEY)
    assert_within(gp.noise, 0.1, 0.1 / np.sqrt(2 * 16))
    plain, noisy = (gp.predict(NEW, noise=noise)[1] for noise in (False, True))
    np.testing.assert_allclose(noisy**2 - plain**2, gp.noise**2, rtol=1e-6)
    with pytest.raises(uq.UQError, match="Runs 0 and 16 have the same inputs"):
        uq.fit_gp(x, y, key=KEY, noise=0)


def test_failed_runs_are_never_dropped_silently():
    y = np.where(np.arange(24) == 3, np.nan, Y)
    with pytest.raises(uq.EvaluationError, match="1 of 24 runs, first in row 3"):
        uq.fit_gp(X, y, key=KEY)
    with pytest.warns(uq.UQWarning, match="1 of 24 runs failed"):
        assert uq.fit_gp(X, y, key=KEY, on_failure="skip").num_failed == 1


def test_extrapolation_is_warned_of():
    with pytest.warns(uq.UQWarning, match="a reaches 3, but the runs span"):
        fitted().predict({"a": 3.0, "b": 0.5})
    assert fitted().extrapolates({"a": [0.5, -1], "b": 0.5}).tolist() == [False, True]


def test_a_saved_surrogate_is_the_same(tmp_path):
    uq.save(fitted(), tmp_path / "gp.uq")
    assert_same(uq.load(tmp_path / "gp.uq"), fitted())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": rows(X)}, "must map names to columns"),
        ({"y": Y[1:]}, "y has 23"),
        ({"x": X | {"a": X["a"] * np.nan}}, "NaN or infinite in row 0"),
        ({"x": X | {"a": ["no"] * 24}}, "real numbers"),
        ({"kernel": "matern"}, "Did you mean"),
        ({"kernel": uq.Matern(length={"c": 1})}, "names 'c'"),
        ({"noise": -1}, "not negative"),
        ({"noise": [1, 2]}, "one for each of the 24 runs"),
        ({"x": points(5), "y": Y[:5], "trend": "quadratic"}, "needs more than 6"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(uq.UQError, match=message):
        uq.fit_gp(**{"x": X, "y": Y, "key": KEY} | change)


def test_float32_refuses_a_fit_that_needs_float64():
    gp = fitted()
    with jax.enable_x64(False), pytest.raises(uq.UQError, match="fitted for float64"):
        gp.predict(NEW)


@pytest.mark.slow
def test_a_matern_surrogate_has_derivatives_at_its_runs():
    gp = uq.fit_gp(X, Y, key=KEY, kernel="matern52")

    def both(a):
        return jax.numpy.stack(gp.predict({"a": a, "b": X["b"][0]}))

    def slope(a):
        return jax.jacrev(both)(a)

    first, second = jax.jit(lambda a: jax.jvp(slope, (a,), (1.0,)))(X["a"][0])
    assert np.isfinite([first, second]).all()
    low, middle, high = gp.predict({"a": X["a"][0] + [-1e-3, 0, 1e-3], "b": X["b"][0]})[0]
    assert first[0] == pytest.approx((high - low) / 2e-3, rel=1e-3)
    assert second[0] == pytest.approx((high - 2 * middle + low) / 1e-6, rel=1e-2)


@pytest.mark.slow
@pytest.mark.optimized
def test_a_million_predictions_hold_no_matrix_of_them():
    many = {"a": np.tile(NEW["a"], 5000), "b": np.tile(NEW["b"], 5000)}
    found = np.reshape(fitted().predict(many), (2, 5000, 200))
    mean, sd = fitted().predict(NEW)
    np.testing.assert_allclose(found[0, -1], mean, rtol=1e-4)
    # A variance is a small difference from the prior's, and two kernels round that differently.
    rounding = 32 * np.finfo(float).eps * fitted().kernel.variance
    np.testing.assert_allclose(found[1, -1] ** 2, sd**2, rtol=2e-4, atol=rounding)
    memory = jax.jit(fitted().predict).lower(many).compile().memory_analysis()
    # The covariances with the runs would take 32 floats for each point.
    assert memory.temp_size_in_bytes < 8 * 8 * 10**6


@pytest.mark.slow
def test_arrays_go_through_their_components_and_dicts_by_name():
    times = np.linspace(0, 1, 50)

    def outputs(a, b):
        curve = np.outer(np.exp(a), times) + np.outer(b, np.sin(6 * times))
        return {"curve": curve, "peak": wave(a, b), "constant": 0 * a + 7}

    gp = uq.fit_gp(X, outputs(**X), key=KEY)
    mean, sd = gp.predict(NEW)
    assert len(gp.kernel["curve"]) == 2
    np.testing.assert_allclose(mean["curve"], outputs(**NEW)["curve"], atol=2e-3)
    assert np.all(mean["constant"] == 7)
    assert np.all(sd["constant"] == 0)
    np.testing.assert_allclose(gp["peak"].predict(NEW)[0], mean["peak"])
    cut = uq.fit_gp(X, outputs(**X)["curve"], key=KEY, num_components=1)
    check = cut.validate(NEW, outputs(**NEW)["curve"])
    assert check.relative_rmse > 0.1
    assert check.coverage() > 0.9


@pytest.mark.slow
def test_bands_cover_held_out_borehole_points():
    problem, shares, errors = uq.problems.borehole(), [], []
    for key in jax.random.split(KEY, 12):
        x = uq.space_filling(problem.inputs, key=key, num_samples=80)
        new = uq.space_filling(problem.inputs, key=key, num_samples=1000, sampler="random")
        gp = uq.fit_gp(x, uq.evaluate(problem.model, x), key=key)
        mean, sd = gp.moments_at(new)
        misses = np.abs(uq.evaluate(problem.model, new) - mean)
        shares.append(np.mean(misses <= 1.96 * sd))
        errors.append(np.sqrt(np.mean(misses**2)) / mean.std())
    # The points of one design share its luck, so the standard error is between designs.
    error = np.std(shares, ddof=1) / np.sqrt(len(shares))
    assert error < 0.015
    assert_within(np.mean(shares), 0.95, error, errors=3.5)
    assert np.median(errors) < 0.02


@pytest.mark.slow
def test_inducing_points_average_the_noise_of_50000_runs():
    x, rng = points(50_000), np.random.default_rng(1)
    gp = uq.fit_gp(
        x,
        wave(**x) + 0.1 * rng.normal(size=50_000),
        key=KEY,
        kernel=uq.SquaredExponential(length={"a": 0.4, "b": 1.5}, sd=3),
        noise=0.1,
    )
    mean, sd = gp.predict(NEW)
    assert sd.mean() < 0.005
    assert_within(mean, wave(**NEW), sd)
    assert_within(gp.validation.coverage(), 0.95, np.sqrt(0.95 * 0.05 / 50_000))


@pytest.mark.slow
def test_cokriging_finds_forresters_function_from_four_costly_runs():
    def costly(x):
        return (6 * x - 2) ** 2 * np.sin(12 * x - 4)

    low, high, grid = np.linspace(0, 1, 11), np.array([0, 0.4, 0.6, 1]), np.linspace(0, 1, 100)
    cheap = costly(low) / 2 + 10 * low - 10
    gp = uq.fit_cokriging({"x": low}, cheap, {"x": high}, costly(high), key=KEY)
    assert gp.factor == pytest.approx(2, abs=0.05)
    mean, sd = gp.predict({"x": grid})
    assert np.abs(mean - costly(grid)).max() < 0.5
    assert_within(mean, costly(grid), sd)


def test_a_growing_process_compiles_nothing_as_it_grows(compilations):
    growing = GrowingProcess.start(rows(X)[:12], Y[:12], key=KEY, capacity=32)
    before = growing.predict(rows(NEW))[1].mean()
    compilations.clear()
    for k in range(12, 24, 4):
        growing = growing.add(rows(X)[k : k + 4], Y[k : k + 4])
    mean, sd = growing.predict(rows(NEW))
    assert compilations == []
    assert sd.mean() < before / 5
    assert np.sqrt(np.mean((mean - wave(**NEW)) ** 2)) < 0.02
