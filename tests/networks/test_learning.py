"""Learning, on synthetic tables whose graphs are known."""

import itertools

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxuq as uq
from jaxuq.networks.learning._knowledge import Knowledge
from jaxuq.networks.learning._pc_algorithm import reversible_arcs
from jaxuq.networks.learning._search import exact_search, tabu_search
from tests.helpers import KEY, assert_same, assert_within

COUNTS = [40, 5, 10, 15, 8, 12, 2, 28]
BINARY = dict(zip("ABC", np.repeat(list(np.ndindex(2, 2, 2)), COUNTS, 0).T, strict=True))
PLAIN = {"forms": ["linear"]}


def mixed(count=1500):
    """grade -> x -> z <- y, and z -> passed."""
    generator = np.random.default_rng(0)
    grade, y = generator.integers(2, size=count), generator.normal(size=count)
    x = 2 * grade + generator.normal(size=count)
    z = x - y + 0.5 * generator.normal(size=count)
    passed = generator.uniform(size=count) < special.expit(2 * z - 2)
    return {"passed": passed, "z": z, "y": 1e9 * y, "x": x, "grade": np.array(["a", "b"])[grade]}


def dags(names):
    pairs = list(itertools.combinations(names, 2))
    for turns in itertools.product(range(3), repeat=len(pairs)):
        arcs = [pair[:: 3 - 2 * turn] for pair, turn in zip(pairs, turns, strict=True) if turn]
        if nx.is_directed_acyclic_graph(nx.DiGraph(arcs)):
            yield arcs


@pytest.mark.parametrize(
    ("arcs", "scores"),
    [
        ([], (-247.4414, -254.6226, -255.3063)),
        ([("A", "C"), ("B", "C")], (-217.5946, -231.9570, -233.8651)),
        ([("A", "C"), ("C", "B")], (-214.1908, -226.1595, -227.6152)),
        ([("C", "A"), ("C", "B")], (-214.1908, -226.1595, -227.6152)),
    ],
)
def test_scores(arcs, scores):
    found = [
        uq.learn_network(BINARY, arcs=arcs, criterion=s).score for s in ("loglik", "bic", "bde")
    ]
    assert found == pytest.approx(scores, abs=1e-3)


@pytest.mark.parametrize(
    "options",
    [{}, {"criterion": "bde"}, {"criterion": "aic"}, {"method": "pc"}, {"method": "hybrid"}],
)
def test_each_search_finds_the_chain(options):
    found = uq.learn_network(BINARY, **options)
    assert set(map(frozenset, found.arcs)) == {frozenset("AC"), frozenset("BC")}
    assert len(found.parents["C"]) < 2
    assert set(found.reversible) == set(found.arcs)


def test_tests_of_independence():
    found = uq.independence_test(BINARY, "A", "B", ["C"])
    assert (found.statistic, found.df, found.p_value) == pytest.approx(
        (0.16633, 2, 0.9202), abs=1e-4
    )
    table = dict(zip("xy", np.repeat(list(np.ndindex(2, 2)), [4, 1, 1, 4], 0).T, strict=True))
    assert uq.independence_test(table, "x", "y").mutual_information == pytest.approx(
        0.192745, abs=1e-6
    )
    angles = np.arange(12) * np.pi / 6
    pair = {"x": np.cos(angles), "y": 0.6 * np.cos(angles) + 0.8 * np.sin(angles)}
    found = uq.independence_test(pair, "x", "y")
    assert found.mutual_information == pytest.approx(0.223144, abs=1e-6)
    assert found.p_value == pytest.approx(stats.pearsonr(*pair.values())[1])


@settings(max_examples=8)
@given(st.integers(0, 2**32 - 1))
def test_searches_agree_with_trying_every_graph(seed):
    generator, names, known = np.random.default_rng(seed), "abc", {}

    def score(child, parents):
        return known.setdefault((child, parents), generator.normal())

    def total(parents):
        return sum(score(name, frozenset(parents[name])) for name in names)

    free = {name: frozenset(names) - {name} for name in names}
    knowledge = Knowledge(dict.fromkeys(names, frozenset()), free, 3)
    best = max(total({n: [a for a, b in arcs if b == n] for n in names}) for arcs in dags(names))
    assert total(exact_search(score, knowledge)) == pytest.approx(best, abs=1e-4)
    assert total(tabu_search(score, knowledge)) == pytest.approx(best, abs=1e-4)


def test_reversible_arcs_are_those_that_differ_within_a_class():
    names, classes = "abcd", {}
    for arcs in dags(names):
        links = frozenset(map(frozenset, arcs))
        pairs = itertools.permutations(arcs, 2)
        colliders = frozenset(
            (p, q) for p, q in pairs if p[1] == q[1] and {p[0], q[0]} not in links
        )
        classes.setdefault((links, colliders), []).append(set(arcs))
    free = {name: frozenset(names) - {name} for name in names}
    for members in classes.values():
        parents = {n: frozenset(a for a, b in members[0] if b == n) for n in names}
        found = reversible_arcs(parents, Knowledge(dict.fromkeys(names, frozenset()), free, 3))
        assert set(found) == members[0] - set.intersection(*members)


@pytest.mark.parametrize("method", ["score", "pc", "hybrid"])
def test_mixed_data(method):
    found = uq.learn_network(mixed(), method=method, allowed={"grade": []}, **PLAIN)
    assert set(found.arcs) == {("grade", "x"), ("x", "z"), ("y", "z"), ("z", "passed")}
    assert found.reversible == ()
    assert_within(found["z"].slopes["y"], -1e-9, 0.5e-9 / np.sqrt(1500))


def test_knowledge_is_obeyed():
    found = uq.learn_network(
        BINARY, required=[("B", "A")], forbidden=[("A", "C")], order=["C", "B"]
    )
    assert set(found.arcs) == {("B", "A"), ("C", "A"), ("C", "B")}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"required": [("A", "B"), ("B", "A")]}, "cycle: A -> B -> A"),
        ({}, {"required": [("A", "B")], "order": ["B", "A"]}, "rules it out"),
        ({}, {"forbidden": [("A", "D")]}, "no column 'D'"),
        ({}, {"required": ("A", "B")}, "must list pairs"),
        ({"D": np.ones(120)}, {}, "never changes"),
        ({"D": [1, 2]}, {}, "equally long"),
        ({"D": [1.5, "low"] * 60}, {}, "mixes text and numbers"),
    ],
)
def test_mistakes_are_named(changes, options, message):
    with pytest.raises(uq.UQError, match=message):
        uq.learn_network(BINARY | changes, **options)


def test_gaps_in_the_data_are_reported():
    with pytest.warns(uq.UQWarning, match="1 of 120 rows lack"):
        uq.learn_network(BINARY | {"A": [None, *BINARY["A"][1:]]})
    with pytest.warns(uq.UQWarning, match="2 of 4 combinations"):
        found = uq.learn_network(BINARY | {"B": BINARY["A"]}, arcs=[("A", "C"), ("B", "C")])
    np.testing.assert_allclose(found["C"].probabilities[0], [[5 / 7, 2 / 7], [0.5, 0.5]])


def test_tabu_search_on_many_columns():
    steps = np.random.default_rng(0).normal(size=(15, 3000))
    found = uq.learn_network({f"x{k}": x for k, x in enumerate(steps.cumsum(0))}, **PLAIN)
    chain = [(f"x{k}", f"x{k + 1}") for k in range(14)]
    assert found.search == "tabu search"
    assert set(map(frozenset, chain)) <= set(map(frozenset, found.arcs))
    assert len(found.arcs) <= 16


def test_only_arcs_between_subsystems_are_learned():
    data = mixed()
    first = uq.learn_network({n: data[n] for n in ("grade", "x")}, arcs=[], **PLAIN)
    second = uq.Network(y=uq.Normal(0, 1e9), z=lambda y: uq.Normal(-y / 1e9, 2))
    whole = uq.join_networks(first, second, data=data, order=["x", "z"], **PLAIN)
    assert {("x", "z"), ("y", "z"), ("z", "passed")} <= set(whole.arcs)
    assert whole.parents["x"] == ()
    assert whole["y"] is second["y"]
    assert set(whole.forms) >= {"z", "passed"}
    with pytest.raises(uq.UQError, match="define 'y' differently"):
        uq.join_networks(second, uq.Network(y=1.0))
    fed = uq.join_networks(second, uq.Network(w=uq.Normal(0, 1), y=lambda w: w))
    assert fed.names == ("w", "y", "z")


@pytest.mark.slow
def test_forms_are_chosen_by_score_and_the_network_is_saved(tmp_path):
    generator, count = np.random.default_rng(0), 400
    x, kind = generator.uniform(-3, 3, count), generator.integers(2, size=count)
    noise = 0.1 * generator.normal(size=(4, count))
    data = {"x": x, "kind": np.array(["new", "old"])[kind], "life": np.exp(kind + 8 * noise[3])}
    data |= {
        "line": x * kind + noise[0],
        "bowl": x * x + noise[1],
        "wave": np.sin(3 * x) + noise[2],
    }
    arcs = [("x", "line"), ("kind", "line"), ("x", "bowl"), ("x", "wave"), ("kind", "life")]
    found = uq.learn_network(data, arcs=arcs)
    assert list(found.forms.values()) == [
        "uniform",
        "table",
        "lognormal",
        "linear",
        "quadratic",
        "gp",
    ]
    uq.save(found, tmp_path / "network.uq")
    loaded = uq.load(tmp_path / "network.uq")
    assert_same(loaded, found)
    drawn = loaded.sample(KEY, 2000)
    exact = {
        "line": drawn["x"] * drawn["kind"],
        "bowl": drawn["x"] ** 2,
        "wave": np.sin(3 * drawn["x"]),
    }
    for name, mean in exact.items():
        assert_within(np.std(drawn[name] - mean), 0.1, 0.1 / np.sqrt(count))
    assert_within(np.log(drawn["life"][drawn["kind"] == 1]).mean(), 1, 0.8 / np.sqrt(count / 2))


@pytest.mark.slow
def test_learned_shapes_and_logistic_nodes_draw_as_the_data():
    generator = np.random.default_rng(0)
    data = {
        "heavy": generator.standard_t(3, 2000),
        "bounded": generator.beta(1.3, 3, 2000),
        "double": generator.normal(size=2000) + 6 * generator.integers(2, size=2000),
    }
    data["high"] = generator.uniform(size=2000) < special.expit(data["double"] - 3)
    found = uq.learn_network(data, arcs=[("double", "high")])
    assert list(found.forms.values()) == [
        "johnson_su",
        "johnson_sb",
        "mixture of 2",
        "linear logistic",
    ]
    drawn = found.sample(KEY, 2000)
    for own in data, drawn:
        own["both"] = own["double"] + 20 * own["high"]
    for name in ("heavy", "bounded", "both"):
        assert stats.ks_2samp(data[name], drawn[name]).pvalue > 1e-3


def test_a_learned_linear_network_is_inferred_exactly():
    data = mixed()
    found = uq.learn_network({name: data[name] for name in "xz"}, **PLAIN)
    posterior, line = found.infer({"z": 2.0}, key=KEY), stats.linregress(data["z"], data["x"])
    assert posterior.mean_error["x"] == 0
    assert posterior.mean["x"] == pytest.approx(line.intercept + 2 * line.slope, rel=1e-3)
