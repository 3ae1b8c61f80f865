"""Tables of the quantile functions of the gamma, the beta and Student's t."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import brief_jit, split
from ..numerics import PiecewisePolynomial, ShapeSurface, Tails, with_local_series
from ..runtime import PlainModule, is_concrete, map_batches, tracing_context
from ._base import Distribution
from ._delegating import Delegating
from ._family import RootQuantileFamily
from ._parameters import replace_unknowns, unknowns_in
from ._truncated import Truncated
from ._uncertain import realize_each

T = TypeVar("T")
BATCH = 1024
_MAX_MEMOIZED = 512
_NUM_TRIALS, _TRIAL_RADIUS = 2**15, 5.2
_LEAST_SHAPE = 0.02
_memo: dict[Any, Any] = {}


def memoized(make: Callable[[Any], T], content: Any) -> T:
    """`make(content)` outside any trace, or what it gave for the same numbers before."""
    arrays, skeleton = split(content)
    digest = hashlib.sha256(repr([np.shape(x) for x in arrays]).encode())
    for array in arrays:
        digest.update(np.asarray(array, float).tobytes())
    key = make, skeleton.key, digest.digest(), tracing_context()
    if key not in _memo:
        if len(_memo) >= _MAX_MEMOIZED:
            _memo.clear()
        with jax.core.eval_context():
            _memo[key] = make(content)
    return _memo[key]


def evaluate_in_float64(kernel: Callable[..., Array], *columns: Any) -> np.ndarray:
    """In float64, and at one size, so that each family is compiled once on a machine."""
    columns = np.broadcast_arrays(*columns)
    flat = [x.ravel() for x in columns]
    with jax.enable_x64(True):
        values = map_batches(
            lambda batch: kernel(*(x[batch.rows] for x in flat)), len(flat[0]), BATCH
        )
    return values.reshape(columns[0].shape)


def _exact(family: type[RootQuantileFamily], score: Array, *shapes: Array) -> Array:
    return family._root(Tails.from_score(score), *shapes)


_exact_kernel = brief_jit(_exact)


def _solver(family: type[RootQuantileFamily]) -> Callable[..., np.ndarray]:
    return functools.partial(evaluate_in_float64, functools.partial(_exact_kernel, family))


class _LocalSeries(PlainModule):
    """In place of a table where the shapes are traced: each chunk computes a local series."""


class Tabulated(Delegating):
    """A member of an `RootQuantileFamily` family, with a quicker way to its quantiles."""

    member: RootQuantileFamily
    table: PiecewisePolynomial | ShapeSurface | _LocalSeries

    @property
    def _wrapped(self) -> RootQuantileFamily:
        return self.member

    def _quantile(self, position: Tails) -> Array:
        member, score = self.member, position.score
        if isinstance(self.table, PiecewisePolynomial):
            return member._from_root(self.table(score))
        exact = functools.partial(_exact, type(member))
        if isinstance(self.table, ShapeSurface):
            return member._from_root(self.table(exact, score, *member._shapes()))
        series = jnp.vectorize(functools.partial(with_local_series, exact))
        return member._from_root(series(score, *member._shapes()))

    def __repr__(self) -> str:
        return repr(self.member)


def _family_pieces(
    content: tuple[type[RootQuantileFamily], np.ndarray],
) -> PiecewisePolynomial | None:
    family, shapes = content

    def solve(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = _solver(family)(scores, *shapes)
        return values, 16 * np.finfo(float).eps * np.maximum(np.abs(values), 1)

    return PiecewisePolynomial.of(solve)


def _surface(
    content: tuple[type[RootQuantileFamily], np.ndarray, np.ndarray],
) -> ShapeSurface | None:
    family, low, high = content
    with np.errstate(all="ignore"):
        return ShapeSurface.of(_solver(family), low, high)


def table_for(
    family: type[RootQuantileFamily], shapes: Any
) -> PiecewisePolynomial | ShapeSurface | None:
    """For the range of `shapes`, which has an array of trial values for each."""
    valid = [x[(x > 0) & (x < np.inf)] for x in map(np.asarray, shapes)]
    if not all(x.size for x in valid):
        return None
    low, high = (np.array([end(x) for x in valid], float) for end in (np.min, np.max))
    if (low == high).all():
        return memoized(_family_pieces, (family, low))
    return memoized(_surface, (family, low, high)) if low.min() > _LEAST_SHAPE else None


@brief_jit
def _trial_shapes(member: RootQuantileFamily, scores: list[Any]) -> tuple[Array, ...]:
    def shapes(scores: list[Array]) -> tuple[Array, ...]:
        values = iter(realize_each(unknowns_in(member), list(map(Tails.from_score, scores))))
        return replace_unknowns(member, lambda _: next(values))._shapes()

    return jax.vmap(shapes)(scores)


def _table_of_uncertain(member: RootQuantileFamily) -> PiecewisePolynomial | ShapeSurface | None:
    """A table over the range of the uncertain shapes, which is found by sampling them.

    Half of the trials are plain draws, and half lie as far out as a run is likely to go.
    """
    blocks = [block for unknown in unknowns_in(member) for block in unknown.blocks]
    count = max(_NUM_TRIALS // sum(block.size for block in blocks), 256)
    generator = np.random.default_rng(0)
    scores = [generator.standard_normal((*block.shape, 2, count)) for block in blocks]
    radii = np.sqrt(sum(np.square(z[..., 0, :]).reshape(-1, count).sum(0) for z in scores))
    for z in scores:
        z[..., 0, :] *= np.maximum(_TRIAL_RADIUS / radii, 1)
    scores = [np.moveaxis(z.reshape(*z.shape[:-2], -1), -1, 0) for z in scores]
    with jax.enable_x64(True):
        shapes = jax.device_get(_trial_shapes(member, scores))
    return table_for(type(member), shapes)


def tabulated_member(member: RootQuantileFamily) -> Distribution:
    shaping = member._shape_parameters_only()
    if not is_concrete(shaping):
        table = None if unknowns_in(shaping) else _LocalSeries()
    elif unknowns_in(shaping):
        table = memoized(_table_of_uncertain, shaping)
    else:
        table = table_for(type(member), shaping._shapes(np.asarray))
    return member if table is None else Tabulated(member, table)


def with_table(member: Any, table: PiecewisePolynomial | ShapeSurface) -> Distribution:
    """For a member of an `RootQuantileFamily` family, which may be truncated."""
    if isinstance(member, Truncated):
        return Truncated._unchecked(Tabulated(member.dist, table), member.low, member.high)  # pyright: ignore
    return Tabulated(member, table)
