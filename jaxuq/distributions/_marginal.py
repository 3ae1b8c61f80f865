"""Any input, seen as an increasing function of one block that a copula or a field can drive."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
from jax import Array

from ..errors import UQError
from ..numerics import Tails
from ..runtime import is_concrete
from ._base import Distribution, known_distribution
from ._delegating import Delegating
from ._parameters import unknowns_in
from ._spline import QuantileSpline
from ._uncertain import Block, Uncertain


class Marginal(Uncertain):
    """`quantity`, with the block that sets its position first.

    That is its first aleatory block, or its first block if it is epistemic. The others, such as
    its parameters and its family, keep their labels.
    """

    quantity: Uncertain
    index: int = eqx.field(static=True)
    spline: QuantileSpline | None

    def __init__(self, quantity: Uncertain) -> None:
        blocks = quantity.blocks
        self.quantity = quantity
        self.index = next((k for k, block in enumerate(blocks) if block.kind == "aleatory"), 0)
        if not blocks:
            raise UQError("it is a fixed value. Give it a distribution.")
        driver = blocks[self.index]
        if driver.is_interval:
            raise UQError(
                "it has bounds but no distribution. State a belief, such as "
                "epistemic(Uniform(low, high))."
            )
        if driver.picks_draw or driver.shape != quantity.value_shape:
            raise UQError(
                f"a {type(quantity).__name__} is no distribution of one variable. Give a "
                "distribution or a fit, or epistemic(Empirical(draws)) for draws of a belief."
            )
        # A predictive would search among thousands of members for every quantile.
        costly, self.spline = self._shortcut, None
        if costly is not None and is_concrete(costly) and not (costly.has_atoms or driver.shape):
            self.spline = QuantileSpline.of(costly)

    def for_store(self) -> "Marginal":
        quantity = self.quantity.for_store()
        return self if quantity is self.quantity else Marginal(quantity)

    @property
    def _shortcut(self) -> Distribution | None:
        """The quantity, if it is a pooled distribution, which is sampled from several blocks."""
        inner = known_distribution(self.quantity.unwrapped)
        if inner is None or len(self.quantity.blocks) == 1:
            return None
        return inner if all(block.kind == "aleatory" for block in inner.blocks) else None

    @property
    def blocks(self) -> tuple[Block, ...]:
        blocks = list(self.quantity.blocks)
        driver = blocks.pop(self.index)
        return (driver, *blocks) if self._shortcut is None else (driver,)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self.quantity.value_shape

    @property
    def has_atoms(self) -> bool:
        return self.quantity.has_atoms

    def realize(self, point: Sequence[Tails]) -> Array:
        if self.spline is not None:
            return self.spline(point[0].score)
        if (distribution := self._shortcut) is not None:
            return Distribution.realize(distribution, point)
        position, *others = point
        return self.quantity.realize([*others[: self.index], position, *others[self.index :]])

    def at_scores(self, scores: Array, others: Sequence[Tails]) -> Array:
        """The values at these normal scores, which all share one point of the other blocks."""
        if self.value_shape:
            return self.realize([Tails.from_score(scores), *others])
        values = jax.vmap(lambda z: self.realize([Tails.from_score(z), *others]))(scores.ravel())
        return values.reshape(scores.shape)


class Smoothed(Delegating):
    """A distribution that is sampled by picking a member, as a smooth function of one score."""

    marginal: Marginal

    @property
    def _wrapped(self) -> Any:
        return self.marginal.quantity

    def realize(self, point: Sequence[Tails]) -> Array:
        return self.marginal.realize(point)

    def __repr__(self) -> str:
        return repr(self._wrapped)


def smooth_in_score(quantity: Any) -> Any:
    """A pooled distribution jumps from member to member as it is sampled. Its quantile does not."""
    if not isinstance(quantity, Distribution) or quantity.has_atoms or unknowns_in(quantity):
        return quantity
    return Smoothed(Marginal(quantity)) if len(quantity.blocks) > 1 else quantity
