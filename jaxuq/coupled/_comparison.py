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
                own,
                "/".join(f"{x:,}" for x in self.num_calls[own].values()),
                *(cell(own, n) for n in self.names),
            )
            for own in self.methods
        ]
        disciplines = "/".join(self.num_calls[self.methods[0]])
        lines = [Table(("Method", f"Calls of {disciplines}", *self.names), rows)]
        return ["Errors of the mean, in sds, and of the sd", *lines]

    def _main_table(self) -> Table:
        each = {
            own: {"mean_gap": self.mean_gap[own], "sd_gap": self.sd_gap[own]}
            for own in self.methods
        }
        return Table.stacked(
            "method", {own: Table.by_column("variable", x) for own, x in each.items()}
        )

    def to_dict(self) -> dict[str, Any]:
        return jsonable({name: getattr(self, name) for name in ("mean_gap", "sd_gap", "num_calls")})


def labelled(results: Any) -> dict[str, CoupledResult]:
    """One result or a list of them, by method; or a dict as it is."""
    listed = results if isinstance(results, list | tuple) else [results]
    each = list(results.values()) if isinstance(results, Mapping) else listed
    if not each or not all(isinstance(own, CoupledResult) for own in each):
        raise UQError(
            "Give results of solve_coupled, first_order, decoupled, coupling_likelihood or "
            "JointSurrogate.condition."
        )
    found = dict(results) if isinstance(results, Mapping) else {own.method: own for own in each}
    if len(found) < len(each):
        raise UQError("Two results are of the same method. Label them in a dict.")
    return found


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
    """
    found = labelled(results)
    labelled(reference)
    names = [n for n in map(reference._known, names or reference.names) if np.any(reference.sd[n])]

    def worst(field: str, result: CoupledResult, name: str) -> np.float64:
        sd = np.asarray(reference.sd[name], float).ravel()
        gaps = np.subtract(getattr(result, field)[name], getattr(reference, field)[name]).ravel()
        errors = gaps[sd > 1e-9 * sd.max()] / sd[sd > 1e-9 * sd.max()]
        return errors[np.abs(errors).argmax()]

    means, sds = (
        {k: {n: worst(field, own, n) for n in names if n in own.names} for k, own in found.items()}
        for field in ("mean", "sd")
    )
    calls = {label: own.num_calls for label, own in found.items()}
    return CoupledComparison(tuple(found), tuple(names), means, sds, calls)
