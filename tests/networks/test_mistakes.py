"""Slips in a network or its data that would otherwise give a wrong number silently."""

import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import KEY, assert_within

WALK = {"x": lambda previous_x: uq.Normal(previous_x, 1), "y": lambda x: uq.Normal(x, 1)}


def test_a_state_compared_with_its_name_is_refused():
    seal = uq.ConditionalTable([0.9, 0.1], states=["sound", "worn"])
    with pytest.raises(uq.UQError, match="arrives as its position"):
        uq.Network(seal=seal, leak=lambda seal: uq.Bernoulli(0.7 if seal == "worn" else 0.02))


def test_masked_evidence_is_missing_and_absurd_evidence_is_warned_of():
    network = uq.Network(a=uq.Normal(0, 1), b=lambda a: uq.Normal(a, 1))
    readings = np.array([1.0, -999, 2])
    found = network.infer({"b": np.ma.masked_equal(readings, -999)}, key=KEY)
    assert found.mean["a"] == pytest.approx(1)
    with pytest.warns(uq.UQWarning, match="sds from what the network expects"):
        absurd = network.infer({"b": readings}, key=KEY)
    assert not absurd.ok
    assert "not to be trusted" in repr(absurd)


def test_likewise_for_the_readings_of_a_filter():
    network, readings = uq.DynamicNetwork({"x": uq.Normal(0, 1)}, WALK), np.array([-999.0, 2])
    found = network.filter({"y": np.ma.masked_equal(readings, -999)})
    assert found.mean["x"] == pytest.approx([0, 1.5])
    with pytest.warns(uq.UQWarning, match="over 6 sds"):
        state = network.filter({"y": readings}).state
    with pytest.warns(uq.UQWarning, match="The filter met a reading"):
        assert not network.forecast(state, key=KEY, num_steps=2, num_samples=64).ok
    with pytest.warns(uq.UQWarning, match="The filter met a reading"):
        life = network.remaining_life(
            state, lambda x: state.mean["x"] + 1 - x, key=KEY, max_steps=2, num_samples=2
        )
    assert not life.ok
    # As many steps as paths, which must not be paired with each other.
    np.testing.assert_array_equal(life.cdf_error([1, 2]), [life.cdf_error(k) for k in (1, 2)])


def test_a_belief_is_sampled_like_any_other_law():
    state = uq.DynamicNetwork({"x": uq.Normal(0, 1)}, WALK).filter({"y": [1.0, 2]}).state
    drawn = state.sample(KEY, (2, 2048))["x"]
    assert drawn.shape == (2, 2048)
    assert_within([drawn.mean(), drawn.std()], [1.5, 0.625**0.5], 0.625**0.5 / 64)


@pytest.mark.parametrize(
    "call",
    [
        lambda: uq.DynamicNetwork({"x": 0.0}, WALK).filter({"y": [1]}, metod="sir"),
        lambda: uq.learn_dynamic_network({"x": range(20)}, metod="pc"),
        lambda: uq.join_networks(uq.Network(a=1), metod="pc"),
        lambda: uq.compare_discrepancies(abs, {}, key=KEY, metod="smc"),
        lambda: uq.calibrate_multifidelity(abs, {}, key=KEY, x_high={}, y_high=[], metod="smc"),
    ],
)
def test_an_option_that_is_passed_on_is_checked(call):
    with pytest.raises(uq.UQError, match=r"no option 'metod'\. Did you mean 'method'"):
        call()


def test_learning_leaves_out_masked_rows_and_refuses_numbers_as_text():
    a, b = np.random.default_rng(0).normal(size=(2, 30))
    with pytest.warns(uq.UQWarning, match="1 of 30 rows"):
        uq.learn_network({"a": a, "b": np.ma.masked_equal(b, b[0])}, forms=["linear"])
    with pytest.raises(uq.UQError, match=r"numbers as text.*'broken'"):
        uq.learn_network({"a": a, "b": [*map(str, b[1:]), "broken"]})


def test_blank_lines_of_one_column_are_reported(tmp_path):
    (tmp_path / "y.csv").write_text("y\n1.5\n\n2.5\n")
    with pytest.warns(uq.UQWarning, match="blank lines"):
        uq.io.read_runs(tmp_path / "y.csv")
