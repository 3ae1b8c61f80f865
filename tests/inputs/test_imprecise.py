"""Inputs with only bounds on their distribution."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.inputs import named_intervals
from tests.helpers import KEY, assert_within

ELEMENTS = st.tuples(st.integers(-9, 9), st.integers(0, 5), st.integers(1, 9))


@given(st.lists(ELEMENTS, min_size=1, max_size=6), st.integers(-10, 15))
def test_belief_and_plausibility_add_up_the_masses(elements, x):
    lows, widths, weights = np.transpose(elements)
    masses = weights / weights.sum()
    evidence = uq.DempsterShafer(np.c_[lows, lows + widths], masses)
    exact = masses[lows + widths <= x].sum(), masses[lows <= x].sum()
    assert_allclose(evidence.probability(x), exact, atol=1e-12)
    assert_allclose(evidence.mean, [masses @ lows, masses @ (lows + widths)], atol=1e-12)


@given(st.lists(st.integers(0, 20), min_size=4, max_size=4, unique=True), st.floats(-1, 21))
def test_any_distribution_with_the_stated_moments_lies_in_the_box(values, x):
    box = uq.DistributionFree(mean=np.mean(values), sd=np.std(values), low=0, high=20)
    low, high = box.probability(x)
    assert low - 1e-12 <= np.mean(np.array(values) <= x) <= high + 1e-12


def test_intervals_are_named_in_the_order_of_their_coordinates():
    ends = [uq.Interval(k + 1, k + 1.5) for k in range(3)] + [uq.Interval(0, 0.5)]
    inputs = uq.Inputs(
        w=uq.Weibull(shape=ends[1], scale=ends[0]), a=uq.Normal(ends[2], 1), b=uq.Normal(0, 1)
    ).correlate({("a", "b"): ends[3]}, measure="normal")
    names, intervals = zip(*named_intervals(inputs), strict=True)
    assert names == ("w.scale", "w.shape", "a.mean", "a+b.correlation")
    assert [x.low for x in intervals] == [x.low for x in ends]
    assert [b.label for b in inputs.blocks if b.is_interval][2:] == ["a.parameters", names[3]]
    wrapped = named_intervals(uq.Inputs({("a", "b"): uq.epistemic(inputs.parts[1].quantity)}))
    assert tuple(name for name, _ in wrapped) == names[2:]


def test_cantelli_and_markov():
    spread = uq.DistributionFree(mean=10, sd=2)
    assert_allclose(spread.probability(np.array([6, 16])), [[0, 0.9], [0.2, 1]])
    assert_allclose([spread.quantile(0.2)[0], spread.quantile(0.9)[1]], [6, 16])
    assert uq.DistributionFree(mean=1, low=0, high=100).probability(4)[0] == pytest.approx(0.75)


@pytest.mark.slow
def test_a_model_takes_each_pair_of_focal_elements_at_its_extremes():
    first, second = [(-1, 2), (1, 3), (-4, -3)], [(0, 1), (-2, 0.5)]
    masses = [0.5, 0.3, 0.2], [0.6, 0.4]
    inputs = {"a": uq.DempsterShafer(first, masses[0]), "b": uq.DempsterShafer(second, masses[1])}
    limits = np.array([-1.99, 0.01, 1.5, 4.8, 9.7, 16.7])
    box = uq.pbox(lambda a, b: a**2 + b, inputs, key=KEY, thresholds=limits)
    ends = [
        (np.max(np.square(a)) + b[1], np.clip(0, *a) ** 2 + b[0])
        for a, b in itertools.product(first, second)
    ]
    exact = np.einsum("k,kst->st", np.outer(*masses).ravel(), np.array(ends)[..., None] <= limits)
    assert_within(box.probability(limits), exact, box.probability_error(limits))
    assert "sd" not in repr(box)
    with pytest.raises(uq.UQError, match="no bounds on its sd"):
        box.sd()


@pytest.mark.slow
def test_any_shape_between_two_normals_is_wider_than_normals_alone():
    """Each sample may lie anywhere in z + [-1, 1], so |x| <= 0.5 is possible for |z| <= 1.5."""
    free = uq.DistributionFree([uq.Normal(-1, 1), uq.Normal(1, 1)])
    box = uq.pbox(lambda x: abs(x), {"x": free}, key=KEY, thresholds=[0.5, 2])
    exact = 2 * stats.norm.cdf([[0, 1], [1.5, 3]]) - 1
    limits = np.array([0.5, 2])
    assert_within(box.probability(limits), exact, box.probability_error(limits))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: uq.DempsterShafer([(0, 1), (1, 2)], [0.5, 0.4]), "add up to 1"),
        (lambda: uq.DempsterShafer([(1, 0)]), "low one first"),
        (lambda: uq.DempsterShafer([0, 1]), "pairs"),
        (lambda: uq.DistributionFree(mean=1), "with sd="),
        (lambda: uq.DistributionFree(mean=1, sd=2, low=0, high=2), "No distribution has"),
        (lambda: uq.DistributionFree([uq.Normal(0, 1)]), "two distributions or more"),
        (
            lambda: uq.propagate(lambda x: x, {"x": uq.DistributionFree(mean=0, sd=1)}, key=KEY),
            "only bounds",
        ),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(uq.UQError, match=message):
        make()
