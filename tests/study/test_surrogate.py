import json
import runpy
import shutil

import numpy as np
import pytest
from scipy import stats

import jaxuq as uq
from jaxuq.study import run_study
from tests.browser import opened
from tests.helpers import ROOT, assert_within
from tests.surrogates.cases import points

INPUTS = """
[inputs]
a = { dist = "uniform", low = 0, high = 1 }
b = { dist = "uniform", low = 0, high = 1 }
"""
FILE = '[surrogate]\nmethod = "pce"\ndegree = 1\ndata = "runs.dat"\noutputs = "y"\n'
MODEL = '[model]\nexpression = "2*a + b"\n'


def run(folder, text):
    """Beside a Dakota file of synthetic runs, whose noise has an sd of 0.1."""
    x = points(200)
    y = 2 * x["a"] + x["b"] + 0.1 * np.random.default_rng(1).normal(size=200)
    lines = [
        f"{k} NO_ID {a} {b} {own}" for k, (a, b, own) in enumerate(zip(*x.values(), y, strict=True))
    ]
    (folder / "runs.dat").write_text("\n".join(["%eval_id interface a b y", *lines]))
    (folder / "study.toml").write_text(text)
    return run_study(folder / "study.toml")


@pytest.mark.slow
def test_a_file_of_runs_needs_no_model(tmp_path):
    results = run(tmp_path, INPUTS + FILE + '[sobol]\nby = "source"')
    share = results.analyses["sobol"]["y"].total["pce.surrogate"]
    assert_within(share, 0.01 / (5 / 12 + 0.01), 0.0234 * np.sqrt(2 / 200))
    assert results.answer[0].startswith("More knowledge could remove")
    assert "a polynomial chaos fitted to 200 runs in runs.dat" in results.answer[-2]
    assert "<h2>Surrogate</h2>" in opened(results.write(tmp_path / "out"))
    content = json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))
    assert content["surrogate"]["num_runs"] == 200
    assert "runs.dat" in content["study"]["sha256"]
    assert results.warnings == []


@pytest.mark.slow
def test_a_model_may_take_the_outputs_of_a_file(tmp_path):
    limit = 'limit = { dist = "normal", mean = 4, sd = 0.1 }\n'
    text = '[model]\nexpression = "limit - y"' + INPUTS + limit + FILE + "[propagate]"
    assert_within(run(tmp_path, text).analyses["propagate"].mean, 2.5, 0.1 / np.sqrt(200))


@pytest.mark.slow
def test_a_fixed_design_runs_the_model(tmp_path):
    table = '[surrogate]\nmethod = "pce"\nnum_samples = 16\n[propagate]'
    results = run(tmp_path, MODEL + INPUTS + "c = 3\n" + table)
    assert results.steps["surrogate"].first == pytest.approx({"a": 0.8, "b": 0.2, "c": 0})
    pooled = results.analyses["propagate"]
    assert_within(pooled.mean, 1.5, pooled.mean_error + 1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (INPUTS, "model: this is missing"),
        (INPUTS + "[surrogate]", "model: this is missing"),
        (MODEL + INPUTS + "[surrogate]\nnum_sample = 9", "Did you mean 'num_samples'"),
        (MODEL + INPUTS + '[surrogate]\nmethod = "pce"', "only a gp adapts"),
        (MODEL + INPUTS + "[surrogate]\nnum_samples = 9\nmax_runs = 9", "surrogate.max_runs: this"),
        (MODEL + INPUTS + "[surrogate]\ndegree = 2", "surrogate.degree: this does not go"),
        (INPUTS + '[surrogate]\ndata = "runs.dat"', "surrogate.outputs: name the columns"),
        (INPUTS + FILE.replace('"y"', '"z"'), "surrogate.data: runs.dat has no column .* 'z'"),
        (INPUTS + FILE.replace('"y"', '"a"'), "'a' is also an input"),
        (INPUTS + FILE.replace("runs.dat", "none.csv"), "surrogate.data: .*none.csv"),
        (INPUTS + "c = { interval = [0, 1] }\n" + FILE, "no column of numbers 'c'"),
        (INPUTS + FILE + "[pbox]\nthresholds = { z = [1] }", "no output 'z'"),
        (MODEL + INPUTS + FILE, "Nothing takes 'y'"),
    ],
)
def test_mistakes_name_their_key(tmp_path, text, message):
    with pytest.raises(uq.UQError, match=message):
        run(tmp_path, text)


@pytest.mark.slow
@pytest.mark.optimized
def test_the_fin_goes_from_a_program_to_a_box(tmp_path):
    folder = shutil.copytree(
        ROOT / "examples" / "fin", tmp_path / "fin", ignore=shutil.ignore_patterns("*.sqlite*")
    )
    results = run_study(folder / "study.toml")
    gp, box = results.steps["surrogate"], results.analyses["pbox"]
    assert gp.history.reached
    assert results.simulator.num_runs == gp.num_runs
    assert results.warnings == []
    assert "Simulator runs" in opened(results.write(tmp_path / "out"))

    # The solver itself, at the worst corner of the intervals and the median conductivity.
    solve, rng, count = (
        runpy.run_path(str(folder / "solver.py"))["solve"],
        np.random.default_rng(0),
        400,
    )
    x = {
        "power": stats.lognorm.rvs(
            0.0799, scale=2 / np.hypot(1, 0.08), size=count, random_state=rng
        ),
        "ambient": rng.normal(303, 5, count),
        "convection": stats.lognorm.rvs(
            0.0998, scale=27 / np.hypot(1, 0.1), size=count, random_state=rng
        ),
    }
    fixed = {"conductivity": 170, "emissivity": 0.6}
    margins = [
        383.15 - solve(length=0.06, diameter=0.006, **fixed, **dict(zip(x, row, strict=True)))
        for row in zip(*x.values(), strict=True)
    ]
    spread = np.std(margins)
    assert np.std(gp.moments_at(x | fixed)[0] - margins) < 2 * 0.002 * spread
    assert_within(box.quantile(0.5, level=0.01)[0], np.median(margins), 1.25 * spread / 20)


@pytest.mark.slow
def test_cheap_runs_in_a_file_help_a_few_of_the_model(tmp_path):
    cheap = np.linspace(0, 1, 11)
    lines = [f"{x};{(6 * x - 2) ** 2 * np.sin(12 * x - 4) / 2 + 10 * x}" for x in cheap]
    (tmp_path / "coarse.csv").write_text("\n".join(["Place (m);y", *lines]))
    text = """
        model = { expression = "(6*x - 2)**2 * sin(12*x - 4)" }
        inputs = { x = { dist = "uniform", low = 0, high = 1 } }
        propagate = { num_samples = 1024 }
        [surrogate]
        method = "cokriging"
        num_samples = 8
        data_low = "coarse.csv"
        columns = { x = "Place (m)" }
        outputs = "y"
    """
    results = run(tmp_path, text)
    assert results.steps["surrogate"].factor == pytest.approx(2, abs=0.05)
    assert "a co-kriging model fitted to 8 runs" in results.answer[-2]


def test_a_simulators_outputs_are_not_guessed_before_it_runs(tmp_path):
    (tmp_path / "model.py").write_text("def f(a, b):\n    raise OSError('no licence')\n")
    model = '[model]\nblack_box = "model.py:f"\nexecutor = "serial"\n'
    analysis = '[pbox]\nwiden = { output = "stress", numerical = 1 }'
    with pytest.raises(uq.UQError, match=r"^surrogate: .*no licence"):
        run(tmp_path, model + INPUTS + "[surrogate]\n" + analysis)
