"""Sampling around a solve: the method without bias, against which the others are judged."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jax import Array

from ..inference import issue_warnings
from ..inputs import Inputs
from ..results import analysis, jsonable
from ._result import CoupledSamples, sample_fields
from ._system import Coupled
from ._with_inputs import CALLS, CONVERGED, RESIDUAL, SystemWithInputs


class SolvedSamples(CoupledSamples):
    """Draws of a system that was solved for each, with how each solve went."""

    input_samples: dict[str, Any]
    """A column for each input."""
    converged: Any
    """Whether every loop converged, by row."""
    residuals: Any
    """The largest relative change in one pass, by row; NaN if no pass worked."""
    num_passes: Any
    """The calls of the busiest discipline, by row."""

    def _details(self) -> list[str]:
        return [
            f"{np.sum(self.converged):,} of {len(self.converged):,} samples converged, in "
            f"{np.mean(self.num_passes):.3g} passes on average and "
            f"{np.max(self.num_passes)} at most."
        ]

    def to_dict(self) -> dict[str, Any]:
        fields = {
            "num_samples": len(self.converged),
            "num_converged": np.sum(self.converged),
            "most_passes": np.max(self.num_passes),
            "largest_residual": np.nanmax(self.residuals),
        }
        return super().to_dict() | jsonable(fields)


@analysis
def solve_coupled(
    system: Coupled,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    intervals: Literal["uniform"] | None = None,
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> SolvedSamples:
    """Solve the system at Sobol' points, and keep each solution, its residual and its calls.

    `propagate` is faster, needs no memory for its samples and works under `jit`. This shows the
    solver's work, and gives a reference for `compare_coupled`.

    Args:
        system: a `Coupled`.
        inputs: an `Inputs`, or a dict for one. Variability and lack of knowledge are pooled.
        key: a JAX key.
        num_samples: 4,096 by default, or 64 with a costly discipline.
        intervals: "uniform" treats each `Interval` as a uniform belief. Otherwise one is refused.
        on_failure: "skip" leaves out samples that fail or do not converge, and warns.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `SolvedSamples`.
    """
    setting = SystemWithInputs.on_host(system, inputs, intervals, key, on_failure)
    x = setting.draw(key, setting.count(num_samples, 2**12))[0]
    solved = setting.solve(x, progress)
    columns = {name: solved[name] for name in setting.system._reported}
    converged, calls = solved[CONVERGED] > 0, solved[CALLS].astype(int)
    remedy = "A discipline gave NaN or infinity."
    if (stuck := solved[RESIDUAL][~converged & np.isfinite(solved[RESIDUAL])]).size:
        remedy = (
            f"{len(stuck):,} did not converge, with relative residuals of {stuck.min():.2g} to "
            f"{stuck.max():.2g}. Try another start, solver, tolerance or max_passes."
        )
    works = setting.usable_rows(x, columns, on_failure, remedy)
    fields = sample_fields("Solved for each sample", columns, works, setting.calls(calls.sum(0)))
    given = {name: column for name, column in x.items() if name not in setting.system.own_inputs}
    return issue_warnings(
        SolvedSamples(
            **fields,
            input_samples=given,
            converged=converged,
            residuals=solved[RESIDUAL],
            num_passes=calls.max(1),
        )
    )
