"""A posterior over the correlation matrix of paired columns."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...distributions import Block
from ...distributions.dependence import (
    CorrelationMatrix,
    FormulaRelation,
    GaussianCopula,
    matrix_of,
)
from ...errors import UQError, check_choice, check_count
from ...inference import Chains, Posterior, check_host, issue_warnings, numpy_generator
from ...numerics import Tails
from ...results import Result, Summary, Table, format_number, jsonable, warning_lines
from ...runtime import Progress, check_key
from ._gibbs import sample_matrices

MAX_COLUMNS = 32
MAX_CELLS = 200_000
_MAX_STORED_VALUES = 2**24
_MIN_ROWS = 3


class CorrelationFit(Result, CorrelationMatrix):
    """The posterior of a Gaussian copula's correlation matrix. Pass it to `Inputs.correlate`.

    Its one coordinate picks a whole draw of the matrix, and each draw is positive definite.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    """The names of the columns, in the order of `matrix`."""
    posterior: Posterior
    """Draws of the correlations of the normal scores, named like "a, b"."""
    _shared_rows: Any
    _num_rows: Any

    @property
    def pairs(self) -> tuple[tuple[str, str], ...]:
        """Every pair of names. These are the keys of `mean`, `sd` and the other dicts."""
        return tuple(itertools.combinations(self.names, 2))

    @property
    def num_observations(self) -> int:
        """The number of rows with at least one value."""
        return int(self._num_rows)

    def draws(self, measure: str = "normal") -> dict[tuple[str, str], np.ndarray]:
        """The posterior draws of each pair's correlation, shaped (chain, draw).

        `measure` is "normal", "spearman" or "kendall".
        """
        check_choice("measure", measure, ("normal", "spearman", "kendall"))
        convert = FormulaRelation(GaussianCopula(), measure).measured
        converted = (convert(np.asarray(draws)) for draws in self.posterior.draws.values())
        return dict(zip(self.pairs, converted, strict=True))

    @property
    def mean(self) -> dict[tuple[str, str], float]:
        """The posterior mean of each pair's correlation of normal scores."""
        return {pair: float(draws.mean()) for pair, draws in self.draws().items()}

    @property
    def sd(self) -> dict[tuple[str, str], float]:
        """The posterior standard deviation of each pair's correlation of normal scores."""
        return {pair: float(draws.std(ddof=1)) for pair, draws in self.draws().items()}

    def credible_interval(self, level: float = 0.95) -> dict[tuple[str, str], tuple[float, float]]:
        """The equal-tailed credible interval (low, high) of each pair's correlation."""
        ends = (
            (float(low), float(high))
            for low, high in self.posterior.credible_interval(level).values()
        )
        return dict(zip(self.pairs, ends, strict=True))

    def _as_matrix(self, entries: Any) -> Any:
        pairs = tuple(itertools.combinations(range(len(self.names)), 2))
        return matrix_of(entries, pairs, len(self.names))

    @property
    def matrix(self) -> np.ndarray:
        """The posterior mean of the matrix, which ignores its uncertainty."""
        return self._as_matrix(np.array(list(self.mean.values())))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (Block("correlation", "epistemic", picks_draw=True),)

    def realize(self, point: Sequence[Tails]) -> Array:
        return jax.numpy.asarray(self._as_matrix(self.posterior.realize(point).reshape(-1)))

    def _own_warnings(self) -> Iterator[str]:
        counts = zip(self.pairs, self._shared_rows, strict=True)
        if sparse_pairs := [" and ".join(pair) for pair, count in counts if count < _MIN_ROWS]:
            yield (
                f"Fewer than {_MIN_ROWS} rows hold both {'; '.join(sparse_pairs)}, so that "
                "correlation rests on the prior and the other pairs. Measure them on the same "
                "specimens."
            )
        for text in self.posterior._own_warnings():
            yield text.replace(", or give tighter priors", "")

    def _summary(self) -> Summary:
        spearman = (format_number(draws.mean(), 3) for draws in self.draws("spearman").values())
        rows = [
            (name, f"{count:,}", rank, *cells)
            for (name, cells), count, rank in zip(
                self.posterior._cells().items(), self._shared_rows, spearman, strict=True
            )
        ]
        return [
            f"Correlations of normal scores, from the ranks of {self.num_observations:,} rows",
            Table(("", "rows", "mean as Spearman", *Posterior._HEADER), rows),
            *warning_lines(self.warnings),
        ]

    def _main_table(self) -> Table:
        return self.posterior._main_table()

    def to_dict(self) -> dict[str, Any]:
        return jsonable(
            {
                "names": self.names,
                "measure": "normal",
                "matrix": self.matrix,
                "num_observations": self.num_observations,
                "shared_rows": dict(zip(self.posterior.names, self._shared_rows, strict=True)),
                "posterior": self.posterior.to_dict(),
                **self._common(),
            }
        )


def _read_column(name: Any, given: Any) -> np.ndarray:
    if not isinstance(name, str) or not name:
        raise UQError(f"Name each column like its input, with text, but got {name!r}.")
    try:
        values = np.ma.filled(np.ma.asarray(given).astype(float), np.nan)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1:
        raise UQError(
            f"Column {name!r} must be a flat list of numbers, with NaN where one is missing. "
            "Leave out columns of text or intervals."
        )
    if np.isinf(values).any():
        row = np.isinf(values).argmax() + 1
        raise UQError(f"Column {name!r} is infinite in row {row}. Write NaN for a missing value.")
    if np.unique(values[~np.isnan(values)]).size < 2:
        raise UQError(f"Column {name!r} does not vary, so it has no correlation. Leave it out.")
    return values


def _read_columns(columns: Any) -> tuple[tuple[str, ...], np.ndarray]:
    if not isinstance(columns, Mapping) and not hasattr(columns, "columns"):
        raise UQError(
            'fit_correlation takes named columns, as in {"a": [...], "b": [...]}, or a DataFrame, '
            f"but got a {type(columns).__name__}."
        )
    names = tuple(columns if isinstance(columns, Mapping) else columns.columns)
    if not 2 <= len(names) <= MAX_COLUMNS:
        raise UQError(f"fit_correlation takes 2 to {MAX_COLUMNS} columns, but got {len(names)}.")
    arrays = [_read_column(name, columns[name]) for name in names]
    if len({len(array) for array in arrays}) > 1:
        sizes = ", ".join(f"{n} has {len(x):,}" for n, x in zip(names, arrays, strict=True))
        raise UQError(
            f"The columns must be paired row by row, but {sizes}. Write NaN for a missing value."
        )
    values = np.stack(arrays)
    values = values[:, ~np.isnan(values).all(0)]
    if values.shape[1] < _MIN_ROWS:
        raise UQError(f"fit_correlation needs {_MIN_ROWS} rows. With fewer, state an Interval.")
    if values.size > MAX_CELLS:
        raise UQError(
            f"{values.size:,} values are past the limit of {MAX_CELLS:,}. So many leave little "
            'doubt, so pass their rank correlations to correlate with measure="spearman".'
        )
    return names, values


def fit_correlation(
    data: Any,
    *,
    key: Array,
    num_draws: int = 1024,
    num_warmup: int = 128,
    num_chains: int = 4,
    progress: bool | None = None,
) -> CorrelationFit:
    """Sample the posterior of a Gaussian copula's correlation matrix, given paired observations.

    Only ranks are used (Hoff's rank likelihood), so the marginals may be anything and are fitted
    separately. Under the prior, each correlation is uniform between -1 and 1.

    Args:
        data: a dict of columns of equal length, or a DataFrame, named like the inputs. Ties are
            allowed, and NaN marks a value that is missing at random.
        key: a JAX key.
        num_draws: the number of draws kept from each chain of the Gibbs sampler.
        num_warmup: the number of draws that each chain first discards.
        num_chains: the number of independent chains, which R-hat compares.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `CorrelationFit`, to pass to `Inputs.correlate`.

    References:
        Hoff (2007), Extending the rank likelihood for semiparametric copula estimation.
    """
    check_key(key)
    check_host("fit_correlation")
    names, values = _read_columns(data)
    pairs = list(itertools.combinations(range(len(names)), 2))
    num_chains = check_count("num_chains", num_chains, 64)
    max_draws = _MAX_STORED_VALUES // (num_chains * len(pairs))
    num_draws = check_count("num_draws", num_draws, max_draws, least=16)
    num_warmup = check_count("num_warmup", num_warmup, max_draws)
    rng = numpy_generator(key)
    with Progress("fit_correlation", num_warmup + num_draws, progress, "draws") as bar:
        counts = {"num_chains": num_chains, "num_warmup": num_warmup, "num_draws": num_draws}
        draws, sweeps = sample_matrices(values, rng, progress=bar, **counts)
    posterior = Posterior._of(
        {f"{names[i]}, {names[j]}": draws[..., k] for k, (i, j) in enumerate(pairs)},
        Chains(draws, np.zeros(num_chains, int), np.full(num_chains, sweeps)),
    )
    is_observed = ~np.isnan(values)
    result = CorrelationFit(
        status=posterior.status,
        cost=posterior.cost,
        names=names,
        posterior=posterior,
        _shared_rows=np.array([(is_observed[i] & is_observed[j]).sum() for i, j in pairs]),
        _num_rows=np.array(values.shape[1]),
    )
    return issue_warnings(result)
