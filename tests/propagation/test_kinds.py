"""Example A of Isaac (2020) under every labelling, with targets recomputed by quadrature."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY

SIZES = {"num_outer": 20_000, "num_inner": 2000, "thresholds": [2000]}
PARAMETERS = {"A1": (2, 0.13), "A2": (7, 0.55), "A3": (50, 1.2)}
# The 95% boxes of the median and of P(Q <= 2000) with the second parameters read as sds, and of
# the median with them read as variances.
ROWS = {
    "as given": [(1561, 1984), (0.511, 0.795), (1542, 1960)],
    "A1 epistemic": [(1074, 3003), (0.018, 1.000), (449, 7146)],
    "A2 epistemic": [(1255, 2460), (0.223, 0.977), (1110, 2681)],
    "A3 epistemic": [(1548, 2008), (0.494, 0.803), (1531, 1980)],
    "E1 aleatory": [(1697, 1872), (0.586, 0.703), (1677, 1849)],
    "E2 aleatory": [(1612, 1952), (0.532, 0.761), (1592, 1928)],
    "E3 aleatory": [(1560, 1985), (0.510, 0.795), (1541, 1961)],
}
THIRD_LOOP = {
    ("A1", 0.7): [(1252, 2579), (0.081, 1.000), (676, 4744)],
    ("E1", 0.4): [(1579, 1971), (0.519, 0.783), (1560, 1948)],
}


def example_a(E1, E2, E3, A1, A2, A3):
    return E1**E2 * A3 * A2**A1 + E3


def inputs_a(power):
    varying = {name: uq.Normal(mean, x**power) for name, (mean, x) in PARAMETERS.items()}
    return uq.Inputs(varying, **{f"E{k}": uq.epistemic(uq.Uniform(0.5, 0.7)) for k in (1, 2, 3)})


def assert_row(box, row, power):
    assert_allclose(box.quantile(0.5, level=0.95), row[0 if power == 1 else 2], rtol=0.02)
    assert box.mean_probability(2000) == pytest.approx(0.6459 if power == 1 else 0.5687, abs=0.01)
    if power == 1:
        assert_allclose(box.probability(2000, level=0.95), row[1], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 0.5])
def test_example_a_with_each_kind_swapped(power):
    swaps = uq.swap_kinds(example_a, inputs_a(power), key=KEY, **SIZES)
    assert list(swaps.boxes) == list(ROWS)
    for label, box in swaps.boxes.items():
        assert_row(box, ROWS[label], power)
    assert swaps.box("A2") is swaps.boxes["A2 epistemic"]
    assert swaps.num_evaluations == 7 * 20_000 * 2000


@pytest.mark.slow
def test_example_a_in_the_third_loop():
    for power in (1, 0.5):
        for (name, weight), row in THIRD_LOOP.items():
            # A weight of 0 or 1 is the plain kind, so that both rows share a kernel.
            weights = {"A1": 1, "E1": 0, name: weight}
            given = inputs_a(power)
            inputs = given.replace(
                A1=uq.membership(given["A1"], aleatory=weights["A1"]),
                E1=uq.membership(uq.Uniform(0.5, 0.7), aleatory=weights["E1"]),
            )
            assert_row(uq.pbox(example_a, inputs, key=KEY, **SIZES), row, power)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.membership(uq.Normal(0, 1), aleatory=1.5), "from 0 to 1"),
        (lambda: uq.membership(uq.Interval(0, 1), aleatory=0.5), "does not vary"),
        (lambda: uq.swap_kinds(example_a, inputs_a(1), key=KEY, names=["A4"]), "no uncertain"),
        (lambda: uq.swap_kinds(example_a, inputs_a(1), key=KEY, outer=4), "num_outer"),
        (
            lambda: uq.Inputs(
                a=uq.membership(uq.Normal(0, 1), aleatory=0.5), b=uq.Normal(0, 1)
            ).correlate({("a", "b"): 0.5}),
            "either kind",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(uq.UQError, match=message):
        make()


def test_a_weight_leaves_the_pooled_distribution_alone():
    draws = uq.membership(uq.Gumbel(loc=1, scale=2), aleatory=0.3).sample(jax.random.key(1), 4000)
    assert stats.kstest(np.asarray(draws), stats.gumbel_r(1, 2).cdf).pvalue > 1e-4
