"""Surrogates of a model that draws its own noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq

KEY = jax.random.key(0)
INPUTS = {"x": uq.Uniform(-1, 1), "noise": uq.RandomKey()}


def runs(model, count):
    x = uq.space_filling(INPUTS, key=KEY, num_samples=count)
    return x, uq.evaluate(model, x)


def synthetic(count, columns=()):
    """Points with integer seeds, and normal scores for them."""
    rng = np.random.default_rng(0)
    x = {"x": rng.uniform(-1, 1, count), "noise": rng.integers(1, 2**31, count)}
    return x, rng.standard_normal((count, *columns))


def line(x, noise):
    return 3 * x + jax.random.normal(noise)


def test_a_chaos_counts_scatter_as_variability():
    count = 2000
    x, z = synthetic(count)
    chaos = uq.fit_pce(x, 3 * x["x"] + z, INPUTS, degree=1)
    # The variance is 3 + 1, and its parts are known to 2 sqrt(3 / n) and sqrt(2 / n).
    assert chaos.sd**2 == pytest.approx(4, abs=4 * np.sqrt(14 / count))
    assert chaos.first["noise"] == pytest.approx(1 / 4, abs=4 * 0.35 / np.sqrt(count))
    assert chaos.total_interval["noise"][1] - chaos.total_interval["noise"][0] < 0.05
    assert chaos.predict({"x": 0.0})[1] == pytest.approx(count**-0.5, rel=4 / np.sqrt(2 * count))
    assert chaos.predict({"x": 0.0}, noise=True)[1] == pytest.approx(1, abs=4 / np.sqrt(2 * count))
    assert chaos.mean_model.arguments.required == ("x",)
    with pytest.raises(uq.ModelError, match="must be RandomKey"):
        uq.evaluate(chaos, {"x": [0.0], "noise": [5]})


def test_scatter_may_vary_with_the_inputs():
    x, z = synthetic(2000)
    chaos = uq.fit_pce(x, x["x"] + np.exp(x["x"]) * z, INPUTS, degree=1)
    sd = chaos.predict({"x": np.array([-0.9, 0.9])}, noise=True)[1]
    assert np.log(sd) == pytest.approx([-0.9, 0.9], abs=4 * np.sqrt(3.5 / 4000))
    assert not chaos.warnings
    with pytest.raises(uq.UQError, match="Pass this surrogate to sobol"):
        chaos.first  # noqa: B018


def test_skewed_scatter_and_unmarked_seeds_are_warned_of():
    x, z = synthetic(500)
    with pytest.warns(uq.UQWarning, match="not normal .skewness"):
        uq.fit_pce(x, x["x"] + np.exp(z / 2), INPUTS, degree=1)
    with pytest.warns(uq.UQWarning, match="looks like the seeds"):
        uq.fit_pce(x, 9 * x["x"] + z, INPUTS | {"noise": uq.Uniform(0, 2**31)}, degree=1)
    with pytest.raises(uq.UQError, match="Only the random key"):
        uq.fit_gp({"noise": uq.RandomKey()}, z, key=KEY)


def test_draws_keep_the_correlation_of_outputs_and_survive_saving(tmp_path):
    count = 2000
    x, z = synthetic(count, (31,))
    y = {"a": z[:, 0], "b": z[:, 0] * 0.8 + 0.6 * z[:, 1], "walk": z[:, 1:].cumsum(1)}
    uq.save(uq.fit_pce(x, y, INPUTS, degree=1, num_components=3), tmp_path / "chaos.uq")
    points = {"x": np.zeros(count), "noise": jax.random.split(KEY, count)}
    drawn = uq.evaluate(uq.load(tmp_path / "chaos.uq"), points)
    assert np.corrcoef(drawn["a"], drawn["b"])[0, 1] == pytest.approx(0.8, abs=4 * 0.36 / 31)
    assert drawn["walk"].var(0) == pytest.approx(np.arange(1, 31), rel=4 * 2 / np.sqrt(count))


@pytest.mark.slow
def test_a_gaussian_process_keeps_scatter_apart_from_its_error():
    count = 256
    gp = uq.fit_gp(*runs(line, count), key=KEY)
    indices = uq.sobol(gp, INPUTS, key=KEY)
    assert indices.first["noise"] == pytest.approx(1 / 4, abs=4 * 0.35 / np.sqrt(count))
    assert indices.total["gp"] < 0.02
    # The model around it draws from the same key, and must not repeat its scatter.
    both = uq.compose(lambda y, x, noise: y - 3 * x - jax.random.normal(noise), y=gp)
    variance = uq.propagate(both, INPUTS, key=KEY).sd ** 2
    assert variance == pytest.approx(2, abs=4 * np.sqrt(2 / count))


@pytest.mark.slow
def test_an_adaptive_design_reaches_a_target_for_the_mean():
    gp = uq.fit_adaptive(line, INPUTS, key=KEY, target_relative_rmse=0.15, batch_size=16)
    at = np.linspace(-1, 1, 21)
    assert gp.history.reached
    assert jnp.sqrt(jnp.mean((gp.predict({"x": at})[0] - 3 * at) ** 2)) < 3 * 0.15 * 2
