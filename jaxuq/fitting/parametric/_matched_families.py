"""Families whose draws of the parameters are paired, so that a change of family is only that."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ...distributions import Block, Uncertain
from ...kernels import brief_jit
from ...numerics import NUM_REPLICATES, Tails, as_float
from ._fit_result import Fit

_SCORES = np.array([-1.5, -0.5, 0.5, 1.5])
_MOST_PAIRED = 512
"""Pairing takes cubic time, so it is done among this many draws at once."""


@brief_jit
def _quantiles(fit: Fit, draws: Array) -> Array:
    def at(draw: Array, score: Array) -> Array:
        return as_float(fit.realize([Tails.from_score(score), Tails.below(draw)]))

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(draws, as_float(_SCORES))


def _paired(first: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each row of `first`, a like one of `other` from the same replicate's stretch."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    order = np.arange(len(first))
    for stretch in np.array_split(order.copy(), NUM_REPLICATES):
        stride = -(-len(stretch) // _MOST_PAIRED)
        for rows in (stretch[start::stride] for start in range(stride)):
            costs = np.nan_to_num(cdist(first[rows], other[rows], "sqeuclidean"), posinf=1e100)
            order[rows] = rows[linear_sum_assignment(costs)[1]]
    return order


class MatchedFamilies(Uncertain):
    """The same distribution as `whole`, with one coordinate for the draws of all its families."""

    whole: Any
    positions: Any
    """Shaped (draw, family): where each family's own draw lies."""

    @classmethod
    def of(cls, whole: Any) -> "MatchedFamilies":
        count = whole.fits[whole.most_probable].posterior._rows.shape[1]
        middles = (np.arange(count) + 0.5) / count
        found = {n: np.asarray(_quantiles(own, middles), float) for n, own in whole.fits.items()}
        first = found[whole.most_probable]
        orders = [_paired(first, found.get(name, first)) for name in whole.families]
        return cls(whole, middles[np.stack(orders, 1)])

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def is_integer(self) -> bool:
        return self.whole.is_integer

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability, parameters, *_, family = self.whole.blocks
        return variability, parameters, family

    def realize(self, point: Sequence[Tails]) -> Array:
        row = as_float(self.positions)[point[1].cell(len(self.positions))]
        return self.whole.realize([point[0], *map(Tails.below, row), point[2]])
