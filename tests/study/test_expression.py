import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuq as uq
from jaxuq.study.models._expression import Expression

VALUES = {"x": 2.0, "y": -3.0, "v": np.array([1.0, 5.0]), "µ": 0.5, "E": 7.0}


def value(text):
    return float(Expression(((None, text),), tuple(VALUES)).evaluate(VALUES, True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x**2 + y**3 / 9", -7),
        ("2**-1 * 7 % 3 + 1/2", 1),
        ("sqrt(x) * cos(pi) + log10(1e3)", 3 - math.sqrt(2)),
        ("max(x, y, 0) + min(v) + sum(v) + v[-1] + v[0]", 15),
        ("x if y < 0 < x else y", 2),
        ("where(x > 1 and not y > 1, 4, 5) + (x < 0 or y)", 5),
        ("µ * E  # a comment\n + 1", 4.5),
        ("9**9**9**9", math.inf),
        ("x × x − y", 7),
        ("1.5e308 / 1e308", 1.5),
        pytest.param("-".join("x" * 1001), -1998, id="a long sum"),
        pytest.param(" and ".join("x" * 1001), 1, id="a long conjunction"),
        pytest.param("(y < " * 40 + "0" + " < x)" * 40, 1, id="nested ranges"),
    ],
)
def test_arithmetic(text, expected):
    assert value(text) == pytest.approx(expected)


def test_a_comparison_does_not_hide_nan():
    assert math.isnan(value("1 if sqrt(y) > 0 else 0"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os').getcwd()", "not allowed"),
        ("x.__class__", "not allowed"),
        ("[a for a in v]", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("'text'", "not allowed"),
        ("open(x)", "no function 'open'"),
        ("x^2", r"Write \*\*"),
        ("2x", "cannot read"),
        ("", "cannot read"),
        ("ln(x)", "Write log"),
        ("sqrt(x, y)", "takes 1"),
        ("z + 1", "'z' is not in"),
        ("v[2]", "outside"),
        ("-" * 101 + "x", "nests"),
        (f"[{'-' * 900}x]", "not allowed"),
        ("v + v[0] * [1]", "not allowed"),
        ("(" * 500 + "x" + ")" * 500, "cannot read"),
        ("x" * 20_000, "limit"),
    ],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(uq.UQError, match=message):
        value(text)


def combine(parts):
    operations = {"+": float.__add__, "-": float.__sub__, "*": float.__mul__}
    return st.builds(
        lambda a, sign, b: (f"({a[0]} {sign} {b[0]})", operations[sign](a[1], b[1])),
        parts,
        st.sampled_from("+-*"),
        parts,
    )


@given(st.recursive(st.sampled_from([("x", 2.0), ("y", -3.0), ("0.25", 0.25)]), combine))
def test_any_sum_of_products(formula):
    assert value(formula[0]) == pytest.approx(formula[1])
