"""Maximum likelihood and the maximum of the posterior, for any data that `calibrate` takes."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import known_distribution
from ...errors import UQError
from ...inference import NewtonMinimum, issue_warnings
from ...kernels import brief_jit
from ...numerics import Tails, as_float, epsilon, normal_logpdf
from ...results import Cost, Status, analysis
from ...runtime import host_errors, host_or_traced
from ..bayesian._assemble import NODE_TOLERANCE
from ..bayesian._calibrate import inferred_parameters, without_gradient
from ..bayesian._sampling import (
    candidates_for,
    has_smooth_priors,
    multistart_newton,
    refuse_zero_likelihood,
)
from ..likelihood._log_posterior import LogPosterior
from ..likelihood._parameters import Parameters, spans_of
from ..likelihood._plan import CalibrationPlan
from ..likelihood._prepared_experiment import IMPOSSIBLE
from ..likelihood._synthetic import NO_POINT_ESTIMATE
from ..specification._observations import Experiment
from ..specification._unmeasured import node_scores
from ._results import PointEstimate, inverse_curvature

_MAX_HIDDEN = 8


def _flat(parameters: Parameters, visible: Array) -> Array:
    values = parameters.values(jnp.pad(visible, (0, parameters.size - len(visible))))
    return jnp.concatenate([as_float(values[name]).ravel() for name in parameters.inferred])


def _log_prior(parameters: Parameters, visible: Array) -> Array:
    """As a density of the parameters themselves, since a mode depends on the coordinates."""
    total, spans = parameters.log_reweighting(visible), spans_of(parameters.priors)
    for part in (part for part in parameters.priors.parts if part.blocks):
        prior, span = known_distribution(part.quantity.unwrapped), spans[part.names[0]]

        def values(z: Array, part: Any = part) -> Array:
            ends = np.cumsum([block.size for block in part.blocks])[:-1]
            pairs = zip(jnp.split(z, ends), part.blocks, strict=True)
            return part.quantity.realize([Tails.from_score(x.reshape(b.shape)) for x, b in pairs])

        z = visible[span.start : span.stop]
        if prior is not None:
            total += prior.log_density(values(z)).sum()
        else:
            slopes = jax.jacfwd(values)(z).reshape(len(z), len(z))
            total += normal_logpdf(z).sum() - jnp.linalg.slogdet(slopes)[1]
    return total


def _log_likelihood(density: LogPosterior, visible: Array, nodes: Any) -> Array:
    """Averaged over whatever is hidden."""

    def at(hidden: Array) -> Array:
        values = density._parameters.values(jnp.concatenate([visible, hidden]))
        return jnp.maximum(density._assess(values).log_likelihood, IMPOSSIBLE)

    total = jax.nn.logsumexp(jax.vmap(at, 1)(as_float(nodes[0])) + nodes[1])
    return jnp.where(total > IMPOSSIBLE / 10, total, -jnp.inf)


@brief_jit
def _search(
    density: LogPosterior,
    moved: Any,
    nodes: Any,
    key: Array,
    has_prior: bool,
    options: dict[str, bool],
) -> tuple[NewtonMinimum, Array, Array, Array]:
    parameters = density._parameters

    def objective(z: Array) -> Array:
        return -_log_likelihood(density, z, nodes[0]) - (
            _log_prior(parameters, z) if has_prior else 0
        )

    candidates = candidates_for(density, key, options["is_costly"])[:, : parameters.num_visible]
    minima = multistart_newton(objective, candidates, tolerance=epsilon() ** 0.75, **options)
    best = jax.tree.map(lambda field: field[jnp.argmin(minima.value)], minima)
    z = best.position
    value = -best.value - (_log_prior(parameters, z) if has_prior else 0)
    error = 0 * value if moved is None else jnp.abs(_log_likelihood(moved, z, nodes[1]) - value)
    count = len(candidates) + minima.num_steps.sum() * (len(z) + 1)
    slopes = jax.jacfwd(_flat, 1)(parameters, z)
    return best._replace(value=value, num_steps=count), _flat(parameters, z), slopes, error


def _maximize(
    model: Any, priors: Any, has_prior: bool, num_nodes: int | None, data: Any
) -> PointEstimate:
    with host_errors():
        plan = CalibrationPlan(model, priors, **data)
        if plan.has_keys:
            raise UQError(NO_POINT_ESTIMATE)
        parameters = inferred_parameters(plan)
        density = without_gradient(plan.density(parameters, num_nodes))
        shapes = tuple(
            part.quantity.value_shape[len(part.names) > 1 :]
            for part in parameters.priors.parts
            for _ in (part.names if part.blocks else ())
        )
        if sum(map(math.prod, shapes)) != parameters.num_visible or not has_smooth_priors(density):
            raise UQError("A maximum needs continuous priors, without uncertain parameters.")
        if (hidden := parameters.size - parameters.num_visible) > _MAX_HIDDEN:
            raise UQError(
                f"This likelihood is an average over {hidden} hidden values at once, and a maximum "
                f"is found for at most {_MAX_HIDDEN}. Use calibrate."
            )
        count = num_nodes or (256 if hidden == 1 else 4096)
        nodes = [node_scores([None] * hidden, count, is_moved) for is_moved in (False, True)]
        is_averaged = hidden or any(trial.has_nodes for trial in density._trials)
        moved = plan.density(parameters, num_nodes, is_moved=True) if is_averaged else None
        options = {"is_differentiable": plan.is_differentiable, "is_costly": plan.is_costly}
        searched = _search(density, moved, nodes, jax.random.key(0), has_prior, options)
        xp, (best, estimate, slopes, error) = host_or_traced(searched)
        if xp is np and not np.isfinite(best.value):
            refuse_zero_likelihood(plan, density)
    inverse, is_flat = inverse_curvature(xp, best.curvature, 100 * epsilon() ** 0.5)
    # At a bound of its prior, a score runs off to where the likelihood no longer depends on it.
    is_flat |= (xp.diag(inverse) > 1e3) | (xp.abs(best.position) > 3) & (xp.diag(inverse) > 10)
    is_undetermined = ((slopes != 0) & is_flat[None]).any(1) | (slopes == 0).all(1)
    status = ~(best.newton_decrement < 1e-2) * int(Status.NOT_CONVERGED)
    status |= is_undetermined.any() * int(Status.PRIOR_MATTERS)
    status |= (error > NODE_TOLERANCE) * int(Status.POOR_APPROXIMATION)
    status |= ~xp.isfinite(best.value) * int(Status.FAILED_EVALUATIONS)
    result = PointEstimate(
        status=xp.asarray(status, np.int32),
        cost=Cost(
            xp.reshape(best.num_steps, 1), xp.zeros(1, int), density.num_runs * len(nodes[0][1])
        ),
        names=parameters.inferred,
        shapes=shapes,
        _estimate=estimate,
        covariance=slopes @ inverse @ slopes.T,
        _is_undetermined=is_undetermined,
        log_likelihood=best.value,
    )
    return issue_warnings(result)


@analysis
def maximum_likelihood(
    model: Any,
    priors: Any,
    *,
    x: Any = None,
    y: Any = None,
    noise: Any = None,
    discrepancy: Any = None,
    specimen: Any = None,
    times: Any = None,
    experiments: Sequence[Experiment] = (),
    num_nodes: int | None = None,
) -> PointEstimate:
    """The parameters under which the data are likeliest. It works under `jit` and `vmap`.

    The arguments are those of `calibrate`. The priors say only where to look: they give the
    starts, and their bounds hold.

    Returns:
        A `PointEstimate`, with standard errors from the curvature of the log likelihood.
    """
    data = {"x": x, "y": y, "noise": noise, "discrepancy": discrepancy, "specimen": specimen}
    data |= {"times": times, "experiments": experiments}
    return _maximize(model, priors, False, num_nodes, data)


@analysis
def maximum_posterior(
    model: Any,
    priors: Any,
    *,
    x: Any = None,
    y: Any = None,
    noise: Any = None,
    discrepancy: Any = None,
    specimen: Any = None,
    times: Any = None,
    experiments: Sequence[Experiment] = (),
    num_nodes: int | None = None,
) -> PointEstimate:
    """The mode of the posterior density (MAP), with the arguments of `maximum_likelihood`.

    Returns:
        A `PointEstimate`, with standard deviations from Laplace's approximation.
    """
    data = {"x": x, "y": y, "noise": noise, "discrepancy": discrepancy, "specimen": specimen}
    data |= {"times": times, "experiments": experiments}
    return _maximize(model, priors, True, num_nodes, data)
