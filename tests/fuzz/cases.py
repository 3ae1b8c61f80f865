"""Seeded mutations of good files. Each case gives a right answer or a `UQError`, or it fails.

The tests run a few hundred seeds. For more: python -m tests.fuzz.cases study 180
"""

import ast
import copy
import datetime
import io
import json
import math
import random
import shutil
import sys
import tempfile
import time
import tomllib
import traceback
import warnings
import zipfile
from pathlib import Path

import jax
import numpy as np

import jaxuq as uq
from jaxuq.io._archive import _SEAL, _seal
from jaxuq.study import check_study
from jaxuq.study.analyses._statistics import read_constraint, read_objective
from jaxuq.study.models._expression import Expression
from tests.helpers import ROOT

HERE = Path(__file__).parent
ODD_NUMBERS = [0, -1, 1, 2, 0.5, -0.0, 1e-320, 1e308, 2**31, 2**62, 10**30, math.inf, math.nan]
ODD_TEXTS = ["", " ", "x", "é$^{", "<b>", "a\nb", "\0", ".", "../", "1", "a" * 5000, "f.py:g", "~?"]


def refused(function, *arguments, **named):
    """None for a clear refusal."""
    try:
        return function(*arguments, **named)
    except uq.UQError as error:
        message = str(error)
    assert message.strip()
    return None


def scrambled(rng, text, pieces):
    for _ in range(rng.randint(1, 4)):
        start = rng.randint(0, len(text))
        stop = min(start + rng.choice([0, 0, 1, 1, 3, 20]), len(text))
        new = rng.choice([text[:0], rng.choice(pieces), text[start:stop] * rng.choice([2, 300])])
        text = text[:start] + new + text[stop:]
    return text


def mutated(rng, tree, odd):
    """With an entry replaced, dropped, renamed, wrapped or copied from elsewhere."""
    tree, places, stack = (root := copy.deepcopy(tree)), [], [root]
    for owner in stack:
        for key in list(owner) if isinstance(owner, dict) else range(len(owner)):
            places.append((owner, key))
            stack += [owner[key]] * isinstance(owner[key], dict | list)
    (owner, key), (other, name) = rng.choice(places), rng.choice(places)
    action, value = rng.randrange(8), owner[key]
    if action == 0:
        del owner[key]
    elif action == 1 and isinstance(owner, dict):
        owner[rng.choice([str(name), *ODD_TEXTS[:5]])] = owner.pop(key)
    elif action == 2 and isinstance(owner, dict):
        owner[str(name)] = copy.deepcopy(other[name])
    elif action == 3:
        owner[key] = rng.choice([[value], [value, value], {"x": value}, copy.deepcopy(other[name])])
    elif action < 6 and isinstance(value, int | float | str):
        owner[key] = rng.choice(ODD_TEXTS if isinstance(value, str) else ODD_NUMBERS)
    else:
        owner[key] = copy.deepcopy(rng.choice(odd))
    return tree


# Expressions.

VALUES = {"x": 2.0, "y": -3.0, "v": np.array([1.0, 5.0]), "w": np.ones(3)}
PYTHON = {"abs": abs, "min": min, "max": max, **{n: getattr(math, n) for n in ("sin", "hypot")}}
FORMS = (
    "({}+{});({}-{});{}*{};{}-{}-{};-{};({}/hypot({},1));abs({});sin({});max({},{});hypot({},{});"
)
FORMS += "({}<{});({}<={}<{});({} if {} else {});(not {});({})**2;min({},{},{});{}+{}*{}"
TOKENS = "( ) [ ] , . ** // @ << ~ := ' \\ # 1j 0x1f 1_0 9e999 None True ... lambda: * v w v[9] not"
TOKENS += " f'{x}' __import__ sum() await if in is \0 \ud800 \n µ ²"


def formula(rng, depth):
    if depth == 0 or rng.random() < 0.2:
        return rng.choice(["x", "y", "0.25", "3", "v[1]", "0"])
    return rng.choice(FORMS.split(";")).format(*(formula(rng, depth - 1) for _ in range(3)))


def expression(rng, _folder):
    def value(text):
        return Expression(((None, text),), tuple(VALUES)).evaluate(VALUES, True)

    text = formula(rng, 4)
    code = compile(ast.parse(text, mode="eval"), "formula", "eval")
    exact = eval(code, PYTHON | VALUES | {"v": [1.0, 5.0]})
    assert math.isclose(value(text), exact, rel_tol=1e-7, abs_tol=1e-7), text
    for _ in range(5):
        found = refused(value, scrambled(rng, text, TOKENS.split(" ")))
        assert found is None or found.dtype.kind == "f"
    for read, text in (
        (read_objective, "mean_of(cost) + 2 * quantile_of(cost, 0.9)"),
        (read_constraint, "probability_of(g, below=0, method=form) <= 1e-3"),
    ):
        refused(read, scrambled(rng, text, TOKENS.split(" ")))


# Tables.

MARKS = '" , ; \t | \n \r . - e [ ] ( > # % nan inf 1e999 ± ² 1,5 Total'
BYTES = [x.encode() for x in MARKS.split(" ")]
BYTES += [b" ", b"\0", b"\xff", b"\xff\xfe", b"\x81", b"sep=;\n", b"PK\x03\x04", b"9" * 400]
TABLES = [
    b"Tests\n\nlot;x (mm);count\nA;212,5;1\nA;250-300;2\nB;>500;6\nB;[3,5; 4];1\n",
    b"low,high,x,censored,lot\n1,2,,0,a\n,,3,1,a\n4,inf,,,b\n",
    b"%eval_id interface x y\n1 NO_ID 0.5 1.5e+00\n2 NO_ID 0.25 nan\n",
    b"# name low high\nx 0 1 g unif\ny 1 2 g norm\nz 0 0.5 NA triang\n",
    b"run,design,role,x,y\n"
    + b"".join(b"run-abcdef-%d,jaxuq-sobol-v1-n1-r3-c1-00000000,A,1,2\n" % k for k in (1, 2, 3)),
]


def table(rng, folder):
    path, separator = folder / "table.csv", rng.choice(",;\t| ")
    x = [rng.choice([-1, 1]) * rng.random() * 10.0 ** rng.randint(-9, 9) for _ in range(5)]
    mark = "," if separator == ";" else "."
    rows = [f"{k}{separator}{own!r}".replace(".", mark) for k, own in enumerate(x)]
    lines = [*["A title", ""] * rng.randint(0, 1), f"n{separator}x", *rows]
    text = rng.choice(["\n", "\r\n", "\r"]).join(lines)
    path.write_bytes(text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])))
    assert uq.io.read_runs(path, ["x"])["x"].tolist() == x
    assert sorted(uq.io.read_data(path, "x").points.tolist()) == sorted(x)

    path.write_bytes(scrambled(rng, rng.choice([*TABLES, path.read_bytes()]), BYTES))
    options = rng.choice([{}, {}, {"decimal": ","}, {"encoding": rng.choice(["idna", "hex", ""])}])
    for data in (refused(uq.io.read_data, path, name, **options) for name in (None, "x", 2)):
        assert data is None or (data.ranges[0] <= data.ranges[1]).all()
    refused(uq.io.read_data, path, "x", count="count", **options)
    refused(uq.io.read_lots, path, "x", lot="lot", **options)
    refused(uq.io.read_columns, path, ["x", "y"], **options)
    for read in (uq.io.read_runs, uq.io.read_design, uq.io.read_salib):
        refused(read, path, **options)


# Study files.

STUDIES = [
    *sorted(ROOT.glob("jaxuq/study/templates/*/study.toml")),
    *sorted(ROOT.glob("examples/*/study.toml")),
    *sorted(HERE.glob("*.toml")) * 3,
]
ODD_ENTRIES = [*ODD_NUMBERS, *ODD_TEXTS, True, [], {}, [[]], [1, [2]], [1, "a"], [[1, 2], [3]]]
ODD_ENTRIES += [
    datetime.date(2020, 1, 1),
    {"interval": [0, 1]},
    {"dist": "normal", "mean": 0, "sd": 1},
]


def toml(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{toml(name)} = {toml(x)}' for name, x in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(value) if isinstance(value, str | bool) else str(value)


def study(rng, folder):
    source = rng.choice(STUDIES)
    copied = folder / source.parent.name
    if not copied.exists():
        shutil.copytree(source.parent, copied, ignore=shutil.ignore_patterns("*.sqlite*"))
    text = source.read_text("utf-8")
    if source.parent != HERE and rng.random() < 0.1:
        text = scrambled(rng, text, ["[", "]", "{", '"', "\n", "=", ".a", "\\", "9" * 5000])
    else:
        content = tomllib.loads(text)
        if source.parent == HERE:  # Its parts stand alone, and a few are quicker to check.
            for owner, kept in ((content["inputs"], ("a", "b")), (content, ("model", "inputs"))):
                others = [name for name in owner if name not in kept]
                for name in rng.sample(others, max(len(others) - 2, 0)):
                    del owner[name]
        for _ in range(rng.randint(1, 2)):
            content = mutated(rng, content, ODD_ENTRIES)
        text = "\n".join(f"{toml(name)} = {toml(x)}" for name, x in content.items())
    (copied / "mutated.toml").write_text(text, "utf-8")
    if (found := refused(check_study, copied / "mutated.toml")) is not None:
        json.dumps([found.to_dict(), found.summary()], allow_nan=False)


# Saved files.

SAVED = {
    "inputs": uq.Inputs(a=uq.Normal(1, uq.Interval(1, 2)), b=np.arange(3.0)),
    "rest": [uq.Status.HEAVY_TAIL, uq.Normal, frozenset("a"), np.float32(2), {(1, 2): None}],
}
ODD_JSON = [*ODD_NUMBERS, *ODD_TEXTS, None, True, [], {}, "os.system", "BlackBox", "Program"]
ODD_JSON += [{tag: 0} for tag in ("array", "scalar", "device", "list", "float", "dict")]
ODD_JSON += [{"key": 0, "generator": "threefry2x32"}, {"enum": "Status", "value": 2**200}]
ODD_JSON += [{"class": "eval"}, {"object": "Inputs", "fields": {}}, {"frozenset": [{"array": 0}]}]


def repacked(path, parts, *, is_sealed):
    with zipfile.ZipFile(path, "w") as archive:
        for name in (name for name in parts if name != _SEAL):
            archive.writestr(name, parts[name])
        archive.writestr(_SEAL, _seal(archive) if is_sealed else parts[_SEAL])
    return path


def saved(rng, folder):
    path = folder / "saved.uq"
    if not path.exists():
        uq.save(SAVED | {"device": [jax.numpy.ones(2), jax.random.key(0)]}, path)
    with zipfile.ZipFile(io.BytesIO(raw := path.read_bytes())) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    original, name = dict(parts), rng.choice(["content.json"] * 20 + sorted(parts)[:-2])
    if name == "content.json":
        parts[name] = json.dumps(mutated(rng, json.loads(parts[name]), ODD_JSON)).encode()
    else:
        parts[name] = scrambled(rng, parts[name], [b"(", b"9", b"O", b"U0", b"'", b"True", b"-"])
    changed = folder / "changed.uq"
    found = refused(uq.load, repacked(changed, parts, is_sealed=False))
    assert (found is None) == (parts != original)
    # With a new seal it may load as some other object, but must not crash or import.
    before = set(sys.modules)
    refused(uq.load, repacked(changed, parts, is_sealed=True))
    assert all(name.startswith("jax.") for name in set(sys.modules) - before)
    changed.write_bytes(scrambled(rng, raw, [b"\0", b"\xff" * 4, b"PK", b"\x08"]))
    found = refused(uq.load, changed)
    assert found is None or repr(found["inputs"]) == repr(SAVED["inputs"])


CASES = {case.__name__: case for case in (expression, table, study, saved)}


def run(name, seed, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        CASES[name](random.Random(seed), folder)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    name, seconds, seed = sys.argv[1], float(sys.argv[2]), int((*sys.argv, 0)[3])
    places = set()
    with tempfile.TemporaryDirectory() as scratch:
        while time.process_time() < seconds:
            began, seed = time.process_time(), seed + 1
            try:
                run(name, seed, Path(scratch))
            except Exception as error:
                frames = [x for x in traceback.extract_tb(error.__traceback__) if str(ROOT) in x[0]]
                if (place := f"{frames[-1].filename}:{frames[-1].lineno}") not in places:
                    places.add(place)
                    print(f"seed {seed}: {place}: {error!r:.200}", flush=True)
            if (spent := time.process_time() - began) > 5:
                print(f"seed {seed} took {spent:.0f} s", flush=True)
    print(f"up to seed {seed}")
    sys.exit(bool(places))
