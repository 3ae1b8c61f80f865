"""Links that lose messages, and loops closed over them."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, assert_within

PLANT = uq.DynamicNetwork(
    {"supply": uq.Bernoulli(0.8)},
    {"age": lambda step, stamp: step - stamp, "clock": lambda step: step},
    controls=["stamp"],
)


def link(x, needed, packets, reply=None):
    return uq.Link(x, num_needed=needed, num_packets=packets, after_failure=0.9, reply=reply)


@pytest.mark.parametrize(
    ("x", "exact"),
    [(0.95, (0.995, 0.988, 0.985863, 0.964976)), (0.97, (0.997, 0.99328, 0.992494, 0.982383))],
)
def test_link_probabilities(x, exact):
    links = [link(x, *sizes, reply) for reply in (None, x) for sizes in ((1, 2), (2, 3))]
    assert [own.probability for own in links] == pytest.approx(exact, abs=1e-6)
    lower = links[-1].network().infer({}, key=KEY)
    assert lower.mean["delivered"] == pytest.approx(exact[-1], abs=1e-6)


@given(st.floats(0, 1), st.integers(1, 20), st.integers(0, 20))
def test_independent_packets_are_binomial(p, needed, spare):
    own = uq.Link(p, num_needed=needed, num_packets=needed + spare)
    exact = stats.binom.cdf(needed - 1, needed + spare, p)
    assert own.failure_probability == pytest.approx(exact, rel=1e-9, abs=1e-200)


def test_a_link_is_differentiable_and_checked():
    assert jax.jit(jax.grad(lambda x: link(x, 1, 2).probability))(0.95) == pytest.approx(0.1)
    with pytest.raises(uq.UQError, match="success must be one probability"):
        uq.Link(95)
    with pytest.raises(uq.UQError, match="No input is named age"):
        uq.ClosedLoop(PLANT, lambda age: age, start={"stamp": 0}, readings=["clock"])


@pytest.mark.slow
def test_the_last_action_persists_after_a_lost_message():
    loop = uq.ClosedLoop(
        PLANT,
        lambda clock: clock,
        start={"stamp": 0},
        readings=["clock"],
        sensing=[uq.Link(0.9), "supply"],
        actuation=0.7,
    )
    found = loop.simulate(key=KEY, num_steps=5, num_histories=4000, limit=lambda age: 1.5 - age)
    assert_within(found.reliability, 0.8 * 0.63**4, found.reliability_error)
    assert_within(found.availability, (1 + 4 * 0.8 * 0.63) / 5, found.availability_error)
    age, actuated = found.values["age"], found.values["actuated"]
    np.testing.assert_array_equal(age[:, 1:], np.where(actuated, 1, age + 1)[:, :-1])
