"""Inputs from data, experts, correlations and fields, as a study file states them."""

import json

import numpy as np
import pytest
from scipy import stats
from typer.testing import CliRunner

import jaxuq as uq
from jaxuq.study import run_study
from jaxuq.study.cli import app
from tests.browser import opened
from tests.helpers import assert_within

# Synthetic.
TESTS = """board,x,y,low,high
A,4.1,1.2,3.5,4
A,4.4,1.9,3.9,4.1
B,5.6,3.0,5,6
B,5.0,2.1,4,5
C,3.8,0.7,3,4
"""
NORMAL = '{ dist = "normal", mean = 0, sd = 1 }'


def study(folder, text):
    (folder / "tests.csv").write_text(TESTS)
    (folder / "study.toml").write_text(text)
    results = run_study(folder / "study.toml")
    return results, opened(results.write(folder / "out"))


def assert_means(results, **exact):
    for name, mean in exact.items():
        own = results.analyses["propagate"][name]
        assert_within(own.mean, mean, own.mean_error)


@pytest.mark.slow
def test_experts_moments_and_data_with_no_family(tmp_path):
    results, report = study(
        tmp_path,
        """
        model.expression = { a = "a", b = "b", c = "c", d = "d", e = "e" }
        propagate.intervals = "uniform"
        [inputs]
        a.linear_pool.first = { fit_quantiles = "normal", quantiles = [[0.05, 10], [0.95, 20]] }
        a.linear_pool.second = { dist = "normal", mean = 5, sd = 1 }
        a.weights = { first = 3, second = 1 }
        b = { dist = "johnson", mean = 7, sd = 1, skewness = 0.5, kurtosis = 4 }
        c = { fit_kernel_density = 0.2, data = "tests.csv", column = "x" }
        d = { empirical_box = true, data = "tests.csv", low = "low", high = "high" }
        e.dist = "normal"
        e.sd = 1
        e.mean = { fit_density = "linear", num_knots = 2, data = [1, 2, 3], epistemic = true }
        """,
    )
    assert_means(results, a=12.5, b=7, c=4.58, d=4.25, e=2)
    assert set(results.to_dict()["fits"]) == {"a", "a.linear_pool.first", "b", "c", "d", "e.mean"}
    assert report.count("<h2>Fit of") == 5


@pytest.mark.slow
def test_correlations_and_a_field(tmp_path):
    results, report = study(
        tmp_path,
        f"""
        model.expression = {{ ab = "a * b", xy = "x * y", ends = "f[0] * f[-1]" }}
        [propagate]
        [inputs]
        a = {NORMAL}
        b = {NORMAL}
        x = {NORMAL}
        y = {NORMAL}
        f.field = {NORMAL}
        f.points = {{ start = 0, stop = 1, num = 5 }}
        f.length = 1
        f.num_terms = 5
        [[correlate]]
        pairs = [["a", "b", {{ dist = "uniform", low = 0.2, high = 0.6, epistemic = true }}]]
        [[correlate]]
        data = "tests.csv"
        columns = ["x", "y"]
        """,
    )
    fitted = results.fits["correlate[1]"].mean["x", "y"]
    assert fitted > 0.5
    assert_means(results, ab=0.4, xy=fitted, ends=np.exp(-0.5))
    assert all(
        f"<h2>{text}" in report for text in ("Field f", "Dependence of a, b", "Dependence of x")
    )


@pytest.mark.slow
def test_lots_mixtures_and_akaike_weights(tmp_path):
    results, report = study(
        tmp_path,
        """
        model.expression = "a + b + c"
        propagate = {}
        [inputs]
        a = { fit_lots = "normal", data = "tests.csv", column = "x", lot = "board" }
        b = { fit_mixture = ["normal", "gumbel"], data = "tests.csv", column = "x" }
        c.fit_akaike = ["normal", "gumbel"]
        c.data = [4.1, 4.4, 5.6, 5.0, 3.8]
        c.priors.normal.sd = 0.7
        """,
    )
    x = [4.1, 4.4, 5.6, 5.0, 3.8]
    peaks = (
        stats.norm(4.58, 0.7).logpdf(x).sum() - 1,
        -stats.gumbel_r.nnlf(stats.gumbel_r.fit(x), x) - 2,
    )
    assert results.fits["c"].probabilities["normal"] == pytest.approx(
        1 / (1 + np.exp(peaks[1] - peaks[0]))
    )
    assert any(text.startswith("Depending on the family of c") for text in results.answer)
    assert report.count("<h2>Fit of") == 3


def test_an_input_with_no_tails_qualifies_a_small_probability(tmp_path):
    text = 'model.expression = "x"\npropagate.thresholds = [3.7]\n'
    text += 'inputs.x = { empirical_box = true, data = "tests.csv", column = "x" }'
    results, _ = study(tmp_path, text)
    assert "under 4.6e-5" in results.answer[0]
    assert "about 2 times in 6" in results.answer[1]


@pytest.mark.parametrize(
    ("entry", "tables", "message"),
    [
        ('{ fit = ["normal", "gama"], data = [1, 2] }', "", "inputs.a.fit: .*'gamma'"),
        ('{ fit = ["normal", "gamma"], data = [1, 2], priors = "flat" }', "", "inputs.a: A flat"),
        ('{ fit = "normal", data = [1, 2], truncate = 3 }', "", "inputs.a.truncate: "),
        ('{ fit = "normal", data = [1, 2], column = "x" }', "", "inputs.a.column: .*for a file"),
        ('{ fit = "normal,gamma", data = [1, 2] }', "", "inputs.a.fit: .*as a list"),
        ('{ fit = "normal", data = "tests.csv", lot = "board" }', "", "inputs.a.fit: .*fit_lots"),
        ('{ fit = "normal", data = [[1, 2]] }', "", "inputs.a.data: .*intervals ="),
        ("{ fit_kernel_density = true, data = [1, 2], low = 0 }", "", "inputs.a.low: .*limits"),
        ('{ fit = "normal", dist = "normal" }', "", "inputs.a: .*exactly one"),
        ('{ fit_lots = "normal", data = "tests.csv", column = "x" }', "", "inputs.a: .*lot ="),
        ('{ fit_density = "cubic", data = [1, 2] }', "", "inputs.a: basis="),
        ('{ fit_quantiles = "normal", quantiles = { 0.5 = 1 } }', "", "inputs.a.quantiles: "),
        (f"{{ field = {NORMAL}, points = [0, 1] }}", "", "inputs.a.length: this is missing"),
        (f'{{ field = {NORMAL}, points = "x", length = 1 }}', "", "inputs.a.points: "),
        (NORMAL, 'pairs = [["a", "b", 1.5]]', "correlate: .*1.5"),
        (NORMAL, 'pairs = [["a", "c", 0.5]]', "correlate: .*'c'"),
        (NORMAL, 'pairs = [["a", "b"]]', "correlate.pairs: "),
        (NORMAL, 'pair = [["a", "b", 0.5]]', "correlate.pair: .*'pairs'"),
        (NORMAL, 'data = "tests.csv"\ncolumns = ["a", "b"]', "correlate.data: .*no column 'a'"),
    ],
)
def test_a_mistake_names_its_key(tmp_path, entry, tables, message):
    text = f'model.expression = "a + b"\n[inputs]\na = {entry}\nb = {NORMAL}\n'
    with pytest.raises(uq.UQError, match=f"^{message}"):
        study(tmp_path, text + (tables and f"[[correlate]]\n{tables}"))


def test_the_fit_command_weighs_families_and_draws_them(tmp_path):
    (tmp_path / "tests.csv").write_text(TESTS)
    options = ["--column", "x", "--family", "normal,lognormal", "--weighing", "akaike", "--json"]
    arguments = [
        "fit",
        str(tmp_path / "tests.csv"),
        *options,
        "--figure",
        str(tmp_path / "fit.svg"),
    ]
    content = json.loads(CliRunner().invoke(app, arguments, catch_exceptions=False).stdout)
    x = np.array([4.1, 4.4, 5.6, 5.0, 3.8])
    odds = (x.std() / np.log(x).std() / stats.gmean(x)) ** 5
    assert content["probabilities"]["lognormal"] == pytest.approx(odds / (1 + odds))
    assert content["mle"]["normal"]["mean"] == pytest.approx(4.58)
    assert "<svg" in (tmp_path / "fit.svg").read_text("utf-8")


@pytest.mark.slow
def test_joint_draws_vectors_and_counts(tmp_path):
    text = """
        model.expression = { rows = "x * width", pair = "a * b", counts = "k + m + peak" }
        [inputs]
        boards = { samples = "tests.csv", columns = { x = "x", width = "y" } }
        k = { dist = "poisson", rate = 2 }
        m = { dist = "binomial", n = 10, p = 0.3 }
        peak = { dist = "generalized_pareto", shape = -1, loc = 1, scale = 2 }
        [inputs.pair]
        dist = "multivariate_normal"
        names = ["a", "b"]
        mean = [1, 2]
        covariance = [[1, 0.5], [0.5, 1]]
        [propagate]
        """
    results, _ = study(tmp_path, text)
    assert_means(results, pair=2.5, counts=7)
    # A point may fall to either side of each of the steps between five rows.
    assert results.analyses["propagate"]["rows"].mean == pytest.approx(8.648, abs=0.02)
    checked = CliRunner().invoke(app, ["check", str(tmp_path / "study.toml")])
    assert "boards: Samples(5 rows of x, width)" in checked.output
    (tmp_path / "study.toml").write_text(text.replace('["a", "b"]', '["a", "x"]'))
    with pytest.raises(uq.UQError, match="gives 'x' too"):
        run_study(tmp_path / "study.toml")
