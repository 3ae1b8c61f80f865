"""The density that importance sampling draws from: a mixture of round normals."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import as_float, fast_log

NUM_MEMBERS = 8
_NUM_STEPS = 6
_LEAST_SHRUNK = 8
_NEGLIGIBLE = 1e-4


def _inner(a: Array, b: Array) -> Array:
    """`a @ b`. A few coordinates fuse with their neighbours better as a sum."""
    if a.shape[1] <= 8:
        return sum((a[:, k, None] * b[k] for k in range(a.shape[1])), start=jnp.zeros(()))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Proposal(eqx.Module):
    """No member is narrower than the standard normal, so the weights have a finite variance.

    Attributes:
        means: shaped (member, coordinate).
        guess: roughly the probability that it is meant for.
        is_plain: whether it is the standard normal itself, so that all weights are one.
    """

    means: Any
    scales: Any
    shares: Any
    guess: Any
    is_plain: Any

    @classmethod
    def around(cls, means: Array, shares: Array, guess: Any) -> "Proposal":
        ones = jnp.ones_like(shares)
        return cls(means, ones, shares / shares.sum(), as_float(guess), jnp.asarray(False))

    def or_plain(self, is_plain: Array) -> "Proposal":
        means, shares = jnp.zeros_like(self.means), jnp.full_like(self.shares, 1 / len(self.shares))
        plain = Proposal(means, 1.0, shares, 1.0, True)
        return jax.tree.map(lambda x, y: jnp.where(is_plain, x, y), plain, self)

    def place(self, scores: Array, position: Array) -> Array:
        """Points (coordinate, point), from standard normal ones and a uniform that picks a member."""
        ends = jnp.cumsum(self.shares)[:-1]
        member = (position >= ends[:, None]).sum(0, dtype=np.int32)
        return self.means.T[:, member] + self.scales[member] * scores

    def log_ratios(self, z: Array) -> Array:
        """For each member, the log of its share and its density over the standard normal one."""
        precision, squares = self.scales[:, None] ** -2, jnp.square(z).sum(0)
        own = jnp.log(self.shares) - len(z) * jnp.log(self.scales)
        along = _inner(self.means, z) - jnp.square(self.means).sum(1)[:, None] / 2
        return own[:, None] + precision * along + (1 - precision) * squares / 2

    def log_weight(self, z: Array) -> Array:
        ratios = self.log_ratios(z)
        top = ratios.max(0)
        return jnp.where(self.is_plain, 0, -top - fast_log(jnp.exp(ratios - top).sum(0)))

    def searching(self, reach: Array) -> "Proposal":
        """For a trial: faint members get more points, and a wide one looks for other regions."""
        count, size = self.means.shape
        shares = jnp.where(self.is_plain, 0.1 / count, 0.45 * self.shares + 0.3 / count)
        return Proposal(
            jnp.concatenate([self.means, jnp.zeros_like(self.means[:1])]),
            jnp.append(self.scales, jnp.sqrt(1 + reach**2 / size)),
            jnp.append(shares, 1 - shares.sum()),
            self.guess,
            jnp.asarray(False),
        )

    def settled(self) -> "Proposal":
        """For the count: a faint member keeps some points, unless it is negligible."""
        shares = jnp.where(self.shares > _NEGLIGIBLE, self.shares + 0.1 / len(self.shares), 0)
        return eqx.tree_at(lambda own: own.shares, self, shares / shares.sum())


def _seeds(z: Array, weights: Array, failed: Array) -> Array:
    """For each point, its nearest seed. Each seed is as far in direction as can be from the rest."""
    directions = z / jnp.sqrt(jnp.square(z).sum(0))

    def add(member: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        closeness, nearest = state
        seed = jnp.argmax(jnp.where(member == 0, weights, jnp.where(failed, -closeness, -jnp.inf)))
        own = (directions * directions[:, seed, None]).sum(0)
        return jnp.maximum(own, closeness), jnp.where(own > closeness, member, nearest)

    start = jnp.full_like(weights, -2), jnp.zeros(weights.shape, np.int32)
    return lax.fori_loop(np.int32(0), np.int32(NUM_MEMBERS), add, start)[1]


def _shrunk(means: Array, counts: Array, sizes: Sequence[int]) -> Array:
    """James and Stein's rule for each large group of coordinates, whose noise would add up."""
    if max(sizes) < _LEAST_SHRUNK:
        return means
    parts = []
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        part = means[:, start:stop]
        if stop - start >= _LEAST_SHRUNK:
            noise = (stop - start - 2) / counts
            part = part * jnp.maximum(1 - noise / (jnp.square(part).sum(1) + 1e-30), 0)[:, None]
        parts.append(part)
    return jnp.concatenate(parts, axis=1)


def fit_proposal(
    z: Array, weights: Array, failed: Array, sizes: Sequence[int], guess: Array
) -> Proposal:
    """By weighted expectation maximization on the failed points among `z`."""
    weights = jnp.where(failed, weights / weights.max() + 1e-20, 0)
    squares = jnp.square(z).sum(0)

    def maximize(memberships: Array) -> tuple[Proposal, Array]:
        own = memberships * weights
        mass = own.sum(1)
        own = own / jnp.maximum(mass, 1e-30)[:, None]
        means = jnp.matmul(own, z.T, precision=lax.Precision.HIGHEST)
        variance = ((own * squares).sum(1) - jnp.square(means).sum(1)) / len(z)
        scales, shares = jnp.sqrt(jnp.maximum(variance, 1)), mass / mass.sum()
        counts = 1 / jnp.maximum(jnp.square(own).sum(1), 1e-30)
        return Proposal(means, scales, shares, guess, jnp.asarray(False)), counts

    def step(memberships: Array, _: None) -> tuple[Array, tuple[Proposal, Array]]:
        proposal, counts = maximize(memberships)
        return jax.nn.softmax(proposal.log_ratios(z), axis=0), (proposal, counts)

    first = jax.nn.one_hot(_seeds(z, weights, failed), NUM_MEMBERS, axis=0, dtype=z.dtype)
    steps = lax.scan(step, first, length=_NUM_STEPS)[1]
    proposal, counts = jax.tree.map(lambda x: x[-1], steps)
    proposal = eqx.tree_at(lambda p: p.means, proposal, _shrunk(proposal.means, counts, sizes))
    return proposal.or_plain(~failed.any())
