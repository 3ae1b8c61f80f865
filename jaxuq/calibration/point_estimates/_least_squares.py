"""Nonlinear least squares, with standard errors and the F-based confidence region."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import Uncertain, as_number, describe
from ...errors import EvaluationError, UQError, check_count, check_level
from ...inference import NewtonMinimum, by_name, central_differences, damped_newton, issue_warnings
from ...inputs import Inputs, InputTree, RandomKey, is_tree, with_trees
from ...kernels import brief_jit
from ...numerics import as_float, epsilon
from ...results import Cost, Status, analysis
from ...runtime import Progress, host_errors, host_or_traced, is_concrete, is_eager
from ..likelihood._log_posterior import LogPosterior
from ..likelihood._plan import CalibrationPlan
from ..likelihood._synthetic import NO_POINT_ESTIMATE
from ..specification._observations import Experiment, spread_of
from ..specification._unmeasured import Unmeasured
from ._results import LeastSquares, inverse_curvature

_MAX_STEPS = 500
_MAX_RESTARTS = 40
_MAX_PROFILE_ROUNDS = 60
_FARTHEST = 1e6
"""Standard errors past which an end of the region counts as infinite."""


class Residuals(eqx.Module):
    """A function of the parameters in `units`, divided by `size` so that nothing underflows."""

    density: LogPosterior
    names: tuple[str, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    is_differentiable: bool = eqx.field(static=True)
    units: Any
    size: Any

    def __call__(self, position: Array) -> Array:
        density, parts = self.density, []
        values = density._parameters.values(jnp.zeros(density.size))
        values |= by_name(self.names, self.shapes, position * self.units)
        for trial in density._trials:
            model_errors = trial.problem.model.own_inputs.items()
            errors = {
                trial.owner + name: jnp.zeros(error.blocks[0].shape) for name, error in model_errors
            }
            flat = trial.outputs(values, trial.settings(values), (), errors)
            weights = jnp.exp(as_float(trial.inner.log_weights))[:, None, None]
            expected = (weights * flat.reshape(*trial.shape[1:], -1)).sum(0)
            for record in trial.records:
                mean = expected[:, record.span].reshape(record.low.shape)
                parts.append(((record.low - mean) / record.noise.spread(values, mean)).ravel())
        return jnp.concatenate(parts) / self.size

    def jacobian(self, position: Array) -> Array:
        if not self.is_differentiable:
            steps = epsilon() ** (1 / 3) * jnp.maximum(jnp.abs(position), 1e-3)
            return central_differences(self, position, steps)
        try:
            return jax.jacfwd(self)(position)
        except TypeError:  # An ODE solver may differentiate only in reverse.
            return jax.jacrev(self)(position)

    def slope(self, position: Array) -> Array:
        return self(position) @ self.jacobian(position)


@brief_jit
def _levenberg_marquardt(
    residuals: Residuals, starts: Any, free: Any
) -> tuple[NewtonMinimum, Array]:
    """From each start, moving the coordinates that are `free` in it. Also gives the residuals."""

    def solve(start: Array, free: Array) -> tuple[NewtonMinimum, Array]:
        def local(position: Array, _: Array) -> tuple[Array, Array, Array]:
            values, slopes = residuals(position), residuals.jacobian(position) * free[None]
            curvature = jnp.matmul(slopes.T, slopes, precision=lax.Precision.HIGHEST)
            return values @ values / 2, values @ slopes, curvature

        minimum = damped_newton(
            local, start, max_steps=_MAX_STEPS, relative=epsilon(), absolute=epsilon() ** 3
        )
        return minimum, residuals(minimum.position)

    return jax.vmap(solve)(as_float(starts), as_float(free))


def _best_minimum(residuals: Residuals, starts: Any, max_rounds: int) -> tuple[Any, Any, Any]:
    """The array module, the least minimum and its residuals. An eager search may go on longer."""
    count, free = 0, np.ones(starts.shape, bool)
    while True:
        xp, (minima, residual_rows) = host_or_traced(_levenberg_marquardt(residuals, starts, free))
        # Among equal minima, the one that the user's own guess leads to is kept.
        best = xp.argmax(
            minima.value <= minima.value.min() * (1 + epsilon() ** 0.5) + epsilon() ** 2
        )
        count, starts, max_rounds = count + minima.num_steps.sum(), minima.position, max_rounds - 1
        if xp is not np or not max_rounds or minima.num_steps[best] < _MAX_STEPS:
            return (
                xp,
                NewtonMinimum(*(field[best] for field in minima))._replace(num_steps=count),
                residual_rows[best],
            )


def _profile_region(
    residuals: Residuals,
    centre: Any,
    covariance: np.ndarray,
    sums: tuple[Any, Any],
    lanes: int,
    bar: Progress,
) -> tuple[np.ndarray, int]:
    """The ends of the confidence region, by profiling the sum of squares in each coordinate.

    An end is where the least sum of squares, with that coordinate held, has risen to the limit. The
    square root of the rise is nearly linear, so the search is by secants inside a bracket.
    """
    size, (least, limit) = len(centre), sums
    axes, signs = np.tile(np.arange(size), 2), np.repeat([-1.0, 1.0], size)
    sds = np.sqrt(np.diag(covariance))
    units = np.where(sds > 0, sds, np.maximum(np.abs(centre), 1))[axes]
    paths = covariance[axes] / np.where(sds > 0, sds, 1)[axes, None]
    paths[np.arange(2 * size), axes] = units
    inner, outer, distance = np.zeros(2 * size), np.full(2 * size, np.inf), np.full(2 * size, 2.0)
    before, is_open, count = np.zeros((2, 2 * size)), np.ones(2 * size, bool), 0
    bases = np.tile(centre, (2 * size, 1))
    for _ in range(_MAX_PROFILE_ROUNDS):
        for ends in np.split(np.flatnonzero(is_open), range(lanes, is_open.sum(), lanes)):
            rows = np.resize(ends, lanes)
            starts = bases[rows] + (signs * (distance - inner))[rows, None] * paths[rows]
            minima = jax.device_get(
                _levenberg_marquardt(residuals, starts, np.arange(size) != axes[rows, None])[0]
            )
            count += int(minima.num_steps.sum())
            for k, value, position in zip(ends, minima.value, minima.position, strict=False):
                rise = math.sqrt(max(2 * float(value) - least, 0) / (limit - least))
                if rise < 1:
                    paths[k] = signs[k] * (position - bases[k]) / (distance[k] - inner[k])
                    paths[k, axes[k]], inner[k], bases[k] = units[k], distance[k], position
                else:
                    outer[k] = distance[k]
                with np.errstate(all="ignore"):
                    guess = distance[k] + (1 - rise) * (distance[k] - before[0, k]) / (
                        rise - before[1, k]
                    )
                before[:, k], top = (distance[k], rise), min(outer[k], 8 * inner[k] or np.inf)
                gap = min(abs(rise - 1), (outer[k] - inner[k]) / distance[k])
                is_open[k] = gap > 10 * epsilon() ** 0.5 and inner[k] < _FARTHEST
                if is_open[k]:
                    distance[k] = guess if inner[k] < guess < top else (inner[k] + top) / 2
        bar.update(int((~is_open).sum()))
        if not is_open.any():
            break
    distance[np.isinf(outer) & ((inner >= _FARTHEST) | is_open)] = np.inf
    return (centre[axes] + signs * distance * units).reshape(2, size), count


def _is_guess(leaf: Any) -> bool:
    return isinstance(leaf, float | Uncertain | Unmeasured) or eqx.is_inexact_array(leaf)


def _leaves_and_trees(start: Any) -> tuple[Any, list[InputTree]]:
    """In a container, each float is a parameter."""
    if not hasattr(start, "items"):
        return start, []
    leaves, trees = {}, []
    for name, guess in start.items():
        named = {name: guess}
        if not _is_guess(guess) and is_tree(guess):
            tree, named = InputTree.of(name, guess, _is_guess)
            trees.append(tree)
        leaves |= named
    return leaves, trees


def _read_start(start: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    if not isinstance(start, Mapping):
        raise UQError(
            f'start must map names to first guesses, as in {{"k": 5.0}}, not {start!r:.60}.'
        )
    guesses, unmeasured = {}, {}
    for name, guess in start.items():
        if isinstance(guess.distribution if isinstance(guess, Unmeasured) else guess, RandomKey):
            raise UQError(NO_POINT_ESTIMATE)
        if isinstance(guess, Unmeasured):
            unmeasured[name] = Unmeasured(guess.distribution, "test", True)
        elif isinstance(guess, Uncertain):
            raise UQError(
                f"start[{name!r}] must be a number. For an unmeasured input write per_test(...); "
                "for a prior, use maximum_posterior."
            )
        else:
            guesses[name] = as_number(guess, f"start[{name!r}]")
            if is_concrete(guess) and not np.isfinite(guesses[name]).all():
                raise UQError(f"start[{name!r}] must be finite, but is {guess!r}.")
    if not guesses:
        raise UQError('start names no parameter. Give a first guess, as in {"k": 5.0}.')
    return guesses, unmeasured


def _residuals(
    plan: CalibrationPlan, guesses: dict[str, Any], num_nodes: int | None
) -> tuple[Residuals, Any]:
    """The residuals, and the start in their units."""
    density = plan.density(plan.parameters(), num_nodes)
    records = [record for trial in density._trials for record in trial.records]
    if (
        density.names
        or density._terms
        or any(r.high is not None or r.series or r.noise.relative for r in records)
    ):
        raise UQError(
            "least_squares takes exact outputs, and independent noise. For intervals, "
            "missing outputs, priors, and relative or correlated noise, use maximum_likelihood."
        )
    xp, arrays = host_or_traced(list(guesses.values()))
    first = xp.concatenate([x.ravel() for x in arrays])
    units = xp.where(first == 0, 1, xp.abs(first))
    size = spread_of([record.low / plan.priors.entries[str(record.noise.sd)] for record in records])
    shapes = tuple(x.shape for x in arrays)
    if not is_eager():
        first, units, size = lax.stop_gradient((first, units, size))
    fields = tuple(guesses), shapes, plan.is_differentiable, units, size
    return Residuals(density, *fields), first / units


def _with_gradient(
    residuals: Residuals, frozen: Residuals, position: Array, widths: Array
) -> Array:
    """`position`, with its derivative in the data by the implicit function theorem."""
    curvature = central_differences(frozen.slope, position, epsilon() ** (1 / 3) * widths)
    inverse = inverse_curvature(jnp, (curvature + curvature.T) / 2, 100 * epsilon())[0]
    slope = residuals.slope(position)
    return position - inverse @ (slope - lax.stop_gradient(slope))


@analysis
def least_squares(
    model: Any,
    start: Any,
    *,
    x: Any = None,
    y: Any = None,
    noise: Any = None,
    experiments: Sequence[Experiment] = (),
    level: float = 0.95,
    region: bool | None = None,
    num_starts: int | None = None,
    num_nodes: int | None = None,
    progress: bool | None = None,
) -> LeastSquares:
    """The parameters with the least sum of squared residuals, by Levenberg and Marquardt's method.

    Parameters may differ in size by any factor. It works under `jit`, `vmap` and `grad`.

    Args:
        start: a first guess of each parameter. An unmeasured input is `per_test(distribution)`,
            and then the model's mean over it is fitted.
        x, y, experiments: as in `calibrate`, with exact outputs. A number in `x` is a fixed input.
        noise: divides the residuals: by test, or as a dict by output. Only its ratios matter,
            since the sds come from the residuals; for known noise use `maximum_likelihood`.
        level: of the region, where S <= S_least (1 + p / (n - p) F(p, n - p)).
        region: find each parameter's range in it. By default that is done unless runs are costly.
        num_starts: the guess, and others up to some 30 times larger and smaller; by default 8, or
            1 for a costly model.

    Returns:
        A `LeastSquares`: the estimates, their standard errors and their ranges in the region.

    References:
        Levenberg (1944); Marquardt (1963); Seber and Wild (1989), Nonlinear Regression.

    Examples:
        A line through the origin has the slope sum(x y) / sum(x^2) = 27 / 9.

        >>> import jaxuq as uq
        >>> tests = {"x": {"load": [1.0, 2.0, 2.0]}, "y": [3.0, 5.8, 6.2]}
        >>> fit = uq.least_squares(lambda k, load: k * load, {"k": 1.0}, **tests)
        >>> print(f"{fit.estimate['k']:.2f} {fit.residual_sd:.2f}")
        3.00 0.20
    """
    from scipy import stats

    check_level(level)
    start, trees = _leaves_and_trees(start)
    guesses, unmeasured = _read_start(start)
    priors = [guesses | unmeasured, with_trees(Inputs(), trees)]
    with host_errors():
        sds = 1.0 if noise is None else noise
        plan = CalibrationPlan(model, priors, x=x, y=y, noise=sds, experiments=experiments)
        residuals, first = _residuals(plan, guesses, num_nodes)
        size = len(first)
        dof = sum(r.low.size for records in plan.records.values() for r in records) - size
        if dof < 1:
            raise UQError(
                f"{size} parameters need more than {dof + size} observations. Fix some, or give "
                "them priors and use calibrate."
            )
        lanes = check_count(
            "num_starts", (1 if plan.is_costly else 8) if num_starts is None else num_starts, 1024
        )
        scatter = (
            np.random.default_rng(0).normal(size=(lanes, size)) * np.linspace(0, 2, lanes)[:, None]
        )
        frozen = residuals if is_eager() else _frozen(residuals)
        starts = first[None] * np.exp(scatter) + (first == 0)[None] * scatter
        xp, minimum, final_residuals = _best_minimum(
            frozen, starts, 1 if plan.is_costly else _MAX_RESTARTS
        )
        position, count = minimum.position, minimum.num_steps
        if xp is not np:
            position = _with_gradient(residuals, frozen, position, 1 / minimum.scales)
            final_residuals = residuals(position)
        elif not np.isfinite(minimum.value):
            point = ", ".join(f"{name}={describe(value)}" for name, value in guesses.items())
            raise EvaluationError(
                f"The model or its derivative is NaN or infinite at {point}, and at {lanes - 1} "
                f"other starts. Start where it works.{plan.model.explain_failure()}"
            )
        least = final_residuals @ final_residuals
        inverse, is_undetermined = inverse_curvature(
            xp, minimum.curvature, (1e3 if epsilon() < 1e-10 else 30) * epsilon()
        )
        covariance = inverse * least / dof
        limit, ends = least * (1 + size / dof * float(stats.f.ppf(level, size, dof))), None
        if xp is np and (not plan.is_costly if region is None else region):
            ends = np.stack([position] * 2)
            with Progress("region", 2 * size, progress, "ends") as bar:
                if least > len(final_residuals) * (100 * epsilon()) ** 2:
                    ends, more = _profile_region(
                        residuals, position, covariance, (least, limit), lanes, bar
                    )
                    count += more
            ends = np.where(is_undetermined, [[-np.inf], [np.inf]], ends) * residuals.units
    is_settled = (
        minimum.newton_decrement
        < 1e-2 * least / dof + len(final_residuals) * (1e3 * epsilon()) ** 2
    )
    status = ~is_settled * int(Status.NOT_CONVERGED) | is_undetermined.any() * int(
        Status.PRIOR_MATTERS
    )
    status |= ~xp.isfinite(minimum.value) * int(Status.FAILED_EVALUATIONS)
    result = LeastSquares(
        status=xp.asarray(status, np.int32),
        cost=Cost(xp.reshape(count * (size + 1), 1), xp.zeros(1, int), residuals.density.num_runs),
        names=residuals.names,
        shapes=residuals.shapes,
        _estimate=position * residuals.units,
        covariance=covariance * xp.outer(residuals.units, residuals.units),
        _is_undetermined=is_undetermined,
        residuals=final_residuals * residuals.size,
        limit=limit * residuals.size**2,
        level=float(level),
        _region=ends,
        _has_noise=noise is not None,
    )
    return issue_warnings(result)


def _frozen(tree: Any) -> Any:
    arrays, rest = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)
