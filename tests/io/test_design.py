import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuq as uq
from tests.helpers import KEY, assert_within

pytestmark = pytest.mark.filterwarnings("ignore:.*more samples:jaxuq.UQWarning")
INPUTS = {"E": uq.Normal(2e11, 1e10), "=gap": uq.Uniform(np.zeros(2), 1e-3), "n": uq.Integer(1, 3)}


@pytest.fixture(scope="module")
def design():
    return uq.sobol_design(INPUTS | {"g": 9.81}, key=KEY, num_samples=100, second_order=True)


@pytest.fixture(scope="module")
def y(design):
    return design.x["E"] / 1e10 * design.x["n"] + 4e4 * design.x["=gap"].sum(1)


@pytest.fixture
def path(design, tmp_path):
    uq.io.write_design(design, tmp_path / "design.csv")
    return tmp_path / "design.csv"


@pytest.fixture
def frame(path, y):
    return pd.read_csv(path).assign(y=y)


def test_the_file_holds_the_design_exactly_and_is_not_overwritten(design, path):
    assert uq.io.read_design(path).to_dict() == design.to_dict()
    assert path.read_text().startswith("run,design,role,E,'=gap[0],'=gap[1],n,g\nrun-")
    with pytest.raises(uq.UQError, match="exists already"):
        uq.io.write_design(design, path)


def test_indices_agree_with_salibs_and_with_their_formulas_on_the_same_runs(design, y):
    from SALib.analyze import sobol

    ours = design.analyze(y)
    in_their_order = y.reshape(100, 8)[:, [0, 2, 3, 4, 5, 6, 7, 1]].ravel()
    theirs = sobol.analyze({"num_vars": 3, "names": list(INPUTS)}, in_their_order, seed=1)
    a, b, *mixed = y.reshape(100, 8).T
    for k, name in enumerate(ours.names):
        change, pair = np.mean((mixed[k] - a) ** 2), a.var() + mixed[k].var()
        weight = min(change / pair, 1)
        covariance = np.cov(b, mixed[k] - (1 - weight) * a, ddof=0)[0, 1]
        assert_allclose(ours.first[name], 2 * covariance / (b.var() + mixed[k].var()), atol=1e-12)
        assert_allclose(
            ours.total[name], change / (weight * pair + 2 * (1 - weight) * np.var([a, b]))
        )
        assert abs(ours.first[name] - theirs["S1"][k]) <= theirs["S1_conf"][k]
        assert abs(ours.total[name] - theirs["ST"][k]) <= theirs["ST_conf"][k]


def test_second_order_indices_agree_with_salibs_other_estimator():
    from SALib.analyze import sobol

    design = uq.sobol_design(INPUTS, key=KEY, num_samples=4096, second_order=True)
    y = (design.x["E"] / 1e10 - 19) * (design.x["n"] - 1) + 1e3 * design.x["=gap"].sum(1)
    in_their_order = y.reshape(-1, 8)[:, [0, 2, 3, 4, 5, 6, 7, 1]].ravel()
    theirs = sobol.analyze({"num_vars": 3, "names": list(INPUTS)}, in_their_order, seed=1)
    ours, pairs = design.analyze(y), np.triu_indices(3, 1)
    assert_within(list(ours.second.values()), theirs["S2"][pairs], theirs["S2_conf"][pairs] / 1.96)


@pytest.mark.parametrize("form", ["german", "workbook"])
def test_a_spreadsheet_may_sort_and_round_it_and_add_the_outputs(design, y, frame, tmp_path, form):
    shuffled, saved = frame.sample(frac=1, random_state=0), tmp_path / "saved.xlsx"
    if form == "workbook":
        shuffled.to_excel(saved, index=False)
    else:
        options = {"sep": ";", "decimal": ",", "float_format": "%.5E", "encoding": "utf-16"}
        shuffled.to_csv(saved, index=False, **options)
    again = uq.io.read_design(saved)
    assert_allclose(again.x["=gap"], design.x["=gap"], rtol=1e-5)
    for own in (design, again):
        assert_allclose(uq.io.read_outputs(saved, own)["y"], y, rtol=1e-5)


def test_outputs_need_only_their_runs_and_may_be_arrays(design, y, frame, tmp_path):
    frame[["run", "y"]][::-1].to_csv(tmp_path / "out.csv", index=False)
    assert_array_equal(uq.io.read_outputs(tmp_path / "out.csv", design)["y"], y)
    wide = frame.assign(**{"t[0]": y, "t[1]": 2 * y})
    assert_array_equal(uq.io.read_outputs(wide, design, ["t"])["t"], y[:, None] * [1, 2])


def edited(frame, column, value, row=20):
    frame = frame.astype({column: type(value)})
    frame.loc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f.drop(index=[4, 5]), "2 of 800 runs have no row: 5, 6"),
        (lambda f: pd.concat([f, f[7:8].assign(y=0.0)]), "run 8 is there again with other"),
        (lambda f: edited(f, "E", 1.0), "row 20: E is 1, but the design has"),
        (lambda f: f.assign(run=f["run"].to_numpy()[::-1]), "sorted apart"),
        (lambda f: f.assign(run="run-000000" + f["run"].str[10:]), "another design"),
        (lambda f: edited(f, "run", f["run"][0][:11] + "801"), "no run 801"),
        (lambda f: edited(f, "y", "12 kN"), "row 20: '12 kN' is not a number"),
        (lambda f: f.drop(columns="run"), "no column 'run'"),
        (lambda f: f.drop(columns="y"), "no column of outputs"),
    ],
)
def test_outputs_are_checked_against_the_design(design, frame, change, message):
    with pytest.raises(uq.UQError, match=message):
        uq.io.read_outputs(change(frame), design)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: f[:-8], "missing: 793"),
        (lambda f: pd.concat([f, f[:1]]), "repeated: 1"),
        (lambda f: edited(f, "E", 2e11), "E was changed in one of runs 17 to 24"),
        (lambda f: f.assign(E=np.sort(f["E"])), "a whole column was changed"),
        (lambda f: f.drop(columns="n"), "edited"),
        (lambda f: f[f.columns[::-1]], "columns were moved"),
        (lambda f: f.assign(design=f["design"].str.replace("-v2", "-v3")), "Upgrade jaxuq"),
    ],
)
def test_an_edited_design_is_refused(frame, change, message):
    with pytest.raises(uq.UQError, match=message):
        uq.io.read_design(change(frame))


def test_failed_runs_cost_their_base_point_and_may_be_repeated(design, y, frame):
    crashed = edited(frame, "y", "#DIV/0!").drop(index=799)
    outputs = uq.io.read_outputs(crashed, design, allow_missing=True)["y"]
    with pytest.raises(uq.EvaluationError, match=r"2 of 800 runs .* first is run 21: E="):
        design.analyze(outputs)
    with pytest.warns(uq.UQWarning, match="2 of 800 evaluations"):
        indices = design.analyze(outputs, on_failure="skip")
    assert indices.mean == pytest.approx(np.delete(y.reshape(100, 8), [2, 99], 0)[:, :2].mean())
    with pytest.warns(uq.UQWarning, match="repeated runs once"):
        again = uq.io.read_outputs(
            pd.concat([frame[[k >= 20 for k in range(800)]], crashed]), design
        )
    assert_array_equal(again["y"], y)


def test_outputs_out_of_order_are_suspected(design, y):
    with pytest.warns(uq.UQWarning, match="wrong order"):
        indices = design.analyze(np.random.default_rng(0).permutation(y))
    assert not indices.ok
    assert any("wrong order" in text for text in indices.to_dict()["warnings"])
