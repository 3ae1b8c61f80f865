import sys
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import KEY

INPUTS = uq.Inputs(a=uq.Normal(1, 2), b=uq.epistemic(uq.Uniform(0, 1)), c=[1.0, 3.0])


def model(a, b, c):
    return {"<sum>": a + b, "series": c * a, "flat": 0.0 * a}


@pytest.fixture(scope="module")
def result():
    return uq.propagate(model, INPUTS, key=KEY, num_samples=256, thresholds={"<sum>": [0]})


@pytest.fixture(scope="module")
def shares():
    with pytest.warns(uq.UQWarning):
        return uq.sobol(model, INPUTS, key=KEY, num_samples=256)


def test_a_row_for_each_output_and_element_holds_the_exact_numbers(result):
    frame = result.to_pandas()
    assert list(frame.index) == [("<sum>", 0), ("series", 0), ("series", 1), ("flat", 0)]
    np.testing.assert_array_equal(frame.loc["series", "sd"], result["series"].sd)
    assert frame.loc[("<sum>", 0), "cdf(0.0)"] == result["<sum>"].cdf(0)


def test_an_interval_takes_two_columns_and_warnings_come_along(shares):
    frame, own = shares["<sum>"].to_pandas(), shares["<sum>"]
    assert (frame.index.name, list(frame.index)) == ("input", ["a", "b"])
    assert (
        tuple(frame.loc["b", ["total_interval_low", "total_interval_high"]])
        == own.total_interval["b"]
    )
    assert shares.to_pandas().attrs["warnings"] == shares.warnings != []


def test_a_notebook_gets_tables_and_each_warning_once(shares):
    page = ElementTree.fromstring(shares._repr_html_())
    texts = [own.text for own in page.iter("p")]
    assert "[<sum>]" in texts
    assert [row[0].text for row in page.find("table/tbody")] == ["a", "b"]
    assert sum(text.startswith("Warning: ") for text in texts) == len(shares.warnings)


def test_inputs_show_their_kinds():
    assert list(INPUTS.to_pandas()["kinds"]) == ["aleatory", "epistemic", "fixed"]
    page = ElementTree.fromstring(uq.Inputs({"<b>": uq.Interval(0, 1)})._repr_html_())
    assert [cell.text for cell in page.find("table/tbody/tr")][:2] == ["<b>", "interval"]


def test_a_batch_has_a_row_for_each_case(result):
    batch = jax.tree.map(lambda x: np.stack([x, x]), result["<sum>"])
    assert "A batch of 2" in batch._repr_html_()
    assert batch.to_pandas()["mean"].tolist() == [result["<sum>"].mean] * 2


def test_what_cannot_be_converted_says_why(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(uq.UQError, match="pip install pandas"):
        result.to_pandas()
