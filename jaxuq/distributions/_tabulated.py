"""Quantiles that take an iteration, swapped for polynomials before a run."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiling import tracing_context
from .._modules import PlainModule
from .._tracing import is_concrete
from ..kernels import brief_jit, split
from ..numerics import ScorePieces, ShapeSurface, Tails, as_float, with_local_series
from ._base import Distribution, Pair
from ._delegating import Delegating
from ._family import Iterated
from ._mixture import Mixture
from ._parameters import replace_unknowns, unknowns_in
from ._uncertain import realize_each

T = TypeVar("T")
_BATCH = 1024
_MAX_KEPT = 512
_NUM_TRIALS, _TRIAL_REACH = 2**15, 5.2
_LEAST_SHAPE = 0.02
_kept: dict[Any, Any] = {}


def remembered(make: Callable[[Any], T], content: Any) -> T:
    """`make(content)` outside any trace, or what it gave for the same numbers before."""
    arrays, skeleton = split(content)
    digest = hashlib.sha256(repr([np.shape(x) for x in arrays]).encode())
    for array in arrays:
        digest.update(np.asarray(array, float).tobytes())
    key = make, skeleton.key, digest.digest(), tracing_context()
    if key not in _kept:
        if len(_kept) >= _MAX_KEPT:
            _kept.clear()
        with jax.core.eval_context():
            _kept[key] = make(content)
    return _kept[key]


def _in_batches(kernel: Callable[..., Array], *columns: Any) -> np.ndarray:
    """In float64, and at one size, so that each family is compiled once on a machine."""
    columns = np.broadcast_arrays(*columns)
    count = columns[0].size
    rows = np.arange(-(-count // _BATCH) * _BATCH).reshape(-1, _BATCH)
    with jax.enable_x64(True):
        parts = [kernel(*(x.ravel().take(batch, mode="clip") for x in columns)) for batch in rows]
    return np.concatenate(parts)[:count].reshape(columns[0].shape)


def _exact(family: type[Iterated], score: Array, *shapes: Array) -> Array:
    return family._solve(Tails.from_score(score), *shapes)


_exact_kernel = brief_jit(_exact)


def _solver(family: type[Iterated]) -> Callable[..., np.ndarray]:
    return functools.partial(_in_batches, functools.partial(_exact_kernel, family))


class _Local(PlainModule):
    """Stands for a series that each chunk makes for itself."""


class Tabulated(Delegating):
    """A member of an `Iterated` family, with a quicker way to its quantiles."""

    member: Iterated
    table: ScorePieces | ShapeSurface | _Local

    @property
    def _wrapped(self) -> Iterated:
        return self.member

    def _quantile(self, position: Tails) -> Array:
        member, score = self.member, position.score
        if isinstance(self.table, ScorePieces):
            return member._place(self.table(score))
        exact = functools.partial(_exact, type(member))
        if isinstance(self.table, ShapeSurface):
            return member._place(self.table(exact, score, *member._shapes()))
        series = jnp.vectorize(functools.partial(with_local_series, exact))
        return member._place(series(score, *member._shapes()))

    def __repr__(self) -> str:
        return repr(self.member)


def _family_pieces(content: tuple[type[Iterated], np.ndarray]) -> ScorePieces | None:
    family, shapes = content

    def solve(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values = _solver(family)(scores, *shapes)
        return values, 16 * np.finfo(float).eps * np.maximum(np.abs(values), 1)

    return ScorePieces.of(solve)


def _surface(content: tuple[type[Iterated], np.ndarray, np.ndarray]) -> ShapeSurface | None:
    family, low, high = content
    with np.errstate(all="ignore"):
        return ShapeSurface.of(_solver(family), low, high)


def table_for(family: type[Iterated], shapes: Any) -> ScorePieces | ShapeSurface | None:
    """For the range of `shapes`, which has an array of trial values for each."""
    valid = [x[(x > 0) & (x < np.inf)] for x in map(np.asarray, shapes)]
    if not all(x.size for x in valid):
        return None
    low, high = (np.array([end(x) for x in valid], float) for end in (np.min, np.max))
    if (low == high).all():
        return remembered(_family_pieces, (family, low))
    return remembered(_surface, (family, low, high)) if low.min() > _LEAST_SHAPE else None


@brief_jit
def _trial_shapes(member: Iterated, scores: list[Array]) -> tuple[Array, ...]:
    def shapes(scores: list[Array]) -> tuple[Array, ...]:
        values = iter(realize_each(unknowns_in(member), list(map(Tails.from_score, scores))))
        return replace_unknowns(member, lambda _: next(values))._shapes()

    return jax.vmap(shapes)(scores)


def _table_of_uncertain(member: Iterated) -> ScorePieces | ShapeSurface | None:
    """Half of the trials are plain draws, and half lie as far out as a run is likely to go."""
    blocks = [block for unknown in unknowns_in(member) for block in unknown.blocks]
    count = max(_NUM_TRIALS // sum(block.size for block in blocks), 256)
    generator = np.random.default_rng(0)
    scores = [generator.standard_normal((*block.shape, 2, count)) for block in blocks]
    radii = np.sqrt(sum(np.square(z[..., 0, :]).reshape(-1, count).sum(0) for z in scores))
    for z in scores:
        z[..., 0, :] *= np.maximum(_TRIAL_REACH / radii, 1)
    scores = [np.moveaxis(z.reshape(*z.shape[:-2], -1), -1, 0) for z in scores]
    with jax.enable_x64(True):
        shapes = jax.device_get(_trial_shapes(member, scores))
    return table_for(type(member), shapes)


def _tabulated_member(member: Iterated) -> Distribution:
    shaping = member._shaping()
    if not is_concrete(shaping):
        table = None if unknowns_in(shaping) else _Local()
    elif unknowns_in(shaping):
        table = remembered(_table_of_uncertain, shaping)
    else:
        table = table_for(type(member), shaping._shapes(np.asarray))
    return member if table is None else Tabulated(member, table)


class _TabulatedMixture(Delegating):
    """The table is of the logarithm of the distance from each bound, or else of a sinh's angle."""

    mixture: Mixture
    table: ScorePieces
    low: Any
    high: Any
    centre: Any
    unit: Any

    @property
    def _wrapped(self) -> Mixture:
        return self.mixture

    def _quantile(self, position: Tails) -> Array:
        y = self.table(position.score)
        if self.low is not None and self.high is not None:
            return Tails(jax.nn.sigmoid(y), jax.nn.sigmoid(-y)).between(*self._support())
        unit = as_float(self.unit)
        if self.low is not None:
            return as_float(self.low) + unit * jnp.exp(y)
        if self.high is not None:
            return as_float(self.high) - unit * jnp.exp(-y)
        return as_float(self.centre) + unit * jnp.sinh(y)

    def __repr__(self) -> str:
        return repr(self.mixture)


@brief_jit
def _mixture_quantiles(mixture: Mixture, scores: Array) -> tuple[Array, Pair]:
    return mixture.quantile(Tails.from_score(scores)), mixture._support()


def _tabulated_mixture(mixture: Mixture) -> Distribution:
    def quantiles(scores: Any) -> np.ndarray:
        return _in_batches(lambda z: _mixture_quantiles(mixture, z)[0], scores)

    with jax.enable_x64(True):
        marks, ends = jax.device_get(_mixture_quantiles(mixture, np.linspace(-1, 1, _BATCH)))
    (low, high), centre = ends, marks[_BATCH // 2]
    distances = centre - low, high - centre, np.quantile(np.diff(marks), 0.1) * _BATCH
    unit = next(x for x in distances if x < np.inf)
    tiny, huge, eps = 1e-300, 1e300, np.finfo(float).eps

    def solve(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x = np.clip(quantiles(np.clip(scores, -38, 38)), -huge, huge)
        rounding = 16 * eps * np.abs(x) + 16 * tiny
        left, right = (np.clip(gap, rounding / 64, None) for gap in (x - low, high - x))
        if low == -np.inf and high == np.inf:
            return np.arcsinh((x - centre) / unit), rounding / np.hypot(x - centre, unit)
        above, below = (np.log(np.where(gap < np.inf, gap, unit)) for gap in (left, right))
        y = above - below
        return y, rounding / np.minimum(left, right) + 4 * eps * (np.abs(above) + np.abs(below))

    table = ScorePieces.of(solve)
    bounds = (end if np.isfinite(end) else None for end in ends)
    if table is None:
        return mixture
    return _TabulatedMixture(mixture, table, *bounds, np.asarray(centre), np.asarray(unit))


def tabulate(tree: T) -> T:
    """`tree` for sampling, with a table in place of each iterated quantile that can have one."""

    def has_table(node: Any) -> bool:
        return isinstance(node, Iterated | Mixture | Tabulated | _TabulatedMixture)

    def swap(node: Any) -> Any:
        if isinstance(node, Iterated):
            inner = type(node).unchecked(tabulate(node.parameters)) if unknowns_in(node) else node
            return _tabulated_member(inner)
        if not isinstance(node, Mixture) or node.has_atoms or node.value_shape:
            return node
        is_known = is_concrete(node) and not unknowns_in(node)
        return remembered(_tabulated_mixture, node) if is_known else node

    leaves, structure = jax.tree.flatten(tree, is_leaf=has_table)
    return structure.unflatten(map(swap, leaves)) if any(map(has_table, leaves)) else tree
