"""Comparing forms of the discrepancy by their evidence."""

from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from ...errors import UQError, collecting_warnings, suggest, warn
from ...inference import check_options
from ...results import Cost, Result, Summary, Table, analysis, attributes, format_number, jsonable
from ..posterior._calibration import Calibration
from ..specification._discrepancy import FORMS
from ._calibrate import calibrate


class DiscrepancyComparison(Result):
    """One calibration for each form: `comparison["gp"]`. Attributes are dicts by form."""

    forms: tuple[str, ...] = eqx.field(static=True)
    """The names of the forms."""
    calibrations: tuple[Calibration, ...]
    """The calibration with each, in the same order."""

    def __getitem__(self, form: str) -> Calibration:
        if form not in self.forms:
            raise KeyError(f"The form {form!r} was not compared. {suggest(form, self.forms)}")
        return self.calibrations[self.forms.index(form)]

    @property
    def log_evidence(self) -> dict[str, float]:
        """The log probability of the data under each form."""
        return {form: float(self[form].log_evidence) for form in self.forms}

    @property
    def log_evidence_error(self) -> dict[str, float]:
        """The error of each `log_evidence`, from its quadrature or its sampling."""
        return {form: float(self[form].log_evidence_error) for form in self.forms}

    @property
    def probabilities(self) -> dict[str, float]:
        """The probability of each form, if all were equally likely. It depends on the priors."""
        logs = np.array(list(self.log_evidence.values()))
        weights = np.exp(logs - logs.max())
        return dict(zip(self.forms, (weights / weights.sum()).tolist(), strict=True))

    @property
    def most_probable(self) -> str:
        """The form with the greatest evidence."""
        return max(self.forms, key=self.log_evidence.__getitem__)

    def _run_warnings(self) -> Iterator[str]:
        yield from ()

    def _own_warnings(self) -> Iterator[str]:
        """A form that the data reject is expected to fit badly."""
        for form, probability in self.probabilities.items():
            yield from (f"{form}: {text}" for text in self[form].warnings if probability > 0.01)

    def _cells(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        """The header and the rows of the printed table."""
        first = self.calibrations[0]
        shown = [label for label in first.labels if label.split("[")[0] in first.parameter_names][
            :6
        ]
        rows = []
        for form, probability in self.probabilities.items():
            calibration = self[form]
            cells = calibration._cells()
            error = format_number(calibration.log_evidence_error, 1)
            evidence = f"{calibration.log_evidence:.3f} ± {error}"
            moments = (" ± ".join(cells[label][:2]) for label in shown)
            rows.append((form, f"{probability:.3f}", evidence, *moments))
        return ("form", "probability", "log evidence", *shown), rows

    def _summary(self) -> Summary:
        return [Table(*self._cells()), *self._footer()]

    def _main_table(self) -> Table:
        rows = {
            form: {
                "probability": probability,
                **attributes(self[form], "log_evidence log_evidence_error"),
            }
            for form, probability in self.probabilities.items()
        }
        return Table.by_row("form", rows)

    def to_dict(self) -> dict[str, Any]:
        names = "probabilities", "log_evidence", "log_evidence_error", "most_probable"
        fields = {name: getattr(self, name) for name in names}
        each = {form: self[form].to_dict() for form in self.forms}
        return jsonable(fields) | {"calibrations": each} | self._common()


@analysis
def compare_discrepancies(
    model: Any, priors: Any, *, key: Array, forms: Any = ("none", *FORMS), **options: Any
) -> DiscrepancyComparison:
    """Calibrate once with each form of the discrepancy, and weigh them by their evidence.

    The parameters and the discrepancy are confounded, so the table also shows how far each
    parameter depends on the form.

    Args:
        forms: names of forms, where "none" is the plain model; or a dict from any names to what
            `discrepancy` takes.
        **options: go to `calibrate`, such as `x`, `y`, `noise` and `method`.

    Returns:
        A `DiscrepancyComparison`, which holds each calibration and each form's probability.

    References:
        Ling, Mullins and Mahadevan (2014).
    """
    check_options(options, calibrate)
    if isinstance(forms, list | tuple) and all(isinstance(form, str) for form in forms):
        forms = {form: None if form == "none" else form for form in forms}
    if not isinstance(forms, Mapping) or len(forms) < 2 or "discrepancy" in options:
        raise UQError(
            'In place of discrepancy, give at least two forms, as in forms=["none", "gp"], or a '
            "dict of named Discrepancy."
        )
    calibrations, is_modular = [], options.pop("modular", False)
    with collecting_warnings() as notes:
        for discrepancy in forms.values():
            extra = {"evidence": True, "modular": is_modular and discrepancy is not None}
            calibrations.append(
                calibrate(model, priors, key=key, discrepancy=discrepancy, **options | extra)
            )
    counts = [
        np.array([getattr(calibration, name) for calibration in calibrations])
        for name in ("num_evaluations", "num_failed")
    ]
    result = DiscrepancyComparison(np.int32(0), Cost(*counts), tuple(forms), tuple(calibrations))  # pyright: ignore
    plausible = [result[form].status for form, p in result.probabilities.items() if p > 0.01]
    result = eqx.tree_at(
        lambda comparison: comparison.status, result, np.bitwise_or.reduce(plausible)
    )
    reported = {text for calibration in calibrations for text in calibration.warnings}
    for text in dict.fromkeys([*notes, *result.warnings]):
        if text not in reported:
            warn(text)
    return result
