"""Pairing similar posterior draws across families, so that a change of family changes no more."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ...distributions import Block, Uncertain
from ...kernels import brief_jit
from ...numerics import NUM_REPLICATES, Tails, as_float
from ._single_family import Fit

_SCORES = np.array([-1.5, -0.5, 0.5, 1.5])
_MAX_ASSIGNMENT_SIZE = 512
"""The assignment problem takes cubic time, so it is solved for this many draws at once."""


@brief_jit
def _quantiles(fit: Fit, draws: Array) -> Array:
    """A few quantiles of each posterior draw, by which draws of different families are compared."""

    def at(draw: Array, score: Array) -> Array:
        return as_float(fit.realize([Tails.from_score(score), Tails.below(draw)]))

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(draws, as_float(_SCORES))


def _match_draws(reference: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each row of `reference`, the index of a similar row of `other`.

    A linear assignment minimizes the sum of squared distances. Rows are matched only within the
    same replicate, so that the replicates stay independent.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    order = np.arange(len(reference))
    for replicate in np.array_split(order.copy(), NUM_REPLICATES):
        stride = -(-len(replicate) // _MAX_ASSIGNMENT_SIZE)
        for rows in (replicate[start::stride] for start in range(stride)):
            costs = np.nan_to_num(cdist(reference[rows], other[rows], "sqeuclidean"), posinf=1e100)
            order[rows] = rows[linear_sum_assignment(costs)[1]]
    return order


class MatchedFamilies(Uncertain):
    """The same distribution as `family_fit`, with one coordinate for all families' draws."""

    family_fit: Any
    positions: Any
    """Shaped (draw, family): the unit coordinate that picks each family's matched draw."""

    @classmethod
    def of(cls, family_fit: Any) -> "MatchedFamilies":
        count = family_fit.fits[family_fit.most_probable].posterior._rows.shape[1]
        midpoints = (np.arange(count) + 0.5) / count
        quantiles = {
            n: np.asarray(_quantiles(fit, midpoints), float) for n, fit in family_fit.fits.items()
        }
        reference = quantiles[family_fit.most_probable]
        orders = [
            _match_draws(reference, quantiles.get(name, reference)) for name in family_fit.families
        ]
        return cls(family_fit, midpoints[np.stack(orders, 1)])

    def for_store(self) -> "MatchedFamilies":
        exact = self.family_fit.for_store()
        return self if exact is self.family_fit else MatchedFamilies.of(exact)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def is_integer(self) -> bool:
        return self.family_fit.is_integer

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability, parameters, *_, family = self.family_fit.blocks
        return variability, parameters, family

    def realize(self, point: Sequence[Tails]) -> Array:
        row = as_float(self.positions)[point[1].cell(len(self.positions))]
        return self.family_fit.realize([point[0], *map(Tails.below, row), point[2]])
