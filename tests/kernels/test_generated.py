"""Generated models, edited at random, against calling them directly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax
from numpy.testing import assert_allclose

import jaxuq as uq
from jaxuq.kernels._program import Lifting, lift
from tests.helpers import KEY

OPERATIONS = {
    "scale": lambda x, c: c * x,
    "shift": lambda x, c: x + c,
    "divide": lambda x, c: x / (1 + c * c),
    "wave": lambda x, c: jnp.sin(x - c),
    "power": lambda x, c: (1 + jnp.tanh(x) ** 2) ** c,
    "clip": lambda x, c: jnp.where(x > c, c, x),
    "table": lambda x, c: jnp.interp(x, np.array([-2.0, 0, 2]), np.array([c, 1, -c])),
    "relu": lambda x, c: jax.nn.relu(x + c),
    "scan": lambda x, c: lax.scan(lambda y, t: (y * c + t, y), x, np.arange(3.0) * c)[1].sum(),
    "branch": lambda x, c: lax.cond(x > c, lambda y: y - c, lambda y: 0.5 * y, x),
    "loop": lambda x, c: lax.while_loop(lambda y: y > 1 + abs(c), lambda y: y / 2, x),
    "jit": lambda x, c: jax.jit(lambda y: y * np.array([c, 1.0]))(x).sum(),
    "repeat": lambda x, c: sum([x] * (1 + int(abs(c)))),
    "index": lambda x, c: jnp.stack([x, -x, 2 * x])[int(abs(c)) % 3],
}
numbers = st.sampled_from([-1.0, 0.0, 0.5, 1.0, 2.0]) | st.floats(-2, 2, width=32).filter(
    lambda c: abs(c) > 1e-3
)
steps = st.tuples(st.sampled_from(sorted(OPERATIONS)), numbers)
recipes = st.lists(steps, min_size=1, max_size=4)
edits = st.lists(st.tuples(st.integers(0, 3), numbers | steps), min_size=1, max_size=3)


def model_of(recipe):
    def model(x):
        for name, number in recipe:
            x = OPERATIONS[name](x, number)
        return x

    return model


def versions(recipe, changes):
    """The one list, as each change of a number or of a whole step leaves it."""
    yield
    for place, change in changes:
        place %= len(recipe)
        recipe[place] = change if isinstance(change, tuple) else (recipe[place][0], change)
        yield


@pytest.mark.filterwarnings("ignore:The output varies")
@settings(max_examples=15)
@given(recipes, edits)
def test_an_analysis_sees_each_version_of_a_model(recipe, changes):
    model, inputs = model_of(recipe), uq.Inputs(x=uq.Uniform(-3, 3))
    for _ in versions(recipe, changes):
        found = uq.propagate(model, inputs, key=KEY, num_samples=16, keep_samples=True)
        assert_allclose(found.samples, jax.vmap(model)(found.input_samples["x"]), 1e-12, 1e-14)


@settings(max_examples=25)
@given(recipes, edits, st.sampled_from(list(Lifting)))
def test_a_program_serves_every_trace_of_its_fingerprint(recipe, changes, lifting):
    model, programs = model_of(recipe), {}
    for _ in versions(recipe, changes):
        program, constants = lift(jax.make_jaxpr(lambda x: model(x))(np.float64(0)), lifting)
        first = programs.setdefault(program.fingerprint, program)
        assert_allclose(
            first.replay(constants, np.float64(1.3))[0], model(jnp.float64(1.3)), 1e-12, 1e-14
        )
