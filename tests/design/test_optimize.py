import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.design._optimize import DesignTask
from jaxuq.design._slsqp import CubeProgram, minimize_by_slsqp
from jaxuq.study.analyses._analysis import Finding
from jaxuq.study.analyses._design import ParetoAnalysis
from tests.helpers import KEY, assert_same, assert_within


def air(b, w, d):
    p = 1000 + 1000 * b + 600 * b**2 * w + 200 * d
    return {"p": p, "L": p}


def structure(p):
    return {"d": 0.001 * p, "stress": 140 * p}


WING = uq.Coupled(air, structure, start={"d": 1.0}, outputs=["L", "stress"], solver="newton")
SWEEP = uq.Inputs(b=uq.Normal(0.25, 0.04), w=uq.Normal(0, 1))
SAFE = uq.probability_of("stress", above=3e5) <= 1e-3


@pytest.mark.slow
def test_the_front_of_the_coupled_wing(tmp_path):
    options = {
        "design": {"b": (0, 0.5)},
        "objectives": [uq.sd_of("L") / 113, -uq.mean_of("L") / 1666.7],
        "constraints": [SAFE],
        "num_samples": 2**16,
        "num_starts": 1,
    }
    front = uq.pareto(WING, SWEEP, key=KEY, weights=[0, 0.1, 0.2, 0.3, 0.5, 0.8], **options)
    found = front.designs["b"]
    assert_allclose(found[2:], [0.28543, 0.21578, 0.14953, 0.08237], atol=1e-3)
    assert_allclose(113 * front.objectives[2:, 0], [81.717, 63.049, 53.910, 50.664], rtol=3e-3)
    # On the constraint the design has the noise of the count, over the slope 0.055 of that.
    chance = front[0].constraints[0]
    assert_within(found[:2], 0.36340, chance.searched_error / 0.055)
    assert [point.constraints[0].verdict for point in front.points] == 2 * ["active"] + 4 * [
        "slack"
    ]
    assert front.is_efficient.all()
    assert uq.plot.pareto(front).get_xlabel() == "0.00885 sd(L)"
    uq.save(front, tmp_path / "front.uq")
    assert_same(uq.load(tmp_path / "front.uq"), front)
    assert front.to_dict()["status"] == ["ok"]
    finding = Finding("the wing", front, None, SWEEP, {})
    assert len(next(ParetoAnalysis().sections(finding)).table.rows) == 6
    assert "taking 0.00885 sd(L) from 0.448" in next(ParetoAnalysis().sentences(finding))


def hills(x, noise):
    """Two objectives with a front that is not convex, and a second with two valleys."""
    return {"x": x + noise, "concave": 1 - x**2 + noise, "valleys": jnp.cos(9 * x) + x + noise}


@pytest.mark.slow
def test_limits_follow_a_front_that_weights_miss_and_starts_find_each_valley():
    inputs, common = {"noise": uq.Normal(0, 0.01)}, {"key": KEY, "num_samples": 1024}
    common["design"] = {"x": (0, 1)}
    objectives = [uq.mean_of("x"), uq.mean_of("concave")]
    front = uq.pareto(hills, inputs, objectives=objectives, num_points=5, **common)
    assert_allclose(front.designs["x"], np.sqrt(np.linspace(0, 1, 5)), atol=0.01)
    ends = uq.pareto(hills, inputs, objectives=objectives, method="weights", num_points=4, **common)
    assert set(ends.designs["x"].round(6)) == {0, 1}
    common["objective"] = uq.mean_of("valleys")
    best = uq.optimize(hills, inputs, constraints=objectives[1] <= 2, **common)
    assert best.design["x"] == pytest.approx((np.pi - np.arcsin(1 / 9)) / 9, abs=1e-4)
    assert max(start["x"] for start in best.starts) == 1
    with pytest.warns(uq.UQWarning, match="No design was found"):
        none = uq.optimize(hills, inputs, constraints=objectives[1] <= -1, **common)
    assert not none.is_feasible
    assert none.at_bounds == ("x",)


def bar(area, strength, load):
    return {"margin": area * strength - load, "mass": area}


@pytest.mark.slow
def test_one_in_a_million_with_scatter_that_grows_with_the_design():
    def inputs(area):
        laws = {"area": (area, 0.05), "strength": (300, 0.1), "load": (500, 0.2)}
        return {n: uq.LogNormal(log_mean=jnp.log(m), log_sd=sd) for n, (m, sd) in laws.items()}

    best = uq.optimize(
        bar,
        inputs,
        key=KEY,
        design={"area": (2, 10)},
        objective=uq.mean_of("mass"),
        constraints=uq.probability_of("margin", above=0) >= 1 - 1e-6,
        num_samples=1024,
        num_starts=1,
    )
    exact = 500 / 300 * np.exp(stats.norm.isf(1e-6) * np.linalg.norm([0.05, 0.1, 0.2]))
    (chance,) = best.constraints
    # The probability falls by 21.6% for each 1% of area.
    assert_within(best.design["area"] / exact, 1, chance.searched_error / 21.6e-6)
    assert 0 < chance.error < 3e-8
    assert_within(chance.value, 1e-6, chance.error)


@pytest.mark.slow
def test_the_worst_case_of_an_interval_and_a_level_of_a_belief():
    load = uq.Normal(uq.epistemic(uq.Normal(500, 40)), 50)
    inputs = uq.Inputs(strength=uq.Interval(280, 320), load=load)
    best = uq.optimize(
        bar,
        inputs,
        key=KEY,
        design={"area": (1, 4)},
        objective=uq.mean_of("area"),
        constraints=uq.probability_of("margin", below=0) <= 0.05,
        level=0.9,
        num_samples=1024,
        num_outer=128,
        num_starts=1,
        search=False,
    )
    # The probability changes by its normal density for each 50 of load.
    error = best.constraints[0].searched_error / stats.norm.pdf(1.645) * 50 / 280
    assert_within(best.design["area"], (500 + 90 * stats.norm.ppf(0.95)) / 280, error)
    assert error < 0.03
    assert "central 90%" in best.basis


@pytest.mark.slow
def test_a_conditioned_surrogate_is_checked_on_the_true_model():
    """The surrogate has the right mean, and half the true scatter."""
    joint = uq.JointSurrogate.mixture(["x", "y"], [1.0], [[0, 0]], [[[1, 1], [1, 1.25]]])
    with pytest.warns(uq.UQWarning, match="The check violates"):
        best = uq.optimize(
            joint.model("x"),
            {},
            key=KEY,
            design={"x": (-2, 2)},
            objective=-uq.mean_of("y"),
            constraints=uq.cvar_of("y", 0.9) <= 1,
            true_model=lambda x, w: {"y": x + w},
            true_inputs={"w": uq.Normal(0, 1)},
            num_starts=1,
            num_samples=2**14,
        )
    depth, (limit,) = stats.norm.pdf(stats.norm.ppf(0.9)) / 0.1, best.constraints
    assert_within(best.design["x"], 1 - 0.5 * depth, limit.searched_error)
    assert_within(limit.value, best.design["x"] + depth, limit.error)
    assert not best.is_feasible


@pytest.mark.slow
def test_a_jump_in_the_model_is_noticed_and_differences_take_over():
    def cost(x, w):
        return x**2 + 2.0 * (w > x)

    with pytest.warns(uq.UQWarning, match="went on by differences"):
        best = uq.optimize(
            cost, {"w": uq.Normal(0, 1)}, key=KEY, design={"x": (-2, 2)}, objective=uq.mean_of()
        )
    assert best.design["x"] == pytest.approx(stats.norm.pdf(best.design["x"]), abs=2e-3)


@given(st.floats(-8, 8), st.floats(-8, 8), st.floats(0.05, 0.6))
def test_the_descent_finds_the_nearest_point_of_a_disc_in_any_units(first, second, radius):
    units, target = 10.0 ** np.array([first, second]), np.array([0.9, 0.6])
    program = CubeProgram(
        lambda x: units * np.array([np.sum((x - target) ** 2), x @ x - radius**2]),
        lambda x: units[:, None] * np.array([2 * (x - target), 2 * x]),
    )
    solution = minimize_by_slsqp(program, np.array([0.2, 0.9]), 100)
    assert solution.has_converged
    assert_allclose(solution.point, radius * target / np.linalg.norm(target), atol=2e-4)


def test_an_approximation_steers_but_sampling_checks():
    limit = uq.probability_of("margin", below=0, method=uq.FORM()) <= 1e-3
    inputs, design = {"strength": 300, "load": uq.Normal(500, 50)}, {"area": (1, 2)}
    task = DesignTask(bar, inputs, uq.mean_of("mass"), key=KEY, design=design, constraints=limit)
    assert task.search.evaluator.readings[1].term.method == uq.FORM()
    assert task.checker.reported[1].term.method == uq.ImportanceSampling()


@pytest.mark.slow
def test_form_steers_a_design_whose_strength_is_fitted():
    sample = np.array([291, 305, 298, 312, 288, 301, 296, 309.0])
    inputs = {"strength": uq.fit(uq.Normal, sample, key=KEY, priors="flat"), "load": 500}
    limit = uq.probability_of("margin", below=0, method=uq.FORM()) <= 1e-3
    options = {"design": {"area": (1.5, 2.5)}, "objective": uq.mean_of("mass"), "num_starts": 1}
    best = uq.optimize(bar, inputs, key=KEY, constraints=[limit], **options)
    # With flat priors on the mean and the sd, a new value follows Student's t with n - 2.
    scale = np.sqrt(sample.var() * (8 + 1) / (8 - 2))
    least = stats.t(8 - 2, sample.mean(), scale).ppf(1e-3)
    assert best.design["area"] == pytest.approx(500 / least, rel=2e-3)


@pytest.mark.slow
def test_a_design_that_form_puts_past_its_limit_is_not_called_feasible():
    limit = uq.probability_of(below=0, method=uq.FORM()) <= 1e-4
    inputs = dict.fromkeys("ab", uq.Normal(0, 1))
    options = {"design": {"d": (2, 6)}, "objective": uq.mean_of("d"), "num_starts": 1}
    with pytest.warns(uq.UQWarning, match="The check violates"):
        best = uq.optimize(
            lambda d, a, b: d - a - 0.05 * b**2, inputs, key=KEY, constraints=[limit], **options
        )
    exact = stats.norm.expect(lambda b: stats.norm.sf(stats.norm.isf(1e-4) - 0.05 * b**2))
    assert_within(best.constraints[0].value, exact, best.constraints[0].error)
    assert not best.is_feasible


def test_statistics_add_scale_and_compare():
    robust = 2 * uq.sd_of("y") + uq.mean_of("y") / 2 - uq.sd_of("y")
    assert repr(robust + 1 <= 4) == "sd(y) + 0.5 mean(y) <= 3"
    assert repr(uq.probability_of("g", above=0) >= 0.999) == "P(g <= 0) <= 0.001"
    assert repr(np.float64(3) >= uq.cvar_of("y", 0.1, tail="lower")) == "lower cvar(y, 0.1) <= 3"


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: uq.probability_of("g", below=0) <= 0, "certainty"),
        (lambda: uq.sd_of("y") / uq.mean_of("y"), "not multiplied"),
        (lambda: 0 <= uq.mean_of("y") <= 1, "two constraints"),
        (lambda: uq.probability_of("g"), "above or below"),
        (lambda: {"design": {"area": (2, 1)}}, "low < high"),
        (lambda: {"design": {"are": (1, 2)}}, "Did you mean 'area'"),
        (lambda: {"objective": uq.mean_of()}, "needs a name"),
        (lambda: {"objective": uq.mean_of("mas")}, "Did you mean 'mass'"),
        (lambda: {"objective": "mass"}, "must be such as"),
        (lambda: {"start": {"area": 5}}, "within the bounds"),
        (
            lambda: {"level": 0.9, "constraints": uq.probability_of("margin", below=0) <= 1e-6},
            "least",
        ),
    ],
)
def test_bad_input_names_its_remedy(make, words):
    inputs = {"strength": uq.epistemic(uq.Normal(300, 9)), "load": uq.Normal(500, 50)}
    usual = {"design": {"area": (1, 2)}, "objective": uq.mean_of("mass")}
    with pytest.raises(uq.UQError, match=words):
        uq.optimize(bar, inputs, key=KEY, **usual | make())
