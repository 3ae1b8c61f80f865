"""Errors attached to stages, and their ranking, on stand-ins for Liang's (2010) examples."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxuq as uq
from tests.credibility.cases import LINE, line
from tests.helpers import KEY, assert_same, assert_within


def near(budget, measure, expected, *, slack=0.0):
    """Within the result's standard errors, plus `slack` for the digits of `expected`."""
    for name, value in expected.items():
        error = getattr(budget, f"{measure}_error")[name]
        assert_within(getattr(budget, measure)[name], value, error + slack / 4.5)


@pytest.mark.slow
def test_a_family_is_not_charged_for_a_redraw_of_the_parameters():
    """At this spread, a normal and a lognormal hardly differ."""
    data = 1000 + np.array([4.1, 5.6, 3.8, 6.3, 5.0, 4.6, 5.9, 3.4, 5.3, 4.4, 6.8, 4.9])
    fitted = uq.fit([uq.Normal, uq.LogNormal], data, key=KEY)
    effect = uq.error_budget(lambda x: x, {"x": fitted}, key=KEY).effect
    draws = fitted.fits["normal"].posterior.draws
    doubt = np.hypot(draws["mean"].std(), draws["sd"].std())
    assert effect["x.parameters"] == pytest.approx(doubt, rel=0.1)
    # A redraw would give about as much again.
    assert effect["x.family"] < 0.3 * doubt


def test_each_error_enters_where_it_arises():
    stage = uq.with_error(line, 0.1, input="load", relative=True)
    stage = uq.with_error(stage, lambda wind: wind, scale=2)
    chain = uq.compose(lambda y: {"square": y**2, "y": y}, y=stage)
    found = uq.evaluate(uq.with_error(chain, -1, output="y"), {"load": [10], "theta": 2, "wind": 3})
    assert (found["y"][0], found["square"][0]) == pytest.approx((27, 28**2))
    fitted = uq.with_error(line, uq.Normal(uq.epistemic(uq.Normal(0, 1)), 1), input="load")
    blocks = uq.Inputs(fitted.own_inputs).blocks
    assert [(b.label, b.kind) for b in blocks] == [
        ("load_error.input_error", "aleatory"),
        ("load_error.parameters", "epistemic"),
    ]


@pytest.mark.slow
def test_three_kinds_of_error_on_a_parabola(tmp_path):
    model = uq.with_error(
        lambda x: 1.5 * x**2 + 6, lambda x: 2 * jnp.sin(2 * jnp.pi * x), name="e1"
    )
    model = uq.with_error(model, uq.Normal(0, 1), name="e2")
    model = uq.with_error(model, uq.Normal(0, 1), scale=lambda x: 3 - 0.4 * x, name="e3")
    budget = uq.error_budget(model, {"x": uq.Normal(3, 1)}, key=KEY, num_samples=2**16)
    names = ["e1.correction", "e2.model_form", "e3.model_form"]
    variances = np.array([2, 1, 3.4])
    near(budget, "variance_change", dict(zip(names, variances, strict=True)))
    near(budget, "effect", dict(zip(names, variances**0.5, strict=True)))
    near(budget, "total", dict(zip(names, variances / 91.9, strict=True)))
    near(budget, "first", dict(zip(names, np.array([2, 1, 1.8**2]) / 91.9, strict=True)))
    assert [budget.among_errors[name] for name in names] == pytest.approx(
        variances / 6.4, abs=0.002
    )
    for measure in ("effect", "total", "kl"):
        assert budget.ranking(measure) == ["x.variability", *np.array(names)[[2, 0, 1]]]
    assert "e1.correction   model form" in repr(budget)
    uq.save(budget, tmp_path / "budget.uq")
    assert_same(uq.load(tmp_path / "budget.uq"), budget)
    ax = uq.plot.error_budget(budget, ax=Figure().subplots())
    assert ax.get_yticklabels()[1].get_text() == "e3.model_form"


@pytest.mark.slow
def test_a_chain_ranks_a_bias_an_unknown_and_a_doubt():
    stage = uq.mesh_corrected(lambda x, h: x + 48 * h**2, [1, 0.5, 0.25], safety=1)
    stage = uq.with_error(stage, uq.Normal(uq.epistemic(uq.Normal(1, 0.3)), 0.4), input="x")
    stage = uq.with_validity(stage, 0.75, alternative=uq.Normal(1, 3))
    inputs = {"x": uq.Normal(uq.epistemic(uq.Normal(0, 0.25)), 1)}
    budget = uq.error_budget(uq.compose(lambda y: {"z": 2 * y}, y=stage), inputs, key=KEY)["z"]
    assert budget.categories == {
        "x.variability": "variability",
        "x.parameters": "data",
        "y.x_error.input_error": "input error",
        "y.x_error.parameters": "data",
        "y.model.validity": "validity",
        "y.mesh.correction": "discretization",
    }
    near(budget, "shift", {"y.mesh.correction": -4.5, "y.x_error.input_error": 1.5}, slack=1e-9)
    squares = [0.75, 0.75 / 16, 0.75 * 1.25, 0.75 * 0.09, 0.25 * (9 + 1.3125), 0.75 * 9]
    near(budget, "effect", dict(zip(budget.names, 2 * np.sqrt(squares), strict=True)), slack=1e-9)


def flexibility(x):
    return x**2 * (3 * 192 - x) / (6 * 300)


def cantilever(P, E, w, panels):
    x = np.linspace(0, 192, panels + 1)
    return -(P * flexibility(192) + w * np.trapezoid(flexibility(x), x)) / E


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The surrogate extrapolates")
def test_the_cantilever_through_mesh_and_surrogate():
    moments = {"P": (1000, 160), "E": (29e6, 0.06 * 29e6), "w": (75, 3.75)}
    inputs = uq.Inputs({name: uq.Normal(*own) for name, own in moments.items()})
    scores = np.array(list(itertools.product([0, 3**0.5, -(3**0.5)], repeat=3))).T
    x = {name: mean + sd * z for (name, (mean, sd)), z in zip(moments.items(), scores, strict=True)}
    runs = uq.mesh_corrected(cantilever, [48, 24, 12], argument="panels", meshes=[4, 8, 16]).verify(
        x
    )
    assert runs.values[:, 0] == pytest.approx([-1.737481, -1.743201, -1.766082], abs=1e-6)
    assert (runs.order[0], runs.value[0]) == pytest.approx((2, -1.735574), abs=1e-6)
    raw, fitted = (uq.fit_pce(x, y, inputs, degree=1) for y in (runs.values[-1], runs.value))
    for chaos, expected in (
        (raw, [-1.778937, -0.043705, 0.107122, -0.075289]),
        (fitted, [-1.748207, -0.043705, 0.105271, -0.073752]),
    ):
        assert np.sort(np.ravel(chaos.coefficients)) == pytest.approx(sorted(expected), abs=1e-5)
    assert fitted.residual_sd == pytest.approx(0.014807, abs=1e-5)

    gauge = uq.Normal(0, 160 * 0.2**0.5)
    model, coarse = (uq.with_error(own, gauge, input="P") for own in (fitted, raw))
    budget = uq.error_budget(model, inputs, key=KEY, uncorrected={"mesh": coarse})
    assert budget.sd == pytest.approx(0.13804, rel=0.02)
    assert budget.total["P_error.input_error"] == pytest.approx(0.0200, abs=0.003)
    assert budget.total["pce.surrogate"] == pytest.approx(0.0126, abs=0.003)
    assert budget.variance_change["mesh.correction"] == pytest.approx(-6.22e-4, rel=0.05)
    # The whole numerical error, under shared draws of the inputs.
    both = uq.compose(lambda full, plain: full - plain, full=model, plain=raw.mean_model)
    numerical = uq.propagate(both, inputs, key=KEY, num_samples=2**14)
    assert (numerical.mean, numerical.sd) == pytest.approx((0.03073, 0.02506), rel=0.02)


@pytest.mark.slow
def test_the_cantilever_under_a_random_load_field():
    x = np.linspace(0, 192, 33)
    weights = flexibility(x) * 2 * np.array([1, *[4, 2] * 15, 4, 1])  # Simpson's rule.
    root = np.linalg.cholesky(3.75**2 * np.exp(-np.abs(x[:, None] - x) / 192))

    def deflection(P, E, field):
        return -(P * flexibility(192) + 75 * weights.sum() + (weights @ root) @ field) / E

    inputs = {"P": uq.Normal(1000, 160), "E": uq.Normal(29e6, 1.74e6)}
    inputs["field"] = uq.Normal(np.zeros(33), 1)
    model = uq.with_error(deflection, uq.Normal(0, 160 * 0.2**0.5), input="P")
    budget, name = uq.error_budget(model, inputs, key=KEY), "P_error.input_error"
    assert budget.mean == pytest.approx(-1.74189, abs=0.002)
    assert (budget.sd, budget.effect[name]) == pytest.approx((0.13217, 0.01951), rel=0.02)
    assert budget.variance_change[name] == pytest.approx(3.807e-4, rel=0.05)
    assert (budget.first[name], budget.total[name]) == pytest.approx((0.02125, 0.02133), abs=0.003)


def crack_model(num_blocks):
    """Errors with one number are frozen, and then 20 phases of the loads stand for all."""
    phases, shape = (
        2 * np.pi * np.arange(num_blocks) / min(num_blocks, 100),
        (num_blocks,) * (num_blocks > 100),
    )

    def size(span, C):
        span = jnp.maximum(span, 1e-30)
        damage = 85_000 * (span**3 * jnp.exp(0.2 * jnp.log(span))).mean()
        left = 0.05**-0.6 - 0.6 * C * (1.12 * np.pi**0.5) ** 3.2 * damage
        return jnp.maximum(left, 0.5**-0.6) ** (-1 / 0.6)

    scores, span = uq.Normal(np.zeros(shape), 1), lambda B, P: 0.006 * B + 0.004 * P
    span = uq.with_error(span, scores, input="B", scale=0.3, relative=True)
    span = uq.with_error(span, scores, input="P", scale=0.15, relative=True)
    span = uq.with_error(span, 0.02, relative=True, source="discretization", name="mesh")
    span = uq.with_error(span, scores, scale=0.1, source="surrogate", name="fit")
    loads = {"B": 200 + 100 * np.sin(phases), "P": 200 + 100 * np.cos(phases)}
    return uq.compose(size, span=span), loads | {"C": uq.LogNormal(mean=1e-7, cov=0.24)}


@pytest.mark.slow
def test_frozen_errors_outrank_the_material():
    model, inputs = crack_model(20)
    nominal = {"B": inputs["B"][None], "P": inputs["P"][None], "C": [1e-7]}
    assert uq.evaluate(model, nominal) == pytest.approx([0.058647], abs=1e-6)
    budget = uq.error_budget(model, inputs, key=KEY, num_samples=2**17)
    assert budget.mean == pytest.approx(0.061104, rel=0.003)
    assert budget.sd == pytest.approx(0.01106, rel=0.05)
    names = [
        "span.B_error.input_error",
        "span.P_error.input_error",
        "span.fit.surrogate",
        "C.variability",
    ]
    assert [budget.first[n] for n in names] == pytest.approx([0.593, 0.047, 0.026, 0.106], abs=0.05)
    assert [budget.total[n] for n in names] == pytest.approx([0.807, 0.106, 0.062, 0.287], abs=0.05)


@pytest.mark.slow
def test_fresh_errors_average_away():
    model, inputs = crack_model(8500)
    with pytest.warns(uq.UQWarning, match="Raise num_samples"):
        budget = uq.error_budget(model, inputs, key=KEY, num_samples=128, sampler="random")
    assert_within([budget.mean, budget.sd], [0.060177, 0.002895], 0.002895 / 256**0.5)
    near(budget, "total", {"C.variability": 0.9989})
    fresh = [(budget.total[n], budget.total_error[n]) for n in budget.errors if "mesh" not in n]
    assert_within(np.sum(fresh, 0)[0], 1 - 0.9987, np.sum(fresh, 0)[1], scale=0.01)
    near(budget, "shift", {"span.mesh.correction": 0.060177 - 0.059455}, slack=2e-6)
    near(budget, "variance_change", {"span.mesh.correction": 1.31e-6}, slack=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: uq.with_error(line, 1, input="lod"), "Did you mean 'load'"),
        (lambda: uq.with_error(line, 1, input="load", output="y"), "for each"),
        (lambda: uq.with_error(line, np.nan), "finite"),
        (lambda: uq.with_error(line, 1, source="mesh"), "not known"),
        (lambda: uq.with_error(uq.with_error(line, uq.Normal(0, 1)), 1), "another name"),
        (
            lambda: uq.evaluate(uq.with_error(lambda x: {"a": x}, 1), {"x": [1]}),
            "one of its outputs",
        ),
        (lambda: uq.evaluate(uq.with_error(lambda x: x, [1, 2]), {"x": [1]}), "has shape"),
        (
            lambda: uq.log_posterior(
                uq.with_error(line, uq.Normal(0, 1)), {"theta": uq.Normal(2, 1)}, **LINE
            ),
            "varies from run to run",
        ),
    ],
)
def test_refusals(call, message):
    with pytest.raises(uq.UQError, match=message):
        call()
