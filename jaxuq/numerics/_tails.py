"""A cumulative probability that is accurate near 0 and near 1."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..runtime import PlainModule
from ._elementary import default_float, fast_log, log1mexp
from ._normal import normal_cdf, normal_logcdf, normal_quantile, normal_quantile_of_logs


def word_type() -> np.dtype:
    """The unsigned integers as wide as the default float."""
    return np.dtype(f"u{default_float().itemsize}")


def _log_of(probability: Array, complement: Array) -> Array:
    # Near 1, the complement still knows what rounding took from the probability.
    rounding = jnp.where(probability > 0.5, (1 - probability) - complement, 0)
    return fast_log(probability) + rounding


def from_thinner_tail(log_lower: Array, log_upper: Array) -> tuple[Array, Array]:
    """Both log tails, with the thicker one recomputed from the thinner, which is more accurate."""
    from_below = log_lower < log_upper
    thick = log1mexp(jnp.where(from_below, log_lower, log_upper))
    return jnp.where(from_below, log_lower, thick), jnp.where(from_below, thick, log_upper)


@jax.jit  # Many kernels hold it, and most use none of it. So it is traced once for all.
def _tails_at(z: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    return normal_cdf(z), normal_cdf(-z), (normal_logcdf(z), normal_logcdf(-z))


class Tails(PlainModule):
    """A position in (0, 1), held as the probabilities below and above it.

    One float cannot tell 1 - 1e-20 from 1, so every coordinate of the cube travels as this pair.
    The normal score and the logarithms are derived on demand, unless they were the origin.
    """

    lower: Array
    upper: Array
    known_score: Array | None = None
    known_logs: tuple[Array, Array] | None = None

    @classmethod
    def below(cls, probability: Array) -> "Tails":
        return cls(probability, 1 - probability)

    @classmethod
    def above(cls, probability: Array) -> "Tails":
        return cls(1 - probability, probability)

    @classmethod
    def from_score(cls, z: Array) -> "Tails":
        lower, upper, logs = _tails_at(z)
        return cls(lower, upper, z, logs)

    @classmethod
    def from_logs(cls, log_lower: Array, log_upper: Array) -> "Tails":
        return cls(jnp.exp(log_lower), jnp.exp(log_upper), None, (log_lower, log_upper))

    @classmethod
    def from_words(cls, words: Array) -> "Tails":
        """Read random words as binary fractions, at the centres of their cells: never 0 or 1."""
        if words.dtype == np.uint32:
            lower, upper = ((w.astype(np.float32) + 0.5) * 2.0**-32 for w in (words, ~words))
            return cls(lower, upper)
        one_to_two = lax.bitcast_convert_type((words >> 12) | np.uint64(0x3FF << 52), np.float64)
        return cls(one_to_two - (1 - 2.0**-53), (2 - one_to_two) - 2.0**-53)

    @property
    def score(self) -> Array:
        """The standard normal value at this position."""
        if self.known_score is not None:
            return self.known_score
        if self.known_logs is not None:
            return normal_quantile_of_logs(*self.known_logs)
        return normal_quantile(self.lower, self.upper)

    @property
    def log_lower(self) -> Array:
        return self.known_logs[0] if self.known_logs else _log_of(self.lower, self.upper)

    @property
    def log_upper(self) -> Array:
        return self.known_logs[1] if self.known_logs else _log_of(self.upper, self.lower)

    @property
    def in_lower_half(self) -> Array:
        return self.lower <= self.upper

    def mirrored(self) -> "Tails":
        """The same distance from the other end."""
        score = None if self.known_score is None else -self.known_score
        logs = self.known_logs and (self.known_logs[1], self.known_logs[0])
        return Tails(self.upper, self.lower, score, logs)

    def unstacked(self, count: int) -> list["Tails"]:
        """The first `count` along the first axis. Each derives only what is read of it."""
        if self.known_score is not None and self.known_logs is not None:
            return [Tails.from_score(self.known_score[k]) for k in range(count)]
        return [jax.tree.map(operator.itemgetter(k), self) for k in range(count)]

    def between(self, low: Array, high: Array) -> Array:
        """The point this far along from `low` to `high`, measured from the nearer end."""
        width = high - low
        return jnp.where(self.in_lower_half, low + width * self.lower, high - width * self.upper)

    def cell(self, count: int) -> Array:
        """Which of `count` equal cells holds this position."""
        return jnp.minimum((self.lower * count).astype(np.int32), count - 1)
