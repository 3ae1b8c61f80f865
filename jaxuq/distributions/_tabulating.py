"""Replacing costly quantile functions by tables, before a run."""

import abc
import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..kernels import brief_jit
from ..numerics import PiecewisePolynomial, Tails, as_float, normal_quantile_of_logs
from ..runtime import is_concrete, may_rewrite
from ._copulas import StudentCopula
from ._counts import CountFamily
from ._delegating import Delegating
from ._family import Family, RootQuantileFamily
from ._lifetime import Gamma
from ._marginal import Marginal
from ._mixture import Mixture
from ._symmetric import StudentT
from ._tabulated import evaluate_in_float64, memoized, table_for, tabulated_member
from ._tabulated_counts import with_tabulated_counts
from ._tabulated_quantile import with_tabulated_quantile
from ._truncated import Truncated

T = TypeVar("T")


class HasMembers:
    """A quantity that picks members of a family, and knows which table would serve them."""

    @abc.abstractmethod
    def _tabulated(self, by_score: bool) -> Any: ...


def as_subclass(base: Any, subclass: type[T], **more: Any) -> T:
    """`base` as one of a subclass that has `more` fields, with no checks."""
    changed = object.__new__(subclass)
    fields = {field.name: getattr(base, field.name) for field in dataclasses.fields(base)}
    for name, value in (fields | more).items():
        object.__setattr__(changed, name, value)
    return changed


class _TabulatedStudentCopula(StudentCopula):
    gamma_roots: PiecewisePolynomial
    scores: PiecewisePolynomial
    """The normal score of t, as a function of asinh(t)."""

    def _chi_scale(self, position: Tails) -> Array:
        return jnp.exp(self.gamma_roots(position.score) / 2)

    def _position_of(self, t: Array) -> Tails:
        return Tails.from_score(self.scores(jnp.arcsinh(t)))


@brief_jit
def _student_scores(df: Array, t: Array) -> Array:
    return normal_quantile_of_logs(*StudentT.unchecked({"df": as_float(df)}).log_tails(t))


def _tabulated_copula(copula: StudentCopula) -> StudentCopula:
    def solve(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = evaluate_in_float64(
            _student_scores, copula.df, np.sinh(np.clip(angles, -254, 254))
        )
        return scores, 64 * np.finfo(float).eps * np.maximum(np.abs(scores), 1)

    tables = table_for(Gamma, [np.asarray(copula.df) / 2]), PiecewisePolynomial.of(solve)
    if any(table is None for table in tables):
        return copula
    return as_subclass(copula, _TabulatedStudentCopula, gamma_roots=tables[0], scores=tables[1])


def _holds(tree: Any, kind: Any) -> bool:
    def is_of_kind(node: Any) -> bool:
        return isinstance(node, kind)

    return any(map(is_of_kind, jax.tree.leaves(tree, is_leaf=is_of_kind)))


def _in_fields(node: T, by_score: bool = False) -> T:
    children, structure = eqx.tree_flatten_one_level(node)
    swapped = tabulate(children, by_score=by_score)
    return node if swapped is children else structure.unflatten(swapped)


def _swapped(node: Any, by_score: bool) -> Any:
    if isinstance(node, HasMembers):
        return node._tabulated(by_score)
    if isinstance(node, Marginal):
        return node if node.spline is not None else _in_fields(node, by_score=True)
    if isinstance(node, StudentCopula):
        is_plain = type(node) is StudentCopula and is_concrete(node)
        return memoized(_tabulated_copula, node) if is_plain else node
    if isinstance(node, RootQuantileFamily):
        return tabulated_member(_in_fields(node))
    if not isinstance(node, Family | Mixture | Truncated):
        return node
    if _holds(node, CountFamily) and (tabulated := with_tabulated_counts(node)) is not node:
        return tabulated
    # Under a copula, a table also spares converting the normal score to tail probabilities.
    is_costly = _holds(node, RootQuantileFamily | Mixture) or (by_score and not node._wants_score)
    if is_costly and (tabulated := with_tabulated_quantile(node)) is not node:
        return tabulated
    return _in_fields(node)


def tabulate(tree: T, *, by_score: bool = False) -> T:
    """`tree` for sampling, with a table in place of each costly quantile that can have one.

    `by_score` says that the positions will be made from normal scores.
    """
    if not may_rewrite():
        return tree
    leaf_types = Family | Mixture | Truncated | Marginal | StudentCopula | HasMembers | Delegating

    def is_leaf(node: Any) -> bool:
        return isinstance(node, leaf_types)

    leaves, structure = jax.tree.flatten(tree, is_leaf=is_leaf)
    swapped = [_swapped(leaf, by_score) for leaf in leaves]
    is_same = all(new is old for new, old in zip(swapped, leaves, strict=True))
    return tree if is_same else structure.unflatten(swapped)
