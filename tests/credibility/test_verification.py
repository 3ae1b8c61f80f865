"""Richardson's extrapolation, its verdicts, the Gaussian process, and the corrected model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuq as uq
from tests.credibility.cases import exact_wire, wire
from tests.helpers import KEY, assert_within

NOMINAL = {"k": 5.0, "beta": 0.5, "T0": 0.0, "TL": 0.0}
SIZES = np.array([1, 0.5, 0.25])


def test_the_cantilever():
    found = uq.richardson([7.5, 3.75, 1.875], [-12.22, -12.17, -12.16])
    assert (found.order, found.value) == pytest.approx((2.321928, -12.1575), abs=1e-6)
    assert found.gci == pytest.approx(1.25 * (0.01 / 12.16) / (5 - 1))
    assert found.to_dict()["verdict"] == "monotone"
    assert "grid convergence index" in repr(found)


@pytest.mark.parametrize(
    ("cells", "order", "value"),
    [((4, 8, 16), 1.983763, 22.398986), ((20, 6, 10), 1.991393, 22.395977)],
)
def test_the_wire_with_equal_and_unequal_ratios(cells, order, value):
    sizes = 4 / np.array(cells)
    values = [wire(**NOMINAL, h=h) for h in sizes]
    found = uq.richardson(sizes, values)
    assert (found.order, found.value) == pytest.approx((order, value), abs=1e-5)
    smooth = uq.gp_extrapolation(sizes, values)
    assert abs(smooth.value - 22.394559) < min(2 * smooth.sd, abs(found.correction) / 4)
    assert smooth.sd < abs(found.correction)


@given(st.floats(0.6, 5), st.floats(1.1, 4), st.floats(1.1, 4), st.floats(-9, 9), st.booleans())
def test_one_power_is_recovered_in_any_units(order, fine, coarse, decades, is_rising):
    sizes, unit = np.cumprod([1, fine, coarse]), 10**decades
    found = uq.richardson(sizes * unit, (3 + (-1) ** is_rising * sizes**order) / unit)
    assert (found.order, found.value * unit) == pytest.approx((order, 3), rel=1e-7)


def test_each_result_gets_its_own_verdict():
    values = np.array([[5, 2, 1.25], [1, 2, 1.5], [1, 2, 4], [7, 7, 7], [1, 2, 3]]).T
    with pytest.warns(uq.UQWarning) as caught:
        found = uq.richardson(SIZES, values)
    assert list(found.verdict) == ["monotone", "oscillating", "diverging", "converged", "diverging"]
    assert [str(w.message)[:22] for w in caught] == [
        "1 of 5 results oscilla",
        "2 of 5 results diverge",
    ]
    assert found.value.tolist() == pytest.approx([1, 1.5, 4, 7, 3])
    assert found.uncertainty.tolist() == pytest.approx([0.3125, 3, 9, 0, 6])
    assert not found.ok


def test_a_stated_order_and_more_meshes():
    two = uq.richardson([2, 1], [5, 2], order=2)
    assert (two.value, two.uncertainty, two.verdict) == (
        pytest.approx(1),
        pytest.approx(3),
        "unchecked",
    )
    with pytest.warns(uq.UQWarning, match="order of 1, not the stated"):
        uq.richardson(SIZES, SIZES, order=2)
    sizes = 2.0 ** -np.arange(4)
    with pytest.warns(uq.UQWarning, match="change their order"):
        assert len(uq.richardson(sizes, sizes + 10 * sizes**5).orders) == 2


def test_the_gaussian_process_covers_mixed_orders():
    generator, sizes = np.random.default_rng(0), 2.0 ** -np.arange(5)[:, None]
    orders, (a, b) = generator.uniform(1, 3, 400), generator.uniform(-0.5, 0.5, (2, 400))
    values = sizes**orders * (1 + a * sizes + b * sizes**2)
    with pytest.warns(uq.UQWarning, match="change their order"):
        found = uq.gp_extrapolation(sizes[:, 0], values)
    assert np.mean(np.abs(found.value) < 2 * found.sd) > 0.9
    assert np.median(np.abs(found.value / found.finest)) < 0.05


def test_it_is_differentiable_and_sound_in_float32(float32):
    sizes = np.array([1, 0.4, 0.25])

    def limit(c):
        found = uq.richardson(sizes, c**2 + c * sizes**2)
        return found.value, found.status

    (value, status), slope = jax.jit(jax.value_and_grad(limit, has_aux=True))(3.0)
    assert (value, slope, status) == pytest.approx((9, 6, 0), abs=1e-3)
    assert uq.richardson(SIZES, np.float32([1, 1.0000001, 1])).verdict == "converged"


def test_the_corrected_wire():
    x = {"k": [5.0, 4.5], "beta": 0.5, "T0": [0.0, 1.0], "TL": 0.0}
    model = uq.mesh_corrected(wire, SIZES)
    found = model.verify(x)
    assert uq.evaluate(model, x) == pytest.approx(found.value)
    assert found.values[:, 0] == pytest.approx([22.028140, 20.932202, 16.597510], abs=1e-5)
    assert np.all(np.abs(found.value - uq.evaluate(exact_wire, x)) < found.sd)
    assert (found.num_evaluations, list(model.arguments.required)) == (6, list(x))
    scores = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(4096))
    prior = uq.evaluate(
        model, dict(zip(x, ([5, 0.5, 0, 0] + scores * [0.2, 0.05, 1, 1]).T, strict=True))
    )
    assert (prior.mean(), prior.std()) == pytest.approx((22.4248, 1.0231), abs=0.01)


@pytest.mark.slow
def test_what_the_correction_leaves_is_a_source():
    def solver(x, cells):
        return {"a": x + jnp.ones(cells).sum() ** -2.0 * 64, "b": jnp.stack([x, x])}

    model = uq.mesh_corrected(solver, SIZES, argument="cells", meshes=[2, 4, 8])
    found = uq.sobol(model, {"x": uq.Normal(1, 0.125)}, key=KEY, by="source", num_samples=2**12)
    assert_within(
        found["a"].total["mesh.discretization"], 0.5, found["a"].total_error["x.variability"]
    )
    assert found["a"].mean == pytest.approx(1, abs=4 * 0.177 / 64)
    assert model.verify({"x": [1.0]})["b"].verdicts == {"converged": 2}
    smooth = uq.mesh_corrected(solver, SIZES, argument="cells", meshes=[2, 4, 8], method="gp")
    expected = uq.gp_extrapolation(SIZES, [17, 5, 2]).value
    assert uq.evaluate(smooth, {"x": [1.0]})["a"] == pytest.approx([expected])


@pytest.mark.slow
def test_a_simulator_is_corrected_and_a_wild_one_fails():
    box = uq.BlackBox(lambda x, h: x + h**2 * np.cos(np.pi * np.log2(h)) ** (x > 1))
    model = uq.mesh_corrected(box, SIZES)
    with pytest.warns(uq.UQWarning, match="NaN or infinity at"):
        np.testing.assert_allclose(uq.evaluate(model, {"x": [0.5, 2]}), [0.5, np.nan])
    assert "oscillate" in model.explain_failure()
    with pytest.warns(uq.UQWarning, match="oscillate"):
        assert list(model.verify({"x": [0.5, 2]}).verdict) == ["monotone", "oscillating"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.richardson([1, 2], [1, 2]), "or 2 with the method's order"),
        (lambda: uq.richardson([1, 1, 2], [1, 2, 3]), "positive and different"),
        (lambda: uq.richardson([0, 1, 2], [1, 2, 3]), "positive and different"),
        (lambda: uq.richardson(SIZES, [1, 2]), "one result for each"),
        (lambda: uq.richardson(SIZES, [1, 2, np.nan]), "must be finite"),
        (lambda: uq.richardson(SIZES, SIZES, safety=0.5), "at least 1"),
        (lambda: uq.mesh_corrected(exact_wire, SIZES), "no argument 'h'"),
        (lambda: uq.mesh_corrected(wire, SIZES, meshes=[1, 2]), "another value for each"),
        (lambda: uq.mesh_corrected(wire, SIZES, name="k"), "another name"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(uq.UQError, match=message):
        call()


def test_an_implausible_order_shows_in_the_status():
    with pytest.warns(uq.UQWarning, match="few methods have"):
        assert not uq.richardson(SIZES, SIZES**0.2).ok
