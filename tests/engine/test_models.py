import functools
import json
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuq as uq
from jaxuq.distributions import Block, Uncertain
from jaxuq.models import Arguments, Model
from tests.helpers import KEY, ROOT, assert_within

X = {"x": uq.Normal(1, 2)}
STIFFNESS = 2.0


@pytest.mark.parametrize("analysis", [uq.propagate, uq.pbox, uq.sobol])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda y: y, r"arguments are \(y\), but the inputs are \(x\)"),
        (lambda x: np.sin(x), "jax.numpy"),
        (lambda x: x if x > 0 else 0.0, "jax.numpy.where"),
        (lambda x: x + np.random.default_rng().normal(), "noise an input"),
        (lambda x: x + np.random.default_rng().normal(size=3), "noise an input"),
        (lambda x: jnp.stack([x, x])[2], "Indices start at 0"),
        (lambda x: None, "must return"),
        (3.0, "must be a function"),
    ],
)
def test_a_model_that_cannot_run_is_explained(analysis, model, message):
    with pytest.raises(uq.ModelError, match=message):
        analysis(model, X, key=KEY)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"num_samples": 0}, "positive integer"),
        ({"num_samples": 2.5}, "positive integer"),
        ({"num_samples": 10**12}, "past the limit"),
        ({"sampler": "sobel"}, "Did you mean 'sobol'"),
        ({"thresholds": [np.nan]}, "NaN"),
        ({"sampler": "lhs", "target_error": 0.1}, "cannot stop early"),
        ({"keep_samples": True, "num_samples": 10**10}, "8 GB"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(uq.UQError, match=message):
        uq.propagate(lambda x: x, X, **{"key": KEY, **options})


@pytest.mark.usefixtures("float32")
def test_whole_numbers_do_not_overflow_and_can_still_index():
    def model(n, power, row):
        return jnp.stack([n**3, 10**power, jnp.array([1.0, 5.0])[row]])

    inputs = {"n": uq.Integer(1000, 2000), "power": uq.Integer(-3, -1), "row": uq.Integer(0, 1)}
    result = uq.propagate(model, inputs, key=KEY)
    assert_within(result.mean, [np.mean(np.arange(1000.0, 2001) ** 3), 0.037, 3], result.mean_error)


def test_a_changed_global_is_noticed(monkeypatch):
    def model(x):
        return STIFFNESS * x

    before = uq.propagate(model, X, key=KEY).mean
    monkeypatch.setitem(globals(), "STIFFNESS", 6.0)
    assert uq.propagate(model, X, key=KEY).mean == pytest.approx(3 * before)


class Line(eqx.Module):
    slope: jax.Array

    def __call__(self, x):
        return self.slope * x


def scaled(x, *, slope):
    return slope * x


@pytest.mark.parametrize("build", [Line, lambda slope: functools.partial(scaled, slope=slope)])
def test_a_model_s_arrays_are_traced(build, compilations):
    first = uq.propagate(build(np.array(1.0)), X, key=KEY).mean
    assert compilations
    compilations.clear()
    second = uq.propagate(build(np.array(5.0)), X, key=KEY).mean
    assert not compilations
    assert float(second) == pytest.approx(5 * float(first))


class Approximate(Model):
    """Brings an error of its own, and runs on the host."""

    calls: list = eqx.field(static=True)

    @property
    def arguments(self):
        return Arguments(("a", "b"))

    @property
    def own_inputs(self):
        return {"error": uq.epistemic(uq.Normal(0, 1))}

    def evaluate(self, values, needed):
        def on_host(a, b, needed):
            self.calls.append(int(np.sum(needed)))
            return np.asarray(a) + np.asarray(b)

        arguments = values["a"], values["b"], needed
        total = jax.pure_callback(on_host, values["a"], *arguments, vmap_method="broadcast_all")
        return total + values["error"]


class Calls(list):
    __hash__ = object.__hash__


class Pair(Uncertain):
    """Two standard normals with a correlation of 0.5."""

    blocks = (Block("variability", "aleatory", (2,), wants_score=True),)
    value_shape = (2,)

    def realize(self, point):
        z = point[0].score
        return jnp.stack([z[0], 0.5 * z[0] + 0.75**0.5 * z[1]])


def test_the_cube_carries_dependent_inputs_and_a_host_model_with_its_own_coordinate():
    model, inputs = Approximate(Calls()), uq.Inputs({("a", "b"): Pair()})
    shares = uq.sobol(model, inputs, key=KEY, num_samples=5000, by="source")
    assert shares.names == ("a+b.variability", "error.value")
    assert_within(shares.first["error.value"], 1 / 4, shares.first_error["error.value"])
    assert sum(model.calls) == shares.num_evaluations == 20_000
    with pytest.raises(uq.UQError, match="Shapley"):
        uq.sobol(model, inputs, key=KEY, by={"one": ["a"]})


@pytest.mark.slow
def test_models_with_linear_algebra_do_not_hang():
    program = [sys.executable, "-m", "tests.engine.programs.linear_algebra"]
    found = np.array(json.loads(subprocess.check_output(program, cwd=ROOT, timeout=600)))
    assert_within(found[:, 0], [np.log(2) / 4, np.log(2) / 4, 1], found[:, 1])


def test_a_key_used_as_a_seed_is_pointed_to_black_box():
    def model(noise):
        return np.random.default_rng(noise).normal()

    with pytest.raises(uq.ModelError, match="BlackBox"):
        uq.propagate(model, {"noise": uq.RandomKey()}, key=KEY)
