"""The density that importance sampling draws from: a mixture of round normals."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine import quick_normals, stored
from ..numerics import as_float, fast_log, normal_cdf

NUM_MEMBERS = 8
_NUM_STEPS = 3
_MANY = 8
_NARROWEST = 0.7
_NEGLIGIBLE = 1e-4


def _inner(a: Array, b: Array) -> Array:
    """`a @ b`. A few coordinates fuse with their neighbours better as a sum."""
    if a.shape[1] <= 8:
        return sum((a[:, k, None] * b[k] for k in range(a.shape[1])), start=jnp.zeros(()))
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


class Proposal(eqx.Module):
    """Every member's variance is well above a half, so that of the weights is finite.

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
        """Points (coordinate, point), from normal ones and a uniform that picks the members."""
        ends = jnp.cumsum(self.shares)[:-1]
        member = (position >= ends[:, None]).sum(0, dtype=np.int32)
        return self.means.T[:, member] + self.scales[member] * scores

    def draw(self, key: Array, stream: int, number: Array, count: int) -> Array:
        """Pseudo-random points, of which each member has its share."""
        scores = quick_normals(key, stream, number, (self.means.shape[1], count))
        offset = normal_cdf(quick_normals(key, stream + 16, number, (1,)))
        position = (jnp.arange(count) + offset) / count
        return stored(number, lambda: self.place(scores.astype(self.means.dtype), position))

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
    """For each point, its nearest seed. Seeds differ in direction as much as they can."""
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
    if max(sizes) < _MANY:
        return means
    parts = []
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        part = means[:, start:stop]
        if stop - start >= _MANY:
            noise = (stop - start - 2) / counts
            part = part * jnp.maximum(1 - noise / (jnp.square(part).sum(1) + 1e-30), 0)[:, None]
        parts.append(part)
    return jnp.concatenate(parts, axis=1)


def _alike(means: Array, counts: Array) -> Array:
    """Which members differ by no more than noise. With many coordinates, that noise is costly."""
    products = jnp.matmul(means, means.T, precision=lax.Precision.HIGHEST)
    squares = jnp.diag(products)
    cosines = products / jnp.sqrt(squares[:, None] * squares + 1e-30)
    noise = means.shape[1] * (1 / counts[:, None] + 1 / counts)
    is_noise = (cosines > 0.3) & (squares[:, None] + squares - 2 * products < 4 * noise)
    return is_noise | (cosines > 0.85) | np.eye(len(means), dtype=bool)


def fit_proposal(
    z: Array, weights: Array, worth: Any, failed: Array, sizes: Sequence[int], guess: Array
) -> Proposal:
    """By weighted expectation maximization on the failed points among `z`.

    `worth` is what each point counts for beside an independent one.
    """
    weights = jnp.where(failed, weights / weights.max() + 1e-20, 0)
    squares, is_wide = jnp.square(z).sum(0), len(z) >= _MANY

    def maximize(memberships: Array) -> tuple[Proposal, Array]:
        own = memberships * weights
        mass = own.sum(1)
        own = own / jnp.maximum(mass, 1e-30)[:, None]
        counts = 1 / jnp.maximum((jnp.square(own) / worth).sum(1), 1e-30)
        means = jnp.matmul(own, z.T, precision=lax.Precision.HIGHEST)
        variance = ((own * squares).sum(1) - jnp.square(means).sum(1) + is_wide) / len(z)
        is_narrow = is_wide & (counts > 20) & (mass > 0) & (variance < 0.88)
        least = jnp.where(is_narrow, _NARROWEST, 1)
        scales = jnp.sqrt(jnp.maximum(variance, least))
        return Proposal(means, scales, mass / mass.sum(), guess, jnp.asarray(False)), counts

    def improve(_: Array, memberships: Array) -> Array:
        return jax.nn.softmax(maximize(memberships)[0].log_ratios(z), axis=0)

    first = jax.nn.one_hot(_seeds(z, weights, failed), NUM_MEMBERS, axis=0, dtype=z.dtype)
    memberships = lax.fori_loop(0, _NUM_STEPS, improve, first)
    proposal, counts = maximize(memberships)
    if is_wide:
        pooled, counts = maximize(as_float(_alike(proposal.means, counts)) @ memberships)
        means = _shrunk(pooled.means, counts, sizes)
        proposal = Proposal(means, pooled.scales, proposal.shares, guess, pooled.is_plain)
    return proposal.or_plain(~failed.any())
