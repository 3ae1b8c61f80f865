"""Moments of a box, pinching, and refinement at one threshold."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, assert_same, assert_within, identity

SHIFTED = {"x": uq.Normal(uq.epistemic(uq.Normal(0, 0.5)), 1)}
SHIFTS = 0.5 * stats.norm.ppf([0.025, 0.975])


def test_moments_and_area_read_from_the_bins():
    box = uq.pbox(identity, SHIFTED, key=KEY, thresholds=[0.5])
    assert_within(box.mean(level=0.95), SHIFTS, box.mean_error(level=0.95))
    assert_within(box.sd(level=0.95), 1, box.sd_error(level=0.95))
    assert_within(box.area(level=0.95), np.ptp(SHIFTS), np.hypot(*box.mean_error(level=0.95)))


def test_a_mean_from_the_bins_refuses_a_gradient():
    def worst(scale):
        return uq.pbox(lambda x: scale * x, SHIFTED, key=KEY).mean()[1]

    with pytest.raises(uq.UQError, match="moments=True"):
        jax.eval_shape(jax.grad(worst), 1.0)


@pytest.mark.slow
def test_summed_moments_survive_a_large_offset_and_a_long_tail():
    inputs = {"x": uq.LogNormal(mean=uq.Interval(1, 2), sd=uq.Interval(0.5, 1.5))}
    options = {"num_outer": 8, "num_inner": 2**16, "search": False}
    boxes = uq.pbox(lambda x: {"y": jnp.stack([x, 1e9 + x / 1e3])}, inputs, key=KEY, **options)
    box, scale = boxes["y"], np.array([1, 1e-3])
    assert_within(np.subtract(box.mean(), [0, 1e9]), np.outer([1, 2], scale), box.mean_error())
    assert_within(box.sd(), np.outer([0.5, 1.5], scale), box.sd_error())
    assert_allclose(box.where_sd()[1]["x.sd"], 1.5)


@pytest.mark.slow
def test_pinching_beliefs_follows_their_variances(tmp_path):
    inputs = {
        "a": uq.epistemic(uq.Normal(0, 3)),
        "b": uq.Normal(uq.epistemic(uq.Normal(0, 4)), 1),
    }
    worth = uq.pinch(
        lambda a, b: a + b, inputs, key=KEY, by="source", num_outer=2**13, num_inner=64
    )
    # A 2.5% quantile of 2**13 random draws has a standard error of 1.5% of its size.
    assert_within([worth.reduction[n] for n in ("a.value", "b.parameters")], [0.2, 0.4], 0.012)
    uq.save(worth, tmp_path / "worth.uq")
    assert uq.load(tmp_path / "worth.uq").to_dict() == worth.to_dict()
    with pytest.raises(uq.UQError, match="Nothing is unknown"):
        uq.pinch(identity, {"x": uq.Normal(0, 1)}, key=KEY)


@pytest.mark.slow
def test_pinching_the_parameters_of_families_that_agree_closes_the_box():
    data = 1000 + np.array([4.1, 5.6, 3.8, 6.3, 5.0, 4.6, 5.9, 3.4, 5.3, 4.4, 6.8, 4.9])
    fitted = uq.fit([uq.Normal, uq.LogNormal], data, key=KEY)
    worth = uq.pinch(identity, {"x": fitted}, key=KEY, by="source", num_outer=256, num_inner=256)
    assert worth.reduction["x.parameters"] > 0.85
    assert abs(worth.reduction["x.family"]) < 0.15


@pytest.mark.slow
def test_pinching_searches_the_intervals_that_are_left():
    inputs = {"a": uq.Interval(-1, 2), "b": uq.Interval(0, 1)}
    worth = uq.pinch(lambda a, b: a**2 + b, inputs, key=KEY, num_outer=4)
    assert worth.ranking() == ["a", "b"]
    assert_allclose([worth.area, *worth.reduction.values()], [5, 0.8, 0.2], rtol=1e-9)


@pytest.mark.slow
def test_refinement_reaches_the_limit_box_of_example_b(tmp_path):
    beam = uq.problems.beam()
    sharp = uq.refine(beam.model, beam.inputs, key=KEY, threshold=10, level=0.95, num_inner=2**20)
    assert_allclose(sharp.probability, [1.8e-4, 8.9e-4], rtol=0.05)
    assert sharp.num_evaluations < 1024 * 2**20 / 8
    uq.save(sharp, tmp_path / "sharp.uq")
    assert_same(uq.load(tmp_path / "sharp.uq"), sharp)


@pytest.mark.slow
def test_refinement_finds_a_peak_that_the_first_box_cannot_count():
    inputs = {"t": uq.Interval(-0.3, 0.4), "z": uq.Normal(0, 1)}
    options = {"threshold": -4, "num_first": 1024, "num_outer": 16, "num_inner": 2**21}
    sharp = uq.refine(lambda t, z: t**2 + z, inputs, key=KEY, **options)
    assert_within(sharp.probability, stats.norm.cdf([-4.16, -4]), sharp.probability_error)
    assert sharp.probability_error[1] < 0.1 * sharp.probability[1]
    assert_allclose([place["t"] for place in sharp.where], [0.4, 0], atol=0.05)


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (lambda x: {"y": x}, SHIFTED, "pick one"),
        (lambda x: jnp.stack([x, x]), SHIFTED, "one number"),
        (identity, {"x": uq.Interval(0, 1)}, "Nothing varies"),
    ],
)
def test_what_cannot_be_refined_is_refused(model, inputs, message):
    with pytest.raises(uq.UQError, match=message):
        uq.refine(model, inputs, key=KEY, threshold=0)
