"""Second order, arrays of outputs and convergence."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from tests.helpers import KEY, assert_covers, assert_within

TIMES = np.array([0.0, 1.0, 3.0])
INPUTS = uq.Inputs(a=uq.Normal(0, 1), b=uq.Normal(0, 1), c=uq.Normal(0, 1))
PARTS = {"a": 1 + 0 * TIMES, "b": TIMES**2, ("a", "c"): TIMES**2 / 4}
VARIANCE = sum(PARTS.values())


def series(a, b, c):
    return {"y": 50 + a + TIMES * (b + a * c / 2)}


def run(key=KEY, num_samples=2**14):
    options = {"num_samples": num_samples, "second_order": True, "convergence": True}
    return uq.sobol(series, INPUTS, key=key, **options)


@pytest.fixture(scope="module")
def indices():
    return run()["y"]


def test_second_order_indices_of_each_element(indices):
    errors = indices.second_error
    assert_within(indices.second["c", "a"], PARTS["a", "c"] / VARIANCE, errors["a", "c"] + 1e-12)
    assert_within(indices.second["a", "b"], 0, errors["a", "b"] + 1e-12)
    assert_within(indices.first["b"], PARTS["b"] / VARIANCE, indices.first_error["b"] + 1e-12)
    assert indices.num_evaluations == 8 * 2**14
    assert indices.ranking("total", index=2) == ["b", "a", "c"]


def test_aggregated_indices_weigh_elements_by_their_variance(indices):
    whole = indices.aggregated
    assert_within(whole.first["a"], 3 / VARIANCE.sum(), whole.first_error["a"])
    assert_within(whole.second["a", "c"], 2.5 / VARIANCE.sum(), whole.second_error["a", "c"])
    assert_allclose(whole.total["b"], np.average(indices.total["b"], weights=indices.sd**2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxuq.UQWarning")
def test_each_stage_of_convergence_is_a_shorter_run(indices):
    stages = indices.convergence
    assert list(stages) == [2**k for k in range(7, 15)]
    design = uq.sobol_design(INPUTS, key=KEY, num_samples=512, second_order=True)
    short = design.analyze(series(**{name: x[:, None] for name, x in design.x.items()}))["y"]
    for field in ("first", "total_error", "second"):
        expected = list(getattr(short, field).values())
        assert_allclose(list(getattr(stages[512], field).values()), expected, atol=1e-11)
    content = json.loads(json.dumps(indices.to_dict(), allow_nan=False))
    assert content["convergence"]["16384"]["second"]["a & c"] == content["second"]["a & c"]


def test_results_can_be_saved(indices, tmp_path):
    uq.save(indices, tmp_path / "indices.uq")
    assert uq.load(tmp_path / "indices.uq").to_dict() == indices.to_dict()


def test_figures(indices):
    ax = uq.plot.sensitivity_over_time(indices, TIMES, measure="total")
    assert_allclose(ax.lines[0].get_xydata(), np.transpose([TIMES, indices.total["a"]]))
    ax = uq.plot.sensitivity_convergence(indices.aggregated)
    assert list(ax.lines[0].get_xdata()) == list(indices.convergence)
    ax = uq.plot.sensitivity(indices, "second", index=2)
    assert ax.get_yticklabels()[0].get_text() == "a & c"
    assert ax.patches[0].get_width() == indices.second["a", "c"][2]
    with pytest.raises(uq.UQError, match='by="source"'):
        uq.plot.sources(indices, index=0)


def test_refusals():
    with pytest.raises(uq.UQError, match="'p' and 'q' overlap"):
        uq.sobol(series, INPUTS, key=KEY, second_order=True, by={"p": ["a", "b"], "q": ["b"]})
    with pytest.raises(uq.UQError, match="Return fewer outputs"):
        uq.sobol(lambda a, b, c: jnp.full(10**6, a + b + c), INPUTS, key=KEY)


@pytest.mark.slow
def test_intervals_of_pairs_and_aggregates_cover_the_truth():
    hits = []
    for seed in range(200):
        whole = run(jax.random.key(seed))["y"].aggregated
        ends = np.array([whole.second_interval["a", "c"], whole.first_interval["b"]])
        truth = np.array([2.5, 10]) / VARIANCE.sum()
        hits.append((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    for column in np.transpose(hits):
        assert_covers(column)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*more samples:jaxuq.UQWarning")
def test_a_thousand_outputs_need_the_same_memory_at_any_count():
    times = np.linspace(0, 2, 1000)

    def model(a, b, c):
        return a + times * b * c

    def first(key, count):
        return uq.sobol(model, INPUTS, key=key, num_samples=count, second_order=True)

    compiled = jax.jit(first, static_argnums=1).lower(KEY, 2**30).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2**28
    # The last chunk is not full, so that it is summed the other way.
    indices, alone = first(KEY, 2**14 + 100), 1 / (1 + times**2)
    assert_within(indices.first["a"], alone, indices.first_error["a"] + 1e-12)
    assert_within(indices.second["b", "c"], 1 - alone, indices.second_error["b", "c"] + 1e-12)
    design = uq.sobol_design(INPUTS, key=KEY, num_samples=2**14 + 100, second_order=True)
    last = design.analyze(design.x["a"] + 2 * design.x["b"] * design.x["c"])
    assert indices.second["b", "c"][-1] == pytest.approx(last.second["b", "c"], rel=1e-10)
