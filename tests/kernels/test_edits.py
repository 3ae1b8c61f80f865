"""Run an analysis, edit the model, and run it again: the answer follows, and nothing compiles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.models import Arguments, Model
from tests.helpers import KEY
from tests.kernels import forms

X = uq.Inputs(x=uq.Normal(3, 0.5))
TESTS = {"x": {"t": [1.0, 2.0, 3.0]}, "y": [6.01, 12.01, 17.99]}
FEW = {"key": KEY, "num_samples": 1024}

# Each builds what a user would keep between runs. Its call gives the factor that the model applies,
# from the closed form of the analysis, within the tolerance beside it.


def propagate(times):
    return lambda: uq.propagate(lambda x: times(x), X, **FEW).mean / 3, 1e-3


def long_propagate(times):
    return lambda: uq.propagate(lambda x: times(x), X, key=KEY, num_samples=2**19).mean / 3, 1e-4


def under_vmap(times):
    def mean(centre):
        return uq.propagate(lambda x: times(x), {"x": uq.Normal(centre, 0.5)}, **FEW).mean

    return lambda: jax.vmap(mean)(np.array([3.0]))[0] / 3, 1e-3


def evaluate(times):
    return lambda: uq.evaluate(lambda x: times(x), {"x": [1.0]})[0], 1e-6


def pbox(times):
    inputs = uq.Inputs(x=uq.Normal(uq.Interval(2, 3), 0.5))
    return lambda: uq.pbox(lambda x: times(x), inputs, key=KEY, num_outer=8).mean()[1] / 3, 1e-3


def sobol(times):
    return lambda: uq.sobol(lambda x: times(x), X, **FEW).sd / 0.5, 1e-2


def slopes(times):
    return lambda: uq.derivative_measures(lambda x: times(x), X, **FEW).slope["x"], 1e-6


def reliability(times):
    return lambda: 7.5 / (3 + uq.reliability(lambda x: 7.5 - times(x), X, key=KEY).beta / 2), 1e-2


def form(times):
    method = uq.FORM(num_checks=0, num_starts=1)
    return lambda: 8 / (3 + uq.reliability(lambda x: 8 - times(x), X, method=method).beta / 2), 1e-6


def calibrate(times):
    options = {"noise": 0.1, "key": KEY, **TESTS}
    priors = {"c": uq.Normal(4, 5)}
    return lambda: 6 / uq.calibrate(lambda t, c: times(c) * t, priors, **options).mean["c"], 1e-2


def least_squares(times):
    def run():
        found = uq.least_squares(lambda t, c: times(c) * t, {"c": 1.0}, **TESTS)
        return 6 / found.estimate["c"]

    return run, 1e-6


def log_posterior(times):
    density = uq.log_posterior(lambda t, c: times(c) * t, {"c": uq.Normal(0, 1)}, noise=1, **TESTS)
    # The slope of the log likelihood at c = 0 is the factor times the sum of t y.
    return lambda: jax.grad(lambda c: density.log_likelihood({"c": c}))(0.0) / 84, 1e-9


def discipline(times):
    system = uq.Coupled(u=lambda x, v: times(x) + v / 2, v=lambda u: u, start={"v": 1.0})
    return lambda: uq.propagate(system, X, **FEW)["u"].mean / 6, 1e-3


def composed(times):
    model = uq.compose(lambda y: y + 1, y=lambda x: times(x))
    return lambda: (uq.propagate(model, X, **FEW).mean - 1) / 3, 1e-3


def network_as_inputs(times):
    inputs = uq.Inputs(uq.Network(X, y=lambda x: uq.Normal(times(x), 0.1)))
    return lambda: uq.propagate(lambda y: y, inputs, **FEW).mean / 3, 1e-3


def network_evidence(times):
    network = uq.Network(X, y=lambda x: uq.Normal(times(x), 1e-3))
    return lambda: 6 / network.infer({"y": 6.0}, key=KEY).mean["x"], 1e-4


def filtering(times):
    nodes = {"x": lambda previous_x: times(previous_x), "y": lambda x: uq.Normal(x, 1e4)}
    twin = uq.DynamicNetwork({"x": uq.Normal(3, 0.5)}, nodes)
    return lambda: twin.filter({"y": [0.0]}).mean["x"][0] / 3, 1e-4


def function_for_inputs(times):
    def inputs(a):
        return {"x": uq.Normal(times(a), 0.1)}

    def run():
        problem = {"design": {"a": (1, 9)}, "objective": uq.mean_of("y"), "num_starts": 1}
        found = uq.optimize(lambda x: {"y": (x - 6) ** 2}, inputs, **problem, **FEW)
        return 6 / found.design["a"]

    return run, 1e-3


def subclass(times):
    class Scaled(Model):
        arguments = Arguments(("x",))

        def evaluate(self, values, needed):
            return times(values["x"])

    model = Scaled()
    return lambda: uq.propagate(model, X, **FEW).mean / 3, 1e-3


def named(functions):
    return pytest.mark.parametrize(*functions, ids=lambda own: own.__name__)


ANALYSES = (
    *(propagate, long_propagate, under_vmap, evaluate, pbox, sobol, slopes, reliability, form),
    *(calibrate, least_squares, log_posterior, discipline, composed, network_as_inputs),
    *(network_evidence, filtering, function_for_inputs, subclass),
)


def check_edit(analysis, place, folder, patch, compilations, *, compiles=False):
    times, edit = place(folder, patch)
    run, tolerance = analysis(times)
    assert_allclose(run(), 1, tolerance)
    edit()
    compilations.clear()
    assert_allclose(run(), 2, tolerance)
    assert compiles or compilations == []


@named(["place", forms.PLAIN])
@named(["analysis", ANALYSES])
def test_an_edited_number_is_followed(analysis, place, tmp_path, monkeypatch, compilations):
    check_edit(analysis, place, tmp_path, monkeypatch, compilations)


@named(["place", forms.STRUCTURED])
def test_also_inside_loops_calls_and_rules(place, tmp_path, monkeypatch, compilations):
    check_edit(propagate, place, tmp_path, monkeypatch, compilations)


@named(["place", [forms.scan_body, forms.branch, forms.custom_jvp, forms.custom_vjp]])
def test_derivatives_follow_too(place, tmp_path, monkeypatch, compilations):
    """A custom rule holds its own numbers, so it is compiled again."""
    compiles = place in (forms.custom_jvp, forms.custom_vjp)
    check_edit(slopes, place, tmp_path, monkeypatch, compilations, compiles=compiles)


def test_a_number_that_only_a_custom_rule_reads():
    deck = {"slope": 1.0}
    function = jax.custom_jvp(lambda x: x)
    function.defjvp(lambda x, change: (x[0], deck["slope"] * change[0]))
    run = slopes(function)[0]
    before = run()
    deck["slope"] = 2.0
    assert [before, run()] == pytest.approx([1, 2])


def test_a_function_under_jit_is_traced_once():
    traces = []

    @jax.jit
    def looped(x):
        traces.append(x)
        return jax.lax.fori_loop(0, 2, lambda _, y: y + 1, x)

    def outer(x):
        return jax.lax.fori_loop(0, 2, lambda _, y: y, looped(x=x))

    means = [uq.propagate(own, X, **FEW).mean for own in (looped, looped, outer, outer)]
    uq.sobol(looped, X, **FEW)
    assert len(traces) == 1
    assert_allclose(means, 5, 1e-3)


@pytest.mark.slow
def test_a_function_under_jit_follows_once_jax_has_forgotten_it():
    deck = {"E": 1.0}
    run = evaluate(jax.jit(lambda x: deck["E"] * x))[0]
    before = run()
    deck["E"] = 2.0
    assert run() == before == 1
    jax.clear_caches()
    assert run() == 2


def test_a_model_is_traced_once_for_an_analysis_that_has_seen_it():
    traces = []

    def margin(x):
        traces.append(x)
        return 7.5 - 1.0 * x

    for _ in range(2):
        traces.clear()
        uq.reliability(margin, X, key=KEY)
    assert len(traces) == 1


def test_an_edit_may_change_the_outputs():
    names = ["a"]

    def model(x):
        return {name: (k + 1) * x for k, name in enumerate(names)}

    assert uq.propagate(model, X, **FEW).names == ("a",)
    names[:] = ["z", "b"]
    found = uq.propagate(model, X, **FEW)
    assert found.names == ("z", "b")
    assert_allclose([found["z"].mean, found["b"].mean], [3, 6], 1e-3)


def test_a_node_may_change_its_family_or_its_states():
    deck = {"family": uq.Normal, "values": [1.0, 2.0]}
    skewed = uq.Inputs(uq.Network(a=1.0, y=lambda a: deck["family"](mean=a, sd=1)))
    coin = uq.Network(
        a=lambda: uq.Categorical([0.5, 0.5], values=deck["values"]), b=lambda a: uq.Bernoulli(a / 4)
    )

    def answers():
        median = uq.propagate(lambda y: y, skewed, key=KEY).quantile(0.5)
        return median, coin.infer({"b": 1}, key=KEY).mean["a"]

    assert_allclose(answers(), [1, 5 / 3], 2e-3)
    deck.update(family=uq.LogNormal, values=[1.0, 3.0])
    assert_allclose(answers(), [0.5**0.5, 10 / 4], 2e-3)


def test_a_dynamic_network_whose_node_changed_its_family_is_refused():
    deck = {"family": uq.Normal}
    nodes = {
        "x": lambda previous_x: deck["family"](mean=previous_x, sd=1),
        "y": lambda x: uq.Normal(x, 1),
    }
    twin = uq.DynamicNetwork({"x": uq.Normal(3, 0.5)}, nodes)
    deck["family"] = uq.LogNormal
    with pytest.raises(uq.UQError, match=r"'x' no longer has the family.*Make the network again"):
        twin.filter({"y": [1.0]})


def test_a_gradient_reaches_a_number_that_the_model_closes_over(compilations):
    def mean(factor):
        return uq.propagate(lambda x: factor * jnp.square(x), X, **FEW).mean

    first = jax.grad(mean)(1.0)
    compilations.clear()
    assert_allclose([first, jax.grad(mean)(2.0)], 9.25, 1e-3)
    assert compilations == []
