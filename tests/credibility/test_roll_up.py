"""Validity as a source: of an output, of several feeders, and of levels that share parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats

import jaxuq as uq
from jaxuq.credibility._roll_up import subset_weights
from tests.helpers import KEY, assert_same, assert_within, identity

PRIORS = {"a": uq.Normal(0, 1), "b": uq.Normal(0, 1)}
LEVELS = [
    uq.Experiment(model=lambda a, b: 2 * a + b, y=[1.8, 2.4], noise=0.5, name="one"),
    uq.Experiment(model=lambda a, b: a + 2 * b, y=[2.6, 3.2], noise=0.5, name="two"),
]
SUBSETS = [("one", "two"), ("one",), ("two",), ()]


def system(a, b):
    return a + 3 * b


@pytest.mark.slow
def test_two_feeders_as_a_model_and_as_an_input():
    first = uq.with_validity(identity, 0.8, alternative=uq.Uniform(5, 15))
    second = uq.with_validity(uq.Normal(5, 0.5), 0.7, alternative=uq.Uniform(0, 10))
    model, inputs = (
        uq.compose(lambda y1, y2: y1 + y2, y1=first),
        {"x": uq.Normal(10, 1), "y2": second},
    )
    found = uq.propagate(model, inputs, key=KEY, thresholds=[18])
    errors = [found.mean_error, found.sd_error, found.cdf_error(18)]
    assert_within([found.mean, found.sd, found.sf(18)], [15, 2.26752, 0.092945], errors)
    blocks = uq.Inputs(inputs, **model.own_inputs).blocks
    assert {b.label for b in blocks if b.kind == "epistemic"} == {"y1.validity", "y2.validity"}


def test_the_weights_of_the_subsets():
    names, vectors = ("one", "two"), [{"a": 0.8, "b": 0.2}, {"a": 0.2, "b": 0.8}]
    bearing = [uq.relevance(own, {"b": 0.9, "a": 0.1, "load": 0.5}) for own in vectors]
    assert bearing == pytest.approx([0.121234, 0.982066], abs=1e-6)
    for relevance, expected in (
        (None, [0.15, 0.10, 0.45, 0.30]),
        (bearing, [0.017859, 0.012450, 0.571381, 0.398311]),
    ):
        found = subset_weights(names, {"two": 0.6, "one": 0.25}, relevance, None)
        assert [found[subset] for subset in SUBSETS] == pytest.approx(expected, abs=1e-6)
    together = subset_weights(names, None, [1, 0.5], {("two", "one"): 0.6, (): 0.4})
    assert together == pytest.approx({(): 0.4, names: 0.3, ("one",): 0.3})


@given(st.lists(st.floats(0, 1), min_size=1, max_size=7))
def test_each_level_counts_with_its_own_probability(chances):
    names = [str(k) for k in range(len(chances))]
    found = subset_weights(names, chances, None, None)
    assert sum(found.values()) == pytest.approx(1)
    assert [sum(w for own, w in found.items() if n in own) for n in names] == pytest.approx(chances)


@pytest.mark.slow
def test_two_levels_share_their_parameters(tmp_path, compilations):
    rolled = uq.roll_up(PRIORS, LEVELS, validity=[0.25, 0.6], key=KEY)
    exact = [(3.998782, 0.576031), (2.048780, 2.263173), (3.960976, 0.662589), (0, 3.162278)]
    for subset, (mean, sd) in zip(SUBSETS, exact, strict=True):
        own = rolled.components[subset]
        values = system(**own._joint_draws)
        assert_within([values.mean(), values.std()], [mean, sd], sd / min(own.ess.values()) ** 0.5)
    # Under every subset b is normal, so the mixture's CDF is known at the ends.
    laws = [(own.mean["b"], own.sd["b"]) for own in rolled.components.values()]
    ends = np.array(rolled.credible_interval(0.8)["b"])[:, None]
    shares = stats.norm.cdf(ends, *np.transpose(laws)) @ list(rolled.weights.values())
    assert_within(shares, [0.1, 0.9], 0.3 / min(own.ess.values()) ** 0.5)
    compilations.clear()
    relevant = uq.roll_up(
        PRIORS, LEVELS, validity=[0.25, 0.6], relevance=[0.121234, 0.982066], key=KEY
    )
    assert compilations == []
    for own, expected in (
        (rolled, [2.587134, 2.635289, 0.059144]),
        (relevant, [2.360145, 2.834743, 0.057987]),
    ):
        found = uq.propagate(system, uq.Inputs(own), key=KEY, thresholds=[5])
        errors = [found.mean_error, found.sd_error, found.cdf_error(5)]
        assert_within([found.mean, found.sd, found.sf(5)], expected, errors)
        assert_within(system(**own.mean), expected[0], system(**own.mean_error))
    assert [block.label for block in uq.Inputs(rolled).blocks] == ["a+b.parameters", "a+b.validity"]
    assert "none: the prior" in repr(rolled)
    uq.save(rolled, tmp_path / "rolled.uq")
    assert_same(uq.load(tmp_path / "rolled.uq"), rolled)
    assert len(uq.plot.roll_up(rolled, "b", ax=Figure().subplots()).lines) == 5


@pytest.mark.slow
def test_three_levels_with_a_feeder_and_a_level_that_cannot_run():
    """The third model fails below 0, which must not cut the subsets that leave it out."""
    models = [lambda a: a, lambda a: 2 * a, lambda a: a + 0 * jnp.sqrt(a)]
    levels = [
        uq.Experiment(model=f, y=[y], noise=1) for f, y in zip(models, (-1, -3, 1), strict=True)
    ]
    rolled = uq.roll_up(
        {"a": uq.Normal(0, 1)}, levels, validity=[0.5, 1, 0], method="quadrature", key=KEY
    )
    assert [own.mean["a"] for own in rolled.components.values()] == pytest.approx(
        [-7 / 6, -6 / 5], abs=0.02
    )
    feeder = uq.with_validity(lambda a: 2 * a, 0.5, alternative=uq.Normal(10, 1))
    found = uq.propagate(uq.compose(lambda a, y: a + y, y=feeder), uq.Inputs(rolled), key=KEY)
    assert_within(found.mean, 5 - (7 / 6 + 6 / 5), found.mean_error)


def doubted(chance):
    return uq.with_validity(uq.Normal(0, 1), chance, alternative=uq.Normal(5, 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.with_validity(identity, 0.5), "alternative must say"),
        (lambda: doubted(4), "must be a probability"),
        (lambda: jax.grad(lambda p: doubted(p).sample(KEY))(0.5), "gradient of zero"),
        (
            lambda: uq.evaluate(
                uq.with_validity(
                    lambda x: {"u": x, "v": x}, 0.5, alternative={"u": uq.Normal(0, 1)}
                ),
                {"x": [1]},
            ),
            "so is every output",
        ),
        (lambda: uq.roll_up(PRIORS, LEVELS, key=KEY), "either validity"),
        (lambda: uq.roll_up(PRIORS, LEVELS, key=KEY, validity=[0.5]), "an entry for each"),
        (lambda: uq.roll_up(PRIORS, LEVELS, key=KEY, weights={"one": 0.5}), "not 1"),
        (lambda: uq.roll_up(PRIORS, [uq.Experiment(y=[1])], key=KEY, validity=[1]), "model="),
        (lambda: subset_weights(list("abcdefghijk"), np.full(11, 0.5), None, None), "limit"),
        (lambda: uq.relevance({"a": 0}, {"a": 1}), "no bearing"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(uq.UQError, match=message):
        call()


def test_a_level_in_conflict_with_the_prior_is_not_ok():
    level = uq.Experiment(model=lambda a: a, y=[9.0], noise=0.5)
    with pytest.warns(uq.UQWarning, match="far into the tail"):
        rolled = uq.roll_up(
            {"a": uq.Normal(0, 1)}, [level], validity=[0.5], key=KEY, method="quadrature"
        )
    assert rolled.to_dict()["status"] == ["prior_matters"]
