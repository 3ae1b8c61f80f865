"""Polynomials that are orthonormal under each input's own distribution."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

from ..distributions import (
    Distribution,
    LogNormal,
    Normal,
    Uniform,
    known_distribution,
)
from ..errors import UQError, suggest
from ..inputs import Belief, Fixed, Inputs, Interval
from ..numerics import Tails, array_module
from ..runtime import is_concrete
from ._columns import InputColumns
from ._designs import design_points

MAX_DEGREE = 24
_SCORES = np.linspace(-14, 14, 1401)
_NUM_POOLED = 4096


class Germ(eqx.Module):
    """The variable in which one input's polynomials are written.

    That is the input itself, unless its tail is too heavy for polynomials to converge. Then it is
    the input's logarithm, or its normal score under `distribution`.
    """

    is_log: bool = eqx.field(static=True, default=False)
    distribution: Distribution | None = None

    def __call__(self, x: Any) -> Any:
        if not is_concrete((x, self)):
            if self.distribution is not None:
                return Tails.from_logs(*self.distribution.log_tails(x)).score
            return jnp.log(x) if self.is_log else x
        if self.distribution is not None:
            from scipy.special import ndtri_exp

            with jax.core.eval_context(), jax.enable_x64(True):
                lower = np.asarray(self.distribution.logcdf(x))
                upper = np.asarray(self.distribution.logsf(x))
            return np.where(lower < upper, ndtri_exp(lower), -ndtri_exp(upper))
        with np.errstate(all="ignore"):
            return np.log(x) if self.is_log else x


class _GermRule(NamedTuple):
    """Nodes (node, *shape) of a germ and their weights, exact unless `why_inexact` says so."""

    nodes: np.ndarray
    weights: np.ndarray
    germ: Germ
    why_inexact: str = ""


def _uniform(low: Any, high: Any, shape: tuple[int, ...]) -> _GermRule:
    nodes, weights = np.polynomial.legendre.leggauss(MAX_DEGREE + 2)
    share = (nodes.reshape(-1, *[1] * len(shape)) + 1) / 2
    return _GermRule(
        np.asarray(low) + share * (np.asarray(high) - np.asarray(low)), weights, Germ()
    )


def _of_distribution(distribution: Distribution) -> _GermRule:
    from scipy.special import ndtr

    shape = distribution.value_shape
    z, weights = _SCORES.reshape(-1, *[1] * len(shape)), np.exp(-(_SCORES**2) / 2)
    given: Any = distribution.parameters if isinstance(distribution, Uniform | Normal) else {}
    if isinstance(distribution, Uniform) and {"low", "high"} <= set(given):
        return _uniform(given["low"], given["high"], shape)
    if isinstance(distribution, Normal) and {"mean", "sd"} <= set(given):
        return _GermRule(np.asarray(given["mean"]) + np.asarray(given["sd"]) * z, weights, Germ())
    with jax.enable_x64(True):
        tail = ndtr(-np.abs(z))
        x = np.where(z < 0, distribution.ppf(tail), distribution.isf(tail))
        if distribution.has_atoms and not shape:
            atoms = np.unique(x)
            masses = np.asarray(distribution.log_probability(atoms, atoms))
            if abs(np.exp(masses).sum() - 1) < 1e-9:
                return _GermRule(atoms, np.exp(masses), Germ())
    if isinstance(distribution, LogNormal):
        return _GermRule(np.log(x), weights, Germ(is_log=True))
    # From score 7 to 14, an exponential tail grows fourfold.
    with np.errstate(all="ignore"):
        distances = np.abs(x[[0, 350, -351, -1]] - x[700])
        is_heavy = np.any(distances[[0, 3]] > 6 * distances[[1, 2]]) or not np.isfinite(x).all()
    if is_heavy and not distribution.has_atoms:
        return _GermRule(z + np.zeros(shape), weights, Germ(distribution=distribution))
    return _GermRule(x, weights, Germ())


def _rule(name: str, inputs: Inputs, intervals: str | None) -> _GermRule:
    part = next(part for part in inputs.parts if name in part.names)
    quantity = dict(inputs.items()).get(name) if len(part.names) > 1 else part.quantity
    quantity = quantity.about if isinstance(quantity, Belief) else quantity
    why_inexact = f"{' and '.join(part.names)} depend on each other" if part.names[1:] else ""
    if isinstance(quantity, Fixed):
        return _GermRule(np.asarray(quantity.value, float)[None], np.ones(1), Germ())
    if isinstance(quantity, Interval):
        bare = f'{name} has only bounds (intervals="uniform" would treat it as uniform)'
        rule = _uniform(quantity.low, quantity.high, quantity.value_shape)
        return rule._replace(why_inexact="" if intervals else bare)
    if (distribution := known_distribution(quantity)) is not None:
        return _of_distribution(distribution)._replace(why_inexact=why_inexact)
    pooled = design_points(inputs, "sobol", jax.random.key(0), 0, _NUM_POOLED, 1)[name]
    why_inexact = why_inexact or f"{name} is no single distribution"
    return _GermRule(pooled.astype(float), np.ones(_NUM_POOLED), Germ(), why_inexact)


def _recurrence(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Stieltjes' procedure: b[k + 1] p[k + 1] = (t - a[k]) p[k] - b[k] p[k - 1], and the last k."""
    a, b = np.zeros(MAX_DEGREE + 1), np.ones(MAX_DEGREE + 1)
    previous, current = np.zeros_like(nodes), np.sqrt(weights)
    limit = min(len(np.unique(nodes[weights > 0])) - 1, MAX_DEGREE)
    for k in range(limit):
        a[k] = nodes @ current**2
        following = (nodes - a[k]) * current - b[k] * previous
        b[k + 1] = np.linalg.norm(following)
        previous, current = current, following / b[k + 1]
    return a, b, limit


def tabulate(xp: Any, t: Any, a: Any, b: Any) -> Any:
    """The polynomials at points (m, d), shaped (m, degree + 1, d), for a and b (degree + 1, d)."""
    values = [xp.zeros_like(t), xp.ones_like(t)]
    for k in range(len(a) - 1):
        values.append(((t - a[k][None]) * values[-1] - b[k][None] * values[-2]) / b[k + 1][None])
    return xp.stack(values[1:], axis=1)


class PolynomialBasis(eqx.Module):
    """For each column: its germ, the germ's mean and sd, and the recurrence of its polynomials."""

    germs: tuple[Germ, ...]
    centre: Any
    factor: Any
    a: Any
    b: Any
    limits: Any
    """The highest degree that each column has."""
    why_inexact: str = eqx.field(static=True)
    """Why the polynomials are not exactly orthonormal under the inputs, if they are not."""

    @classmethod
    def matched(
        cls, inputs: Inputs, columns: InputColumns, intervals: str | None
    ) -> "PolynomialBasis":
        for name in columns.names:
            if name not in inputs.keys():  # noqa: SIM118
                raise UQError(f"x has {name!r}, but no input does. {suggest(name, inputs.keys())}")
        parts = (part for part in inputs.parts if not all(b.picks_key for b in part.blocks))
        for name in (name for part in parts for name in part.names):
            if name not in columns.names and name not in inputs.spare_names:
                raise UQError(f"Input {name!r} has no column in x. {suggest(name, columns.names)}")
        rules, by_column = [_rule(name, inputs, intervals) for name in columns.names], []
        for name, shape, rule in zip(columns.names, columns.shapes, rules, strict=True):
            if rule.nodes.shape[1:] != shape:
                raise UQError(
                    f"Input {name!r} has shape {rule.nodes.shape[1:]}, but {shape} in the runs."
                )
            weights = rule.weights / rule.weights.sum()
            for nodes in rule.nodes.reshape(len(weights), -1).T:
                centre = nodes[weights.argmax()] + weights @ (nodes - nodes[weights.argmax()])
                sd = np.sqrt(weights @ (nodes - centre) ** 2)
                factor = 1 / sd if sd > 0 else 0.0
                by_column.append((centre, factor, *_recurrence((nodes - centre) * factor, weights)))
        centre, factor, a, b, limits = map(np.array, zip(*by_column, strict=True))
        for label, varies, half_range in zip(
            columns.labels, factor > 0, columns.half_range, strict=True
        ):
            if varies != (half_range > 0):
                here, there = ("inputs", "runs") if varies else ("runs", "inputs")
                raise UQError(f"{label} varies in the {here}, but not in the {there}. Match them.")
        why_inexact = next((rule.why_inexact for rule in rules if rule.why_inexact), "")
        return cls(
            tuple(rule.germ for rule in rules), centre, factor, a.T, b.T, limits, why_inexact
        )

    def standardize(self, columns: InputColumns, rows: Any) -> Any:
        xp = array_module((rows, self))
        pairs = zip(self.germs, columns.split(rows).values(), columns.slices.values(), strict=True)
        germs = [germ(x).reshape(len(rows), span.stop - span.start) for germ, x, span in pairs]
        return (xp.concatenate(germs, axis=1) - self.centre[None]) * self.factor[None]
