"""Everything that a calibration infers, as a function of the normal scores of its priors.

In those coordinates no parameter has units or bounds, and the prior is the standard normal.
"""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...inputs import Inputs
from ...numerics import Tails, as_float, normal_logpdf
from ..specification._unmeasured import Variable
from ._mixture_prior import MixturePrior


def spans_of(inputs: Inputs) -> dict[str, range]:
    """The coordinates of the part that each name belongs to."""
    sizes = (sum(block.size for block in part.blocks) for part in inputs.parts)
    ends = itertools.pairwise(itertools.accumulate(sizes, initial=0))
    return {
        n: range(*span) for part, span in zip(inputs.parts, ends, strict=True) for n in part.names
    }


class Parameters(eqx.Module):
    """The coordinates of the `priors` come first, and then the `hidden` standard normal arrays.

    Attributes:
        shared: unmeasured inputs that have one value, with its score hidden as "<name>.score".
        mixtures: earlier posteriors, each of which replaces the prior of some coordinates.
    """

    priors: Inputs
    hidden: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    shared: tuple[Variable, ...]
    mixtures: tuple[MixturePrior, ...]
    _quick_priors: Inputs | None = None
    """With tables for the quantiles that take an iteration, whose gradient is slow to compile."""

    @property
    def num_visible(self) -> int:
        return self.priors.num_coordinates

    @property
    def size(self) -> int:
        return self.num_visible + sum(math.prod(shape) for _, shape in self.hidden)

    @property
    def inferred(self) -> tuple[str, ...]:
        return tuple(name for name, span in spans_of(self.priors).items() if span)

    @property
    def reported(self) -> tuple[str, ...]:
        return (*self.inferred, *(variable.name for variable in self.shared))

    def with_shared(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return dict(values) | {
            variable.name: variable.at(values, Tails.from_score(values[f"{variable.name}.score"]))
            for variable in self.shared
            if variable.name not in values
        }

    def values(self, position: Array) -> dict[str, Array]:
        shapes = [block.shape for block in self.priors.blocks] + [s for _, s in self.hidden]
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        scores = [position[a:b].reshape(s) for (a, b), s in zip(ends, shapes, strict=True)]
        count = len(self.priors.blocks)
        priors = self.priors if self._quick_priors is None else self._quick_priors
        values = priors.realize([Tails.from_score(z) for z in scores[:count]])[0]
        hidden = {name: z for (name, _), z in zip(self.hidden, scores[count:], strict=True)}
        return self.with_shared(values | hidden)

    def describe(self, position: Array) -> dict[str, Array]:
        values = self.values(position)
        return {name: as_float(values[name]) for name in self.reported}

    def log_reweighting(self, position: Array) -> Any:
        """The log ratio of the prior to the standard normal density."""
        return sum(
            mixture.log_density(z) - normal_logpdf(z).sum()
            for mixture in self.mixtures
            for z in [jnp.stack([position[k] for k in mixture.coordinates])]
        )

    def log_prior(self, position: Array) -> Array:
        return normal_logpdf(position).sum() + self.log_reweighting(position)

    def sample(self, generator: np.random.Generator, count: int) -> np.ndarray:
        """Positions from the prior."""
        positions = generator.normal(size=(count, self.size))
        for mixture in self.mixtures:
            positions[:, mixture.coordinates] = mixture.sample(generator, count)
        return positions
