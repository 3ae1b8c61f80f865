"""Bounds over intervals, against closed forms and SciPy's optimizers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxuq as uq
from jaxuq.models import Arguments, Model
from jaxuq.propagation import minimize_on_cube
from tests.helpers import KEY, assert_within

CENTRES = np.linspace(-0.8, 0.8, 20)
FARTHEST = ((1 + np.abs(CENTRES)) ** 2).sum()
UNIT = uq.Normal(0, 1)


def square(x):
    return x**2


def bowl(x, z):
    # A copy, since JAX remembers the precision in which it first met an array.
    return ((x - CENTRES.copy()) ** 2).sum() + z


@given(st.floats(-5, 5), st.floats(0.1, 10), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_square_has_its_true_range_in_any_units(start, width, unit):
    low, high = start * unit, (start + width) * unit
    box = uq.pbox(square, {"x": uq.Interval(low, high)}, key=KEY)
    exact = [np.clip(0, low, high) ** 2, max(low**2, high**2)]
    assert_allclose(box.quantile(0.5), exact, rtol=1e-12, atol=(1e-5 * width * unit) ** 2)
    least, greatest = (place["x"] for place in box.where_quantile(0.5))
    assert least == pytest.approx(np.clip(0, low, high), abs=1e-5 * width * unit)
    assert greatest**2 == pytest.approx(exact[1])
    assert box.where_probability(-(unit**2))[0]["x"] ** 2 == pytest.approx(exact[1])


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
def test_twenty_intervals_with_an_extreme_inside():
    inputs = {"x": uq.Interval(-np.ones(20), 1), "z": UNIT}
    box = uq.pbox(bowl, inputs, key=KEY, thresholds=[1, FARTHEST])
    assert box.ok
    assert_within(box.mean(), [0, FARTHEST], box.mean_error())
    assert_within(box.quantile(0.7), stats.norm.ppf(0.7, [0, FARTHEST]), box.quantile_error(0.7))
    assert_within(box.probability(1)[1], stats.norm.cdf(1), box.probability_error(1)[1])
    assert_within(box.probability(FARTHEST)[0], 0.5, box.probability_error(FARTHEST)[0])
    inside, corner = box.where_mean()
    assert_allclose(inside["x"], CENTRES, atol=0.005)
    assert_allclose(corner["x"], -np.sign(CENTRES))


@pytest.mark.slow
def test_twenty_coupled_intervals_with_many_local_extremes():
    def waves(x, xp=jnp):
        return xp.sin(7 * x + 3 * CENTRES) + 0.5 * x

    rotation = stats.ortho_group.rvs(20, random_state=0)
    stretched = np.geomspace(1, 10, 20)[:, None] * rotation

    def model(x):
        return {"waves": waves(x).sum(), "valley": ((stretched @ (x - 1.5 * CENTRES)) ** 2).sum()}

    boxes = uq.pbox(model, {"x": uq.Interval(-np.ones(20), 1)}, key=KEY)
    terms = waves(np.linspace(-1, 1, 200_001)[:, None], np)
    assert_allclose(boxes["waves"].mean(), [terms.min(0).sum(), terms.max(0).sum()], rtol=1e-6)
    least = 2 * optimize.lsq_linear(stretched, stretched @ (1.5 * CENTRES), (-1, 1), "bvls").cost
    assert boxes["valley"].mean()[0] == pytest.approx(least, rel=1e-4)


@pytest.mark.slow
def test_each_statistic_has_its_own_worst_place():
    """Y = cos t + Z sin t has the p quantile cos t + z_p sin t, which peaks at tan t = z_p."""
    inputs = {"t": uq.Interval(0, 2), "z": UNIT}
    options = {"num_outer": 4, "num_inner": 2**16, "thresholds": [1.5], "quantiles": [0.82]}
    box = uq.pbox(lambda t, z: jnp.cos(t) + z * jnp.sin(t), inputs, key=KEY, **options)
    for p in (0.82, 0.95):
        score = stats.norm.ppf(p)
        assert_within(box.quantile(p)[1], np.hypot(1, score), box.quantile_error(p)[1])
        assert box.where_quantile(p)[1]["t"] == pytest.approx(np.arctan(score), abs=0.05)
    assert_within(box.probability(1.5)[0], stats.norm.cdf(1.25**0.5), box.probability_error(1.5)[0])
    assert_within(box.sd(), [0, 1], box.sd_error())
    assert_allclose([place["t"] for place in box.where_sd()], [0, np.pi / 2], atol=0.005)


class Approximate(Model):
    """A parabola in `gap` whose trough is moved by a standard normal error of 512 coordinates."""

    @property
    def arguments(self):
        return Arguments(("gap", "z"))

    @property
    def own_inputs(self):
        return {"error": uq.epistemic(uq.Normal(np.zeros(512), 512**-0.5))}

    def evaluate(self, values, needed):
        error = values["error"].sum()
        return 40 * (values["gap"] - error / 10) ** 2 + error + values["z"]


@pytest.mark.slow
def test_each_draw_of_a_models_own_error_has_its_own_worst_place():
    inputs = {"gap": uq.Interval(-1, 1), "z": UNIT}
    box = uq.pbox(Approximate(), inputs, key=KEY, num_outer=512, num_inner=256)
    assert box.has_beliefs
    assert_within(box.mean(level=0.9)[0], stats.norm.ppf(0.05), box.mean_error(level=0.9)[0])
    least = box.mean(level=0.9)[0]
    assert box.where_mean(level=0.9)[0]["gap"] == pytest.approx(least / 10, abs=0.01)
    assert_within(box.sd(), 1, box.sd_error())


@pytest.mark.slow
def test_a_black_box_is_sampled_and_then_searched():
    calls = []

    def program(a, b, z):
        calls.append(a)
        return float((a - 0.3) ** 2 + np.abs(b - 1.37) + z)

    inputs = {"a": uq.Interval(-1, 2), "b": uq.Interval(0, 2), "z": UNIT}
    model = uq.BlackBox(program, executor="serial", shapes=())
    box = uq.pbox(model, inputs, key=KEY)
    assert box.num_inner == 64
    assert len(calls) == model.num_runs <= min(box.num_evaluations, 2**13)
    assert_within(box.mean(), [0, 1.7**2 + 1.37], box.mean_error())
    assert_allclose([[*x.values()] for x in box.where_mean()], [[0.3, 1.37], [2, 0]], atol=0.01)
    assert uq.propagate(model, inputs, key=KEY, intervals="uniform").num_evaluations == 1024


@pytest.mark.slow
def test_a_model_with_no_reverse_gradient_is_searched_by_differences():
    def root(x):
        area = bowl(x, 1)
        return jax.lax.while_loop(
            lambda y: y * y - area > 1e-12, lambda y: (y + area / y) / 2, area
        )

    box = uq.pbox(root, {"x": uq.Interval(-np.ones(20), 1)}, key=KEY)
    assert_allclose(box.mean(), np.sqrt([1, 1 + FARTHEST]), rtol=1e-9)


def test_a_place_where_the_model_fails_is_named():
    with pytest.raises(uq.EvaluationError, match=r"x=\S*e\+1"):
        uq.pbox(square, {"x": uq.Interval(1e150, 1e160)}, key=KEY)


@pytest.mark.slow
def test_a_worst_mean_has_a_gradient_under_jit_and_vmap():
    def worst(scale):
        inputs = {"x": uq.Interval(0, 3), "z": UNIT, "scale": scale}
        model = lambda x, z, scale: scale * x - x**2 + z  # noqa: E731
        return uq.pbox(model, inputs, key=KEY, num_outer=4, num_inner=256).mean()[1]

    scales = np.array([1.3, 4.1, 8.0])
    slopes = jax.jit(jax.vmap(jax.grad(worst)))(scales)
    assert_allclose(slopes, np.minimum(scales / 2, 3), atol=0.005)


@pytest.mark.slow
def test_the_search_serves_any_function_of_the_cube():
    def least(centre):
        return minimize_on_cube(lambda x, _: ((x - centre) ** 2).sum(), 3, key=KEY)

    centres = np.array([[0.2, 0.9, 0.4], [-1, 0.5, 3]])
    found = jax.jit(jax.vmap(least))(centres)
    assert_allclose(found.point, np.clip(centres, 0, 1), atol=1e-4)
    assert found.has_converged.all()


def test_too_many_outputs_are_refused_before_the_search(compilations):
    inputs = {"x": uq.Interval(0, 1), "z": uq.Normal(uq.epistemic(UNIT), 1)}
    with pytest.raises(uq.UQError, match="search=False"):
        uq.pbox(lambda x, z: x + z * np.arange(100), inputs, key=KEY)
    assert not any("advance" in name for name in compilations)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"search": "gradient"}, "search must be"),
        ({"quantiles": [50]}, "between 0 and 1"),
        ({"num_outer": 2**23}, "num_outer"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(uq.UQError, match=message):
        uq.pbox(square, {"x": uq.Interval(0, 1)}, key=KEY, **options)
