import json

import pytest
from matplotlib import pyplot

import jaxuq as uq
from jaxuq.study import run_study
from tests.browser import opened
from tests.failure.cases import SUITE, solve
from tests.helpers import ROOT, assert_within

STUDY = """
[model]
expression = "area * strength - load"
[inputs]
strength = { dist = "normal", mean = 300, sd = 30 }
load = { dist = "normal", mean = 800, sd = 100 }
area = 5
"""


def run(tmp_path, tables):
    (tmp_path / "study.toml").write_text(STUDY + tables)
    return run_study(tmp_path / "study.toml")


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ('[reliability]\nmethod = "subset"', "not known"),
        ('[reliability]\nmethod = "form"\nnum_samples = 10', "form does not take num_samples"),
        ("[reliability]\nnum_samples = 10", "belongs to a method"),
        ('[reliability]\nsystem = { series = "a" }', "write a system as"),
        ("[inverse_form]", "either probability or beta"),
    ],
)
def test_mistakes_in_a_table_are_named(tmp_path, tables, message):
    with pytest.raises(uq.UQError, match=message):
        run(tmp_path, tables)


@pytest.mark.slow
def test_form_and_its_inverse_in_a_study(tmp_path):
    tables = '[reliability]\nmethod = "form"\nnum_checks = 0\n'
    tables += '[inverse_form]\nbeta = 3.8829\nsolve_for = "area"'
    results = run(tmp_path, tables)
    assert "at or below 0 is about 5.2e-5 (1 in 19,000), by FORM, unchecked" in results.answer[0]
    assert results.answer[1].endswith("when area is 5.")
    assert "Design point" in opened(results.write(tmp_path))


@pytest.mark.slow
def test_the_two_bars_from_their_data_to_the_report(tmp_path):
    results = run_study(ROOT / "examples" / "two_bars" / "study.toml")
    system = results.analyses["reliability"]
    # The recomputed values are rounded to 5e-6.
    for own, exact in ((system, 0.005), (system["bar A"], 0.03298), (system["bar B"], 0.01422)):
        assert_within(own.probability, exact, own.error + 5e-6, errors=4)
    report = opened(results.write(tmp_path))
    assert "How well the probability is known" in report
    stored = json.loads((tmp_path / "results.json").read_text("utf-8"))["reliability"]
    assert stored["spread"]["driver"] == "is_gumbel.value"


@pytest.mark.slow
def test_the_figures():
    result, problem = solve("four branch", uq.ImportanceSampling(2**13)), SUITE["four branch"]
    ax = uq.plot.limit_state(result, problem.model, problem.inputs, x="x1")
    safe, failed, line = ax.collections
    assert (problem.model(*failed.get_offsets().data.T) <= 0).all()
    assert (problem.model(*safe.get_offsets().data.T) > 0).all()
    assert abs(problem.model(*line.get_paths()[0].vertices.T)).max() < 0.2
    widths = [bar.get_width() for bar in uq.plot.importance(result).patches]
    assert widths == sorted(result.importance.values(), reverse=True)
    assert uq.plot.failure_convergence(result).lines[0].get_ydata()[-1] == pytest.approx(
        result.probability
    )
    with pytest.raises(uq.UQError, match="neither"):
        uq.plot.failure_distribution(result)
    pyplot.close("all")
