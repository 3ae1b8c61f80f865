"""The tables that run p-boxes."""

import json

import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.study import run_study
from tests.browser import opened
from tests.helpers import assert_within

SIZES = "num_outer = 16\nsearch = false"
STUDY = f"""
model.expression = "a + b + c"
[inputs]
a = {{ dist = "normal", mean = 0, sd = 1 }}
b = {{ interval = [0, 1] }}
c = {{ interval = [0, 3] }}
[pbox]
{SIZES}
thresholds = [2]
widen = {{ numerical = 0.25, observations = {{ data = [14] }} }}
[refine]
{SIZES}
threshold = -2
num_first = 4096
num_inner = 65536
[pinch]
{SIZES}
[swap_kinds]
{SIZES}
thresholds = [2]
names = ["c"]
"""


def run(folder, text):
    (folder / "study.toml").write_text(text)
    return run_study(folder / "study.toml")


@pytest.mark.slow
def test_every_table_reaches_the_report(tmp_path):
    results = run(tmp_path, STUDY)
    report = opened(results.write(tmp_path / "out"))
    box, sharp = results.analyses["pbox"], results.analyses["refine"]
    assert box.margin == pytest.approx(0.25 + 14 - 4, abs=0.01)
    assert_within(sharp.probability[1], stats.norm.cdf(-2), sharp.probability_error[1])
    content = json.loads((tmp_path / "out" / "results.json").read_text("utf-8"))
    assert content["pbox"]["envelope"]["mean"]["where"] == [{"b": 0, "c": 0}, {"b": 1, "c": 3}]
    assert_allclose([*content["pinch"]["reduction"].values()], [0.25, 0.75], atol=0.005)
    assert content["swap_kinds"]["boxes"]["c aleatory"]["area"] == pytest.approx(1, abs=0.01)
    for words in (
        "allow for an error of 10",
        "with no search",
        "Worst cases",
        "refined probability",
        "unknown about c would narrow",
        "Taking c as variability",
    ):
        assert words in report


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("numerical = 0.25", "numerical = -1", "pbox.widen.numerical"),
        ("data = [14]", 'data = "none.csv"', "pbox.widen.observations.data"),
        ("numerical = 0.25", 'output = "y"', "pbox.widen.output"),
        ("threshold = -2", "", "refine.threshold: this is missing. Add it"),
        ("threshold = -2", 'threshold = -2\noutput = "y"', "refine.output"),
        ('names = ["c"]', 'names = ["d"]', "swap_kinds: There is no uncertain input 'd'"),
        ("sd = 1 }", "sd = 1, aleatory = 2 }", "inputs.a.aleatory"),
        ("sd = 1 }", "sd = 1, aleatory = 0.5, epistemic = true }", "leave out epistemic"),
        (
            "{ interval = [0, 1] }",
            '{ dist = "dempster_shafer", intervals = [[0, 1]], masses = [0.5] }',
            "inputs.b: masses must",
        ),
        (
            "{ interval = [0, 1] }",
            '{ dist = "distribution_free", bounds = [{ dist = "normal", mean = 0, sd = 1 }] }',
            "inputs.b: bounds must list two",
        ),
    ],
)
def test_a_mistake_is_named_before_anything_runs(tmp_path, old, new, message, compilations):
    with pytest.raises(uq.UQError, match=message):
        run(tmp_path, STUDY.replace(old, new))
    assert not any("advance" in name for name in compilations)
