"""A Diffrax solve that gives up at some points: y' = y^2 blows up before t = 1 if y(0) > 1."""

import jax
import numpy as np
import pytest

import jaxuq as uq
from tests.helpers import KEY, assert_within

pytestmark = pytest.mark.slow
INPUTS, RUN = {"start": uq.Uniform(-3, 2)}, {"key": KEY, "num_samples": 1024}


def inverse_at_one(start):
    import diffrax

    term = diffrax.ODETerm(lambda t, y, args: y * y)
    control = diffrax.PIDController(rtol=1e-8, atol=1e-10)
    options = {"stepsize_controller": control, "max_steps": 200}
    return start / diffrax.diffeqsolve(term, diffrax.Tsit5(), 0, 1, 0.1, start, **options).ys[0]


def test_its_failures_are_counted():
    with pytest.warns(uq.UQWarning, match="failed|NaN"):
        result = uq.propagate(inverse_at_one, INPUTS, **RUN, on_failure="skip")
    assert_within(result.num_failed / 1024, 0.2, 0.4 / 32)
    assert_within(result.mean, 2, result.mean_error)


def test_by_default_the_point_is_named():
    with pytest.raises(uq.EvaluationError, match=r"start ?= ?1\.\d"):
        uq.propagate(inverse_at_one, INPUTS, **RUN)


def test_gradients_pass_where_it_succeeds():
    def mean(high):
        return uq.propagate(inverse_at_one, {"start": uq.Uniform(-3, high)}, **RUN).mean

    assert_within(jax.grad(mean)(0.5), -0.5, np.sqrt(1 / 12 / 1024))


def test_a_case_of_a_sweep_is_marked():
    with pytest.warns(uq.UQWarning, match="1 of 3 cases failed"):
        table = uq.sweep(inverse_at_one, {"start": [0.5, 1.5, -1.0]})
    assert list(table["status"]) == ["ok", "failed", "ok"]


def test_a_solve_inside_a_loop_gets_the_remedy():
    def looped(start):
        return jax.lax.scan(lambda _, x: (None, inverse_at_one(x)), None, start[None])[1][0]

    with pytest.raises(uq.EvaluationError, match="throw=False"):
        uq.propagate(looped, INPUTS, **RUN, on_failure="skip")
