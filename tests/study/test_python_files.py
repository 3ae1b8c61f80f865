"""A study runs its Python files and their helpers as they are now, and never another study's."""

import hashlib
import os
import sys
import types

import pytest

import jaxuq as uq
from jaxuq.study import run_study

STUDY = """
model.function = "disc.py:rise"
inputs.v = { dist = "uniform", low = 0, high = 2 }
propagate.num_samples = 1024
"""
FORMS = {
    "itself": ("disc.py", "C = {C}\ndef rise(v): return C * v"),
    "module": ("material.py", "import material\ndef rise(v): return material.C * v"),
    "called": ("material.py", "def rise(v):\n    import material\n    return material.C * v"),
    "folder": ("shelf/steel.py", "from shelf import steel\ndef rise(v): return steel.C * v"),
    "package": ("shelf/__init__.py", "from shelf import C\ndef rise(v): return C * v"),
    "elsewhere": (
        "common/material.py",
        "import os, sys\nsys.path.append(os.path.dirname(__file__) + '/common')\n"
        "from material import C\ndef rise(v): return C * v",
    ),
}


def results(folder, form, factor):
    """Every edit has the same size and time, which Python's bytecode would not notice."""
    holder, model = FORMS[form]
    texts = {holder: "C = {C}", "disc.py": model, "study.toml": STUDY}
    for name, text in texts.items():
        (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace("{C}", str(factor)))
        os.utime(path, (10**9, 10**9))
    return run_study(folder / "study.toml").to_dict()


@pytest.mark.parametrize("form", FORMS)
def test_edits_are_followed_and_studies_kept_apart(form, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    for name, factor in (("iron", 2.0), ("iron", 3.0), ("ceramic", 4.0), ("iron", 3.0)):
        found = results(tmp_path / name, form, factor)
        assert found["propagate"]["mean"] == pytest.approx(factor, 1e-3)
        held = (tmp_path / name / FORMS[form][0]).read_bytes()
        assert hashlib.sha256(held).hexdigest() in str(found["study"])


def test_a_helper_that_another_module_hides_is_named(tmp_path, monkeypatch):
    results(tmp_path / "earlier", "itself", 1.0)
    other = types.ModuleType("material")
    other.C, other.__file__ = 9.0, "/elsewhere/material.py"
    monkeypatch.setitem(sys.modules, "material", other)
    found = results(tmp_path, "module", 2.0)
    assert "gets /elsewhere/material.py in place of the material.py" in str(found["warnings"])


def test_a_mistake_in_a_helper_is_given_its_line(tmp_path):
    with pytest.raises(uq.UQError, match=r"material\.py, line 1: ZeroDivisionError"):
        results(tmp_path, "module", "1 / 0")
