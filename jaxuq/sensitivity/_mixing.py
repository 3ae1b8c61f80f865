"""Pick-and-freeze runs, which take each block of the unit cube from one of two points, A and B."""

import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import (
    Points,
    materialized,
    vmap_points,
)
from ..inputs import Inputs, Part, merge_values
from ..numerics import Tails
from ._groups import Groups
from ._sweep import RunSweep


def _pick(options: Array, choices: np.ndarray) -> Array:
    """`options` (..., option, replicate, position), rearranged along the option axis."""
    if np.array_equal(choices, np.arange(options.shape[-3])):
        return options
    if options.shape[-3] > 4:
        return jnp.take(options, choices, axis=-3, mode="clip")
    # Selects fuse into the model's loop and vectorize there, which a gather does not.
    picked = jnp.broadcast_to(
        options[..., :1, :, :], (*options.shape[:-3], len(choices), *options.shape[-2:])
    )
    for k in range(1, options.shape[-3]):
        picked = jnp.where((choices == k)[:, None, None], options[..., k : k + 1, :, :], picked)
    return picked


def mixed_values(part: Part, point: Sequence[Tails], mixes: np.ndarray) -> Any:
    """A part's values for each row of `mixes`, which says whether each block comes from B."""
    mixed = [jax.tree.map(lambda x, k=k: _pick(x, mixes[:, k]), t) for k, t in enumerate(point)]
    return vmap_points(part.realize, 3)(mixed)


def _plan(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct mixes of a part's blocks, and which of them each run takes."""
    if len(columns) == 1 and columns[0].min() < columns[0].max():
        return np.array([[0], [1]]), columns[0]
    mixes, taken = np.unique(np.transpose(columns), axis=0, return_inverse=True)
    return mixes, taken.ravel()


class Mixing:
    """The input values of pick-and-freeze runs.

    `sides` says whether each run (row) takes each block (column) from B. A part is transformed once
    for each distinct mix of A and B among its blocks.
    """

    def __init__(self, inputs: Inputs, sides: np.ndarray) -> None:
        self.inputs, self.num_runs = inputs, len(sides)
        self.plans = [
            _plan(columns) if len(columns) else None for columns in inputs.split(list(sides.T))
        ]

    def transform(self, pair: Sequence[Tails]) -> list[Any]:
        """From points shaped (*block, side, replicate, position)."""
        pieces = zip(self.inputs.parts, self.inputs.split(pair), self.plans, strict=True)
        return [
            mixed_values(part, point, plan[0]) if plan else part.realize(())
            for part, point, plan in pieces
        ]

    def spread(self, distinct: list[Any], shape: tuple[int, ...]) -> tuple[dict[str, Array], Array]:
        """The values and their validity, shaped (..., run, replicate, position)."""
        taken = [plan and plan[1] for plan in self.plans]
        return _in_every_run(distinct, taken, (self.num_runs, *shape))


def _in_every_run(
    distinct: Sequence[Any], taken: Sequence[Any], shape: tuple[int, ...]
) -> tuple[dict[str, Array], Array]:
    def spread(choices: Any, x: Array) -> Array:
        if choices is None:
            return jnp.broadcast_to(x[..., None, None, None], (*x.shape, *shape))
        return _pick(x, np.asarray(choices))

    pairs = zip(distinct, taken, strict=True)
    return merge_values(
        [jax.tree.map(functools.partial(spread, choices), values) for values, choices in pairs]
    )


class MixSweep(RunSweep):
    """A base point is run at A, and at A with each group of B. A subclass says what B is."""

    groups: Groups = eqx.field(static=True)

    @property
    def sides(self) -> np.ndarray:
        members = np.array([row for _, row in self.groups], int)
        return np.concatenate([0 * members[:1], members])

    def pair(self, drawn: list[Tails]) -> tuple[list[Tails], Any]:
        """A and B along the copy axis, and what the estimator must know about them."""
        return drawn, None

    def adjust(self, values: dict[str, Array]) -> dict[str, Array]:
        return values

    def evaluate(self, points: Points, index: Array, needed: Array) -> tuple[Array, Any]:
        mixing = Mixing(self.problem.inputs, self.sides)

        def transform() -> tuple[list[Any], Any]:
            pair, extra = self.pair(self.drawn(points, index))
            return mixing.transform(pair), extra

        def evaluate() -> Array:
            values, valid = mixing.spread(distinct, needed.shape)
            return self.outputs(self.adjust(values), valid, needed)

        distinct, extra = materialized(index, transform)
        if self.is_wide:
            rows = materialized(index, lambda: jnp.moveaxis(evaluate(), 0, -1))
            return jnp.moveaxis(rows, -1, 0), extra
        return materialized(index, evaluate), extra

    def run_point(self, drawn: list[Tails], run: int) -> list[Tails]:
        sides = zip(self.pair(drawn)[0], self.sides[run], strict=True)
        return [
            jax.tree.map(lambda x, k=side: x[..., k, :, :], block_pair)
            for block_pair, side in sides
        ]


def side_by_side(first: Tails, second: Tails) -> Tails:
    """A and B, from two sets of points with a copy axis of one."""
    pairs = ((first.lower, second.lower), (first.upper, second.upper))
    lower, upper = (jnp.concatenate(jnp.broadcast_arrays(*pair), axis=-3) for pair in pairs)
    return Tails(lower, upper)
