"""The figures draw the numbers of the result."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxuq as uq
from tests.calibration.problems import LENGTH, Y, calibrate, line

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def posterior():
    return calibrate(discrepancy=uq.Discrepancy("gp", sd=0.4, length=LENGTH))


def test_bands_and_the_discrepancy(posterior):
    ax = uq.plot.bands(posterior, line, ax=Figure().subplots(), reach=(1, 5))
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(11.0197, abs=0.04)
    assert np.asarray(ax.lines[1].get_ydata(), float) == pytest.approx(Y)
    wide, narrow = (own.get_paths()[0].vertices[:, 1].max() for own in ax.collections[:2])
    assert [wide, narrow] == pytest.approx(11.0197 + 1.96 * np.hypot(0.47045, [0.3, 0]), abs=0.1)
    ax = uq.plot.discrepancy(posterior, ax=Figure().subplots(), reach=(1, 5))
    assert ax.lines[1].get_ydata()[-1] == pytest.approx(11.0197 - 5 * 2.18083, abs=0.02)


def test_densities_and_pairs(posterior):
    (panel,) = uq.plot.prior_posterior(posterior, ax=Figure().subplots()).child_axes
    peaks = [patch.get_data().values.max() for patch in panel.patches]
    assert peaks == pytest.approx(0.3989 / np.array([0.5, 0.11534]), rel=0.25)
    assert len(uq.plot.pairs(posterior, ax=Figure().subplots()).child_axes) == 1
    with pytest.raises(uq.UQError, match="Did you mean 'theta'"):
        uq.plot.pairs(posterior, ax=Figure().subplots(), names="thetta")
