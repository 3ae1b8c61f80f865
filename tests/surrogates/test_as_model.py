"""A surrogate's error as a source of uncertainty, and the designs that shrink it."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import KEY, assert_within
from tests.surrogates.cases import INPUTS, fitted, points, wave

pytestmark = pytest.mark.slow
NEW = points(200, seed=1)


def test_draws_are_whole_functions_with_the_right_covariance():
    gp, count = fitted(10), 4000
    mean, covariance = map(np.asarray, eqx.filter_jit(lambda gp: gp.predict_jointly(NEW))(gp))
    draws, variance = gp.sample(KEY, count, x=NEW), np.diag(covariance)
    assert_within(draws.mean(0), mean, np.sqrt(variance / count))
    # Fresh noise at each point would have no covariance off the diagonal.
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert_within(np.cov(draws.T), covariance, error, errors=5.5)
    some = {name: values[:3] for name, values in NEW.items()}
    np.testing.assert_allclose(gp.sample(KEY, count, x=some), draws[:, :3], atol=1e-9)


def test_sobol_shows_the_errors_share_and_pbox_its_width():
    gp = fitted(10)
    mean, sd = gp.predict(points(100_000, seed=2))
    share = np.mean(sd**2) / (mean.var() + np.mean(sd**2))
    indices = uq.sobol(gp, INPUTS, key=KEY, by="source")
    low, high = indices.total_interval["gp.surrogate"]
    assert low > 0
    assert_within(indices.total["gp.surrogate"], share, (high - low) / 4)

    inputs = uq.Inputs(a=0.5, b=uq.epistemic(uq.Uniform(0.5, 0.5 + 1e-9)))
    box = uq.pbox(uq.compose(lambda y: 10 - y, y=gp), inputs, key=KEY, num_outer=4096)
    low, high = gp.band({"a": 0.5, "b": 0.5})
    # The standard error of a normal's 2.5% quantile is 2.67 sd / sqrt(n).
    error = 2.67 * (high - low) / 3.92 / 64
    assert_within(box.quantile(0.5, level=0.95), np.array([10 - high, 10 - low]), error)


def test_a_surrogate_that_is_called_in_a_model_names_compose():
    gp = fitted(10)
    with pytest.raises(uq.ModelError, match=r"error would be lost.*compose"):
        uq.propagate(lambda **values: 1 - gp(**values), INPUTS, key=KEY)


def test_a_design_is_stratified_and_extends():
    small, large = (uq.space_filling(INPUTS, key=KEY, num_samples=n) for n in (16, 64))
    assert sorted(np.floor(64 * large["a"])) == list(range(64))
    np.testing.assert_array_equal(small["b"], large["b"][:16])


def test_an_adaptive_design_reaches_its_target_and_resumes(compilations, tmp_path):
    def model():
        return uq.BlackBox(wave, executor="serial", shapes=(), store=tmp_path / "runs.sqlite")

    options = {"key": KEY, "num_initial": 8, "batch_size": 2}
    with pytest.warns(uq.UQWarning, match="raise max_runs"):
        short = uq.fit_adaptive(model(), INPUTS, target_relative_rmse=1e-3, max_runs=12, **options)
    assert not short.history.reached
    again = model()
    compilations.clear()
    gp = uq.fit_adaptive(again, INPUTS, target_relative_rmse=1e-3, **options)
    assert set(compilations) <= {"jit(_at_rows)"}
    assert len(compilations) <= 1 < len(gp.history.relative_rmse) - 4
    assert (again.num_reused, again.num_runs) == (12, gp.num_runs - 12)
    assert gp.history.reached
    assert gp.validate(NEW, wave(**NEW)).relative_rmse < 2e-3
    assert uq.plot.learning_curve(gp).lines[0].get_xdata()[-1] == gp.num_runs


def test_an_adaptive_design_counts_failed_runs_and_leaves_them():
    def fragile(a, b):
        return np.nan if a > 0.85 and b > 0.6 else wave(a, b)

    model = uq.BlackBox(fragile, executor="serial", shapes=())
    with pytest.warns(uq.UQWarning, match="runs failed"):
        gp = uq.fit_adaptive(model, INPUTS, key=KEY, max_runs=64)
    assert 0 < gp.num_failed == model.num_failed < gp.num_runs / 3


def test_a_design_loop_differentiates_through_the_surrogate():
    gp = fitted()

    def mean(centre):
        inputs = uq.Inputs(a=uq.Normal(centre, 0.05), b=0.5)
        return uq.propagate(gp, inputs, key=KEY, num_samples=1024).mean

    exact = 5 * np.cos(5 * 0.5) * np.exp(-(0.25**2) / 2) + 0.5
    assert jax.jit(jax.grad(mean))(0.5) == pytest.approx(exact, abs=0.02)


def test_figures_draw_what_the_surrogate_says():
    gp = fitted()
    ax = uq.plot.surrogate(gp, "a", at={"b": 0.5}, label="$x^$")
    grid, mean = ax.lines[0].get_data()
    np.testing.assert_allclose(mean, wave(grid, 0.5), atol=0.02)
    ax.figure.canvas.draw()
    marks = [bars.lines[0].get_xdata() for bars in uq.plot.parity(gp).containers]
    assert sorted(np.concatenate(marks)) == sorted(gp.runs[1])
    with pytest.raises(uq.UQError, match="Name the input to vary"):
        uq.plot.surrogate(gp)
    with pytest.raises(uq.UQError, match="needs an adaptive design"):
        uq.plot.learning_curve(gp)
