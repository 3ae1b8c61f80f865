"""Wiring, solving and differentiating a coupled system."""

import itertools
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import jaxuq as uq
from jaxuq.coupled._wiring import Wiring
from tests.coupled.cases import LINE, TWO, line, two_exactly, two_with
from tests.helpers import KEY, assert_within

slow = pytest.mark.slow
X = {f"x{k}": np.random.default_rng(k).normal(1, 0.1, 16) for k in range(1, 6)}


def complete(count):
    """Every discipline i gives uij to every other one, j."""
    names = "1234"[:count]
    takes = tuple(tuple(f"u{i}{j}" for i in names if i != j) for j in names)
    gives = tuple(tuple(f"u{i}{j}" for j in names if i != j) for i in names)
    return Wiring(tuple(names), takes, gives)


def test_cuts_of_the_sheet():
    assert complete(3).order({"u21", "u31", "u23"}) == [0, 2, 1]
    with pytest.raises(uq.UQError, match="leaves a loop through 1, 2, 3"):
        complete(3).order({"u12", "u23", "u31"})
    backward = {f"u{i}{j}" for j, i in itertools.combinations("1234", 2)}
    assert complete(4).order(backward) == [0, 1, 2, 3]
    for count, valid in ((3, 6), (4, 24)):
        pairs = [(f"u{i}{j}", f"u{j}{i}") for i, j in itertools.combinations("1234"[:count], 2)]
        assert sum(map(complete(count).opens, itertools.product(*pairs))) == valid
    assert len(complete(3).cuts()) == 6


@given(st.lists(st.sets(st.integers(0, 5)), min_size=6, max_size=6))
def test_loops_and_orders_of_any_graph(feeds):
    from scipy.sparse.csgraph import connected_components

    names = tuple("abcdef")
    wiring = Wiring(names, tuple(tuple(names[k] for k in own) for own in feeds), tuple(zip(names)))
    matrix = np.array([[j in own for j in range(6)] for own in feeds])
    labels = connected_components(matrix, connection="strong")[1]
    assert set(wiring.groups) == {tuple(np.flatnonzero(labels == own)) for own in labels}
    cut = wiring.thinned(names, {})
    order = wiring.order(cut)
    assert all(
        order.index(j) < order.index(k) for k in order for j in feeds[k] if names[j] not in cut
    )
    assert set(cut) in map(set, wiring.cuts())


def test_the_structure_is_found():
    system = uq.problems.firesat().model
    assert system.loops == [("attitude", "power")]
    assert system.order() == ("orbit", "power", "attitude")
    assert system.cuts() == [("P_ACS",), ("I_max", "I_min")]
    assert two_with(start={"u21": 1.0, "u12": 1.0}).cut == ("u21",)
    assert "Solved for P_ACS" in repr(system)


@pytest.mark.parametrize("solver", ["anderson", "fixed_point", "newton", "least_squares"])
def test_each_solver_meets_the_closed_form(solver, compilations):
    found = uq.evaluate(two_with(solver=solver), X)
    assert_allclose((found["u12"], found["u21"]), two_exactly(**X), rtol=1e-9)
    compilations.clear()
    uq.evaluate(two_with(solver=solver, start={"u12": 7.0}), X)
    assert not compilations


def test_firesat_at_its_mean():
    problem = uq.problems.firesat()
    found = problem.model(**{name: own.parameters["mean"] for name, own in problem.inputs.items()})
    expected = {"P_ACS": 129.9581, "P_tot": 1129.9581, "A_sa": 11.86255, "tau_tot": 0.01165968}
    for name, value in (expected | {"I_max": 6610.833, "I_min": 5113.873}).items():
        assert found[name] == pytest.approx(value, rel=1e-6)


@given(st.floats(-30, 0.99), st.floats(0.1, 10), st.integers(-30, 30))
def test_a_line_is_solved_in_any_units(a, b, power):
    assert LINE(a=a, b=b * 10.0**power)["u"] == pytest.approx(b * 10.0**power / (1 - a), rel=1e-7)


@pytest.mark.parametrize(
    "solver", ["anderson", *(pytest.param(own, marks=slow) for own in ("newton", "least_squares"))]
)
def test_no_solution_is_a_failure(solver):
    system = uq.Coupled(lambda u, a, b: {"u": a * u**2 + u + b}, start={"u": 0.0}, solver=solver)
    with pytest.warns(uq.UQWarning, match="NaN or infinity at"):
        found = uq.evaluate(system, {"a": [0, 1, 1], "b": [0.1, 0.3, -0.25]})["u"]
    assert_allclose(np.abs(found), [np.nan, np.nan, 0.5])


@slow
def test_samples_that_do_not_converge_are_counted():
    system = uq.Coupled(line, start={"u": 0.0}, solver="fixed_point", max_passes=40)
    inputs = {"a": uq.Uniform(0, 1), "b": 1.0}
    with pytest.raises(uq.EvaluationError, match="did not converge, with relative residuals"):
        uq.solve_coupled(system, inputs, key=KEY, num_samples=1024)
    with pytest.warns(uq.UQWarning, match="left out"):
        solved = uq.solve_coupled(system, inputs, key=KEY, num_samples=1024, on_failure="skip")
    a = solved.input_samples["a"]
    np.testing.assert_array_equal(solved.converged, a**39 * (1 - a) / (1 - a**40) <= 1e-10)
    assert solved.num_failed == np.sum(~solved.converged) > 400


@slow
@pytest.mark.usefixtures("float32")
def test_terms_that_cancel_still_converge_in_float32():
    system = uq.Coupled(u=lambda v, a: 0.7 * v + a, v=lambda u, b: b - 0.9 * u, start={"u": 0.0})
    generator = np.random.default_rng(0)
    b = generator.normal(size=4096)
    a = -0.7 * b + 10.0 ** generator.uniform(-7, 0, 4096)
    assert_allclose(uq.evaluate(system, {"a": a, "b": b})["u"], (a + 0.7 * b) / 1.63, atol=1e-4)


@slow
def test_derivatives_are_implicit_to_second_order_and_lower_for_cuda():
    def solved(x, scale):
        first, second, _ = (own.model for own in TWO.model._disciplines)
        closing = uq.Coupled(first, second, out=lambda u21: scale * u21, start={"u12": 5.0})
        return closing(**dict(zip(X, x, strict=True)))["out"]

    def exact(x, scale):
        return scale * two_exactly(*x)[1]

    def both(function):
        return lambda x: (jax.grad(function, (0, 1))(x, 2.0), jax.hessian(function)(x, 2.0))

    x = jnp.linspace(0.9, 1.1, 5)
    found, expected = jax.jit(both(solved))(x), jax.jit(both(exact))(x)
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8, atol=1e-10), found, expected)
    slope = jax.jit(jax.vmap(jax.grad(solved), (0, None)))
    assert jax.export.export(slope, platforms=["cuda"])(x[None], 2.0).platforms == ("cuda",)


@slow
def test_two_loops_with_a_field_and_its_gradient():
    size = 200
    places = np.linspace(0, 1, size)
    kernel = np.exp(-np.abs(places[:, None] - 0.8 * places)) / size

    def flow(shape, level):
        return {"pressure": level * (1 + places) + 0.9 * shape}

    system = uq.Coupled(
        flow,
        shape=lambda pressure: kernel @ pressure,
        level=lambda level, x: x[0] + x[1] * level,
        start={"pressure": np.zeros(size), "level": 0.0},
    )
    x = np.array([3.0, 0.25])
    assert system.wired({"x": x}).loops == [("level",), ("flow", "shape")]
    tip = np.linalg.solve(np.eye(size) - 0.9 * kernel, 1 + places)[-1]
    value, slope = jax.jit(jax.value_and_grad(lambda x: system(x=x)["pressure"][-1]))(x)
    assert_allclose([value, *slope], tip * np.array([4, 4 / 3, 16 / 3]), rtol=1e-8)


@slow
@pytest.mark.parametrize("solver", ["anderson", "newton"])
def test_black_boxes_are_run_as_often_as_reported(solver):
    counts = Counter()

    def first(u21, x1):
        counts["first"] += 1
        return {"u12": x1**2 + 1 + 2 * float(np.sqrt(u21))}

    def last(u12):
        counts["last"] += 1
        return 2 * u12

    boxes = {own.__name__: uq.BlackBox(own, executor="serial") for own in (first, last)}
    system = uq.Coupled(**boxes, u21=lambda u12: u12 + 3, start={"u12": 5.0}, solver=solver)
    inputs = {"x1": uq.LogUniform(0.1, 1000)}
    solved = uq.solve_coupled(system, inputs, key=KEY, num_samples=11)
    expected = two_exactly(solved.input_samples["x1"], 1, 1, 0, 3)[0]
    assert_allclose(solved.samples["last"], 2 * expected, rtol=1e-5)
    # One or two runs of each find what it gives.
    assert all(counts[name] - solved.num_calls[name] in (1, 2) for name in boxes)
    assert solved.num_calls["last"] == 11
    if solver == "anderson":
        assert (
            solved.num_passes.min() < solved.num_passes.max()
        )  # So some were skipped in the last pass.
        counts.clear()
        mean = 999.9 / np.log(1e4)
        slope = 2 * mean * (1 + (mean**2 + 5) ** -0.5)
        # A forward step of a hundredth of the sd, which is twice the mean, is 1% off.
        linear = uq.first_order(system, inputs)
        assert linear.slopes["u12"]["x1"] == pytest.approx(slope, rel=0.02)
        assert abs(counts["first"] - linear.num_calls["first"]) <= 1  # A repeated point runs once.


@slow
def test_a_surrogate_brings_its_error_into_the_loop():
    runs = {"u": np.linspace(0, 4, 12)}
    polynomial = uq.fit_pce(runs, 0.5 * runs["u"], {"u": uq.Uniform(0, 4)})
    system = uq.Coupled(v=polynomial, u=lambda v, x: v + x, start={"u": -5.0})
    assert [block.source for block in system.own_inputs["v"].blocks] == ["surrogate"]
    found = uq.solve_coupled(system, {"x": uq.Normal(1, 0.1)}, key=KEY, num_samples=1024)
    assert_allclose(found.samples["u"], 2 * found.input_samples["x"], rtol=1e-4)
    assert_within(found.cdf("u", 2.1), stats.norm.cdf(0.5), 0.5 / 32)
    with pytest.warns(uq.UQWarning, match="extrapolates"):
        uq.solve_coupled(system, {"x": uq.Normal(3, 0.1)}, key=KEY, num_samples=1024)


def test_a_changed_global_is_noticed():
    gain = [0.5]
    system = uq.Coupled(u=lambda u, x: gain[0] * u + x, start={"u": 0.0})
    assert system(x=1.0)["u"] == pytest.approx(2)
    gain[0] = 0.75
    assert system(x=1.0)["u"] == pytest.approx(4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: two_with(start={}), "start leaves a loop through first, second.*'u12'"),
        (lambda: two_with(start={"u13": 1}), "no discipline gives 'u13'"),
        (lambda: two_with(outputs=["g3"]), "outputs: no discipline gives"),
        (lambda: two_with(solver="newtn"), "Did you mean 'newton'"),
        (lambda: two_with(tol=1e-3), "neither a discipline nor an option"),
        (lambda: two_with(start={"u12": np.nan}), "finite"),
        (lambda: uq.Coupled(line, line, start={"u": 0}), "Both line and discipline_2 give 'u'"),
        (lambda: uq.Coupled(lambda x: x)(x=1), "must return a dict"),
        (lambda: LINE(a=0.5), "No input is named b"),
        (lambda: LINE(a=0.5, b=[1, 2]), r"starts with shape \(\), but is given with shape \(2,\)"),
        (lambda: uq.Coupled(u=lambda u, x: x[0] * u)(x=[1]), "u needs u"),
        (lambda: uq.Coupled(u=lambda u, x: np.sin(u), start={"u": 0})(x=1), "jax.numpy"),
        (lambda: uq.first_order(line, {"a": 1}), "needs a Coupled system"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(uq.UQError, match=message):
        make()


def test_a_solution_past_divergence_is_warned_of():
    def wing(**options):
        loads = {"moment": lambda twist, q: q * (0.1 + twist), "twist": lambda moment: moment / 2}
        return uq.Coupled(**loads, start={"twist": 0.0}, **options)

    with pytest.warns(uq.UQWarning, match="gain above 1"):
        uq.engine.make_problem(wing(), {"q": uq.Uniform(1, 3)}, intervals=None)
    uq.engine.make_problem(wing(), {"q": uq.Uniform(-3, 1.9)}, intervals=None)
    uq.engine.make_problem(wing(allow_unstable=True), {"q": uq.Uniform(1, 3)}, intervals=None)
