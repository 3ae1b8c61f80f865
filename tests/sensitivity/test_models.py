"""Every measure on simulators, on models that bring coordinates, and under transformations."""

import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.models import Arguments, Model
from tests.helpers import KEY, ROOT, assert_same, assert_within

pytestmark = pytest.mark.slow
INPUTS = uq.Inputs(a=uq.Uniform(0, 1), b=uq.Uniform(0, 1))


def counted(**options):
    calls = []

    def line(a, b):
        calls.append((a, b))
        return float(a) + 2 * float(b)

    return uq.BlackBox(line, executor="serial", **options), calls


@pytest.mark.filterwarnings("ignore:.*more samples:jaxuq.UQWarning")
@pytest.mark.parametrize(
    ("method", "measure", "exact", "num_samples", "num_runs"),
    [
        (uq.sobol, "total", 0.8, 256, 4),
        (uq.shapley, "share", 0.8, 1024, 3),
        (uq.morris, "mu", 2, 16, 3),
        (uq.switch_off, "share", 0.8, 1024, 3),
        (uq.derivative_measures, "slope", 2, 64, 1),
    ],
)
def test_a_simulator_gets_few_runs_by_default(
    method, measure, exact, num_samples, num_runs, tmp_path
):
    options = {"jacobian": lambda a, b: {"a": 1.0, "b": 2.0}} if num_runs == 1 else {}
    model, calls = counted(**options)
    found = method(model, INPUTS, key=KEY)
    error = getattr(found, f"{measure}_error")["b"] + 1e-12
    assert_within(getattr(found, measure)["b"], exact, error)
    assert found.num_samples == num_samples
    assert len(calls) <= found.num_evaluations + 1 == num_samples * num_runs + 1
    uq.save(found, tmp_path / "found.uq")
    assert_same(uq.load(tmp_path / "found.uq"), found)


@pytest.mark.filterwarnings("ignore:.*more samples:jaxuq.UQWarning")
def test_a_simulator_stops_soon_at_a_loose_target():
    model, calls = counted()
    assert uq.sobol(model, INPUTS, key=KEY, target_error=0.1).num_samples == 256
    assert len(calls) <= 4 * 256 + 1


def test_a_simulator_without_a_jacobian_has_no_derivative_measures():
    with pytest.raises(uq.ModelError, match="use morris"):
        uq.derivative_measures(counted()[0], INPUTS, key=KEY)


class Rough(Model):
    """Its error has 200 coordinates, and a variance of 1/12."""

    arguments = Arguments(("a", "b"))

    @property
    def own_inputs(self):
        return {"error": uq.epistemic(uq.Normal(np.zeros(200), 2400**-0.5))}

    def evaluate(self, values, needed):
        return values["a"] + 2 * values["b"] + values["error"].sum()


def test_the_coordinates_of_a_model_get_their_share():
    indices = uq.sobol(Rough(), INPUTS, key=KEY, by="source")
    assert indices.names == ("a.variability", "b.variability", "error.value")
    assert_within(indices.first["error.value"], 1 / 6, indices.first_error["error.value"])
    assert_within(indices.total["error.value"], 1 / 6, indices.total_error["error.value"])


@pytest.mark.usefixtures("float32")
def test_a_gradient_of_shapley_effects_compiles_once(compilations):
    """With y = a + b, sds of s and 1 and a correlation of 0.5, a has 1/2 + 3 (s^2 - 1) / (8 V)."""

    def share(sd, key):
        inputs = uq.Inputs(a=uq.Normal(0, sd), b=uq.Normal(0, 1)).correlate({("a", "b"): 0.5})
        return uq.shapley(lambda a, b: a + b, inputs, key=key, num_samples=2**12).share["a"]

    slopes = jax.jit(jax.vmap(jax.grad(share), (None, 0)))
    keys = jax.random.split(KEY, 16)
    for count, (sd, exact) in enumerate({1.0: 1 / 4, 2.0: 39 / 392}.items()):
        compilations.clear()
        found = np.asarray(slopes(np.float32(sd), keys))
        assert_within(found.mean(), exact, found.std(ddof=1) / 4)
        assert not (count and compilations)


def test_a_categorical_input_and_the_order_of_inputs():
    def model(grade, load, spare):
        return jnp.array([0.0, 1.0, 4.0])[grade] + load

    inputs = {"spare": uq.Normal(0, 1), "load": uq.Normal(0, 1)}
    indices = uq.sobol(model, inputs | {"grade": uq.Categorical([0.5, 0.25, 0.25])}, key=KEY)
    assert_within(indices.first["grade"], 43 / 59, indices.first_error["grade"])
    assert_allclose([indices.first["spare"], indices.total["spare"]], 0, atol=1e-15)


@pytest.mark.usefixtures("float32")
def test_the_example(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["sensitivity.py", str(tmp_path)])
    made = runpy.run_path(str(ROOT / "examples" / "sensitivity.py"))
    shares, runs, name = made["shares"], made["from_runs"], "rate.variability"
    error = np.hypot(runs.first_error["rate"], shares.first_error[name][3])
    assert_within(runs.first["rate"], shares.first[name][3], error)
    assert (tmp_path / "sensitivity.png").read_bytes().startswith(b"\x89PNG")
