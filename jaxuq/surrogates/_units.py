"""Kernels between the user's units and the standardized ones in which they are fitted."""

import math
from typing import Any

import numpy as np

from ..errors import UQError, check_choice, suggest
from ._columns import InputColumns
from ._kernels import Kernel, Matern, SquaredExponential
from ._training import KernelSearch

KERNELS = {"squared_exponential": math.inf, "matern52": 2.5, "matern32": 1.5, "matern12": 0.5}
_UNUSED = 1e15
"""The length of a column that a kernel ignores."""


def kernels_to_try(kernel: Any) -> list[Kernel]:
    if kernel is None:
        return [SquaredExponential(), Matern(2.5)]
    if isinstance(kernel, list | tuple) and kernel:
        return [listed for entry in kernel for listed in kernels_to_try(entry)]
    if isinstance(kernel, str):
        check_choice("kernel", kernel, KERNELS)
        return [Matern(KERNELS[kernel])]
    if not isinstance(kernel, Kernel):
        raise UQError(f"kernel must be a name or a kernel such as Matern(2.5), but got {kernel!r}.")
    return [kernel]


def _lengths(term: Matern, columns: InputColumns) -> tuple[np.ndarray, np.ndarray]:
    """For each column, whether `term` uses it, and the length given, or NaN."""
    slices, by_name = columns.slices, term.length if isinstance(term.length, dict) else {}
    for name in (*by_name, *(term.inputs or ())):
        if name not in slices:
            raise UQError(f"The kernel names {name!r}, which x lacks. {suggest(name, slices)}")
    used, given = np.zeros(len(columns.half_range), bool), np.full(len(columns.half_range), np.nan)
    for name in term.inputs or slices:
        used[slices[name]] = True
    try:
        for name, length in by_name.items():
            given[slices[name]] = np.ravel(length)
        if not isinstance(term.length, dict) and term.length is not None:
            order = np.r_[tuple(slices[name] for name in term.inputs or slices)]
            given[order] = np.ravel(term.length)
    except (TypeError, ValueError):
        raise UQError(
            f"The lengths of {term!r} do not match the columns {', '.join(columns.labels)}."
        ) from None
    return used & (columns.half_range > 0), given


def search_for(
    kernel: Kernel, columns: InputColumns, unit: float | None, has_noise: bool
) -> KernelSearch:
    """`unit` is the size of a standardized output, or None for a component of an array."""
    free: list[bool] = []

    def standardize(term: Matern, scaled: bool) -> Kernel:
        used, given = _lengths(term, columns)
        typical = math.sqrt(max(used.sum(), 1))
        length = np.where(np.isnan(given), typical, given / np.where(used, columns.half_range, 1))
        if term.sd is not None and scaled and unit is None:
            raise UQError("The components of an array have no units. Leave the kernel's sd out.")
        sd = 1.0 if term.sd is None else term.sd / (unit if scaled and unit else 1)
        free.extend([*(used & np.isnan(given)), term.sd is None and (scaled or term is not first)])
        return Matern(term.smoothness, length=np.where(used, length, _UNUSED), sd=sd)

    # The sd of a product's right factor would only trade off against that of its left.
    unscaled: list[Matern] = []
    kernel.map_terms(lambda term, scaled: term if scaled else unscaled.append(term) or term)
    first = unscaled[0] if unscaled else None
    return KernelSearch.of(kernel.map_terms(standardize), free, has_noise)


def in_units(kernel: Kernel, columns: InputColumns, unit: float) -> Kernel:
    """A fitted kernel as a user would write it, with its lengths by input."""

    def restore(term: Matern, scaled: bool) -> Kernel:
        used = columns.split(np.asarray(term.length) < _UNUSED / 2)
        lengths = columns.split(
            term.length * np.where(columns.half_range > 0, columns.half_range, 1)
        )
        length = {name: lengths[name] for name in columns.names if used[name].any()}
        inputs = None if len(length) == len(used) else tuple(length)
        sd = term.sd * (unit if scaled else 1)
        return Matern(term.smoothness, length=length, sd=sd, inputs=inputs)

    return kernel.map_terms(restore)
