"""The docstrings of the public API are whole, and their examples run."""

import doctest
import inspect
import runpy

import pytest

from tests.helpers import ROOT

API = runpy.run_path(str(ROOT / "scripts" / "public_api.py"))
PUBLIC = API["public_names"]()
CORE = [f"jaxuq.{name}" for names in API["CORE"].values() for name in names.split()]
FUNCTIONS = [name for name, value in PUBLIC.items() if inspect.isfunction(value)]
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in value.__doc__]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_says_what_it_returns(name):
    returns_nothing = inspect.signature(PUBLIC[name]).return_annotation is None
    assert returns_nothing or "Returns:" in inspect.getdoc(PUBLIC[name]).split("\n")


@pytest.mark.parametrize("name", CORE)
def test_a_core_call_has_an_example(name):
    assert name in WITH_EXAMPLES


@pytest.mark.slow
@pytest.mark.usefixtures("float32")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_an_example_prints_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    assert any(step.want for step in example.examples)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    assert runner.run(example).failed == 0
