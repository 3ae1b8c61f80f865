"""Data sets of unequal sizes share their kernels, and a store still gets the unpadded fit."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from jaxuq.distributions import for_store, without_records
from jaxuq.fitting._padded import PaddedData
from jaxuq.fitting.parametric import _single_family
from jaxuq.inputs import inputs_for_store
from jaxuq.kernels import brief_jit
from tests.helpers import KEY


def lives(size, limit=np.inf):
    """Synthetic."""
    x = 100 * np.random.default_rng(size).weibull(8, size)
    return uq.Data(x[x < limit], intervals=[(limit, np.inf)] * int((x >= limit).sum()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "data",
    [
        lives(3),
        lives(3000, 110),
        uq.Data(intervals=[(80, 90), (90, 120)], interval_counts=[3, 0], interval_entry=[85, 10]),
        uq.Data([95, 99], entry=[90, 20])._with_truncation((50, 130)),
    ],
)
def test_padding_leaves_the_likelihood_as_it_is(data):
    padded, member = PaddedData.of(data), uq.Weibull(shape=7, scale=90)
    both = brief_jit(lambda x, y, d: (x.log_likelihood(d), y.log_likelihood(d)))
    assert_allclose(*both(padded, data, member), rtol=1e-13)
    assert padded.unpadded().to_dict() == data.to_dict()


@pytest.mark.slow
def test_only_the_first_data_set_compiles(compilations):
    def margin(strength, load):
        return strength - load

    for number, size in enumerate([12, 40, 2000, 90, 700]):
        data = lives(size, 95)
        fit = uq.fit(uq.Weibull, data, key=KEY)
        inputs = {"strength": fit, "load": uq.Normal(50, 5)}
        uq.pbox(margin, inputs, key=KEY, num_outer=256, num_inner=1024)
        fit.predictive.cdf(50)
        if not number:
            compilations.clear()
    assert compilations == []


def assert_identical(first, second):
    for x, y in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_array_equal(x, y)


@pytest.mark.slow
def test_a_store_gets_the_fit_to_unpadded_data(monkeypatch, tmp_path):
    def fits():
        options = {"data": lives(20), "key": KEY, "num_draws": 512}
        families = [uq.Weibull, uq.Normal]
        return (
            uq.fit(uq.Weibull, **options),
            uq.fit(families, **options),
            uq.fit_akaike(families, **options),
        )

    def uses(single, several, akaike):
        pooled = uq.Inputs(a=single, b=uq.Normal(0, 1))
        return uq.Inputs(
            pooled.correlate({("a", "b"): 0.5}, measure="spearman"),
            single=single,
            best=single.best,
            belief=uq.epistemic(single.predictive),
            parameter=uq.Normal(single.posterior.select("scale"), 1),
            several=several.given("normal").predictive,
            akaike=akaike.predictive,
        )

    padded = fits()
    uq.save(padded, tmp_path / "fits.uq")
    monkeypatch.setattr(_single_family, "first_attempt", lambda plan, _: plan)
    exact = fits()
    assert for_store(exact) is exact
    for redone in (padded, uq.load(tmp_path / "fits.uq")):
        for ours, theirs in zip(for_store(redone)[1:], exact[1:], strict=True):
            assert_identical(
                (ours.fits["normal"], ours._probabilities),
                (theirs.fits["normal"], theirs._probabilities),
            )
        assert_identical(
            without_records(inputs_for_store(uses(*redone))), without_records(uses(*exact))
        )
    assert_allclose(padded[0].posterior._draws, exact[0].posterior._draws, rtol=1e-6)
    assert_allclose(padded[1]._probabilities, exact[1]._probabilities, rtol=1e-6)
