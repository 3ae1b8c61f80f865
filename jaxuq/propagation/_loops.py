"""A problem split into what the outer (epistemic) loop sets and what the inner loop sets."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..distributions import Block
from ..engine import Points, Problem, replicate_sizes
from ..inputs import merge_values
from ..numerics import Tails, as_float
from ..runtime import PlainModule
from ._outer import interval_rows

Outer = tuple[list[Any], Array | None]
_MAX_ALL_CORNERS = 6


def compass_search_moves(size: int, *, is_costly: bool) -> tuple[np.ndarray, np.ndarray]:
    """The trial moves of a search within `size` random intervals, and which of them are relative.

    Corners and Halton points come first. A compass search follows, with shrinking steps from the
    best point so far. The list is fixed, so that every sample of a chunk does the same work.
    """
    from scipy.stats import qmc

    num_halton = (4 if is_costly else 16) * min(size, 4)
    halton = qmc.Halton(size, scramble=False).random(num_halton)[1:]
    if size <= _MAX_ALL_CORNERS:
        corners = np.array(list(itertools.product((0.0, 1.0), repeat=size)))
    else:
        corners = np.repeat([[0.0], [0.5], [1.0]], size, axis=1)
    num_spans = 4 if is_costly else 10 if size == 1 else 18
    shrinking = (0.5 if size == 1 or is_costly else 0.65) ** np.arange(num_spans)
    widest = [1.0, 0.5] if size > 1 else []
    spans = widest + list(shrinking * 0.5 * num_halton ** (-1 / size))
    steps = [sign * span * axis for span in spans for axis in np.eye(size) for sign in (1, -1)]
    moves = np.concatenate([corners, halton, steps])
    return moves, np.arange(len(moves)) >= len(moves) - len(steps)


class Loops(PlainModule):
    """Evaluates the model at one outer and one inner point.

    Attributes:
        held: for each epistemic block, the positions that it is pinched to, or NaN.
        has_free_bounds: whether each sample takes the distribution-free blocks at its extreme.
    """

    problem: Problem
    held: tuple[Array, ...] | None
    has_free_bounds: bool = eqx.field(static=True)

    def blocks(self, kind: str) -> list[Block]:
        return [block for block in self.problem.inputs.blocks if block.kind == kind]

    def beliefs(self, sampler: str, key: Array, count: int) -> Points:
        blocks = [block for block in self.blocks("epistemic") if not block.is_interval]
        return Points.create(blocks, sampler, key, jnp.asarray(replicate_sizes(count)), stream=1)

    def _moves(self) -> tuple[np.ndarray, np.ndarray]:
        size = sum(block.is_free for block in self.problem.inputs.blocks)
        return compass_search_moves(size, is_costly=self.problem.model.is_costly)

    @property
    def runs_per_point(self) -> int:
        return len(self._moves()[0]) * self.problem.layout.size if self.has_free_bounds else 1

    def outer_point(self, beliefs: Sequence[Tails], interval_point: Array) -> list[Tails]:
        """The positions of the epistemic blocks. A distribution-free one is NaN, unless pinched."""
        blocks, drawn = self.blocks("epistemic"), iter(beliefs)
        rows = iter(interval_rows(blocks, has_free_bounds=self.has_free_bounds)[0])
        point = []
        for k, block in enumerate(blocks):
            if block.is_interval:
                position = Tails.below(interval_point[next(rows)].reshape(block.shape))
                position = (
                    Tails.below(as_float(np.nan))
                    if self.has_free_bounds and block.is_free
                    else position
                )
            else:
                position = next(drawn)
            point.append(
                position if self.held is None else _pinched(position, as_float(self.held[k]))
            )
        return point

    def share(self, point: Sequence[Tails], kind: str) -> list[Any]:
        """What one loop can compute alone, to be shared by all points of the other.

        For each part, that is its values if all of its blocks are of this `kind`, and otherwise the
        positions of those that are.
        """
        shared, remaining = [], iter(point)
        for part in self.problem.inputs.parts:
            of_loop = [next(remaining) for block in part.blocks if block.kind == kind]
            shared.append(
                part.realize(of_loop) if 0 < len(of_loop) == len(part.blocks) else of_loop
            )
        return shared

    def share_inner(self, points: Sequence[Tails], count: int) -> list[Any]:
        return jax.vmap(lambda x: self.share(x, "aleatory"), -1, -1, axis_size=count)(points)

    def share_outer(self, beliefs: Sequence[Tails], interval_point: Array) -> Outer:
        shared = self.share(self.outer_point(beliefs, interval_point), "epistemic")
        return shared, interval_point[-1] > 0.5 if self.has_free_bounds else None

    def outputs(self, outer: Outer, inner: list[Any], needed: Array) -> Array:
        def at(free: Array | None) -> Array:
            values, valid = self.realize(outer[0], inner, free)
            return self.problem.outputs(values, valid, needed)

        if outer[1] is None:
            return at(None)
        sign, size = jnp.where(outer[1], -1, 1), self.problem.layout.size
        return jax.vmap(lambda k: sign * self._least(lambda x: sign * at(x)[k]))(jnp.arange(size))

    def _least(self, function: Callable[[Array], Array]) -> Array:
        """The minimum of `function` on the unit cube, by the fixed list of compass-search moves."""

        def trial(best: tuple[Array, Array], move: tuple[Array, Array]) -> tuple[Any, None]:
            position = jnp.clip(move[0] + jnp.where(move[1], best[0], 0), 0, 1)
            value = function(position)
            is_better = (value < best[1]) | ~jnp.isfinite(value)
            value = jnp.where(jnp.isfinite(value), value, jnp.nan)
            return (
                jnp.where(is_better, position, best[0]),
                jnp.where(is_better, value, best[1]),
            ), None

        moves, is_step = self._moves()
        first = as_float(moves[0]), as_float(np.inf)
        return lax.scan(trial, first, (as_float(moves), jnp.asarray(is_step)))[0][1]

    def realize(self, outer: list[Any], inner: list[Any], free: Array | None) -> Any:
        pieces, order = [], itertools.count()
        for part, *both in zip(self.problem.inputs.parts, outer, inner, strict=True):
            piece = next((candidate for candidate in both if not isinstance(candidate, list)), None)
            if piece is None:
                sources, point = {"epistemic": iter(both[0]), "aleatory": iter(both[1])}, []
                for block in part.blocks:
                    position = next(sources[block.kind])
                    if free is not None and block.is_free:
                        position = _pinched(Tails.below(free[next(order)]), position.lower)
                    point.append(position)
                piece = part.realize(point)
            pieces.append(piece)
        return merge_values(pieces)


def _pinched(point: Tails, held: Array) -> Tails:
    is_open = jnp.isnan(held)
    return Tails(jnp.where(is_open, point.lower, held), jnp.where(is_open, point.upper, 1 - held))
