"""An edit of a simulator gives new runs, wherever it is made, and its own scratch is no edit."""

import importlib
import json
import os
import subprocess
import sys
import textwrap
import types
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxuq as uq
from benchmarks.baseline import checked_out
from jaxuq.simulators._identity import digest
from jaxuq.study import run_study
from tests.helpers import KEY, ROOT
from tests.simulators.test_released_stores import RELEASED, has_history

pytestmark = pytest.mark.filterwarnings("ignore:.*has changed since:jaxuq.UQWarning")
PYTHON = [sys.executable, "-S"]
BEAM = "class Beam:\n    def __init__(self): self.E, self.n = 1.0, 0\n"
DEEP = "".join(f"def f{k}(): return f{k + 1}()\n" for k in range(40)) + "def f40(): return E\n"

# Each gives 2 x, until the second text is run, and then 4 x.
EDITED = {
    "attribute named like a global": (
        f"{BEAM}beam, E = Beam(), 2.0\ndef model(x):\n beam.E = E\n return beam.E * x",
        "E = 4.0",
    ),
    "key in two dicts": (
        "deck, params = {}, {'load': 2.0}\n"
        "def model(x):\n deck['load'] = params['load']\n return deck['load'] * x",
        "params['load'] = 4.0",
    ),
    "key of the output": (
        "p = {'y': 2.0}\ndef model(x):\n out = {}\n out['y'] = p['y']\n return x * out['y']",
        "p['y'] = 4.0",
    ),
    "index of another list": (
        "sizes = [2.0]\ndef model(x):\n y = [0]\n y[0] = sizes[0] * x\n return y[0]",
        "sizes[0] = 4.0",
    ),
    "written only sometimes": (
        "deck = {'E': 2.0}\ndef model(x):\n if x > 9: deck['E'] = 0.0\n return deck['E'] * x",
        "deck['E'] = 4.0",
    ),
    "written after a helper reads it": (
        "deck = {'E': 2.0}\ndef solve(x): return deck['E'] * x\n"
        "def model(x):\n y = solve(x)\n deck['E'] = y / x\n return y",
        "deck['E'] = 4.0",
    ),
    "saved and put back": (
        "E = 2.0\ndef model(x):\n global E\n old = E\n E = E * x\n y = E\n E = old\n return y",
        "E = 4.0",
    ),
    "raised, read and lowered": (
        "deck = {'E': 2.0}\n"
        "def model(x):\n deck['E'] += 1\n y = (deck['E'] - 1) * x\n deck['E'] -= 1\n return y",
        "deck['E'] = 4.0",
    ),
    "write that may fail": (
        "deck = {'E': 2.0}\n"
        "def model(x):\n try: deck['E'] = 1 / 0\n except Exception: pass\n return deck['E'] * x",
        "deck['E'] = 4.0",
    ),
    "list that is read and added to": (
        "loads = [2.0]\ndef model(x):\n loads.append(x)\n return loads[0] * loads.pop()",
        "loads[0] = 4.0",
    ),
    "deck with a write method": (
        f"{BEAM}Beam.write = lambda self, x: self.E * x\nbeam = Beam()\nbeam.E = 2.0\n"
        "def model(x): return beam.write(x)",
        "beam.E = 4.0",
    ),
    "lazy default": (
        "E = 2.0\ndef model(x):\n global E\n if E is None: E = 1.0\n return E * x",
        "E = 4.0",
    ),
    "forty helpers down": (f"E = 2.0\n{DEEP}def model(x): return f0() * x", "E = 4.0"),
    "attribute of the function": (
        "def model(x): return model.E * x\nmodel.E = 2.0",
        "model.E = 4.0",
    ),
    "method of a named tuple": (
        "import typing\nclass P(typing.NamedTuple):\n a: float\n def E(self): return self.a\n"
        "p = P(2.0)\ndef model(x): return p.E() * x",
        "P.E = lambda self: 2 * self.a",
    ),
    "slot beside a dict": (
        "class A:\n __slots__ = ('E',)\nclass B(A): pass\nb = B()\nb.E = 2.0\n"
        "def model(x): return b.E * x",
        "b.E = 4.0",
    ),
    "index of a frame": (
        "table = pd.DataFrame({'E': [2.0, 4.0]}, ['steel', 'iron'])\n"
        "def model(x): return table.loc['steel', 'E'] * x",
        "table.index = ['iron', 'steel']",
    ),
    "index of a series": (
        "E = pd.Series([2.0, 4.0], [7, 8])\ndef model(x): return E[7] * x",
        "E.index = [8, 7]",
    ),
    "environment": (
        "def model(x): return float(os.environ.get('BEAM_E', 2)) * x",
        "os.environ['BEAM_E'] = '4'",
    ),
    "environment by a made-up name": (
        "KEY = 'E'\ndef model(x): return float(os.getenv(f'BEAM_{KEY}', 2)) * x",
        "os.environ['BEAM_E'] = '4'",
    ),
}
# Each gives 2 x, and changes state that can have no effect.
UNAFFECTED = {
    "plain": "E = np.array([2.0])\ndef model(x): return E[0] * x",
    "count": "n = 0\ndef model(x):\n global n\n n += 1\n return 2 * x",
    "count, spelt out": "n = 0\ndef model(x):\n global n\n n = n + abs(int(x))\n return 2 * x",
    "closure": "def make():\n n = 0\n def f(x):\n  nonlocal n\n  n += 1\n  return 2 * x\n"
    " return f\nmodel = make()",
    "count in a dict": "s = {'n': 0, 'E': 2}\ndef model(x):\n s['n'] += 1\n return s['E'] * x",
    "count in a list": "n = [0]\ndef model(x):\n n[0] += 1\n return 2 * x",
    "log": "calls = []\ndef model(x):\n calls.append([x for _ in 'ab'])\n return 2 * x",
    "deck": "deck = {'x': 0, 'E': 2}\ndef solve(d): return d['E'] * d['x']\n"
    "def model(x):\n deck['x'] = float(x)\n return solve(deck)",
    "deck in a loop": "deck = {'x': 0}\ndef model(x):\n y = 0\n for _ in 'ab':\n  deck['x'] = x\n"
    "  y += deck['x']\n return y",
    "deck filled by a helper": "deck = {'x': 0}\ndef fill(x): deck['x'] = x\n"
    "def model(x):\n fill(x)\n return 2 * deck['x']",
    "field": f"{BEAM}beam = Beam()\ndef model(x):\n beam.E = x\n beam.n += 1\n return 2 * beam.E",
    "object": f"{BEAM}    def twice(self): return 2 * self.E\n"
    "    def __call__(self, x):\n        self.n = self.n + 1\n        self.E = x\n"
    "        return self.twice()\nmodel = Beam()",
    "method": f"{BEAM}    def run(self, x):\n        self.n += 1\n        return 2 * x\n"
    "model = Beam().run",
    "import": "def model(x):\n import math\n y = [0]\n y[0] = 2 * x\n return math.fabs(y[0])",
    "frame": "table = pd.DataFrame({'E': [2.0]})\ndef model(x): return table['E'][0] * x",
    "sets a variable": "def model(x):\n os.environ['BEAM_E'] = '1'\n return 2 * x",
}


def scope_of(source):
    scope = {"__name__": "__main__", "np": np, "pd": pd, "os": os}
    exec(source, scope)
    return scope


@pytest.fixture(autouse=True)
def _own_environment(monkeypatch):
    monkeypatch.setenv("BEAM_E", "")
    monkeypatch.delenv("BEAM_E")


@pytest.mark.parametrize("case", EDITED)
def test_an_edit_gives_new_runs(case, tmp_path):
    scope = scope_of(EDITED[case][0])

    def simulator():
        return uq.BlackBox(scope["model"], executor="serial", store=tmp_path / "runs.sqlite")

    model = simulator()
    assert model(3.0) == 6
    exec(EDITED[case][1], scope)
    assert model(3.0) == simulator()(3.0) == 12


@pytest.mark.parametrize("case", UNAFFECTED)
def test_scratch_is_no_edit(case):
    model = uq.BlackBox(scope_of(UNAFFECTED[case])["model"], executor="serial")
    assert [model(3.0), model(5.0), model(3.0), model.num_runs] == [6, 10, 6, 2]


STATEMENTS = st.sampled_from(
    [
        *(f"{a} = {b}" for a in ("d['a']", "o.a", "g", "y") for b in ("x", "d['a']", "o.a", "g")),
        *(f"{a} += {b}" for a in ("d['a']", "o.a", "g", "y") for b in ("1", "d['a']", "g")),
        *("put(x)", "y += peek()", "y += sum(d.values())", "y += vars(o)['a']", "g = g * 2"),
        *("y += (lambda: o.a)()", "e = d; y += e['a']", "y += sum([g for _ in 'ab'])"),
    ]
)
GUARDS = st.sampled_from(["", "", "if x > 9: ", "if x < 9: ", "for _ in (): ", "for _ in 'ab': "])


@given(st.lists(st.tuples(GUARDS, STATEMENTS), min_size=1, max_size=5))
def test_two_states_that_give_different_outputs_are_different_models(lines):
    body = "".join(f" {guard}{statement}\n" for guard, statement in lines)
    functions = "def put(x): d['a'] = x\ndef peek(): return d['a'] + o.a\n"
    functions += f"def model(x):\n global g\n y = 0\n{body} return y"
    outputs = {}
    for d, o, g in [(1, 1, 1), (50, 1, 1), (1, 50, 1), (1, 1, 50)]:
        state = f"import types\nd, o, g = {{'a': {d}}}, types.SimpleNamespace(a={o}), {g}\n"
        function = scope_of(state + functions)["model"]
        identity = uq.BlackBox(function, executor="serial").identity
        assert outputs.setdefault(identity, output := function(3.0)) == output


@pytest.fixture
def modules(tmp_path, monkeypatch):
    """Writes files that can be imported, and imports them."""
    monkeypatch.syspath_prepend(tmp_path)
    before = set(sys.modules)

    def write(**texts):
        for name, text in texts.items():
            path = tmp_path / f"{name.replace('__in__', '/')}.py"
            path.parent.mkdir(exist_ok=True)
            path.write_text(textwrap.dedent(text))
        importlib.invalidate_caches()
        names = (name for name in texts if "__in__" not in name)
        return types.SimpleNamespace(**{name: importlib.import_module(name) for name in names})

    yield write
    for name in set(sys.modules) - before:
        if str(tmp_path) in str(getattr(sys.modules[name], "__file__", "")):
            del sys.modules[name]


@pytest.mark.parametrize(
    "body",
    [
        "return config.E * x",
        "return config.stiffness() * x",
        "return (lambda c: c.E)(config) * x",
        "return getattr(config, 'E') * x",
        "return vars(config)['E'] * x",
        "return outer.config.E * x",
        "import config as c; return c.E * x",
    ],
)
def test_a_variable_of_a_module_is_seen_however_it_is_reached(body, modules, tmp_path):
    made = modules(
        config="E = 1.0\ndef stiffness(): return E",
        outer="import config",
        beam=f"import config, outer\ndef model(x): {body}",
    )
    model = uq.BlackBox(made.beam.model, executor="serial", store=tmp_path / "runs.sqlite")
    assert model(3.0) == 3
    made.config.E = 2.0
    assert model(3.0) == 6
    made.config.E = 1.0
    assert (model(3.0), model.num_runs) == (3, 2)


CONFIG = """
    import os, tempfile, threading
    import numpy as np
    E, TABLE, deck = 1.0, np.ones(2), {"x": 0.0}
    FOLDER = f"run-{os.getpid()}"
    class Steel:
        density = 1.0
    class Solver:
        def __init__(self):
            self.lock, self.gain = threading.Lock(), 1.0
    solver = Solver()
    def law(): return 1.0
    def solve():
        with solver.lock:
            return [E, TABLE[1], Steel.density, solver.gain, law(), deck["x"]]
    def is_in_its_own_folder(): return FOLDER == f"run-{os.getpid()}"
"""
MODEL = """
    import os, config
    from config import deck
    def model(x):
        import later
        deck["x"] = x
        others = later.E, float(os.environ.get("BEAM_E", 1)), config.is_in_its_own_folder()
        return [*config.solve(), *others]
"""


@pytest.mark.parametrize("kind", ["default", "pool"])
def test_workers_run_with_the_state_of_the_caller(kind, modules, tmp_path):
    made = modules(config=CONFIG, later="E = 1.0", beam=MODEL)
    config = made.config
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        options = {"executor": pool} if kind == "pool" else {"num_workers": 1}
        model = uq.BlackBox(made.beam.model, store=tmp_path / "runs.sqlite", **options)
        assert model(7.0).tolist() == [1, 1, 1, 1, 1, 7, 1, 1, 1]
        config.E = config.TABLE[1] = config.Steel.density = config.solver.gain = made.later.E = 2.0
        config.law, os.environ["BEAM_E"] = lambda: 2.0, "2"
        # The file is edited too, but not reloaded, so the old code is still the model.
        edited = textwrap.dedent(CONFIG).replace("return [E,", "return [-E,")
        (tmp_path / "config.py").write_text(edited)
        assert model(7.0).tolist() == [2, 2, 2, 2, 2, 7, 2, 2, 1]
        del os.environ["BEAM_E"], sys.modules["later"]
        (tmp_path / "later.py").write_text("E = 3.0")
        assert model(7.0).tolist()[6:8] == [3, 1]


def test_a_file_that_a_lazily_imported_package_imports_is_part_of_the_model(modules, tmp_path):
    files = {"kit__in____init__": "", "kit__in__law": "from .data import E", "kit__in__data": "E=1"}
    made = modules(**files, beam="def model(x):\n from kit import law\n return law.E * x")
    model = uq.BlackBox(made.beam.model, num_workers=1)
    assert model(3.0) == 3
    (tmp_path / "kit" / "data.py").write_text("E=2")
    assert model(3.0) == 6


def test_workers_have_the_precision_of_the_caller_and_leave_the_gpu_free():
    def settings(x):
        return [
            os.environ["JAX_ENABLE_X64"] == "1",
            os.getenv("XLA_" + "PYTHON_CLIENT_PREALLOCATE") == "false",
        ]

    assert uq.BlackBox(settings, num_workers=1)(1.0).all()


READER = "import sys\nprint(float(open(sys.argv[1].split('=')[-1].lstrip('@')).read()) * {{x}})"


@pytest.mark.parametrize("word", ["--deck={}", "deck={}", "@{}"])
def test_a_file_inside_a_word_is_part_of_a_command(word, tmp_path):
    (deck := tmp_path / "deck.txt").write_text("1")
    model = uq.Command([*PYTHON, "-c", READER, word.format(deck)], executor="serial")
    assert model(3.0) == 3
    deck.write_text("2")
    assert model(3.0) == 6


@pytest.mark.parametrize(
    ("command", "edited"),
    [
        (["sh", "wrapper.sh"], "inner.sh"),
        (["sh", "-c", 'sh FOLDER/inner.sh "$0"'], "inner.sh"),
        (["sh", "nested.sh", "FOLDER/main.inp"], "parts/steel.inp"),
        (["sh", "plain.sh", "well.log"], "well.log"),
    ],
)
def test_what_a_script_or_a_deck_refers_to_is_part_of_a_command(command, edited, tmp_path):
    (tmp_path / "parts").mkdir()
    files = {
        "wrapper.sh": 'sh "$(dirname "$0")/inner.sh" "$1"; date >> "$(dirname "$0")/runs.txt"',
        "nested.sh": 'sh "$(dirname "$1")/parts/steel.inp" "$2"',
        "main.inp": "*HEADING\n*INCLUDE, INPUT=parts/materials.inp\n",
        "parts/materials.inp": "include 'steel.inp'\n",
        "plain.sh": 'sh "$1" "$2"',
        "runs.txt": "",
    }
    for name, text in (files | {edited: 'echo 1 "$1"'}).items():
        (tmp_path / name).write_text(text)
    words = [word.replace("FOLDER", str(tmp_path)) for word in (*command, "{{x}}")]
    model = uq.Command(words, folder=tmp_path, store="s.db", executor="serial")
    assert model(3.0).tolist() == model(3.0).tolist() == [1, 3]
    assert model.num_runs == 1
    (tmp_path / edited).write_text('echo 2 "$1"')
    assert model(3.0).tolist() == [2, 3]


def test_a_random_key_is_known_by_its_content():
    first, again, other = (digest({"key": jax.random.key(seed)}) for seed in (1, 1, 2))
    assert first == again != other


def test_a_variable_that_a_script_reads_is_part_of_a_command(tmp_path):
    (tmp_path / "run.sh").write_text('echo "${BEAM_E:-1}" "$1"\n')
    model = uq.Command(["sh", "run.sh", "{{x}}"], folder=tmp_path, store="s.db", num_workers=1)
    assert model(3.0).tolist() == [1, 3]
    os.environ["BEAM_E"] = "2"
    assert model(3.0).tolist() == [2, 3]


def test_a_large_file_is_read_again_where_ctime_is_the_time_of_creation(tmp_path, monkeypatch):
    stat, mesh = Path.stat, tmp_path / "mesh.bin"

    def as_on_windows(path, **options):
        state = stat(path, **options)
        fields = {name: getattr(state, name) for name in dir(state) if name.startswith("st_")}
        return types.SimpleNamespace(**fields | {"st_ctime_ns": 0})

    monkeypatch.setattr(Path, "stat", as_on_windows)
    mesh.touch()
    model = uq.BlackBox(lambda x: mesh.read_bytes()[0], executor="serial", depends_on=[mesh])
    for value in (1, 2):
        mesh.write_bytes(bytes([value]) * (2**20 + 1))
        os.utime(mesh, (value, value))
        assert model(0.0) == value


def test_a_repeated_run_shows_a_change_that_cannot_be_seen(tmp_path):
    (gain := tmp_path / "gain.txt").write_text("1")
    calls = []

    def function(x):
        calls.append(x)
        return float(gain.read_text()) * x

    def analyse(model):
        return uq.propagate(model, {"x": uq.Normal(5, 1)}, key=KEY, num_samples=16)

    options = {"executor": "serial", "shapes": (), "store": tmp_path / "s.db", "check_store": True}
    model = uq.BlackBox(function, **options)
    assert (analyse(model).ok, len(calls)) == (True, 16)
    assert (analyse(uq.BlackBox(function, **options)).ok, len(calls)) == (True, 17)
    for text, words in (("1.001", "differs.*is now"), ("", "failed.*ValueError")):
        gain.write_text(text)
        with pytest.warns(uq.UQWarning, match=f"repeated as a check, and {words}"):
            result = analyse(model)
        assert not result.ok
        assert "repeated as a check" in result.warnings[0]
    assert len(model.store.runs(model.identity, failed=False)) == model.num_runs == 16


STUDY = """
[model]
black_box = "beam.py:model"
executor = "serial"
store = "runs.sqlite"
[inputs]
x = { dist = "uniform", low = 1, high = 2 }
[propagate]
num_samples = 16
"""


def test_a_study_follows_its_file_and_checks_its_store(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    source = "deck, params = {}, {'load': LOAD}\ndef model(x):\n deck['load'] = params['load']\n"
    source += f" return deck['load'] * x * float(open({str(tmp_path / 'gain')!r}).read())\n"
    results = []
    for load, gain in (("1", "1"), ("2", "1"), ("2", "3")):
        (tmp_path / "beam.py").write_text(source.replace("LOAD", load))
        (tmp_path / "gain").write_text(gain)
        results.append(run_study(tmp_path / "study.toml").to_dict())
    assert results[1]["propagate"]["mean"] == pytest.approx(2 * results[0]["propagate"]["mean"])
    assert [x["simulator"]["store_check"] for x in results] == [None, None, "differs"]
    assert "differs" in results[2]["propagate"]["warnings"][0]


FILL = """
import json, os, sys, numpy as np, pandas as pd, jaxuq as uq
for name, source in json.load(sys.stdin).items():
    exec(source, scope := {"__name__": "__main__", "np": np, "pd": pd, "os": os})
    uq.BlackBox(scope["model"], executor="serial", store=f"{name}.sqlite")(3.0)
"""


@pytest.mark.slow
@pytest.mark.skipif(not has_history(), reason="needs the repository's history")
def test_released_stores_serve_unless_they_may_be_stale(modules, tmp_path, monkeypatch):
    modules(config="E = 2.0\ndef law(x): return E * x", outer="import config")
    sources = UNAFFECTED | {
        "module": "import config\ndef model(x): return config.law(x)",
        "module in a module": "import outer\ndef model(x): return outer.config.law(x)",
        "module imported inside": "def model(x):\n import outer\n return outer.config.law(x)",
    }
    stale = dict(list(EDITED.items())[:12])
    monkeypatch.chdir(ROOT)
    with checked_out(RELEASED) as released:
        subprocess.run(
            [sys.executable, "-c", FILL],
            input=json.dumps(sources | {name: source for name, (source, _) in stale.items()}),
            env=os.environ | {"PYTHONPATH": str(released)},
            cwd=tmp_path,
            text=True,
            check=True,
        )

    def outcome(name, source):
        store = tmp_path / f"{name}.sqlite"
        model = uq.BlackBox(scope_of(source)["model"], executor="serial", store=store)
        with warnings.catch_warnings(action="ignore"):
            return float(model(3.0)), model.num_runs

    assert {name: outcome(name, x) for name, x in sources.items()} == dict.fromkeys(sources, (6, 0))
    edited = {name: outcome(name, "\n".join(texts)) for name, texts in stale.items()}
    assert edited == dict.fromkeys(stale, (12, 1))
