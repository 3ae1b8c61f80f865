"""The tests of each kind of study open their own reports. These are about users' text,
and the one section that no other study has.
"""

import json

import pytest

import jaxuq as uq
from jaxuq.study import run_study
from tests.browser import CHROMIUM, browser, opened
from tests.helpers import KEY

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
MARKUP = "<b>$x^$</b> & <img src=logo.png> {{ 7*7 }}"
FIGURE_TEXTS = """[...document.images].flatMap(image => {
  const bytes = Uint8Array.from(atob(image.src.split(',')[1]), c => c.charCodeAt(0));
  const svg = new DOMParser().parseFromString(new TextDecoder().decode(bytes), 'image/svg+xml');
  return [...svg.querySelectorAll('text')].map(own => own.textContent);
})"""


def test_titles_names_and_file_contents_are_shown_as_text(tmp_path):
    quoted, group = json.dumps(MARKUP), "$\\frac{$ 应力\x01"
    text = f"""# </pre><script>alert(1)</script>
title = {quoted}
description = {quoted}
model = {{ name = {quoted}, expression = "a + b" }}
inputs.a = {{ dist = "normal", mean = 0, sd = 1 }}
inputs.b = {{ empirical_box = true, data = "<i>.csv" }}
propagate.intervals = "uniform"
sobol = {{ intervals = "uniform", by = {{ {quoted} = ["a"], {json.dumps(group)} = ["b"] }} }}
"""
    (tmp_path / "<i>.csv").write_text("b\n1\nNA\n2\n4\n")
    (tmp_path / "study.toml").write_text(text, "utf-8")
    opened(run_study(tmp_path / "study.toml").write(tmp_path))
    page = browser()
    assert page.value("[document.title, document.querySelector('h1').innerText]") == [MARKUP] * 2
    shown = page.value("document.body.textContent")
    assert text in shown
    assert "<i>.csv: skipped 1" in shown
    assert {MARKUP, "$\\frac{$ 应力"} <= set(page.value(FIGURE_TEXTS))
    assert page.pdf().startswith(b"%PDF")


def test_the_browser_finds_faults(tmp_path):
    (tmp_path / "bad.html").write_text('<img src="absent.png"><div style="width: 900px">wide</div>')
    faults = "\n".join(browser().faults(tmp_path / "bad.html"))
    for words in ("a figure is broken", "print: the page is too wide", "it asks for file:"):
        assert words in faults


def test_a_result_is_a_table_in_a_notebook(tmp_path):
    x = {MARKUP: [k % 7 for k in range(200)], "b": [k % 5 for k in range(200)]}
    result = uq.sensitivity_from_runs(x, x[MARKUP], key=KEY)
    (tmp_path / "cell.html").write_text(result._repr_html_(), "utf-8")
    opened(tmp_path / "cell.html")
    cells = browser().value("[...document.querySelectorAll('td')].map(own => own.innerText)")
    assert MARKUP in cells


@pytest.mark.slow
def test_a_pareto_front(tmp_path):
    (tmp_path / "study.toml").write_text("""
        model.expression = { left = "(x + e)**2", right = "(x - 1)**2" }
        inputs.e = { dist = "normal", mean = 0, sd = 0.1 }
        inputs.x = 0.5
        [pareto]
        design = { x = [0, 1] }
        objectives = ["mean_of(left)", "mean_of(right)"]
        num_points = 3
        num_starts = 1
        num_samples = 256
    """)
    results = run_study(tmp_path / "study.toml")
    assert "<h2>Pareto front" in opened(results.write(tmp_path))
    frame = results.analyses["pareto"].to_pandas()
    assert frame["mean(right)"].to_numpy() == pytest.approx((frame["x"].to_numpy() - 1) ** 2)
