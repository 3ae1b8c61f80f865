"""Accuracy against calls, for several methods on one system."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np

from ..errors import UQError
from ..results import Printable, Summary, Table, analysis, jsonable
from ._result import CoupledResult


class CoupledComparison(Printable):
    """By method, and then by variable. For an array, the element that is furthest off."""

    methods: tuple[str, ...] = eqx.field(static=True)
    """The labels of the methods."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The variables that were compared."""
    mean_gap: dict[str, dict[str, Any]]
    """The mean less that of the reference, in sds of the reference."""
    sd_gap: dict[str, dict[str, Any]]
    """The sd less that of the reference, as a share of it."""
    num_calls: dict[str, dict[str, int]]
    """The calls, by method and then by discipline."""

    def _summary(self) -> Summary:
        def cell(method: str, name: str) -> str:
            if name not in self.sd_gap[method]:
                return ""
            return f"{self.mean_gap[method][name]:+.3f} {self.sd_gap[method][name]:+7.1%}"

        rows = [
            (
                method,
                "/".join(f"{x:,}" for x in self.num_calls[method].values()),
                *(cell(method, n) for n in self.names),
            )
            for method in self.methods
        ]
        disciplines = "/".join(self.num_calls[self.methods[0]])
        lines = [Table(("Method", f"Calls of {disciplines}", *self.names), rows)]
        return ["Errors of the mean, in sds, and of the sd", *lines]

    def _main_table(self) -> Table:
        each = {
            method: {"mean_gap": self.mean_gap[method], "sd_gap": self.sd_gap[method]}
            for method in self.methods
        }
        return Table.stacked(
            "method", {method: Table.by_column("variable", x) for method, x in each.items()}
        )

    def to_dict(self) -> dict[str, Any]:
        return jsonable({name: getattr(self, name) for name in ("mean_gap", "sd_gap", "num_calls")})


def labelled(results: Any) -> dict[str, CoupledResult]:
    """One result or a list of them, by method; or a dict as it is."""
    listed = results if isinstance(results, list | tuple) else [results]
    each = list(results.values()) if isinstance(results, Mapping) else listed
    if not each or not all(isinstance(result, CoupledResult) for result in each):
        raise UQError(
            "Give results of solve_coupled, first_order, decoupled, coupling_likelihood or "
            "JointSurrogate.condition."
        )
    by_label = (
        dict(results)
        if isinstance(results, Mapping)
        else {result.method: result for result in each}
    )
    if len(by_label) < len(each):
        raise UQError("Two results are of the same method. Label them in a dict.")
    return by_label


@analysis
def compare_coupled(
    results: Sequence[CoupledResult] | Mapping[str, CoupledResult],
    reference: CoupledResult,
    *,
    names: Sequence[str] | None = None,
) -> CoupledComparison:
    """How far each method's means and sds lie from a reference, and what they cost.

    Args:
        results: a list, or a dict by label.
        reference: as a rule, from `solve_coupled` with many samples.
        names: of the variables. By default, all of the reference's that vary.

    Returns:
        A `CoupledComparison`.
    """
    by_label = labelled(results)
    labelled(reference)
    names = [n for n in map(reference._known, names or reference.names) if np.any(reference.sd[n])]

    def worst(field: str, result: CoupledResult, name: str) -> np.float64:
        sd = np.asarray(reference.sd[name], float).ravel()
        differences = np.subtract(
            getattr(result, field)[name], getattr(reference, field)[name]
        ).ravel()
        errors = differences[sd > 1e-9 * sd.max()] / sd[sd > 1e-9 * sd.max()]
        return errors[np.abs(errors).argmax()]

    means, sds = (
        {
            k: {n: worst(field, result, n) for n in names if n in result.names}
            for k, result in by_label.items()
        }
        for field in ("mean", "sd")
    )
    calls = {label: result.num_calls for label, result in by_label.items()}
    return CoupledComparison(tuple(by_label), tuple(names), means, sds, calls)
