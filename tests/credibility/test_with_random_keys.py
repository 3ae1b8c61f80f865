"""What takes a random key, and what refuses one."""

import jax
import numpy as np
import pytest

import jaxuq as uq

KEY = jax.random.key(0)
INPUTS = {"x": uq.Normal(0, 1), "noise": uq.RandomKey()}


def model(x, noise):
    return x + 2 * jax.random.normal(noise)


def system():
    def first(b, x, noise):
        return {"a": model(x, noise) + b / 2}

    def second(a):
        return {"b": a / 2}

    return uq.Coupled(first, second, start={"b": 0.0})


@pytest.mark.parametrize(
    "call",
    [
        lambda: uq.Normal(uq.RandomKey(), 1),
        lambda: uq.Inputs(INPUTS).correlate({("x", "noise"): 0.5}),
        lambda: uq.with_error(model, uq.RandomKey()),
        lambda: uq.propagate(uq.with_error(model, 1.0, input="noise"), INPUTS, key=KEY),
        lambda: uq.Network(**INPUTS, y=model),
        lambda: uq.derivative_measures(model, INPUTS, key=KEY),
        lambda: uq.first_order(system(), INPUTS),
        lambda: uq.coupling_likelihood(system(), INPUTS, key=KEY),
    ],
)
def test_refusals(call):
    with pytest.raises(uq.UQError, match="RandomKey"):
        call()


@pytest.mark.slow
def test_a_key_is_off_in_the_mean_over_all_keys():
    budget = uq.error_budget(model, INPUTS, key=KEY)
    source = "noise.variability"
    assert abs(budget.effect[source] - 2) < 4 * budget.effect_error[source] < 0.1
    assert budget.shift[source] == 0
    with pytest.warns(uq.UQWarning, match="noise cannot be switched off"):
        assert np.isnan(uq.switch_off(model, INPUTS, key=KEY).share["noise"])


@pytest.mark.slow
def test_a_coupled_system_holds_its_key_while_it_iterates():
    expected = float(model(1.0, KEY)) / 0.75
    assert system()(x=1.0, noise=KEY)["a"] == pytest.approx(expected, rel=1e-5)
