"""The exact posterior of a linear-Gaussian network, by sequential Kalman updates."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...errors import UQError
from ...kernels import brief_jit
from ...numerics import as_float, epsilon
from .._affine import AFFINE, degrees
from .._vertex import with_ancestors
from ._posterior import Inferred
from ._target import NetworkTarget
from ._terms import LikelihoodTerms, forward_with_likelihood

MAX_COORDINATES = 2048
IMPOSSIBLE = "The evidence is impossible in this network. Check it, and the nodes that lead to it."


def _parts(
    target: NetworkTarget, names: tuple[str, ...], flat: Array
) -> tuple[list[LikelihoodTerms], Any]:
    """The terms of the top and each group, and these nodes' values. `flat` ends with the rest."""
    scores = target.layout.unpack(flat) | target.rest.unpack(flat[target.size :])
    needed = with_ancestors(target.vertices, (*target.above, *names))
    values, top = forward_with_likelihood(needed, {}, scores, target.case, {})
    terms = [top]
    for group, rows in zip(target.groups, target.locals(flat), strict=True):

        def one(row: Array, case: Any, group: Any = group) -> LikelihoodTerms:
            return target.case_terms(group, values, scores, row, case, {})

        terms.append(jax.vmap(one)(rows, group.case))
    return terms, {name: values[name] for name in names}


def affine_nodes(target: NetworkTarget, names: tuple[str, ...]) -> tuple[str, ...] | None:
    """Those of `names` that are normal given the evidence; None if the posterior is not normal."""
    size = target.size + target.rest.size
    if size > MAX_COORDINATES or any(part.summed.names for part in (target, *target.groups)):
        return None

    def parts(active: Array, rest: Array) -> Any:
        return _parts(target, names, jnp.concatenate([active, rest]))

    shapes = (
        jax.ShapeDtypeStruct((n,), as_float(0).dtype) for n in (target.size, target.rest.size)
    )
    terms, values = degrees(lambda both: parts(*both), tuple(shapes))
    for part in terms:
        linear = [*(gap.residual for gap in part.residuals), *part.misses.values()]
        constant = [*(gap.sd for gap in part.residuals), *part.logs]
        if part.excesses or any(constant) or max(linear, default=0) > AFFINE:
            return None
    return tuple(name for name in names if values[name] <= AFFINE)


def _joined(arrays: Any) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(x) for x in arrays)])


@brief_jit
def _linearized(target: NetworkTarget, names: tuple[str, ...]) -> Any:
    def flat(position: Array) -> Any:
        terms, values = _parts(target, names, position)
        gaps = [gap for part in terms for gap in part.residuals]
        cases = [target.case, *(group.case for group in target.groups)]
        pairs = zip(terms, cases, strict=True)
        exact = [x * case[name].scale for part, case in pairs for name, x in part.misses.items()]
        linear = (
            _joined([*(gap.residual for gap in gaps), *exact]),
            _joined(values[n] for n in names),
        )
        logs = _joined(log for part in terms for log in part.logs)
        return linear, (linear, _joined(g.sd for g in gaps), _joined(g.counts for g in gaps), logs)

    return jax.jacfwd(flat, has_aux=True)(jnp.zeros(target.size + target.rest.size))


def solve_gaussian(
    target: NetworkTarget, names: tuple[str, ...], generator: np.random.Generator, count: int
) -> tuple[np.ndarray, Inferred]:
    """Draws of all coordinates, and the exact moments of the nodes in `names`.

    Readings are taken one at a time, on a square root of the covariance (Potter's form), so that
    one with no noise at all needs no special case.
    """
    linearized = jax.tree.map(lambda x: np.asarray(x, float), _linearized(target, names))
    (slopes, loadings), ((residuals, centres), sds, counts, logs) = linearized
    log_evidence = logs.sum()
    if not np.isfinite(slopes.sum() + residuals.sum() + sds.sum() + log_evidence):
        raise UQError(IMPOSSIBLE)
    # Equal readings count as one that is more precise.
    log_evidence += ((1 - counts) * np.log(2 * math.pi * sds**2) - np.log(counts)).sum() / 2
    noises = np.pad(sds / np.sqrt(counts), (0, len(residuals) - len(sds)))
    mean, factor = np.zeros(target.size), np.eye(target.size)
    worst = 0.0
    for slope, residual, noise in zip(slopes[:, : target.size], residuals, noises, strict=True):
        row, innovation, slope_size = (
            slope @ factor,
            -(residual + slope @ mean),
            np.linalg.norm(slope),
        )
        innovation_sd = math.hypot(np.linalg.norm(row), noise)
        if noise == 0 and innovation_sd <= 100 * epsilon() * slope_size:
            if abs(innovation) > 1000 * epsilon() * (slope_size + abs(residual)):
                raise UQError(IMPOSSIBLE)
            continue
        gain, worst = factor @ row / innovation_sd, max(worst, abs(innovation / innovation_sd))
        mean = mean + gain * innovation / innovation_sd
        factor = factor - np.outer(gain, row / (innovation_sd + noise))
        log_evidence -= (innovation / innovation_sd) ** 2 / 2 + math.log(
            innovation_sd * math.sqrt(2 * math.pi)
        )
    active, rest = loadings[:, : target.size], loadings[:, target.size :]
    draws = generator.normal(size=(count, slopes.shape[1]))
    draws[:, : target.size] = mean + draws[:, : target.size] @ factor.T
    normal = names, centres + active @ mean, np.hstack([active @ factor, rest])
    return draws, Inferred("exact", {}, (log_evidence, 0.0), 1, normal=normal, max_innovation=worst)
