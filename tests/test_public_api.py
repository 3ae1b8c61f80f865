import inspect
import runpy

from tests.helpers import ROOT

API = runpy.run_path(str(ROOT / "scripts" / "public_api.py"))


def test_the_api_is_the_recorded_one():
    recorded, found = set(API["RECORD"].read_text("utf-8").splitlines()), set(API["lines"]())
    reachable = set(API["lines"](with_inherited=True))
    assert sorted(recorded - reachable) == [], "Users rely on these. A signature may only grow."
    assert sorted(found - recorded) == [], "Make these private, or run scripts/public_api.py."


def test_every_public_name_has_its_own_docstring():
    names = API["public_names"]()
    assert [name for name, value in names.items() if not value.__doc__] == []


def test_shared_options_have_one_default_and_are_keywords():
    shared = {"progress": None, "intervals": None, "on_failure": "raise", "sampler": "sobol"}
    functions = filter(inspect.isfunction, API["public_names"]().values())
    for function in functions:
        for name, parameter in inspect.signature(function).parameters.items():
            if name in (*shared, "key") or name.startswith("num_"):
                assert parameter.kind is parameter.KEYWORD_ONLY, (function, name)
            assert name not in shared or parameter.default == shared[name], (function, name)
