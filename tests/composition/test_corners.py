"""Options and nestings that the table's own cells do not reach."""

import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.composition.checks import check
from tests.composition.inputs import SAMPLE, calibration
from tests.composition.schedule import bundled
from tests.helpers import KEY, assert_within, identity

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("spread", [1, 2])
def test_a_design_covers_a_posterior(spread):
    posterior = calibration("x")
    design = uq.space_filling(posterior, key=KEY, num_samples=64, spread=spread)["x"]
    scores = (design - posterior.mean["x"]) / posterior.sd["x"]
    # Widened, the design ends where the draws of each stretch do, near 2.8 sd.
    assert (
        stats.kstest(
            scores[np.abs(scores) < 2], stats.truncnorm(-2 / spread, 2 / spread, 0, spread).cdf
        ).pvalue
        > 0.01
    )
    between_spreads = 2 * (stats.norm.sf(1) - stats.norm.sf(2))
    outside = np.mean(np.abs(scores) > 2)
    assert_within(outside, 2 * stats.norm.sf(2 / spread), 2 / 64, scale=between_spreads)


def test_a_grid_of_levels_sees_the_effect_of_a_posterior():
    posterior = calibration("x")
    found = uq.morris(identity, posterior, key=KEY, num_samples=1024, num_levels=4)
    # Two independent draws, over a step that is uniform from 0.25 to 0.499.
    exact = 2 * posterior.sd["x"] / np.sqrt(np.pi) * np.log(0.499 / 0.25) / 0.249
    assert_within(found.mu_star["x"], exact, found.mu_star_error["x"])


def test_form_looks_inside_a_belief():
    with pytest.raises(uq.UQError, match="needs smooth inputs"):
        uq.reliability(identity, {"x": uq.epistemic(uq.Empirical([-1, 2, 3]))}, method=uq.FORM())
    fitted = uq.fit(uq.Normal, SAMPLE, key=KEY, priors="flat")
    belief = {"x": uq.epistemic(fitted.predictive)}
    found = uq.reliability(lambda x: x - 2, belief, method=uq.FORM(num_starts=1, num_checks=0))
    assert found.probability == pytest.approx(float(fitted.predictive.cdf(2)), rel=2e-3)


def test_slips_of_vocabulary_are_named():
    with pytest.raises(uq.UQError, match="ppf"):
        uq.Normal(0, 1).quantile(0.5)
    with pytest.raises(uq.UQError, match="shape must be"):
        uq.Normal(0, 1).sample(KEY, -1)
    with pytest.raises(uq.UQError, match="one threshold"):
        uq.refine(identity, {"x": uq.Normal(0, 1)}, key=KEY, threshold=0, thresholds=[0])


def test_a_fit_is_one_smooth_prior(tmp_path):
    fitted = uq.fit(uq.Normal, SAMPLE, key=KEY, priors="flat")
    found = uq.calibrate(identity, {"x": fitted}, y=[7.0], noise=1.0, key=KEY, method="quadrature")
    # Flat priors leave a Student's t with n - 2 degrees of freedom.
    count, grid = len(SAMPLE), np.linspace(-5, 15, 4001)
    scale = SAMPLE.std() * np.sqrt((count + 1) / (count - 2))
    weights = stats.t.pdf(grid, count - 2, SAMPLE.mean(), scale) * stats.norm.pdf(grid - 7)
    assert found.priors.num_coordinates == 1
    assert found.mean["x"] == pytest.approx(np.average(grid, weights=weights), abs=2e-3)
    mode = uq.maximum_posterior(identity, {"x": fitted}, y=[7.0], noise=1.0)
    assert mode.estimate["x"] == pytest.approx(grid[weights.argmax()], abs=0.01)
    uq.save(found, tmp_path / "found.uq")
    assert str(uq.load(tmp_path / "found.uq")) == str(found)


def test_a_corrected_model_has_a_gradient_under_a_sampler():
    check(bundled("fitted", "corrected", "calibrate"))
