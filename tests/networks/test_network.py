"""Networks as graphs and as the inputs of analyses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, assert_within

CHAIN = uq.Network(b=lambda a: uq.Normal(a, 0.5), a=uq.Normal(0, 1), c=lambda a, b: a + b)


def test_nodes_may_come_in_any_order():
    assert CHAIN.names == ("a", "b", "c")
    assert set(CHAIN.arcs) == {("a", "b"), ("a", "c"), ("b", "c")}
    assert [block.label for block in CHAIN.blocks] == ["a.variability", "b.variability"]
    assert CHAIN.select("b").names == ("a", "b")
    assert CHAIN.replace(b=2.0).roots == ("a", "b")
    assert "deterministic" in repr(CHAIN)


@pytest.mark.parametrize(
    ("nodes", "message"),
    [
        ({"a": lambda c: c, "b": lambda a: a, "c": lambda b: b}, "cycle: a -> b -> c -> a"),
        ({"a": lambda a: a}, "cycle: a -> a"),
        ({"load": 1.0, "b": lambda lod: lod}, "'b' needs the parent 'lod'.*Did you mean 'load'"),
        ({"a": uq.Normal(0, 1), "b": lambda a: "text"}, "Node 'b': it must return"),
        ({"a": uq.Normal(0, 1), "b": lambda a: 1 if a > 0 else 2}, "Node 'b'.*branches"),
        ({"a": uq.Normal(0, 1), "b": lambda a: {"u": a, "v": a}}, "no entry 'b'"),
        ({"a": uq.Normal}, "Node 'a'.*no parameters"),
        ({}, "at least one node"),
    ],
)
def test_mistakes_are_named(nodes, message):
    with pytest.raises(uq.UQError, match=message):
        uq.Network(**nodes)


def test_a_table_is_checked():
    with pytest.raises(uq.UQError, match=r"row \[1\]"):
        uq.ConditionalTable([[0.5, 0.5], [0.5, 0.6]], ["a"])
    with pytest.raises(uq.UQError, match="needs 2 axes"):
        uq.ConditionalTable([0.5, 0.5], ["a"])
    short = uq.Network(a=uq.Integer(0, 2), b=uq.ConditionalTable([[1, 0], [0, 1]], ["a"]))
    with pytest.raises(uq.EvaluationError, match="'b' is not defined at a=2"):
        short.infer({}, key=KEY)


def test_a_network_is_the_inputs_of_propagate():
    result = uq.propagate(lambda c: c, CHAIN, key=KEY, num_samples=4096)
    assert_within(result.sd, np.sqrt(4.25), np.sqrt(4.25 / 2 / 4096))


def test_a_subnetwork_shares_the_roots_that_the_outer_one_names():
    part = uq.Network(
        load=uq.Normal(9, 1), size=uq.Normal(1, 0.1), out=lambda load, size: load * size
    )
    pair = uq.Network(load=uq.Normal(0, 1), left=part, right=uq.Node(part, size="load"))
    whole = uq.Network(wing=uq.Node(pair, output="left"), top=lambda wing: wing)
    assert pair.parents["left"] == ("load", "left.size")
    assert pair.parents["right"] == ("load",)
    assert [block.input for block in whole.blocks] == ["wing.load", "wing.left.size"]
    with pytest.raises(uq.UQError, match="Say which"):
        uq.Network(wing=pair)


@pytest.mark.slow
def test_a_network_is_the_inputs_of_sobol_and_reliability():
    shares = uq.sobol(lambda c: c, CHAIN, key=KEY, num_samples=4096)
    assert_within(shares.first["b"], 0.25 / 4.25, shares.first_error["b"])
    found = uq.reliability(lambda c: 6 - c, CHAIN, key=KEY, method=uq.FORM())
    assert found.beta == pytest.approx(6 / np.sqrt(4.25), rel=1e-6)


@pytest.mark.slow
def test_values_keep_their_types_and_gradients_pass():
    network = uq.Network(
        {("u", "v"): lambda k: {"u": jnp.array([1.0, 5.0])[k], "v": jnp.ones(3) * k}},
        k=uq.Bernoulli(0.25),
        high=lambda u: u > 2,
        low=lambda high: ~high,
    )
    drawn = network.sample(KEY, 4096)
    assert (drawn["k"].dtype.kind, drawn["low"].dtype.kind, drawn["v"].shape) == (
        "i",
        "b",
        (4096, 3),
    )
    np.testing.assert_array_equal(drawn["low"], drawn["k"] == 0)
    assert_within(drawn["u"].mean(), 2, np.sqrt(3 / 4096))

    def second_moment(sd):
        own = uq.Network(a=uq.Normal(0, sd), b=lambda a: uq.Normal(a, sd))
        return uq.propagate(lambda b: b * b, own, key=KEY, num_samples=4096).mean

    assert_within(jax.grad(second_moment)(1.0), 4, 4 * np.sqrt(2 / 4096))
    with pytest.raises(uq.EvaluationError, match=r"'b' is NaN at .* a=-"):
        uq.Network(a=uq.Normal(0, 1), b=lambda a: uq.Normal(0, a)).sample(KEY, 64)


@pytest.mark.slow
def test_surrogates_and_simulators_are_nodes():
    x = np.linspace(-1, 1, 30)
    line = uq.fit_pce({"x": x}, 2 * x + 0.01 * np.cos(40 * x), {"x": uq.Uniform(-1, 1)}, degree=1)
    box = uq.BlackBox(lambda y: float(np.square(y)))
    network = uq.Network(a=uq.Uniform(-1, 1), y=uq.Node(line, x="a"), z=box)
    assert "y.surrogate" in [block.label for block in network.blocks]
    result = uq.propagate(lambda z: z, network, key=KEY)
    assert result.num_evaluations <= 4096
    assert_within(result.mean, 4 / 3, np.hypot(1.2 / np.sqrt(result.num_evaluations), 0.004))


@pytest.mark.slow
def test_reduction_keeps_what_matters_only_by_interaction():
    network = uq.Network(
        dict.fromkeys(["a", "b", "c", "d"], uq.Normal(0, 1)),
        weak=lambda d: uq.Normal(1 + 0.05 * d, 0.01),
        y=lambda a, b, c, weak: uq.Normal(a * b + c + weak, 0.02),
    )
    found = network.reduce("y", key=KEY, num_samples=2**13)
    assert set(found.fixed) == {"weak", "y.noise"}
    assert found.dropped == ("d",)
    assert_within(found.loss, 0.003 / 2.003, np.hypot(found.loss_error, 0.0015 * 0.025))
    assert [block.input for block in found.network.blocks] == ["a", "b", "c"]
    assert_within(found.first["c"], 1 / 2.003, found.first_error["c"])
    drawn = found.network.sample(KEY, 64)
    assert stats.pearsonr(drawn["y"], drawn["a"] * drawn["b"] + drawn["c"])[0] > 1 - 1e-9
    with pytest.warns(uq.UQWarning, match="together changes y by"):
        source = network.reduce("y", key=KEY, num_samples=2**13, measure="first")
    assert {"a", "b"} <= set(source.fixed)
