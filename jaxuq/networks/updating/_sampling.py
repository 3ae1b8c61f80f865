"""Sampling the posterior of a network by SMC or NUTS, and reading its nodes off the draws."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...errors import UQError
from ...inference import (
    AffineFrame,
    BatchedDensity,
    Chains,
    ChainSettings,
    LogIntegral,
    log_sum_exp,
    numpy_generator,
    on_device,
    run_mcmc,
    run_tempered_smc,
)
from ...kernels import brief_jit
from ...runtime import map_batches
from .._drawing import is_costly
from ._posterior import Inferred
from ._target import NetworkTarget

_MAX_STRATA = 16
_NUM_TRIALS = 256
_UNREACHED = (
    "The evidence is impossible in this network, or too rare for sampling to find. Check it and "
    "the nodes that lead to it, or give noise= for its readings."
)


@brief_jit
def _reports(target: NetworkTarget, positions: Any, rests: Any, uniforms: Any) -> Any:
    return jax.vmap(target.report)(positions, rests, uniforms)


def _width(target: NetworkTarget) -> int:
    """The work of one evaluation, roughly in densities of single points."""

    def readings(case: Any) -> int:
        return sum(np.size(finding.points) + np.size(finding.low) for finding in case.values())

    each = (len(g.summed.rows) * (readings(g.case) + g.count * len(g.names)) for g in target.groups)
    return len(target.summed.rows) * (len(target.above) + readings(target.case) + sum(each))


def report(target: NetworkTarget, positions: np.ndarray, generator: Any, rests: Any = None) -> Any:
    """The nodes at each position, and the probabilities of the combinations of states."""
    count = len(positions)
    rests = generator.normal(size=(count, target.rest.size)) if rests is None else rests
    size = min(count, max(2**24 // max(_width(target), 1), 1))
    arrays = (positions, rests, 1 - generator.uniform(size=count))
    reports = map_batches(
        lambda batch: _reports(target, *(x[batch.rows] for x in arrays)), count, size
    )
    return jax.tree.map(lambda x: x.astype(float), reports)


def _tables(target: NetworkTarget, shares: np.ndarray) -> dict[str, Any]:
    tables = {}
    for name, column in zip(target.summed.names, target.summed.rows.T, strict=True):
        states, which = np.unique(column, return_inverse=True)
        tables[name] = states, np.bincount(which, shares)
    return tables


def _tempered(
    density: BatchedDensity,
    size: int,
    key: Array,
    sizes: ChainSettings,
    label: str,
    progress: bool | None,
) -> tuple[Chains, LogIntegral] | None:
    """None if no run finds a position that agrees with the evidence."""
    try:
        sampled = run_tempered_smc(density, AffineFrame.standard(size), sizes, key, label, progress)
    except UQError as error:
        if type(error) is not UQError:
            raise
        return None
    target: Any = density.log_density
    if not is_costly(target.vertices):
        # A draw that breaks a constraint is one whose density depends on the price of that.
        harsher = BatchedDensity(
            dataclasses.replace(target, penalty=np.asarray(1e30)), density.width
        )
        if np.any(harsher(sampled[0].positions.reshape(-1, size)) < -1e29):
            return None
    return sampled


def by_smc(
    target: NetworkTarget, key: Array, sizes: ChainSettings, progress: bool | None
) -> Inferred:
    """Tempered SMC, stratified by a few combinations of discrete states so that none is missed."""
    rows, generator = target.summed.rows, numpy_generator(key)
    strata = np.split(rows, len(rows)) if len(rows) <= _MAX_STRATA else [rows]
    # With nothing left to sample, one idle coordinate keeps the samplers general.
    size, count = max(target.size, 1), sizes.total
    logs, errors, parts = np.full(len(strata), -np.inf), np.zeros(len(strata)), {}
    num_evaluations = num_failed = 0
    for k, stratum in enumerate(strata):
        one = eqx.tree_at(lambda t: t.summed.rows, target, stratum)
        density, label = BatchedDensity(one, _width(one)), f"infer {k + 1}/{len(strata)}"
        sampled = _tempered(density, size, jax.random.fold_in(key, k), sizes, label, progress)
        num_evaluations, num_failed = (
            num_evaluations + density.count,
            num_failed + density.num_failed,
        )
        if sampled is not None:
            logs[k], errors[k] = sampled[1].value, sampled[1].error
            parts[k] = report(one, sampled[0].positions.reshape(-1, size), generator)
    if not parts:
        raise UQError(_UNREACHED)
    weights = np.exp(logs - log_sum_exp(logs))
    weights /= weights.sum()
    picks = generator.choice(len(strata), count, p=weights)
    values, extra_variances = {}, {}
    for name, first in next(iter(parts.values()))[0].items():
        columns = np.stack(
            [parts[k][0][name] if k in parts else 0 * first for k in range(len(strata))]
        )
        values[name], means = columns[picks, np.arange(count)], columns.mean(1)
        deviations = means - np.tensordot(weights, means, 1)
        extra_variances[name] = np.tensordot(np.nan_to_num(weights * errors) ** 2, deviations**2, 1)
    shares = weights if len(strata) > 1 else parts[0][1].mean(0)
    evidence = log_sum_exp(logs), float(np.linalg.norm(weights * errors))
    tables = _tables(target, shares)
    return Inferred(
        "smc", values, evidence, num_evaluations, 0, tables, None, num_failed, extra_variances
    )


def by_nuts(
    target: NetworkTarget, key: Array, sizes: ChainSettings, progress: bool | None
) -> Inferred:
    """Each chain starts at the best of its own draws from the prior."""
    num_chains, generator = sizes.num_chains, numpy_generator(key)
    size, density = max(target.size, 1), BatchedDensity(target, _width(target))
    trials = generator.normal(size=(num_chains, _NUM_TRIALS, size))
    logs = density(trials.reshape(-1, size)).reshape(num_chains, -1)
    if not np.isfinite(logs.max(1)).all():
        raise UQError(_UNREACHED)
    starts = trials[np.arange(num_chains), logs.argmax(1)]
    tuning = {"is_dense": size <= 50, "calls_host": is_costly(target.vertices)}
    chains = run_mcmc("nuts", on_device(target), starts, sizes, key, "infer", progress, **tuning)
    values, shares = report(target, chains.positions.reshape(-1, size), generator)
    count, tables = int(chains.evaluations.sum()), _tables(target, shares.mean(0))
    return Inferred(
        "nuts", values, None, count, chains.divergences, tables, None, density.num_failed
    )
