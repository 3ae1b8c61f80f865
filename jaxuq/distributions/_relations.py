"""How a measure of correlation rises with a copula's parameter, for some pairs at once."""

import abc
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..numerics import array_module, as_float, epsilon, increasing_root
from ._copulas import ClaytonCopula, Copula, Pairs, StudentCopula, correlation_tolerance
from ._nataf import FINE, quadrature_rule

_TABLE_SIZE = 2049
_NUM_QUADRATURES = 33
_GRID = np.linspace(-9, 9, 145)
_GRID_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


class Relation(eqx.Module):
    """Arrays have the pairs along their first axis."""

    copula: Copula

    @abc.abstractmethod
    def measured(self, parameters: Any) -> Any: ...

    @abc.abstractmethod
    def _inverse(self, values: Any) -> Any: ...

    def attainable(self, like: Any) -> tuple[Any, Any]:
        ones = np.ones(like.shape, like.dtype)
        return self.measured(self.copula.least * ones), self.measured(ones)

    def parameters(self, values: Any) -> Any:
        """The parameters that give these values; NaN where none does."""
        xp = array_module(self, values)
        values = values if xp is np else as_float(values)
        low, high = self.attainable(values)
        is_attained = (values >= low - correlation_tolerance(xp)) & (
            values <= high + correlation_tolerance(xp)
        )
        inside = xp.where(values < low, low, xp.where(values > high, high, values))
        return xp.where(is_attained, self._inverse(inside), np.nan)


class FormulaRelation(Relation):
    """Closed forms: "normal" and "kendall", and "spearman" for the Gaussian copula."""

    measure: str = eqx.field(static=True)

    def attainable(self, like: Any) -> tuple[Any, Any]:
        ones = np.ones(like.shape, like.dtype)
        return self.copula.least * ones, ones

    def measured(self, parameters: Any) -> Any:
        if self.measure == "spearman":
            return 6 / np.pi * array_module(parameters).arcsin(parameters / 2)
        return self.copula.to_kendall(parameters) if self.measure == "kendall" else parameters

    def _inverse(self, values: Any) -> Any:
        if self.measure == "spearman":
            return 2 * array_module(values).sin(np.pi / 6 * values)
        return self.copula.from_kendall(values) if self.measure == "kendall" else values


def _polynomial(terms: Any, x: Any) -> Any:
    """Lowest power first."""
    if array_module(terms, x) is np:
        return np.polynomial.polynomial.polyval(x, terms, tensor=False)
    return jnp.polyval(as_float(terms)[::-1], as_float(x), unroll=32)


class SeriesRelation(Relation):
    """A power series without a constant term, shaped (power, pair, ...)."""

    terms: Any

    def measured(self, parameters: Any) -> Any:
        return parameters * _polynomial(self.terms, parameters)

    def _inverse(self, values: Any) -> Any:
        if array_module(self, values) is np:
            root = np.zeros(np.broadcast_shapes(values.shape, self.terms.shape[1:]))
            for halving in range(1, 46):
                root += np.sign(values - self.measured(root)) * 0.5**halving
            return root
        derivative_terms = (
            as_float(self.terms) * as_float(np.arange(1, len(self.terms) + 1))[:, None]
        )

        def mismatch(r: Array) -> tuple[Array, Array]:
            return self.measured(r) - values, _polynomial(derivative_terms, r)

        ones = jnp.ones_like(values)
        return increasing_root(mismatch, -ones, ones, values, tolerance=epsilon() ** 0.7)

    def tabulated(self) -> "TableRelation":
        """The same relation, in a form that is cheap to invert for every sample."""
        parameters = self.copula.from_kendall(_taus(self.copula))
        return TableRelation(self.copula, self.measured(parameters[:, None]).T)


def _taus(copula: Copula) -> np.ndarray:
    return np.linspace(copula.least, 1, _TABLE_SIZE)


class TableRelation(Relation):
    """Values at even steps of Kendall's tau, shaped (pair, step). One row may serve all pairs."""

    values: Any

    def attainable(self, like: Any) -> tuple[Any, Any]:
        zeros = np.zeros(like.shape, like.dtype)
        low, high = (self.values[:, k].reshape(-1, *[1] * (like.ndim - 1)) for k in (0, -1))
        return low + zeros, high + zeros

    def _rows(self, count: int) -> np.ndarray:
        return np.broadcast_to(self.values, (count, _TABLE_SIZE))

    def measured(self, parameters: Any) -> Any:
        rows = zip(self.copula.to_kendall(parameters), self._rows(len(parameters)), strict=True)
        return np.stack([np.interp(tau, _taus(self.copula), row) for tau, row in rows])

    def _inverse(self, values: Any) -> Any:
        taus = _taus(self.copula)
        if array_module(self, values) is np:
            rows = zip(values, self._rows(len(values)), strict=True)
            return self.copula.from_kendall(np.stack([np.interp(x, row, taus) for x, row in rows]))
        table = jnp.broadcast_to(as_float(self.values), (len(values), _TABLE_SIZE))
        return self.copula.from_kendall(
            jax.vmap(jnp.interp, (0, 0, None))(values, table, as_float(taus))
        )


@functools.lru_cache(maxsize=4)
def _partner_scores(df: float | None) -> tuple[np.ndarray, np.ndarray]:
    copula = ClaytonCopula() if df is None else StudentCopula(df)
    fractions = (1 - np.cos(np.linspace(0, np.pi, _NUM_QUADRATURES))) / 2
    taus = copula.least + (1 - copula.least) * fractions
    return taus, copula.partner_scores(taus.tolist(), _GRID)


def _values_at(unit: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.interp(
        scores, quadrature_rule(FINE).scores, unit / quadrature_rule(FINE).root_weights
    )


def grid_error(unit: np.ndarray) -> float:
    """The error of the quadrature grid in a standardized marginal's first two moments."""
    x = _values_at(unit, _GRID)
    return max(abs(_GRID_WEIGHTS @ x), abs(_GRID_WEIGHTS @ x**2 - 1))


def pearson_by_quadrature(
    copula: Copula, units: Sequence[np.ndarray], pairs: Pairs
) -> TableRelation:
    """Pearson's correlation under a Student or Clayton copula, by quadrature on the host."""
    from scipy.interpolate import CubicSpline

    taus, scores = _partner_scores(float(copula.df) if isinstance(copula, StudentCopula) else None)
    given_first = {j: _values_at(units[j], scores) @ _GRID_WEIGHTS for j in {j for _, j in pairs}}

    def scaled(k: int) -> float:
        return float(_GRID_WEIGHTS @ _values_at(units[k], _GRID) ** 2) ** 0.5

    rows = [
        given_first[j] @ (_GRID_WEIGHTS * _values_at(units[i], _GRID)) / (scaled(i) * scaled(j))
        for i, j in pairs
    ]
    table = CubicSpline(taus, rows, axis=1)(_taus(copula))
    if copula.least == 0:
        table[:, 0] = 0  # Independence, which quadrature would miss by a hair.
    return TableRelation(copula, np.maximum.accumulate(table, axis=1))
