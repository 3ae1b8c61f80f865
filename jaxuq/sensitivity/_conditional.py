"""Conditional sampling of some members of a copula, given the positions of the others."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ..distributions import Block, Gamma, StudentT
from ..distributions.dependence import ClaytonCopula, Copula, StudentCopula
from ..numerics import Tails, as_float, epsilon, log1mexp

_UNROLLED = 6


class Placed(Copula):
    """Stands in for `copula`, for points whose members are already in their positions."""

    copula: Copula
    name: ClassVar[str] = "placed"

    def block(self, like: Block, size: int) -> Block:
        return self.copula.block(like, size)

    def positions(self, prepared: Array, point: Tails) -> Tails:
        return point


def resample_conditionally(
    copula: Copula, prepared: Array, old: Tails, new: Tails, kept: Array
) -> Tails:
    """The members' positions: those of `old` where `kept`, and otherwise a conditional draw.

    For a Gaussian copula this is Matheron's rule, z = E[z | kept] + z' - E[z' | kept'], with z' the
    scores of `new`. A Student copula rescales the residual, and a Clayton one uses Rosenblatt's
    map.
    """
    prepared = as_float(prepared)
    if isinstance(copula, ClaytonCopula):
        return _clayton(prepared, copula.positions(prepared, old), new, kept)
    size = len(prepared)
    scores = jnp.stack([(prepared * x.score[:size]).sum(1) for x in (old, new)])
    if not isinstance(copula, StudentCopula):
        given, explained = _condition_on_kept(prepared, scores, kept)[0]
        return Tails.from_score(jnp.where(kept, scores[0], given + scores[1] - explained))
    df = as_float(copula.df)
    chi = Gamma.unchecked({"shape": df / 2, "scale": as_float(2)})
    lower = jnp.stack([old.lower[-1], new.lower[-1]])
    upper = jnp.stack([old.upper[-1], new.upper[-1]])
    squares = chi.quantile(Tails(lower, upper))
    t = scores[0] * jnp.sqrt(df / squares[0])
    (given, explained), distances = _condition_on_kept(prepared, jnp.stack([t, scores[1]]), kept)
    # The new scores of the kept members are spare, and raise the degrees of freedom as needed.
    scale = jnp.sqrt((df + distances[0]) / (squares[1] + distances[1]))
    t = jnp.where(kept, t, given + scale * (scores[1] - explained))
    return Tails.from_logs(*StudentT.unchecked({"df": df + jnp.zeros_like(t)}).log_tails(t))


def _condition_on_kept(factor: Array, rows: Array, kept: Array) -> tuple[Array, Array]:
    """The conditional mean of each row given its kept entries, and their Mahalanobis distance.

    The entries are conditioned on one at a time, as in a Kalman update, so that `kept` may be
    traced. The distance is squared.
    """

    def condition(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        covariance, predicted, distances = state
        pivot = covariance[k, k]
        is_informative = kept[k] & (pivot > 64 * epsilon())
        weight = jnp.where(is_informative, 1 / jnp.where(is_informative, pivot, 1), 0)
        gain, innovation = weight * covariance[k], rows[:, k] - predicted[:, k]
        return (
            covariance - gain[:, None] * covariance[k],
            predicted + innovation[:, None] * gain,
            distances + weight * innovation**2,
        )

    covariance = jnp.matmul(factor, factor.T, precision="highest")
    state = covariance, jnp.zeros_like(rows), jnp.zeros_like(rows[:, 0])
    if len(factor) > _UNROLLED:
        return lax.fori_loop(0, len(factor), condition, state)[1:]
    for k in range(len(factor)):
        state = condition(k, state)
    return state[1:]


def _clayton(tau: Array, old: Tails, new: Tails, kept: Array) -> Tails:
    """The members are exchangeable, so the Rosenblatt map may take the kept ones first."""
    theta = (2 * tau + 1e-12) / (1 - tau + 1e-7)
    powers = -theta * old.log_lower
    excess = jnp.where(kept, powers + log1mexp(-powers), -jnp.inf)
    top = jnp.maximum(excess.max(), 0)
    known = top + jnp.log1p(jnp.expm1(-top) + jnp.exp(excess - top).sum())
    before = kept.sum() + jnp.cumsum(~kept) - 1
    steps = -theta / (1 + jnp.maximum(before, 0) * theta) * new.log_lower
    totals = known + jnp.cumsum(jnp.where(kept, 0, steps))
    logs = jnp.where(kept, old.log_lower, -jnp.logaddexp(0, totals + log1mexp(-steps)) / theta)
    return Tails.from_logs(logs, log1mexp(logs))
