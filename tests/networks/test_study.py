"""The [network] and [filter] tables of a study file."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import jaxuq as uq
from jaxuq.study import run_study
from tests.browser import opened
from tests.helpers import ROOT, assert_within

INPUTS = '[inputs]\na = { dist = "normal", mean = 0, sd = 1 }\n'
NODES = '[network.nodes]\nb = { dist = "normal", mean = "a", sd = 0.5 }\n'
FILTER = '[filter.transition]\na = { dist = "normal", mean = "previous_a", sd = 1 }\n'


def run(folder, text):
    (folder / "study.toml").write_text(text)
    return run_study(folder / "study.toml")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('[network.nodes]\nb = "c"\nc = "b"', "network: .*cycle: b -> c -> b"),
        (
            '[network.nodes]\nb = { dist = "normal", mean = "z", sd = 1 }',
            "network.nodes.b.mean: 'z'",
        ),
        ('[network.nodes]\nb = { fit = "normal", data = [1, 2] }', r"belong in \[inputs\]"),
        (NODES + "[network.infer]\nevidence = { c = 1 }", "network.infer: .*no node 'c'"),
        (NODES + "[network.infer]\nevidense = { b = 1 }", "network.infer.evidense: .*'evidence'"),
        (FILTER, "filter.readings: "),
        (FILTER + "[filter.readings]\ny = [1]", "filter.readings: .*no node 'y'"),
    ],
)
def test_mistakes_name_their_key(tmp_path, text, message):
    with pytest.raises(uq.UQError, match=message):
        run(tmp_path, INPUTS + text)


@pytest.mark.slow
def test_a_learned_network_is_updated_and_reduced(tmp_path):
    x, error = np.random.default_rng(0).normal(size=(2, 2000))
    np.savetxt(
        tmp_path / "t.csv", np.c_[x, x + 0.5 * error], delimiter=",", header="x,y", comments=""
    )
    text = """
        [network]
        nodes = { total = "x + 0.01*a" }
        outputs = ["total"]
        learn = { data = "t.csv", columns = ["x", "y"], forms = ["linear"] }
        infer = { evidence = { y = 1 } }
        reduce = { output = "total", num_samples = 1024 }
        [propagate]
    """
    results = run(tmp_path, INPUTS + text)
    assert_within(results.analyses["propagate"]["total"].mean, 0.8, np.sqrt(0.4 / 2000))
    assert list(results.steps["network"].reduction.fixed) == ["a"]
    assert "Learned nodes" in opened(results.write(tmp_path))


@pytest.mark.slow
def test_the_pump(tmp_path):
    results = run_study(ROOT / "examples" / "pump" / "study.toml")

    def evidence(mean):
        prior = stats.lognorm(np.sqrt(np.log1p(0.25**2)), scale=mean / np.hypot(1, 0.25))
        return integrate.quad(
            lambda x: prior.pdf(x) * stats.norm.pdf([3.1, 3.6], x, 0.6).prod(), 0, 9
        )[0]

    posterior, odds = results.steps["network"].posterior, 0.2 * evidence(4) / (0.8 * evidence(2))
    assert_within(
        posterior.probabilities["grade"]["poor"], odds / (1 + odds), posterior.mean_error["grade"]
    )
    assert results.warnings == []
    assert list(results.analyses["propagate"]) == ["wear"]
    assert "Remaining life" in opened(results.write(tmp_path))
    stored = json.loads((tmp_path / "results.json").read_text("utf-8"))["filter"]
    state = stored["filtered"]["state"]
    assert_within(
        results.analyses["propagate"]["wear"].mean, state["mean"]["wear"], state["sd"]["wear"] / 90
    )
    assert stored["remaining_life"]["mean"] == pytest.approx(
        (1 - state["mean"]["wear"]) / state["mean"]["rate"] + 0.5, rel=0.05
    )


LOOP = """
[inputs]
level = 0
[closed_loop]
controller = { inflow = "-mean_level" }
start = { inflow = 0 }
readings = ["gauge"]
actuation = [{ success = 0.5, num_packets = 2 }]
estimator = { method = "kalman" }
num_steps = 2
num_histories = 20000
limit = "1 - level"
[closed_loop.transition]
level = { dist = "normal", mean = "previous_level + inflow", sd = 1 }
gauge = { dist = "normal", mean = "level", sd = 1 }
"""


@pytest.mark.slow
def test_a_closed_loop_acts_on_its_belief(tmp_path):
    results = run(tmp_path, LOOP)
    found = results.steps["closed_loop"]
    # An action takes away half of the first variance, and arrives three times in four.
    second = stats.norm.cdf(1 / np.sqrt([1.5, 2])) @ [0.75, 0.25]
    assert_within(found.availability, (stats.norm.cdf(1) + second) / 2, found.availability_error)
    assert not results.analyses
    assert "The limit holds throughout" in opened(results.write(tmp_path))
    with pytest.raises(uq.UQError, match=r"closed_loop\.controller: .*mean_level"):
        run(tmp_path, LOOP.replace('estimator = { method = "kalman" }', ""))
