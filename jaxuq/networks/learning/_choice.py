"""Choosing, by score, the distribution of one node given its parents."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ...errors import UQError
from ...inference import quietly
from ...surrogates import fit_gp
from .._tables import ConditionalTable
from ._columns import Cases
from ._conditionals import (
    FamilyConditional,
    GaussianProcessConditional,
    LogisticRegression,
    NormalRegression,
)
from ._families import NodeFit, Scorer, counts_of, design, fit_family, fit_table, groups_of
from ._shapes import SHAPES

_MAX_GP_CASES = 300
_LEAST_GP_CASES = 30
_MAX_GPS = 8
_MAX_SHAPED = 64


class Choice(NamedTuple):
    source: Any
    form: str
    fit: NodeFit


def _common(columns: Cases, parents: Sequence[str]) -> tuple[Any, Any, Any]:
    discrete, continuous = columns.split(parents)
    return tuple(discrete), tuple(columns[name].states for name in discrete), tuple(continuous)


def _table(columns: Cases, child: str, parents: Sequence[str], pseudocount: float) -> Choice:
    fit, column = fit_table(counts_of(columns, child, parents), pseudocount), columns[child]
    axes: Any = {name: columns[name].states for name in parents}
    table = fit.rows.reshape(*map(len, axes.values()), -1)
    return Choice(
        ConditionalTable(table, axes, states=column.labels or column.states), "table", fit
    )


def _family_by_combination(
    columns: Cases, child: str, parents: Sequence[str], title: str
) -> Choice | None:
    shape, x, groups = SHAPES[title], columns[child].values, groups_of(columns, parents)
    samples = {
        k: x[cases] for k, cases in groups.items() if len(cases) >= shape.least and np.ptp(x[cases])
    }
    if title != "normal" and (
        not 0 < len(samples) <= _MAX_SHAPED or (title == "lognormal" and x.min() <= 0)
    ):
        return None
    size = columns.num_combinations(parents)
    fitted = {k: shape.fit(values) for k, values in samples.items()}
    pooled = shape.fit(x) if len(samples) < size else fitted[0]
    rows = np.array([fitted.get(k, pooled) for k in range(size)])
    total = sum(shape.logs(rows[k], x[cases]).sum() for k, cases in groups.items())
    fit = NodeFit(
        total,
        rows.size - size * title.startswith("mixture"),
        rows,
        ~np.isin(range(size), list(samples)),
    )
    source = (
        FamilyConditional(rows, *_common(columns, parents), title)
        if parents
        else shape.build(rows[0])
    )
    return Choice(source, title, fit)


def _polynomial(columns: Cases, child: str, parents: Sequence[str], degree: int) -> Choice | None:
    fit, column = fit_family(columns, child, parents, degree), columns[child]
    if fit is None:
        return None
    discrete, continuous = columns.split(parents)
    frame = (
        np.array([getattr(columns[n], part) for n in continuous]) for part in ("centre", "unit")
    )
    title = ("linear", "quadratic")[degree - 1] + (" logistic" if column.states else "")
    common = *_common(columns, parents), title, *frame, degree
    if column.states:
        regression = LogisticRegression(fit.rows, *common, column.states, column.labels)  # pyright: ignore
        return Choice(regression, title, fit)
    rows, sizes = (
        fit.rows * column.unit,
        np.bincount(columns.combinations(discrete), minlength=len(fit.rows)),
    )
    sizes = np.where(fit.sparse, columns.count, sizes)
    rows[:, 0] += column.centre
    rows[:, -1] *= np.sqrt(sizes / (sizes - rows.shape[1] + 1))
    return Choice(NormalRegression(rows, *common), title, fit)  # pyright: ignore


def _has_correlated_residuals(
    columns: Cases, child: str, parents: Sequence[str], best: Choice
) -> bool:
    """Whether neighbouring cases have similar residuals: a cheap test before a GP is fitted."""
    from scipy.spatial import KDTree

    discrete, continuous = columns.split(parents)
    x, products = design(columns, continuous, best.source.degree), []
    for k, cases in groups_of(columns, discrete).items():
        if len(cases := cases[:4000]) >= _LEAST_GP_CASES:
            residuals = columns[child].coded[cases] - x[cases] @ best.fit.rows[k, :-1]
            points = x[cases, 1 : 1 + len(continuous)]
            nearest = KDTree(points).query(points, 6)[1]
            others = np.where(nearest == np.arange(len(cases))[:, None], 0, residuals[nearest])
            products.append(residuals * others.sum(1))
    joined = np.concatenate([np.zeros(1), *products])
    # Most pairs of neighbours count twice.
    return bool(joined.sum() > 3 * math.sqrt(2 * joined @ joined))


def _gaussian_process(columns: Cases, child: str, parents: Sequence[str]) -> Choice | None:
    """A Gaussian process for each combination, scored by its leave-one-out likelihood."""
    (discrete, continuous), y = columns.split(parents), columns[child].values
    groups, size = groups_of(columns, discrete), columns.num_combinations(discrete)
    rich = {k: cases for k, cases in groups.items() if len(cases) >= _LEAST_GP_CASES}
    if len(rich) > _MAX_GPS or columns.count < _LEAST_GP_CASES:
        return None
    pooled = {} if len(rich) == size else {-1: np.arange(columns.count)}
    rows, errors, processes = np.zeros((size, 2)), np.zeros(columns.count), []
    for k, cases in (pooled | rich).items():
        cases = np.random.default_rng(0).permutation(cases)
        used, rest = cases[:_MAX_GP_CASES], cases[_MAX_GP_CASES:]
        with quietly():
            x = {name: columns[name].values[used] for name in continuous}
            options: Any = {"kernel": "matern52", "noise": "fit", "num_starts": 2, "widen": False}
            process = fit_gp(x, y[used], key=jax.random.key(0), progress=False, **options)
        others = {name: columns[name].values[cases] for name in continuous}
        errors[cases] = y[cases] - np.asarray(process.moments_at(others)[0])
        if len(left_out := process.validation.residuals) == len(used):
            errors[used] = left_out
        elif len(rest):  # Exact copies were merged, so these errors do not line up.
            errors[used] = np.resize(errors[rest], len(used))
        else:
            errors[used] = np.resize(left_out, len(used))
        sd = max(math.sqrt(np.mean(errors[cases] ** 2)), 1e-8 * columns[child].unit)
        rows[slice(None) if k < 0 else k] = len(processes), sd
        processes.append(process.mean_model)
    sds = rows[columns.combinations(discrete), 1]
    total = -((errors / sds) ** 2 / 2 + np.log(sds * math.sqrt(2 * math.pi))).sum()
    fit = NodeFit(total, size * (len(continuous) + 3), rows, ~np.isin(range(size), list(rich)))
    return Choice(
        GaussianProcessConditional(rows, *_common(columns, parents), "gp", tuple(processes)),
        "gp",
        fit,
    )


def choose(
    scorer: Scorer, child: str, parents: Sequence[str], forms: Sequence[str], pseudocount: float
) -> Choice:
    columns = scorer.columns
    is_discrete, continuous = bool(columns[child].states), columns.split(parents)[1]

    def best_of(options: Any) -> Choice:
        candidates = [
            option
            for option in options
            if option is not None and np.isfinite(option.fit.log_likelihood)
        ]
        if not candidates:
            raise UQError(
                f"{columns.count:,} rows are too few for {child!r} with the parents "
                f"{', '.join(parents)}, or its table is too large. Give it fewer parents."
            )
        # Plain likelihood would always take the form with the most parameters.
        kind = "aic" if scorer.kind == "aic" else "bic"
        return max(candidates, key=lambda candidate: candidate.fit.score(kind, columns.count))

    if not continuous and fit_family(columns, child, parents) is None:
        return best_of([])
    if not continuous and is_discrete:
        return _table(columns, child, parents, pseudocount)
    if not continuous:
        titles = SHAPES if "shapes" in forms else ["normal"]
        return best_of(_family_by_combination(columns, child, parents, title) for title in titles)
    best = best_of(_polynomial(columns, child, parents, degree) for degree in scorer.degrees)
    if "gp" not in forms or is_discrete:
        return best
    if "linear" not in forms and "quadratic" not in forms:
        return best_of([_gaussian_process(columns, child, parents)])
    is_poor = best.fit.rows[:, -1].max() > 1e-6 and _has_correlated_residuals(
        columns, child, parents, best
    )
    return best_of([best, _gaussian_process(columns, child, parents)]) if is_poor else best
