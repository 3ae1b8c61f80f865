"""The ways in which an input can be unknown, other than by varying."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block, Uncertain, as_number, as_uncertain, describe
from ..errors import UQError
from ..numerics import Tails, as_float
from ..runtime import is_concrete


class Interval(Uncertain):
    """One unknown value between `low` and `high`. Nothing is said about where, not even uniformity.

    With arrays as bounds, each element is an interval of its own.

    Examples:
        >>> import jax
        >>> import jaxuq as uq
        >>> box = uq.pbox(lambda x: x**2, {"x": uq.Interval(-1, 2)}, key=jax.random.key(0))
        >>> [round(float(end), 2) for end in box.mean()]
        [0.0, 4.0]
    """

    low: Any
    """The least value that is possible."""
    high: Any
    """The greatest value that is possible."""

    def __init__(self, low: Any, high: Any) -> None:
        self.low = as_number(low, "Interval's low")
        self.high = as_number(high, "Interval's high")
        try:
            _ = self.value_shape
        except ValueError:
            raise UQError(f"The bounds of {self!r} have shapes that do not match.") from None
        if is_concrete((self.low, self.high)):
            if not (np.isfinite(self.low) & np.isfinite(self.high)).all():
                raise UQError(f"{self!r} is not valid: both bounds must be finite.")
            if np.any(self.low > self.high):
                raise UQError(f"{self!r} is not valid: low must not be greater than high.")

    @property
    def value_shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(np.shape(self.low), np.shape(self.high))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (Block("value", "epistemic", self.value_shape, is_interval=True),)

    @property
    def certain_range(self) -> tuple[Array, Array]:
        return self.low, self.high

    def realize(self, point: Sequence[Tails]) -> Array:
        low, high = as_float(self.low), as_float(self.high)
        return jnp.where(low <= high, point[0].between(low, high), jnp.nan)

    def __repr__(self) -> str:
        return f"Interval({describe(self.low)}, {describe(self.high)})"


class Relabelled(Uncertain):
    """The values of `about`, from blocks with other labels."""

    about: Uncertain

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.about.value_shape

    @property
    def is_integer(self) -> bool:
        return self.about.is_integer

    @property
    def has_atoms(self) -> bool:
        return self.about.has_atoms

    @property
    def is_smooth(self) -> bool:
        return self.about.is_smooth

    @property
    def unwrapped(self) -> Uncertain:
        return self.about

    @property
    def certain_range(self) -> tuple[Array, Array] | None:
        return self.about.certain_range

    def realize(self, point: Sequence[Tails]) -> Array:
        return self.about.realize(point)


class Belief(Relabelled):
    """An epistemic distribution of one unknown value: what `epistemic` returns."""

    @property
    def blocks(self) -> tuple[Block, ...]:
        return tuple(
            dataclasses.replace(block, kind="epistemic", source="value")
            if block.kind == "aleatory"
            else dataclasses.replace(block, is_free=False)
            for block in self.about.blocks
        )

    def __repr__(self) -> str:
        return f"epistemic({self.about!r})"


def epistemic(distribution: Any) -> Belief:
    """One value that is fixed but unknown, with `distribution` as what is known of it.

    A plain distribution says that a quantity varies from one unit or occasion to the next. An
    epistemic one says that it does not vary, and that more knowledge could pin it down.

    Returns:
        An input, which can also be a parameter of a distribution.

    Examples:
        >>> import jax
        >>> import jaxuq as uq
        >>> strength = uq.Normal(uq.epistemic(uq.Normal(300, 10)), 20)  # its mean is unknown
        >>> shares = uq.sobol(lambda s: s, {"s": strength}, key=jax.random.key(0), by="kind")
        >>> print(f"{shares.first['epistemic']:.1f}")  # 10**2 / (10**2 + 20**2)
        0.2
    """
    return Belief(as_uncertain(distribution))


class Membership(Relabelled):
    """What `membership` returns."""

    aleatory: Any

    @property
    def blocks(self) -> tuple[Block, ...]:
        blocks = self.about.blocks
        pairs = zip(blocks, Belief(self.about).blocks, strict=True)
        epistemic_blocks = (
            epistemic_block for block, epistemic_block in pairs if block.kind == "aleatory"
        )
        return (*blocks, *epistemic_blocks, Block("kind", "epistemic"))

    def realize(self, point: Sequence[Tails]) -> Array:
        blocks = self.about.blocks
        aleatory_point, epistemic_positions = point[: len(blocks)], iter(point[len(blocks) : -1])
        epistemic_point = [
            next(epistemic_positions) if b.kind == "aleatory" else x
            for b, x in zip(blocks, aleatory_point, strict=True)
        ]
        weight = as_float(self.aleatory)
        varies = (point[-1].lower < weight) | (weight == 1)
        value = jnp.where(
            varies, self.about.realize(aleatory_point), self.about.realize(epistemic_point)
        )
        return jnp.where((weight >= 0) & (weight <= 1), value, jnp.nan)

    def __repr__(self) -> str:
        return f"membership({self.about!r}, aleatory={describe(self.aleatory)})"


def membership(distribution: Any, *, aleatory: Any) -> Membership:
    """An input that is aleatory with the probability `aleatory`, and otherwise epistemic.

    Each outer point of a `pbox` draws the input's kind. Read such a p-box at a level, since the
    envelope ignores that probability.

    Returns:
        An input with the sources "variability", "value" and "kind".

    References:
        Isaac (2020), A Bayesian Markov Chain Monte Carlo Approach to Uncertainty Quantification,
        where this is the third loop.
    """
    about = as_uncertain(distribution)
    if not any(block.kind == "aleatory" for block in about.blocks):
        raise UQError(f"membership needs a plain distribution, but {about!r} does not vary.")
    if any(block.is_free for block in about.blocks):
        raise UQError(
            "membership needs a distribution, not bounds on one. Run each kind by itself."
        )
    weight = as_number(aleatory, "aleatory")
    if weight.shape or (is_concrete(weight) and not 0 <= weight <= 1):
        raise UQError(f"aleatory must be one weight from 0 to 1, but got {describe(weight)}.")
    return Membership(about, weight)


class Fixed(Uncertain):
    """A known value, which takes no coordinate."""

    value: Any

    @property
    def value_shape(self) -> tuple[int, ...]:
        return np.shape(self.value)

    @property
    def blocks(self) -> tuple[Block, ...]:
        return ()

    def realize(self, point: Sequence[Tails]) -> Array:
        return jnp.asarray(self.value) if self.value.dtype == bool else as_float(self.value)

    def __repr__(self) -> str:
        return describe(self.value)


class FixedKey(Fixed):
    """One JAX key for all samples, held as its words."""

    def realize(self, point: Sequence[Tails]) -> Array:
        return jnp.asarray(self.value)

    def __repr__(self) -> str:
        return f"key({describe(self.value)})"


class WrittenInteger(Fixed):
    """A fixed number that was written as 250 rather than 250.0, which a simulator is told."""

    __repr__ = Fixed.__repr__


class Whole(Fixed):
    """A fixed value that stays an integer, as a state that indexes a table does."""

    @property
    def is_integer(self) -> bool:
        return True

    def realize(self, point: Sequence[Tails]) -> Array:
        return jnp.asarray(self.value) if self.value.dtype.kind == "i" else super().realize(point)

    __repr__ = Fixed.__repr__
