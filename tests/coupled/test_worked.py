"""FireSat, the wing with its fields, and study files."""

import json
import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.study import check_study, run_study
from tests.browser import opened
from tests.helpers import ROOT, assert_same, assert_within

HEATER = ROOT / "examples" / "heater" / "study.toml"


def run_example(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(folder)])
    made = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return made


@pytest.mark.slow
def test_firesat(tmp_path, monkeypatch):
    made = run_example("firesat", tmp_path, monkeypatch)
    solved, results, names = (
        made["reference"],
        made["results"],
        ("P_ACS", "P_tot", "A_sa", "tau_tot"),
    )
    assert_allclose([solved.mean[n] for n in names], [130.09, 1130.09, 11.8693, 0.011682], 0.002)
    assert_allclose([solved.sd[n] for n in names], [25.77, 56.25, 0.6207, 0.004295], 0.01)
    assert_allclose(solved.quantile("P_ACS", [0.05, 0.5, 0.95]), [91.45, 128.07, 175.63], atol=0.5)
    assert_within(solved.correlation("P_tot", "tau_tot"), 0.458, 2**-8.5)
    likelihood, linear = results["Likelihood, exact"], results["First order"]
    assert_allclose(likelihood.cdf("P_ACS", [100, 130, 180]), [0.0953, 0.5007, 0.9576], atol=0.001)
    assert_within(likelihood.correlation("P_tot", "tau_tot"), 0, 1 / 32)
    at_mean = [129.9581, 1129.9581, 11.86255, 0.01165968, 6610.833, 5113.873]
    assert_allclose([linear.mean[n] for n in (*names, "I_max", "I_min")], at_mean, 1e-6)
    # The other power adds to the total, and hardly changes the rest.
    shares = made["shares"]["P_tot"]
    assert_within(shares.first["P_other"], (50 / 56.25) ** 2, shares.first_error["P_other"] + 2e-4)
    for value in (*results.values(), made["comparison"]):
        uq.save(value, tmp_path / "saved.uq")
        assert_same(uq.load(tmp_path / "saved.uq"), value)
        json.dumps(value.to_dict(), allow_nan=False)


@pytest.mark.slow
def test_the_wing(tmp_path, monkeypatch):
    made = run_example("flexible_wing", tmp_path, monkeypatch)
    solved, table, found = made["solved"], made["table"], made["results"]["One pass"]
    x = {name: column[0] for name, column in solved.input_samples.items()}
    gain = x["pressure"] * made["loading"]
    matrix = np.eye(256) - gain[:, None] * made["flexibility"] / x["stiffness"]
    exact = np.linalg.solve(matrix, gain * (x["angle"] - x["washout"] * made["span"]))
    assert_allclose(solved.samples["lift"][0], exact, rtol=1e-8)
    assert table.num_components["lift"] == table.num_components["lift.difference"] <= 3
    # About a tenth of the rows lie near enough to agreement to inform the conditional law.
    assert_within(found.mean["lift"], solved.mean["lift"], solved.sd["lift"] / 10)
    assert_within(found.sd["lift"], solved.sd["lift"], solved.sd["lift"] / 200**0.5)


@pytest.mark.slow
def test_a_study_reports_each_method(tmp_path):
    results = run_study(HEATER)
    report = opened(results.write(tmp_path))
    content = json.loads((tmp_path / "results.json").read_text())
    gain = 10 / 0.15
    at_mean = (25 + gain * 0.92) / (1 - 0.004 * gain)
    assert content["first_order"]["variables"]["temperature"]["mean"] == pytest.approx(at_mean)
    assert content["first_order"]["spectral_radius"] == pytest.approx(0.004 * gain)
    assert content["one_pass"]["num_calls"] == {"circuit": 1024, "cooling": 1024}
    for words in ("Solved for each sample", "Likelihood approach", "Against the solved sd"):
        assert words in report


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("start = { temperature = 20 }", "", "model.disciplines: start leaves a loop"),
        (
            "start =",
            "num_workers = 2\nstart =",
            "model.num_workers: this belongs in the table of one",
        ),
        ("cooling.expression", "cooling.expresion", "model.disciplines.cooling.expresion"),
        ("ambient + ", "ambient ^ ", r"model.disciplines.cooling.expression.temperature: \^"),
        ("ambient + ", "ambiant + ", "No input is named ambiant"),
        (
            "[model.disciplines]\n",
            "[model.disciplines]\nmore = 'no.py:f'\n",
            "more.function: there",
        ),
    ],
)
def test_mistakes_in_a_study_name_their_key(tmp_path, old, new, message):
    (tmp_path / "study.toml").write_text(HEATER.read_text().replace(old, new))
    with pytest.raises(uq.UQError, match=message):
        run_study(tmp_path / "study.toml")


def test_a_probability_that_was_asked_for_is_the_headline(tmp_path):
    tables = "[first_order]\n[propagate]\nnum_samples = 1024\nthresholds = { temperature = [130] }"
    (tmp_path / "study.toml").write_text(HEATER.read_text().split("[solve_coupled]")[0] + tables)
    first, *others = run_study(tmp_path / "study.toml").answer
    assert first.startswith("The probability that temperature is at or below 130")
    assert len(others) == 2


def test_a_study_may_allow_an_unstable_loop(tmp_path):
    text = """
        [inputs]
        q = { dist = "uniform", low = 3, high = 4 }
        [model]
        start = { twist = 0 }
        disciplines.air.expression = { moment = "q * (0.1 + twist)" }
        disciplines.spar.expression = { twist = "moment / 2" }
    """
    (tmp_path / "study.toml").write_text(text)
    assert "gain above 1" in check_study(tmp_path / "study.toml").warnings[0]
    (tmp_path / "study.toml").write_text(text + "allow_unstable = true")
    assert check_study(tmp_path / "study.toml").warnings == []
