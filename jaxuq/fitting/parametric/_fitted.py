"""The base class of parametric fits, and the CDFs of their posterior draws."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Distribution, Family, Uncertain
from ...kernels import brief_jit
from ...results import Result
from .._data import Data
from ._predictive import member_of


class Fitted(Result, Uncertain):
    """The base of every parametric fit, which is both a result and a scalar input.

    Each subclass also has `update`, which refits with more data.
    """

    data: eqx.AbstractVar[Data]
    has_predictive: ClassVar[bool] = True
    _records: ClassVar[tuple[str, ...]] = ("data",)

    @property
    def num_observations(self) -> int:
        """The number of observations, including repeats."""
        return self.data.num_observations

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    @abc.abstractmethod
    def predictive(self) -> Distribution:
        """The posterior predictive distribution of the next observation."""

    def as_predictive(self) -> Uncertain:
        return self.predictive

    @abc.abstractmethod
    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of `num_curves` posterior draws, one per row."""


def thin_draws(draws: dict[str, Any], count: int) -> dict[str, np.ndarray]:
    """`count` evenly spaced draws of each parameter."""
    size = len(next(iter(draws.values())))
    indices = ((np.arange(count) + 0.5) * size / count).astype(int)
    return {name: np.asarray(values)[indices] for name, values in draws.items()}


@brief_jit
def _cdfs(family: type[Family], members: dict[str, Any], x: Any, truncation: Any) -> Array:
    return jax.vmap(
        lambda parameters: jnp.exp(member_of(family, parameters, truncation).log_tails(x)[0])
    )(members)


def member_cdfs(
    family: type[Family], members: dict[str, Any], x: Any, truncation: Any = None
) -> np.ndarray:
    """The CDFs at `x` of a family, one row for each set of parameters in `members`, in float64."""
    with jax.enable_x64(True):
        columns = np.broadcast_arrays(*(np.asarray(values, float) for values in members.values()))
        members = dict(zip(members, columns, strict=True))
        return np.asarray(_cdfs(family, members, np.atleast_1d(np.asarray(x, float)), truncation))
