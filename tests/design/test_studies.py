"""The design loop, and design in study files."""

import runpy

import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq.study import run_study
from jaxuq.study.analyses._statistics import read_constraint, read_objective
from tests.browser import opened
from tests.helpers import ROOT, assert_within


@pytest.mark.slow
@pytest.mark.optimized
@pytest.mark.usefixtures("float32")
def test_the_design_loop_sizes_the_beam_and_compiles_once(compilations):
    made = runpy.run_path(str(ROOT / "examples" / "beam_design.py"))
    assert sum("step" in name for name in compilations) == 1
    thickness, sag = np.asarray(made["thickness"], float), made["SAG"]
    # The load over the modulus is lognormal, which leaves one quadrature over the tolerance.
    scores, weights = np.polynomial.hermite_e.hermegauss(15)
    load, modulus = np.log1p(np.square([0.15, 0.05]))
    sags = (thickness + 2e-4 * scores[:, None]) ** -3 @ sag * 1000 / 2e11
    z = (np.log(sags / 0.01) + (modulus - load) / 2) / np.sqrt(load + modulus)
    assert weights @ stats.norm.cdf(z) / weights.sum() == pytest.approx(1e-4, rel=0.1)
    # The lightest beam of a given sag has a thickness that follows this fourth root.
    shape = (thickness / sag**0.25)[:90]
    assert np.ptp(shape) < 0.02 * shape.mean()


@pytest.mark.slow
def test_the_tie_rod(tmp_path):
    text = (ROOT / "examples" / "tie_rod" / "study.toml").read_text("utf-8")
    (tmp_path / "study.toml").write_text(text.partition("[pareto]")[0] + "num_starts = 1", "utf-8")
    results = run_study(tmp_path / "study.toml")
    best = results.analyses["optimize"]
    scores, weights = np.polynomial.hermite_e.hermegauss(41)
    area = np.pi * (best.design["diameter"] + 0.1 * scores[:, None]) ** 2 / 4
    spread, scale = np.sqrt(np.log1p(0.08**2)), 1800 * 6**0.5 / np.pi
    strength = 300 * np.exp(spread * scores - spread**2 / 2)
    chances = stats.gumbel_r.sf(area * strength, 12e3 - np.euler_gamma * scale, scale)
    exact = weights @ chances @ weights / weights.sum() ** 2
    assert_within(exact, 1e-3, best.constraints[0].searched_error)
    assert "held back by P(margin <= 0) <= 0.001" in results.answer[0]
    assert "Check of the design" in opened(results.write(tmp_path))


def test_statistics_read_as_in_python():
    assert (
        read_objective("2 * sd_of(L) - mean_of('L') / 4") == 2 * uq.sd_of("L") - uq.mean_of("L") / 4
    )
    found = read_constraint("1e-3 >= probability_of(g, below=-1, method=form)")
    assert found == (uq.probability_of("g", below=-1, method=uq.FORM()) <= 1e-3)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (
            '[optimize]\ndesign = {a = [0, 1]}\nobjective = "mean(a)"',
            "optimize.objective: .*mean_of",
        ),
        ('[optimize]\ndesign = {a = [0, 1]}\nobjective = "a.real"', "not allowed"),
        ('[optimize]\ndesign = {a = [0, 1]}\nobjective = "mean_of() <= 1"', "cannot read"),
        ('[pareto]\ndesign = {a = [0]}\nobjectives = ["mean_of()"]', "pareto: .*low, high"),
        ("[plan_tests.tests]\nt = {cost = 1}", "tests.t: give one of"),
        ('[plan_tests.tests]\nt = {cost = 1, expression = "c"}', "tests.t.expression: 'c'"),
        ('[inverse_sensitivity]\nparameters = "a"', "give either data"),
    ],
)
def test_mistakes_name_their_key(table, words, tmp_path):
    start = '[model]\nexpression = "a"\n[inputs]\na = {dist = "normal", mean = 0, sd = 1}\n'
    (tmp_path / "study.toml").write_text(start + table, "utf-8")
    with pytest.raises(uq.UQError, match=words):
        run_study(tmp_path / "study.toml")
