"""Fitting a polynomial chaos to runs."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import numpy as np

from ..engine import check_intervals
from ..errors import UQError, check_count
from ..inputs import Inputs, RandomKey, as_inputs
from ..numerics import epsilon
from ..runtime import Progress
from ._chaos import ChaosLatent, PolynomialChaos
from ._columns import InputColumns, side_by_side
from ._designs import design_points
from ._draws import Waves
from ._output import Output, validation_of
from ._polynomials import MAX_DEGREE, PolynomialBasis, tabulate
from ._runs import Response, read_runs
from ._scatter import ComponentScatter
from ._selection import MAX_TERMS, Regression, design_matrix, select, total_degree
from ._surrogate import RunRecord, ticker

_NUM_FOLDS = 8
_NUM_AVERAGED = 4096
_DEFAULT_MAX_DEGREE = 20
Chooser = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _solve(table: np.ndarray, y: np.ndarray, terms: np.ndarray) -> Regression:
    fit = Regression.solve(design_matrix(table, terms), y) if len(terms) < len(y) else None
    if fit is None:
        raise UQError(
            f"{len(y)} runs at these points cannot determine {len(terms)} terms and their error. "
            "Add runs, lower the degree, or pass sparse=True."
        )
    return fit


def _lowest_error(
    table: np.ndarray, y: np.ndarray, limits: np.ndarray, max_degree: int
) -> np.ndarray:
    """All terms of the degree whose leave-one-out error is least."""
    candidates = []
    for degree in range(max_degree + 1):
        terms = total_degree(limits, degree, min(max(2 * len(y) // 3, 1), MAX_TERMS))
        fit = None if terms is None else Regression.solve(design_matrix(table, terms), y)
        if fit is None:
            break
        candidates.append((max(np.mean(fit.left_out**2), 1e-24), degree, terms))
    return min(candidates)[2]


def _cross_validate(
    table: np.ndarray, y: np.ndarray, choose: Chooser
) -> tuple[np.ndarray, np.ndarray]:
    """Each run's residual and leverage under terms that were chosen and fitted without it."""
    residuals, leverages = np.zeros(len(y)), np.zeros(len(y))
    folds = np.random.default_rng(0).permutation(len(y)) % _NUM_FOLDS
    for fold in np.unique(folds):
        held = folds == fold
        terms = choose(table[..., ~held], y[~held])
        fit = _solve(table[..., ~held], y[~held], terms)
        values = design_matrix(table[..., held], terms).T
        residuals[held] = y[held] - values @ fit.coefficients
        leverages[held] = np.sum((values @ fit.root) ** 2, axis=1)
    return residuals, leverages


def _expand(
    table: np.ndarray,
    y: np.ndarray,
    basis: PolynomialBasis,
    choose: Chooser,
    is_sparse: bool,
    scattered: np.ndarray | None,
) -> tuple[ChaosLatent, ComponentScatter | None, np.ndarray, np.ndarray]:
    """The expansion, its scatter, and each run's residual and variance when it is left out.

    `scattered` are the points of the runs, if those have random keys.
    """
    terms = choose(table, y)
    fit, dof = _solve(table, y, terms), len(y) - len(terms)
    variance = fit.residuals @ fit.residuals / dof
    residuals, stretch = fit.left_out, 1 / np.maximum(1 - fit.leverages, 1e-12)
    if is_sparse:
        # Terms that were picked to fit the runs flatter them, even one run at a time.
        residuals, leverages = _cross_validate(table, y, choose)
        stretch = 1 + leverages
        variance = max(variance, np.mean(residuals**2 / stretch))
    rounding = (4 * epsilon()) ** 2 * np.sum(fit.coefficients**2) * len(terms)
    sd = np.sqrt(variance + rounding)
    root, variances, scatter = sd * fit.root, sd**2 * stretch, None
    if scattered is not None:
        # What the terms leave out is scatter, so only their coefficients are in error.
        scatter = ComponentScatter.fit(scattered, residuals / np.sqrt(stretch), float(variance))
        sd, weighted = np.sqrt(rounding), design_matrix(table, terms).T @ fit.root
        weighted *= np.sqrt(scatter.variances + rounding)[:, None]
        root = fit.root @ np.linalg.qr(weighted).R.T  # White's sandwich.
        variances = (scatter.variances + rounding) * stretch
    size, top = terms.shape[1], int(terms.max()) + 1
    order = np.argsort(terms == 0, axis=1, kind="stable")[:, : max((terms > 0).sum(1).max(), 1)]
    factors = np.take_along_axis(terms, order, axis=1).astype(np.int32) * size + order
    # What is left out begins one degree above what is kept.
    waves = Waves.create((terms.max(0) + 1) * (basis.factor > 0) / np.sqrt(size))
    parts = terms, factors.T.astype(np.int32), fit.coefficients, root
    expansion = ChaosLatent(
        basis.a[:top], basis.b[:top], *parts, np.asarray(sd), np.asarray(dof), waves
    )
    return expansion, scatter, residuals, variances


def fit_pce(
    x: Any,
    y: Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    degree: int | None = None,
    sparse: bool | None = None,
    intervals: Literal["uniform"] | None = None,
    num_components: int | None = None,
    name: str = "pce",
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> PolynomialChaos:
    """A polynomial chaos through runs of a model, by least squares.

    It suits smooth models, also with dozens of inputs, and gives moments and Sobol indices at no
    cost. For kinks, or an error that shrinks near each run, see `fit_gp`.

    Args:
        x: maps each input's name to a column with a row per run; a dict or a DataFrame.
        y: a row per run: numbers, arrays (reduced to principal components), or a dict of those.
        inputs: an `Inputs`, or a dict for one. The polynomials are orthonormal under them.
            With a `RandomKey` among them, what the polynomial leaves out is that key's scatter.
        degree: the highest total degree. By default the leave-one-out error chooses it, up to 20.
        sparse: keep only the terms that earn their place. That is the default, unless `degree` is
            given and there are two runs for each of its terms.
        intervals: "uniform" lets moments and indices treat each `Interval` as uniform.
        num_components: of an array, as for `fit_gp`.
        name: of the surrogate's error in an analysis.
        on_failure: "skip" leaves out runs whose output is NaN or infinite, and warns.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `PolynomialChaos`, which any analysis accepts as a model.

    References:
        Xiu and Karniadakis (2002); Sudret (2008); Blatman and Sudret (2011).

    Examples:
        For a standard normal a, the mean of a^2 is 1 and its sd is sqrt(2).

        >>> import jax
        >>> import jaxuq as uq
        >>> inputs = {"a": uq.Normal(0.0, 1.0)}
        >>> x = uq.space_filling(inputs, key=jax.random.key(0), num_samples=32)
        >>> chaos = uq.fit_pce(x, x["a"] ** 2, inputs, degree=2)
        >>> print(f"{chaos.mean:.2f} {chaos.sd:.2f}")
        1.00 1.41
    """
    max_degree = (
        _DEFAULT_MAX_DEGREE if degree is None else check_count("degree", degree, MAX_DEGREE)
    )
    inputs = as_inputs(inputs)
    key_names = [str(name) for name, quantity in inputs.items() if isinstance(quantity, RandomKey)]
    runs = read_runs(x, y, on_failure, least=3, key_names=key_names).distinct(least=3)
    columns, rows = InputColumns.of(runs.x), side_by_side(runs.x)
    basis = PolynomialBasis.matched(inputs, columns, check_intervals(intervals))
    points = basis.standardize(columns, rows)
    if not np.isfinite(points).all():
        row, column = np.argwhere(~np.isfinite(points))[0]
        raise UQError(
            f"In run {runs.kept[row]}, {columns.labels[column]} is {rows[row, column]:g}, which "
            "its distribution rules out. Fix the run or the input."
        )
    table = (
        tabulate(np, points, basis.a[: max_degree + 1], basis.b[: max_degree + 1])
        .transpose(2, 1, 0)
        .copy()
    )
    limits = np.minimum(basis.limits, [len(np.unique(column)) - 1 for column in rows.T])
    full = None if degree is None else total_degree(basis.limits, max_degree, MAX_TERMS)
    is_sparse = (full is None or 2 * len(full) > len(rows)) if sparse is None else sparse
    if degree is not None and full is None and not is_sparse:
        raise UQError(
            f"Degree {max_degree} has more than {MAX_TERMS:,} terms here. Pass sparse=True."
        )
    responses = [Response.of(output, num_components) for output in runs.y]
    num_steps = sum(len(response.loadings) for response in responses) * (1 + _NUM_FOLDS * is_sparse)
    outputs, validations, scatters = [], [], []
    with Progress("fit_pce", num_steps, progress, "steps") as bar:
        tick = ticker(bar)

        def choose(table: np.ndarray, y: np.ndarray) -> np.ndarray:
            tick()
            if is_sparse:
                return select(table, y, limits, max_degree)
            return _lowest_error(table, y, limits, max_degree) if full is None else full

        for response, values in zip(responses, runs.y, strict=True):
            fits = [
                _expand(table, component, basis, choose, is_sparse, points if runs.keys else None)
                for component in response.components(values)
            ]
            latents, scatter, *checks = zip(*fits, strict=True)
            scatters.append(scatter)
            method = "cross-validated" if is_sparse else "leave-one-out"
            outputs.append(Output(response, latents, np.zeros(len(latents))))
            validations.append(validation_of(method, response, values, *checks))
    record = RunRecord(
        rows, tuple(validations), np.asarray(runs.num_given), np.asarray(runs.num_failed)
    )
    chaos = PolynomialChaos(columns, tuple(outputs), record, runs.names, name, False, basis)
    chaos = chaos._with_scatter(tuple(runs.keys), scatters, points)
    return _averaged_over(chaos, inputs)._announce()


def _averaged_over(chaos: PolynomialChaos, inputs: Inputs) -> PolynomialChaos:
    """With the typical scatter of the inputs, which the runs need not follow."""
    if not any(scatter.varies for scatter in chaos._scatters):
        return chaos
    sample = design_points(inputs, "sobol", jax.random.key(0), 0, _NUM_AVERAGED, 1)
    points = chaos._points(sample, check=False)[0]
    pairs = zip(chaos._scatters, chaos._outputs, strict=True)
    scatters = (
        scatter.averaged_over(output.response.loadings, points) for scatter, output in pairs
    )
    return dataclasses.replace(chaos, _scatters=tuple(scatters))
