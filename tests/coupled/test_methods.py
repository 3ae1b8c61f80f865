"""First-order moments, the decoupled baseline and the likelihood approach."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from tests.coupled.cases import LINE, TWO, plane
from tests.helpers import KEY, assert_same, assert_within

slow = pytest.mark.slow
PLACES = [7.5, 8.0, 8.9, 9.5, 10.5]
BIASED = uq.Inputs(a=uq.Uniform(0, 0.8), b=uq.Normal(1, 0.1))


def likelihood(**options):
    return uq.coupling_likelihood(TWO.model, TWO.inputs, key=KEY, **options)


def unnormalized(result):
    return result.integral * result.distribution.pdf(PLACES)


def test_first_order_has_the_feedback_factor(tmp_path):
    found = uq.first_order(TWO.model, TWO.inputs)
    means = [found.mean[name] for name in ("u12", "u21", "g1", "g2", "f")]
    assert_allclose(means, [8.898979, 11.898979, 0.499993, 2.4, 1.900007], atol=1e-6)
    assert found.spectral_radius == pytest.approx(0.289898, abs=1e-6)
    slopes = [3.224745, 2.816497, -1.408248, 1.224745, 0.408248]
    assert_allclose(list(found.slopes["u12"].values()), slopes, atol=1e-6)
    assert found.sd["u12"] == pytest.approx(0.468844, abs=1e-5)
    ends = found.quantile("u12", [0.5, 0.975])
    assert_allclose(ends, 8.898979 + np.array([0, 1.959964]) * 0.468844, atol=1e-5)
    assert found.num_calls["system"] == 2 < found.num_calls["first"] < 10
    assert "spectral radius of 0.29" in repr(found)
    uq.save(found, tmp_path / "saved.uq")
    assert_same(uq.load(tmp_path / "saved.uq"), found)


@slow
def test_first_order_as_in_the_source_and_under_grad():
    found = uq.first_order(TWO.model, TWO.inputs, feedback=False)
    assert found.sd["u12"] == pytest.approx(0.332927, abs=1e-5)

    def sd(a):
        return uq.first_order(LINE, {"a": a, "b": uq.Normal(1, 0.1)}).sd["u"]

    assert jax.jit(jax.grad(sd))(0.5) == pytest.approx(0.1 / 0.5**2)


@slow
def test_first_order_sees_correlated_inputs():
    inputs = uq.Inputs(a=uq.Normal(0.5, 0.01), b=uq.Normal(1, 0.1)).correlate({("a", "b"): -0.5})
    # Their moments come from 8,192 points.
    exact = np.sqrt(0.04**2 + 0.2**2 - 0.04 * 0.2)
    assert_within(uq.first_order(LINE, inputs).sd["u"], exact, exact / 128)


@slow
def test_decoupling_loses_the_dependence():
    solved = uq.solve_coupled(TWO.model, TWO.inputs, key=KEY, num_samples=1024)
    for name in solved.names:
        assert_within(solved.mean[name], TWO.exact["mean"][name], solved.mean_error[name])
        assert_within(solved.sd[name], TWO.exact["sd"][name], solved.sd_error[name])
    assert_within(solved.cdf("g1", 0), 0.0538, 0.0538**0.5 / 32)
    assert_within(solved.correlation("u12", "u21"), 0.9052, (1 - 0.9052**2) / 32)
    apart = uq.decoupled(TWO.model, TWO.inputs, key=KEY, num_samples=1024)
    assert_within(apart.correlation("u12", "u21"), 0, 1 / 32)
    assert_within(apart.sd["u12"], 0.468844, apart.sd_error["u12"])
    assert apart.num_calls["system"] == 1024 + 2
    table = uq.compare_coupled([apart], solved)
    ratio = apart.sd["u21"] / solved.sd["u21"]
    assert table.sd_gap["Fully decoupled"]["u21"] == pytest.approx(ratio - 1)


@slow
def test_the_likelihood_as_in_the_source():
    found = likelihood(form="source")
    assert_allclose(unnormalized(found), [0.012164, 0.189192, 1.198209, 0.517365, 0.004686], 1e-3)
    assert_allclose([found.mean["u12"], found.sd["u12"]], [8.8982, 0.4696], atol=0.002)
    assert_within(found.sd["u21"], 0.575, found.sd_error["u21"])
    assert found.num_calls["system"] == 1024 + 2
    found = likelihood(form="difference")
    assert_allclose(unnormalized(found), [0.012624, 0.193850, 1.197521, 0.508178, 0.004470], 1e-3)
    assert_allclose([found.mean["u12"], found.sd["u12"]], [8.8920, 0.4694], atol=0.002)


@slow
def test_the_exact_form_to_first_order_is_form():
    found = likelihood()
    assert_allclose(
        found.cdf("u12", PLACES), [0.001121, 0.025651, 0.500868, 0.897277, 0.999514], 1e-3
    )
    assert found.sf("u12", 10.5) == pytest.approx(1 - 0.999514, rel=2e-3)
    assert found.integral == pytest.approx(1, abs=1e-5)


@slow
def test_lines_give_the_true_density_and_keep_the_dependence():
    found = likelihood(num_lines=1024)
    assert_allclose(unnormalized(found), [0.007725, 0.125622, 0.851910, 0.381771, 0.003629], 1e-3)
    assert_allclose(
        found.cdf("u12", PLACES), [0.001031, 0.024280, 0.492546, 0.893820, 0.999485], 1e-3
    )
    assert_allclose([found.mean["u12"], found.sd["u12"]], [8.913064, 0.469072], atol=1e-4)
    # The lines are the samples of everything that the cut does not fix.
    assert_within(found.sd["u21"], 0.690246, 0.690246 * (1 - 0.9052**2) / 2048**0.5)
    found = likelihood(form="source", num_lines=1024)
    assert_allclose(unnormalized(found), [0.011284, 0.180918, 1.199735, 0.530694, 0.004951], 1e-3)
    assert found.integral == pytest.approx(1.408589, rel=1e-3)
    assert_allclose([found.mean["u12"], found.sd["u12"]], [8.9080, 0.4691], atol=0.002)


@slow
@pytest.mark.parametrize(("form", "mean"), [("source", 2.485340), ("exact", 2.011797)])
def test_the_source_is_biased_where_the_feedback_varies(form, mean):
    found = uq.coupling_likelihood(LINE, BIASED, key=KEY, form=form, num_lines=256, num_nodes=65)
    assert found.mean["u"] == pytest.approx(mean, rel=0.01)


@slow
def test_a_vector_coupling():
    system = uq.Coupled(plane, start={"u": np.zeros(2)})
    inputs = {"x": uq.Normal([1, 2], [0.1, 0.2])}
    found = uq.coupling_likelihood(system, inputs, key=KEY, form="source")
    assert_allclose(found.mean["u"], [1.785714, 1.428571], atol=1e-4)
    expected = [[0.016582, 0.008503], [0.008503, 0.038549]]
    assert_allclose(found.covariance("u", "u"), expected, atol=1e-4)
    assert_within(np.cov(found.samples["u"].T), expected, 0.038549 * (2 / 1024) ** 0.5)
    assert found.integral == pytest.approx(1 / 0.84, rel=1e-4)


@slow
def test_many_couplings_are_sampled():
    system = uq.Coupled(u=lambda u, x: 0.5 * u[::-1] + x, start={"u": np.zeros(4)})
    found = uq.coupling_likelihood(system, {"x": uq.Normal(np.ones(4), 0.1)}, key=KEY)
    sd = 0.1 * 1.25**0.5 / 0.75
    # Two thirds of the 512 nodes count.
    assert_within(found.mean["u"], 2, sd / 340**0.5)
    assert_within(found.sd["u"], sd, sd / 680**0.5)
    with pytest.raises(uq.UQError, match="do not vary independently"):
        uq.coupling_likelihood(system, {"x": uq.Normal(1, 0.1)}, key=KEY)
