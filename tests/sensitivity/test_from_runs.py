import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from tests.helpers import KEY, assert_covers, assert_within
from tests.sensitivity.test_screening import ISHIGAMI, PROBLEM, ishigami


def normals(count, seed=0):
    return dict(zip("abc", np.random.default_rng(seed).normal(size=(3, count)), strict=True))


@pytest.mark.parametrize(("num_bins", "binned"), [(10, 0.95905), (50, 0.99471)])
def test_bins_lose_variance_that_lines_within_them_recover(num_bins, binned):
    x = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    found = uq.sensitivity_from_runs({"x": x}, x, key=KEY, num_bins=num_bins)
    assert found.binned["x"] == pytest.approx(binned, abs=0.003)
    assert found.first["x"] == pytest.approx(1)


def test_noise_raises_only_the_plain_index_of_an_inert_input():
    *x, y = np.random.default_rng(0).normal(size=(31, 10_000))
    found = uq.sensitivity_from_runs({"x": np.transpose(x)}, y, key=KEY, num_bins=50)
    floor = np.mean(list(found.pawn_floor.values()))
    for measure, mean in {"binned": 0.0049, "first": 0, "delta": 0, "pawn": floor}.items():
        values = list(getattr(found, measure).values())
        assert_within(np.mean(values), mean, stats.sem(values))


def gaussian_delta(share):
    x, y = stats.norm.ppf((np.arange(400) + 0.5) / 400)[:, None], np.linspace(-7, 7, 1401)
    gap = stats.norm.pdf(y, share**0.5 * x, (1 - share) ** 0.5) - stats.norm.pdf(y)
    return np.abs(gap).sum(1).mean() * 0.01 / 2


def test_a_linear_model_with_groups_and_several_outputs():
    x = normals(20_000)
    y = x["a"] + 2 * x["b"]
    outputs = {"y": 1e9 + 1e-3 * y, "series": np.stack([np.tanh(y), 0 * y], 1)}
    by = {"a": "a", "b": "b", "pair": ["a", "b"]}
    found = uq.sensitivity_from_runs(pd.DataFrame(x), outputs, key=KEY, by=by)
    assert found.ok
    assert found["series"].is_constant.tolist() == [False, True]
    own = found["y"]
    for name, share in {"a": 0.2, "b": 0.8}.items():
        assert_within(own.first[name], share, own.first_error[name])
        assert_within(own.delta[name], gaussian_delta(share), own.delta_error[name])
        assert found["series"].pawn[name][0] == pytest.approx(own.pawn[name], abs=1e-3)
    assert own.first["pair"] == pytest.approx(1)
    json.dumps(found.to_dict(), allow_nan=False)


def test_levels_text_and_an_output_that_is_true_or_false():
    x = normals(8000)
    x["kind"] = np.where(x["c"] > 1, "rare", "usual")
    found = uq.sensitivity_from_runs(x, x["kind"] == "rare", key=KEY)
    rare = stats.norm.sf(1)
    assert found.first["kind"] == found.binned["kind"] == pytest.approx(1)
    assert_within(found.delta["kind"], 2 * rare * (1 - rare), found.delta_error["kind"])
    ax = uq.plot.conditional_means(x, x["c"], "kind")
    assert_allclose(ax.lines[1].get_ydata(), pd.Series(x["c"]).groupby(x["kind"]).mean())


def test_agreement_with_salib_on_the_same_runs():
    from SALib.analyze import delta, pawn

    x = np.random.default_rng(0).uniform(-np.pi, np.pi, (5000, 3))
    y = ishigami(*x.T)
    columns = dict(zip(PROBLEM["names"], x.T, strict=True))
    found = uq.sensitivity_from_runs(columns, y, key=KEY, num_bins=20)
    # SALib leaves the largest run out of the last bin.
    theirs = pawn.analyze(PROBLEM, x, y, S=20)["median"]
    assert_allclose(list(found.pawn.values()), theirs, atol=1 / 250)
    ends, grid = np.linspace(0, 5000, 21), np.linspace(y.min(), y.max(), 100)
    for name, column in columns.items():
        assert found.binned[name] == pytest.approx(delta.sobol_first(y, column, ends))
        assert_within(found.first[name], ISHIGAMI.exact["first"][name], found.first_error[name])
        theirs = delta.calc_delta(y, grid, column, ends)
        assert_within(found.delta[name], theirs, found.delta_error[name])


@settings(max_examples=10)
@given(st.integers(48, 300), st.integers(-100, 100), st.integers(0, 2))
def test_units_and_ties_change_nothing_they_should_not(count, power, digits):
    x = normals(count, count)
    column, y = x["a"].round(digits), (x["a"] + x["b"]).round(digits)
    plain = uq.sensitivity_from_runs({"x": column}, y, key=KEY, num_bins=2)
    scaled = uq.sensitivity_from_runs(
        {"x": column * 10.0**power}, y / 10.0**power, key=KEY, num_bins=2
    )
    for measure in plain.measures:
        assert getattr(scaled, measure)["x"] == pytest.approx(getattr(plain, measure)["x"])
    assert 0 <= plain.binned["x"] <= 1


def test_failed_runs_and_refusals():
    x = normals(100)
    y = np.where(np.arange(100) == 7, np.nan, x["a"])
    with pytest.raises(uq.EvaluationError, match="1 of 100 runs, first at index 7"):
        uq.sensitivity_from_runs(x, y, key=KEY)
    with pytest.warns(uq.UQWarning, match="1 of 100 evaluations"):
        assert uq.sensitivity_from_runs(x, y, key=KEY, on_failure="skip").ranking()[0] == "a"
    with pytest.raises(uq.UQError, match="There are 100 runs"):
        uq.sensitivity_from_runs(x, y[1:], key=KEY)
    with pytest.raises(uq.UQError, match="too few for the bins of 'a'"):
        uq.sensitivity_from_runs(x, x["a"], key=KEY, num_bins=40)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    hits, delta = [], gaussian_delta(0.5)
    for seed in range(200):
        x = normals(2000, seed)
        found = uq.sensitivity_from_runs(x, x["a"] + x.pop("b"), key=KEY)
        cases = (
            (found.first_interval["a"], 0.5),
            (found.first_interval["c"], 0),
            (found.delta_interval["a"], delta),
            (found.delta_interval["c"], 0),
        )
        hits.append([low <= truth <= high for (low, high), truth in cases])
    for column in np.transpose(hits):
        assert_covers(column, most=1)
