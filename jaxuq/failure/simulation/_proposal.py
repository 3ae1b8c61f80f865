"""The importance density: a mixture of isotropic normals in standard normal space."""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...engine import materialized
from ...numerics import array_module, as_float, fast_log
from ...runtime import PlainModule, fori_loop, is_eager

NUM_MEMBERS = 8
_NUM_EM_STEPS = 3
_MIN_HIGH_DIMENSION = 8
_MIN_VARIANCE = 0.7
_NEGLIGIBLE = 1e-4
_DEFENSIVE_SHARES = 0.5, 0.3, 0.2
"""Of the fitted members, of those at half their shift, and of the standard normal itself."""


def _product(a: Array, b: Array) -> Array:
    is_numpy = array_module(a, b) is np
    return a @ b if is_numpy else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _inner(a: Array, b: Array) -> Array:
    """`a @ b`. In a kernel, a few coordinates fuse with their neighbours better as a sum."""
    if a.shape[1] <= 8 and not is_eager():
        return sum((a[:, k, None] * b[k] for k in range(a.shape[1])), start=jnp.zeros(()))
    return _product(a, b)


def without_rows(z: Array, rows: tuple[int, ...]) -> Array:
    return z[np.delete(np.arange(len(z)), rows)] if rows else z


class Proposal(PlainModule):
    """The mixture. Each member's variance is well above 1/2, so the weights' variance is finite.

    Attributes:
        means: shaped (member, coordinate).
        guess: roughly the probability that it is meant for.
        is_plain: whether it is the standard normal itself, so that all weights are one.
        key_rows: the coordinates of random keys. They stay standard normal, and `means` lacks them.
    """

    means: Any
    scales: Any
    shares: Any
    guess: Any
    is_plain: Any
    key_rows: tuple[int, ...] = eqx.field(static=True, default=())

    @classmethod
    def around(cls, means: Array, shares: Array, guess: Any) -> "Proposal":
        ones = jnp.ones_like(shares)
        return cls(means, ones, shares / shares.sum(), as_float(guess), jnp.asarray(False))

    def or_plain(self, is_plain: Array) -> "Proposal":
        xp = array_module(self, is_plain)
        means, shares = xp.zeros_like(self.means), xp.full_like(self.shares, 1 / len(self.shares))
        plain = Proposal(means, 1.0, shares, 1.0, True, self.key_rows)
        return jax.tree.map(lambda x, y: xp.where(is_plain, x, y), plain, self)

    def transform_scores(self, scores: Array, position: Array) -> Array:
        """Points (coordinate, point), from normal ones and a uniform that picks the members."""
        ends = self.shares.cumsum()[:-1]
        member = (position >= ends[:, None]).sum(0, dtype=np.int32)
        moved = self.means.T[:, member] + self.scales[member] * without_rows(scores, self.key_rows)
        if not self.key_rows:
            return moved
        order = np.append(np.delete(np.arange(len(scores)), self.key_rows), self.key_rows)
        keys = scores[np.array(self.key_rows)]
        return array_module(moved).concatenate([moved, keys])[order.argsort()]

    def draw(self, scores: Array, offset: Array, number: Array) -> Array:
        """From normal points and one uniform number. Each member has its share of the points."""
        count = scores.shape[1]
        position = (array_module(offset).arange(count, dtype=offset.dtype) + offset) / count
        return materialized(number, lambda: self.transform_scores(scores, position))

    def log_ratios(self, z: Array) -> Array:
        """For each member, the log of its share and its density over the standard normal one."""
        xp, z = array_module(self, z), without_rows(z, self.key_rows)
        precision, squares = self.scales[:, None] ** -2, xp.square(z).sum(0)
        log_factors = xp.log(self.shares) - len(z) * xp.log(self.scales)
        along = _inner(self.means, z) - xp.square(self.means).sum(1)[:, None] / 2
        return log_factors[:, None] + precision * along + (1 - precision) * squares / 2

    def log_weight(self, z: Array) -> Array:
        ratios = self.log_ratios(z)
        xp, top = array_module(ratios), ratios.max(0)
        log = np.log if xp is np else fast_log
        return xp.where(self.is_plain, 0, -top - log(xp.exp(ratios - top).sum(0)))

    def for_trial(self, radius: Array) -> "Proposal":
        """The proposal of a trial: light members get more points, and a wide one is added.

        The wide member looks for failure regions that have not been found yet.
        """
        xp, (count, size) = array_module(self), self.means.shape
        shares = xp.where(self.is_plain, 0.1 / count, 0.45 * self.shares + 0.3 / count)
        return Proposal(
            xp.concatenate([self.means, xp.zeros_like(self.means[:1])]),
            xp.append(self.scales, xp.sqrt(1 + radius**2 / size)),
            xp.append(shares, 1 - shares.sum()),
            self.guess,
            xp.asarray(False),
            self.key_rows,
        )

    def for_count(self) -> "Proposal":
        """The proposal of the final count: a light member keeps some points, unless negligible."""
        shares = jnp.where(self.shares > _NEGLIGIBLE, self.shares + 0.1 / len(self.shares), 0)
        fitted = eqx.tree_at(lambda proposal: proposal.shares, self, shares / shares.sum())
        return fitted._defensive() if self.key_rows else fitted

    def _defensive(self) -> "Proposal":
        """A defensive mixture (Hesterberg 1995), in which no weight exceeds `greatest_weight`.

        The search met few of the keys that cause failure, and made up for them by going too far out
        in the other inputs. Those keys fail nearer the origin.
        """
        fitted, halfway, origin = _DEFENSIVE_SHARES
        return Proposal(
            jnp.concatenate([self.means, self.means / 2, jnp.zeros_like(self.means[:1])]),
            jnp.concatenate([self.scales, jnp.ones(len(self.scales) + 1, self.scales.dtype)]),
            jnp.append(jnp.concatenate([fitted * self.shares, halfway * self.shares]), origin),
            self.guess,
            self.is_plain,
            self.key_rows,
        )

    @property
    def greatest_weight(self) -> Array:
        """Of a defensive mixture, whose last member is the standard normal."""
        return 1 / self.shares[-1]


def _initial_clusters(z: Array, weights: Array, failed: Array) -> Array:
    """Farthest-point clustering of the failures by direction: the cluster of each point."""
    xp = array_module(z, weights)
    directions = z / xp.sqrt(xp.square(z).sum(0))

    def add(member: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        closeness, nearest = state
        seed = xp.argmax(xp.where(member == 0, weights, xp.where(failed, -closeness, -xp.inf)))
        cosines = (directions * directions[:, seed, None]).sum(0)
        return xp.maximum(cosines, closeness), xp.where(cosines > closeness, member, nearest)

    start = xp.full_like(weights, -2), xp.zeros(weights.shape, np.int32)
    return fori_loop(NUM_MEMBERS, add, start)[1]


def _james_stein(means: Array, counts: Array, sizes: Sequence[int]) -> Array:
    """James-Stein shrinkage of each large group of coordinates, whose noise would add up."""
    if max(sizes) < _MIN_HIGH_DIMENSION:
        return means
    xp, parts = array_module(means), []
    for start, stop in itertools.pairwise(itertools.accumulate(sizes, initial=0)):
        part = means[:, start:stop]
        if stop - start >= _MIN_HIGH_DIMENSION:
            noise = (stop - start - 2) / counts
            part = part * xp.maximum(1 - noise / (xp.square(part).sum(1) + 1e-30), 0)[:, None]
        parts.append(part)
    return xp.concatenate(parts, axis=1)


def _indistinguishable(means: Array, counts: Array) -> Array:
    """Which members differ by no more than noise. With many coordinates, that noise is costly."""
    xp, products = array_module(means), _product(means, means.T)
    squares = xp.diag(products)
    cosines = products / xp.sqrt(squares[:, None] * squares + 1e-30)
    noise = means.shape[1] * (1 / counts[:, None] + 1 / counts)
    is_noise = (cosines > 0.3) & (squares[:, None] + squares - 2 * products < 4 * noise)
    return is_noise | (cosines > 0.85) | np.eye(len(means), dtype=bool)


def fit_proposal(
    z: Array, weights: Array, sample_weights: Any, failed: Array, sizes: Sequence[int], guess: Array
) -> Proposal:
    """Fits the mixture to the failed points among `z`, by weighted expectation maximization.

    `sample_weights` is the effective sample size of each point, relative to an independent one.
    """
    xp = array_module(z, weights)
    if xp is np and failed.any():  # The others have no weight, and NumPy can leave them out.
        z, weights, sample_weights, failed = (
            xp.compress(failed, x, -1) for x in (z, weights, sample_weights, failed)
        )
    weights = xp.where(failed, weights / weights.max() + 1e-20, 0)
    squares, is_wide = xp.square(z).sum(0), len(z) >= _MIN_HIGH_DIMENSION

    def maximize(memberships: Array) -> tuple[Proposal, Array]:
        responsibilities = memberships * weights
        mass = responsibilities.sum(1)
        responsibilities = responsibilities / xp.maximum(mass, 1e-30)[:, None]
        counts = 1 / xp.maximum((xp.square(responsibilities) / sample_weights).sum(1), 1e-30)
        means = _product(responsibilities, z.T)
        variance = ((responsibilities * squares).sum(1) - xp.square(means).sum(1) + is_wide) / len(
            z
        )
        is_narrow = is_wide & (counts > 20) & (mass > 0) & (variance < 0.88)
        least = xp.where(is_narrow, _MIN_VARIANCE, 1)
        scales = xp.sqrt(xp.maximum(variance, least))
        return Proposal(means, scales, mass / mass.sum(), guess, xp.asarray(False)), counts

    def improve(_: Array, memberships: Array) -> Array:
        ratios = maximize(memberships)[0].log_ratios(z)
        odds = xp.exp(ratios - ratios.max(0))
        return odds / odds.sum(0)

    first = (_initial_clusters(z, weights, failed) == xp.arange(NUM_MEMBERS)[:, None]).astype(
        z.dtype
    )
    memberships = fori_loop(_NUM_EM_STEPS, improve, first)
    proposal, counts = maximize(memberships)
    if is_wide:
        pooled, counts = maximize(
            _indistinguishable(proposal.means, counts).astype(z.dtype) @ memberships
        )
        means = _james_stein(pooled.means, counts, sizes)
        proposal = Proposal(means, pooled.scales, proposal.shares, guess, pooled.is_plain)
    return proposal.or_plain(~failed.any())
