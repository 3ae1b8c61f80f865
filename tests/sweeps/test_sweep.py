"""One function over a table of cases, against closed forms and plain loops."""

import json
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxuq as uq
from jaxuq.results import Status
from jaxuq.sweeps._cases import codes_of
from jaxuq.sweeps._rows import Rows, from_bytes, to_bytes
from tests.helpers import KEY, assert_tabulates, assert_within

DESIGNS = uq.grid(width=[1.0, 2.0, 4.0], depth=[1.0, 2.0, 3.0, 5.0])


def stress(width, depth, load):
    return load / (width * depth)


def propagated(width, depth):
    inputs = {"width": width, "depth": depth, "load": uq.Normal(10, 2)}
    return uq.propagate(stress, inputs, key=KEY, num_samples=1024)


@pytest.fixture(scope="module")
def table():
    return uq.sweep(propagated, DESIGNS)


def test_a_result_gives_its_columns(table):
    area = DESIGNS["width"] * DESIGNS["depth"]
    assert table.why_one_by_one is None
    assert_within(table["mean"], 10 / area, table["mean_error"])
    assert set(table["status"]) == {"ok"}
    assert (table.num_evaluations, table.warnings) == (12 * 1024, [])
    assert_allclose(table["sd"][7], propagated(2.0, 5.0).sd, rtol=1e-12)


def test_it_prints_tabulates_and_is_saved(table, tmp_path):
    assert "A sweep of 12 cases" in str(table)
    assert_tabulates(table)
    frame = table.to_pandas()
    assert (len(frame), list(frame)[:2]) == (12, ["width", "depth"])
    assert list(frame)[-2:] == ["status", "message"]
    assert json.loads(json.dumps(table.to_dict()))["columns"]["mean"] == table["mean"].tolist()
    uq.save(table, tmp_path / "table.uq")
    pd.testing.assert_frame_equal(uq.load(tmp_path / "table.uq").to_pandas(), frame)
    with pytest.raises(KeyError, match="mean"):
        table["meen"]


def test_a_grid_in_any_order_has_a_dimension_for_each_axis():
    cases = pd.DataFrame(DESIGNS).sample(frac=1, random_state=0)
    cases["label"] = cases["width"].map({1: "thin", 2: "usual", 4: "wide"})
    table = uq.sweep(lambda width, depth: {"profile": width * depth * jnp.arange(5)}, cases)
    profile = table.to_xarray()["profile"]
    assert dict(profile.sizes) == {"width": 3, "depth": 4, "profile_dim_0": 5}
    assert_allclose(profile.sel(width=4, depth=3), 12 * np.arange(5))
    assert_array_equal(table["label"], cases["label"])
    assert_allclose(table.to_pandas()["profile"].iloc[0], table["profile"][0])
    ragged = uq.sweep(lambda width, depth: width * depth, cases[1:]).to_xarray()
    assert dict(ragged.sizes) == {"case": 11}


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([2, 0, 1]),
        pd.Index(["c", "a", "b"], name="part"),
        pd.DatetimeIndex(["2020-01-03", "2020-01-01", "2020-01-02"]),
        pd.MultiIndex.from_tuples([("a", 2), ("a", 1), ("b", 1)]),
    ],
)
def test_the_index_of_a_frame_is_kept_so_that_columns_line_up(index, tmp_path):
    cases = pd.DataFrame({"x": [3.0, 1.0, 2.0], "day": pd.date_range("2021", periods=3)}, index)
    uq.save(uq.sweep(lambda x: 10 * x, cases), tmp_path / "table.uq")
    frame = uq.load(tmp_path / "table.uq").to_pandas()
    pd.testing.assert_index_equal(frame.index, index)
    assert (frame["value"] == 10 * cases["x"]).all()
    assert (pd.to_datetime(frame["day"]) == cases["day"]).all()


def test_the_function_is_traced_a_fixed_number_of_times():
    calls = []

    def square(x):
        calls.append(x)
        return x * x

    table = uq.sweep(square, {"x": np.arange(5000)})
    assert_array_equal(table["value"], np.arange(5000) ** 2)
    assert len(calls) <= 4


@pytest.mark.parametrize("on_host", [False, True])
def test_a_case_that_fails_or_warns_is_marked_and_the_others_stand(on_host):
    def root(mean, sd):
        inputs = {"x": uq.Normal(float(mean) if on_host else mean, sd)}
        options = {"key": KEY, "num_samples": 1024, "on_failure": "skip"}
        return uq.propagate(lambda x: jnp.sqrt(x), inputs, **options).mean

    with pytest.warns(uq.UQWarning) as caught:
        table = uq.sweep(root, {"mean": [100.0, 1.0, 4.0, 400.0], "sd": [1.0, 1.0, -1.0, 1.0]})
    assert (table.why_one_by_one is not None) == on_host
    assert list(table["status"]) == ["ok", "warning", "failed", "ok"]
    assert_allclose(table["value"][[0, 3]], [10, 20], rtol=1e-4)
    assert np.isnan(table["value"][2])
    assert table.status & Status.FAILED_EVALUATIONS
    assert [bool(message) for message in table["message"]] == [False, True, True, False]
    assert len(caught) == 2
    assert "case 2 (mean=4, sd=-1)" in str(caught[0].message)


def test_a_mistake_in_the_function_is_raised():
    with pytest.raises(NameError, match="undefined"):
        uq.sweep(lambda x: undefined, {"x": [1.0, 2.0]})  # noqa: F821


class Section(NamedTuple):
    area: float


def test_columns_of_text_sizes_arrays_and_keys():
    def function(shape, count, weights, key):
        scale = {"round": 2.0, "square": 3.0}[shape]
        return {
            "total": scale * jnp.ones(count).sum() * weights.sum(),
            "first": jax.random.uniform(key),
        }

    keys = jax.random.split(KEY, 8)
    cases = uq.grid(shape=["round", "square"], count=[2, 3], weights=np.array([[1.0, 2], [3, 4]]))
    table = uq.sweep(function, cases | {"key": keys})
    assert table.why_one_by_one is None
    assert_allclose(table["total"], np.einsum("i,j,k", [2, 3], [2, 3], [3, 7]).ravel())
    assert table.output_names == ("total", "first")
    assert_allclose(table["first"], jax.vmap(jax.random.uniform)(keys))
    table = uq.sweep(lambda section: section.area, {"section": [Section(1.0), Section(2.5)]})
    assert list(table["value"]) == [1.0, 2.5]


def test_integers_do_not_overflow_and_still_index():
    assert uq.sweep(lambda n: n**4, {"n": [10**5, 10**6]})["value"].tolist() == [1e20, 1e24]
    table = uq.sweep(lambda k: jnp.array([5.0, 7.0, 9.0])[k], {"k": [2, 0, 1, 1]})
    assert (table["value"].tolist(), table.why_one_by_one) == ([9, 5, 7, 7], None)


def test_an_edited_constant_is_seen():
    settings = {"gain": 2.0}

    def amplify(x):
        return settings["gain"] * x

    assert uq.sweep(amplify, {"x": [1.0, 2.0]})["value"].tolist() == [2, 4]
    settings["gain"] = 3.0
    assert uq.sweep(amplify, {"x": [1.0, 2.0]})["value"].tolist() == [3, 6]


@pytest.mark.parametrize(
    ("function", "cases", "message"),
    [
        (lambda a, b: a, {"a": [1, 2], "b": [1, 2, 3]}, "use grid"),
        (lambda a: a, {"a": []}, "from 1 to"),
        (lambda a: a, [1, 2], "map names to columns"),
        (lambda a, b: a, {"a": [1, 2]}, "Name them alike"),
        (lambda status: status, {"status": [1, 2]}, "Rename"),
        (lambda a: None, {"a": [1, 2]}, "must return a result"),
        ({"a": [1]}, lambda a: a, "function comes first"),
    ],
)
def test_bad_arguments_are_refused(function, cases, message):
    with pytest.raises(uq.UQError, match=message):
        uq.sweep(function, cases)


def test_a_misspelt_optional_argument_is_noted():
    with pytest.warns(uq.UQWarning, match="does not take dept"):
        uq.sweep(lambda width, depth=1.0: width * depth, {"width": [1.0], "dept": [2.0]})


@given(st.lists(st.sampled_from([1.5, -2.0, 7.0, 0.0]), min_size=1, max_size=12))
def test_codes_number_the_values_as_they_first_appear(values):
    codes, firsts = codes_of(np.array(values))
    assert [values[row] for row in firsts] == list(dict.fromkeys(values))
    assert [values[firsts[code]] for code in codes] == values


@given(st.lists(st.tuples(st.floats(), st.none() | st.text(max_size=5)), min_size=1, max_size=5))
def test_rows_pass_through_bytes_whole(cells):
    rows = Rows.blank(len(cells))
    rows.add_numbers("x", np.array([x for x, _ in cells]))
    rows.add_numbers("text", np.array([text for _, text in cells], object))
    again = from_bytes(to_bytes({3: rows}))[3]
    assert again.messages == rows.messages
    for name, column in rows.columns.items():
        assert_array_equal(again.columns[name], column, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [uq.FORM(), uq.ImportanceSampling(), uq.SubsetSimulation()],
    ids=lambda method: type(method).__name__,
)
def test_reliability_is_compiled(method):
    def risk(strength):
        inputs = {"strength": strength, "a": uq.Normal(0, 0.6), "b": uq.Normal(0, 0.8)}
        return uq.reliability(
            lambda strength, a, b: strength - a - b, inputs, key=KEY, method=method
        )

    strengths = np.linspace(2.5, 4.5, 8)
    table = uq.sweep(risk, {"strength": strengths})
    assert table.why_one_by_one is None
    if isinstance(method, uq.FORM):
        assert_allclose(table["probability"], stats.norm.sf(strengths), rtol=1e-5)
    else:
        assert_within(table["probability"], stats.norm.sf(strengths), table["error"])


@pytest.mark.slow
def test_gradients_and_several_results_in_one_case():
    def study(scale):
        def second_moment(scale):
            inputs = {"x": uq.Normal(0, scale)}
            return uq.propagate(lambda x: x * x, inputs, key=KEY, num_samples=4096).mean

        inputs = {"a": uq.Normal(0, scale), "b": uq.Normal(0, 1)}
        indices = uq.sobol(lambda a, b: a + b, inputs, key=KEY, num_samples=1024)
        return {"slope": jax.grad(second_moment)(scale), "sobol": indices}

    scales = np.array([0.5, 1.0, 2.0, 3.0])
    table = uq.sweep(study, {"scale": scales})
    assert table.why_one_by_one is None
    assert_within(table["slope"], 2 * scales, 2 * scales * np.sqrt(2 / 4096))
    share = scales**2 / (1 + scales**2)
    assert_within(table["sobol.total[a]"], share, table["sobol.total_error[a]"])


@pytest.mark.slow
def test_data_sets_of_unequal_sizes_are_fitted_one_by_one():
    random = np.random.default_rng(0)
    samples = [random.normal(10, 1, size) for size in (9, 12, 15)] + [np.full(5, np.nan)]

    def assess(data):
        return {"mean": uq.fit(uq.Normal, data, key=KEY).mle["mean"]}

    with pytest.warns(uq.UQWarning, match="1 of 4 cases failed"):
        table = uq.sweep(assess, {"data": samples})
    assert list(table["data"]) == ["9 values", "12 values", "15 values", "5 values"]
    assert_allclose(table["mean"][:3], [x.mean() for x in samples[:3]], rtol=1e-6)
    assert table["message"][3].startswith("UQError")
