"""The runs that a surrogate learns from, and their outputs as a few standardized components."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ..engine import ON_FAILURE
from ..errors import EvaluationError, UQError, caution, check_choice, check_count
from ..inputs import RandomKey, holds_keys, key_words
from ..runtime import is_concrete, is_eager, is_typed_key
from ._columns import named, numbers, side_by_side

MAX_COLUMNS = 512
_MAX_COMPONENTS = 16
_LEFT_OUT = 1e-6
"""The share of an array's variance that its components may miss."""


def outputs_of(label: str, y: Any) -> tuple[tuple[str, ...] | None, list[np.ndarray]]:
    """The names, if `y` is a dict or a DataFrame, and the arrays."""
    if isinstance(y, Mapping) or hasattr(y, "columns"):
        columns = named(label, y)
        return tuple(columns), list(columns.values())
    return None, [numbers(label, y)]


class TrainingRuns(NamedTuple):
    """The runs that worked. `kept` gives their indices among those given.

    `keys` holds the columns of random keys, which `x` leaves out. Equal rows mean equal keys.
    """

    x: dict[str, np.ndarray]
    names: tuple[str, ...] | None
    y: list[np.ndarray]
    kept: np.ndarray
    num_given: int
    num_failed: int
    keys: dict[str, np.ndarray]

    def take(self, rows: np.ndarray) -> "TrainingRuns":
        x = {name: values[rows] for name, values in self.x.items()}
        keys = {name: words[rows] for name, words in self.keys.items()}
        y = [values[rows] for values in self.y]
        return self._replace(x=x, y=y, kept=self.kept[rows], keys=keys)

    def distinct(self, least: int = 2) -> "TrainingRuns":
        """Without exact copies, which tell nothing new and would flatter the validation."""
        rows = np.hstack(
            [side_by_side(self.x | self.keys), *(v.reshape(len(v), -1) for v in self.y)]
        )
        runs = self.take(np.sort(np.unique(rows, axis=0, return_index=True)[1]))
        if len(runs.kept) < least:
            raise UQError(
                f"At least {least} runs that differ are needed, but got {len(runs.kept)}."
            )
        return runs


def split_keys(x: Any, known: Collection[str] = ()) -> tuple[Any, dict[str, Any]]:
    """`x` without its random keys, and those. A `known` one may be seeds, or have no column."""
    if not hasattr(x, "items") or getattr(x, "ndim", 2) != 2:
        return x, {}
    keys: dict[str, Any] = dict.fromkeys(known)
    for name, column in x.items():
        if isinstance(column, RandomKey):
            keys[name] = None
        elif is_typed_key(column):
            keys[name] = np.asarray(key_words(column), float)
        elif name in known or holds_keys(column, 1):
            keys[name] = numbers(f"x[{name!r}]", column)
    others = {name: column for name, column in x.items() if name not in keys}
    if keys and not others:
        raise UQError(
            f"Only the random key {', '.join(keys)} varies, and no surrogate can follow a key. Fit "
            "a distribution to the outputs instead, with fit."
        )
    return others if keys else x, keys


def _looks_like_seeds(values: np.ndarray) -> bool:
    """Whole numbers strewn over the range of `integer_seeds`, with no round ones to speak of."""
    if values.ndim > 1 or len(values) < 8 or np.ptp(values) < 2**29:
        return False
    is_seed = (values == np.round(values)) & (values > 0) & (values < 2**31)
    return bool(is_seed.all() and np.mean(values % 2) > 0.1)


def _check_keys(runs: TrainingRuns) -> None:
    for name in (name for name, values in runs.x.items() if _looks_like_seeds(values)):
        caution(
            f"x[{name!r}] looks like the seeds of a stochastic model, but is fitted as a number. "
            f"If it is, pass x | {{{name!r}: RandomKey()}}, which makes its effect scatter."
        )
    if runs.keys and 2 * len(np.unique(side_by_side(runs.keys), axis=0)) <= len(runs.kept):
        caution(
            f"Many runs share their key {', '.join(runs.keys)}, so the surrogate takes their "
            "common noise for a trend, and understates the scatter. Give each run its own key."
        )


def read_runs(
    x: Any, y: Any, on_failure: str, *, least: int = 2, key_names: Collection[str] = ()
) -> TrainingRuns:
    check_choice("on_failure", on_failure, ON_FAILURE)
    if not is_eager() or not is_concrete((x, y)):
        raise UQError("A surrogate is fitted on the host. Fit it outside jit, vmap and grad.")
    x, keys = split_keys(x, key_names)
    columns, (names, outputs) = named("x", x), outputs_of("y", y)
    labelled = {f"x[{name!r}]": v for name, v in (columns | keys).items() if v is not None}
    labelled |= zip([f"y[{name!r}]" for name in names] if names else ["y"], outputs, strict=True)
    lengths = {label: len(values) if values.ndim else None for label, values in labelled.items()}
    if None in lengths.values() or len(set(lengths.values())) > 1:
        listed = ", ".join(f"{label} has {count or 'no rows'}" for label, count in lengths.items())
        raise UQError(f"x and y need one row for each run, but {listed}.")
    count = len(outputs[0])
    if count < least or any(values.size == 0 for values in labelled.values()):
        raise UQError(f"At least {least} runs with values are needed, but got {count}.")
    for name, values in columns.items():
        bad = np.flatnonzero(~np.isfinite(values.reshape(count, -1)).all(1))
        if len(bad):
            raise UQError(
                f"x[{name!r}] is NaN or infinite in row {bad[0]}. Fix or remove that run."
            )
    if sum(values[0].size for values in columns.values()) > MAX_COLUMNS:
        raise UQError(
            f"x has more than {MAX_COLUMNS} numbers per run, the limit. Reduce them first."
        )
    worked = np.all([np.isfinite(v.reshape(count, -1)).all(1) for v in outputs], axis=0)
    num_failed = count - int(worked.sum())
    if num_failed and (on_failure == "raise" or count - num_failed < least):
        enough = count - num_failed >= least
        remedy = 'To go on without them, pass on_failure="skip".' if enough else "Too few are left."
        raise EvaluationError(
            f"y is NaN or infinite in {num_failed:,} of {count:,} runs, first in row "
            f"{worked.argmin()}. {remedy}"
        )
    keys = {name: np.arange(count) if words is None else words for name, words in keys.items()}
    runs = TrainingRuns(columns, names, outputs, np.arange(count), count, num_failed, keys)
    _check_keys(runs)
    return runs.take(worked)


class Response(eqx.Module):
    """One output: `centre + components @ loadings`, give or take `leftover`.

    A number has one component. An array has its principal components, found after each element
    is scaled by its own spread.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    centre: Any
    loadings: Any
    projection: Any
    leftover: Any

    @classmethod
    def of(
        cls, y: np.ndarray, num_components: int | None = None, *, centred: bool = True
    ) -> "Response":
        rows = y.reshape(len(y), -1)
        centre = (rows[0] + (rows - rows[0]).mean(0)) * centred
        peak = np.abs(rows - centre).max(0)
        peak = np.where(peak > 4 * np.finfo(float).eps * np.abs(centre), peak, 0)
        inverse = (peak > 0) / np.where(peak > 0, peak, 1)
        ratio = np.sqrt(np.mean(((rows - centre) * inverse) ** 2, axis=0))
        scale, inverse = peak * ratio, inverse / np.where(peak > 0, ratio, 1)
        scaled = (rows - centre) * inverse
        _, sizes, axes = np.linalg.svd(scaled / math.sqrt(len(y)), full_matrices=False)
        remaining = np.cumsum(sizes[::-1] ** 2)[::-1]
        if num_components is None:
            count = min(np.sum(remaining > _LEFT_OUT * remaining[0]), _MAX_COMPONENTS)
        else:
            wanted = check_count("num_components", num_components, 256)
            count = min(wanted, np.sum(sizes > 1e-12 * sizes[0]))
        # Components as many as the runs would fit any outputs, and hide what they miss.
        count = max(min(count, len(y) - 2), 1)
        sizes, axes = np.where(sizes > 0, sizes, 1)[:count, None], axes[:count]
        axes = axes * np.sign(axes[np.arange(count), np.abs(axes).argmax(1)])[:, None]
        missed = np.sum((scaled - scaled @ axes.T @ axes) ** 2, axis=0) * (count < rows.shape[1])
        leftover = scale * np.sqrt(missed / max(len(y) - count - 1, 1))
        return cls(y.shape[1:], centre, sizes * axes * scale, axes / sizes * inverse, leftover)

    @property
    def unit(self) -> float:
        """For a number, the size in its units of 1 in its component."""
        return float(np.abs(self.loadings).max()) or 1.0

    def components(self, y: np.ndarray) -> np.ndarray:
        """Shaped (component, run)."""
        return self.projection @ (y.reshape(len(y), -1) - self.centre).T

    def spread(self, xp: Any, variances: Any) -> Any:
        """The sd (m, size) of the elements, given the variances (m, component)."""
        # Scaled first, since the square of an output in wild units may leave float32.
        unit = xp.abs(self.loadings).max(0) + self.leftover
        safe = xp.where(unit > 0, unit, 1)
        shares = variances @ (self.loadings / safe[None]) ** 2
        return unit[None] * xp.sqrt(shares + ((self.leftover / safe) ** 2 + (unit == 0))[None])
