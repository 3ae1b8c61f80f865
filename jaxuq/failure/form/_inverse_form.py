"""Inverse FORM: from a wanted reliability to the margin, or to the design that gives it."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import as_number
from ...engine import Problem, check_intervals, flag_if, make_problem
from ...errors import UQError, suggest, warn
from ...inputs import Inputs, as_inputs
from ...kernels import brief_jit
from ...numerics import as_float
from ...results import Cost, Outputs, Status, Summary, analysis, format_number, jsonable
from ...runtime import host_errors, is_concrete, is_eager
from ..limit_state._failure_point import Located, locate
from ..limit_state._limit_state import LimitState, ModelLimitState
from ..limit_state._method import for_each, reliability_index, zeros_with_derivative
from ..limit_state._systems import Events
from ._design_point_search import Function, SearchEnd, has_lower_neighbour, starting_points
from ._form import FORM, smooth_problem

_MAX_TRIALS = 40


class InverseFORM(Located):
    """The answer of `inverse_form`."""

    value: Array
    """The model's first-order quantile; or with `solve_for`, the value of that input."""
    beta: Array
    """The reliability index that was asked for."""
    solve_for: str | None = eqx.field(static=True)
    """The input that was solved for, or None."""

    @property
    def _differentiable_value(self) -> Array:
        return self.value

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.NOT_CONVERGED):
            remedy = "Start it from another value, or check" if self.solve_for else "Check"
            yield (
                f"Inverse FORM did not converge. {remedy} that the model is smooth and can reach "
                "this reliability."
            )

    def _summary(self) -> Summary:
        subject = self.solve_for or "the least margin"
        beta, value = format_number(self.beta), format_number(self.value, 6)
        head = f"Inverse FORM: at beta = {beta}, {subject} is {value}"
        return [head, *self._input_table(), *self._footer()]

    def to_dict(self) -> dict[str, Any]:
        names = "value", "beta", "solve_for", "design_point", "importance"
        return jsonable({name: getattr(self, name) for name in names}) | self._common()


def _margin(limit: LimitState, event: Array) -> Function:
    return lambda z, needed: limit.events.components(limit.at(z, needed))[event]


def _on_sphere(
    method: FORM, limit: LimitState, event: Array, beta: Array
) -> tuple[SearchEnd, Array]:
    """The least margin at the radius `beta` (the greatest if beta < 0), and the cost."""
    search, num_starts = method._search(limit)
    key, sign, radius = (
        jax.random.key(0),
        jnp.where(beta < 0, -1, 1),
        jnp.maximum(jnp.abs(beta), 1e-9),
    )

    def function(z: Array, needed: Array) -> Array:
        return sign * _margin(limit, event)(z, needed)

    starts = starting_points(key, limit.size, num_starts + 1)[1:]
    ends = jax.vmap(lambda start: search(function, start, radius))(starts)
    best = jax.tree.map(
        lambda x: x[jnp.nanargmin(jnp.where(ends.is_converged, ends.value, jnp.inf))], ends
    )
    is_saddle, num_probes = has_lower_neighbour(function, best, 1, key)
    is_beaten = (ends.value < best.value - 1e-2 * jnp.abs(best.slope).max()).any()
    best = best._replace(
        value=sign * best.value,
        slope=sign * best.slope,
        is_converged=best.is_converged & ~is_saddle & ~is_beaten,
        crashes=ends.crashes.sum(dtype=np.int32),
    )
    return best, ends.calls.sum(dtype=np.int32) * search.slopes.cost(limit.size) + num_probes


def _with_input(limit: ModelLimitState, name: str | None, value: Array) -> ModelLimitState:
    if name is None:
        return limit
    problem = limit.problem
    changed = Problem(problem.model, problem.inputs.replace(**{name: value}), problem.layout)
    return ModelLimitState(changed, limit.events, False)


def _secant(
    solve: Callable[[Array], tuple[SearchEnd, Array]], start: Array, tolerance: float
) -> Any:
    """The secant method for the input at which the least margin is zero.

    It returns that input, the end of its search, the margin's slope in it and the cost.
    """

    def advance(state: Any) -> Any:
        trial, last, end, slope, spent, count, _ = state
        new, cost = solve(trial)
        is_usable = jnp.isfinite(new.value) & new.is_converged
        secant = (new.value - end.value) / (trial - last)
        slope = jnp.where(is_usable & (count > 0), secant, slope)
        step = jnp.where(count > 0, -new.value / slope, 0.02 * jnp.where(trial == 0, 1, trial))
        max_step = 10 * jnp.maximum(jnp.abs(trial), jnp.abs(trial - last))
        step = jnp.where(count > 0, jnp.clip(step, -max_step, max_step), step)
        is_done = (
            is_usable & (count > 0) & (jnp.abs(new.value) <= tolerance * jnp.abs(new.slope).max())
        )
        following = jnp.where(is_usable, trial + step, (trial + last) / 2)
        last, end = jax.tree.map(lambda x, y: jnp.where(is_usable, x, y), (trial, new), (last, end))
        return following, last, end, slope, spent + cost, count + 1, is_done

    end, cost = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(solve, start))
    first = start, start, end, 0 * start, cost, jnp.int32(0), jnp.asarray(False)
    _, value, end, slope, spent, _, is_done = lax.while_loop(
        lambda state: ~state[6] & (state[5] < _MAX_TRIALS) & jnp.isfinite(state[0]), advance, first
    )
    return value, end._replace(is_converged=is_done), slope, spent


@brief_jit
def _inverse(
    method: FORM, limit: ModelLimitState, event: Array, beta: Array, name: str | None
) -> Any:
    frozen: Any = limit.frozen()
    wanted = lax.stop_gradient(beta)

    def solve(value: Array) -> tuple[SearchEnd, Array]:
        return _on_sphere(method, _with_input(frozen, name, value), event, wanted)

    if name is None:
        end, spent = solve(wanted)
        value, rate = end.value, as_float(-1.0)
    else:
        start = as_float(frozen.problem.inputs[name])
        value, end, rate, spent = _secant(solve, start, method._search(frozen)[0].tolerance)

    def margin(variant: Any, event: Array, z: Array, value: Array) -> Array:
        return _margin(_with_input(variant, name, value), event)(z, jnp.asarray(True))

    change = zeros_with_derivative(margin, value, limit, event, end.z, value)
    change -= jnp.linalg.norm(end.slope) * (beta - wanted)
    value = jnp.where(end.is_converged, value - change / rate, jnp.nan)
    shares = jnp.square(end.slope / jnp.abs(end.slope).max())
    located = locate(
        _with_input(frozen, name, lax.stop_gradient(value)), shares, end.z[None], wanted[None]
    )
    cost = Cost(spent[None], end.crashes[None])
    status = flag_if(Status.NOT_CONVERGED, ~end.is_converged)
    return InverseFORM(status, cost, located, value, beta, name)


@analysis
def inverse_form(
    g: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    probability: Any = None,
    beta: Any = None,
    solve_for: str | None = None,
    method: FORM | None = None,
    intervals: Any = None,
) -> InverseFORM:
    """The value that `g` falls below with a given probability, to first order.

    That is the least of `g` at the distance `beta`, so it is above zero just when FORM finds the
    design reliable enough. It makes a steadier constraint than the probability does.

    Args:
        g: a model of the margin, such as strength minus stress.
        probability: of failure; or give `beta`.
        beta: the reliability index to reach.
        solve_for: the name of a fixed input. The answer is then its value at which FORM gives this
            reliability, searched from the value that it has.
        method: a `FORM`, for the settings of the search.
        intervals: "uniform" treats each `Interval` as a uniform belief. Otherwise one is refused.

    Returns:
        An `InverseFORM`; for a model that returns a dict, one per output, as `result[name]`.

    References:
        Der Kiureghian, Zhang and Li (1994); Tu, Choi and Park (1999).
    """
    if (probability is None) == (beta is None):
        raise UQError("Give either the probability of failure or beta.")
    target = as_number(beta if probability is None else probability, "probability or beta")
    is_valid = np.isfinite if probability is None else lambda p: 0 < p < 1
    if target.shape or (is_concrete(target) and not is_valid(target)):
        raise UQError(f"Give one probability between 0 and 1, or one finite beta, not {target}.")
    method = FORM() if method is None else method
    if type(method) is not FORM:
        raise UQError(f"method must be a FORM, but got {method!r}.")
    inputs = as_inputs(inputs)
    if isinstance(start := dict(inputs.items()).get(solve_for), np.ndarray):  # pyright: ignore
        inputs = inputs.replace(**{str(solve_for): start})  # A start written as 2 is no integer.
    by_rows = solve_for is not None
    problem = smooth_problem(
        make_problem(g, inputs, intervals=check_intervals(intervals), by_rows=by_rows)
    )
    if not problem.inputs.blocks:
        raise UQError("Every input is fixed, so there is no probability. Make one uncertain.")
    if solve_for is not None:
        fixed = [
            name
            for name, quantity in problem.inputs.items()
            if getattr(quantity, "shape", None) == ()
        ]
        if solve_for not in fixed:
            hint = suggest(solve_for, map(str, fixed)) if fixed else "Give it a starting value."
            raise UQError(f"solve_for={solve_for!r} must be an input that is one number. {hint}")
    index = as_float(target) if probability is None else reliability_index(as_float(target))
    limit, names = (
        ModelLimitState(problem, Events.of(problem.layout, None), False),
        problem.layout.names,
    )
    with host_errors():
        every = for_each(lambda k: _inverse(method, limit, k, index, solve_for), len(names or "g"))
    results = tuple(jax.tree.map(lambda x, k=k: x[k], every) for k in range(len(names or "g")))
    result: Any = results[0]
    if names is not None:
        status = functools.reduce(jnp.bitwise_or, (result.status for result in results))
        result = Outputs(status, jax.tree.map(lambda x: x.ravel(), every.cost), names, results)
    for text in result.warnings if is_eager() else ():
        warn(text)
    return result
