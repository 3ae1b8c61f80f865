"""The [verify] table, which checks mesh convergence and corrects the model for all that follows."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import FiniteFloat

from ... import report
from ...credibility import MeshConvergence, gp_extrapolation, mesh_corrected, richardson
from ...engine import typical_values
from ...inference import quietly
from ...models import taken_by
from ...report import Section
from ...results import Outputs, jsonable
from .._job import Job
from ..schema._tables import Count, Positive, StudyError, Table
from ._step import Outcome, Step


class VerifyTable(Table):
    sizes: list[Positive]
    argument: str = "h"
    meshes: list[int] | list[FiniteFloat] | None = None
    values: list[FiniteFloat] | None = None
    method: Literal["richardson", "gp"] = "richardson"
    order: Positive | None = None
    safety: Positive | None = None
    num_samples: Count | None = None


class VerificationResults(NamedTuple):
    by_output: dict[str, MeshConvergence]
    """An output that has no name is under ""."""
    is_corrected: bool
    """Whether the model was run and corrected. If not, the table stated the values."""
    central_point: dict[str, Any] | None = None
    """The first of the points at which the model was run: the medians of a sample of the inputs."""

    @property
    def warnings(self) -> list[str]:
        return [
            f"{name}: {text}" if name else text
            for name, result in self.by_output.items()
            for text in result.warnings
        ]

    def to_dict(self) -> dict[str, Any]:
        outputs = {name: result.to_dict() for name, result in self.by_output.items()}
        common = {"corrected": self.is_corrected, "central_point": self.central_point}
        return jsonable(common | outputs.get("", {"outputs": outputs}))


def _corrected_model(table: VerifyTable, job: Job) -> Any:
    """With stated values, it is the model as it was."""
    if table.values is not None:
        if misplaced := table.model_fields_set & {"argument", "meshes", "num_samples"}:
            raise StudyError(
                f"verify.{min(misplaced)}: this is for a model of the mesh, so leave out values."
            )
        return job.model
    if job.model is None:
        raise StudyError("model: this is missing. [verify] needs a [model] table, or values.")
    if table.argument in job.inputs.keys():  # noqa: SIM118
        raise StudyError(
            f"inputs.{table.argument}: [verify] sets this argument. Remove it here, or name the "
            "mesh's own with verify.argument."
        )
    return mesh_corrected(job.model, **table.arguments("num_samples"))


def _extrapolate_values(table: VerifyTable) -> MeshConvergence:
    if table.method == "gp" and table.safety is not None:
        raise StudyError("verify.safety: a Gaussian process gives its own sd. Leave this out.")
    with quietly():
        method = gp_extrapolation if table.method == "gp" else richardson
        return method(**table.arguments("method"))


class VerifyStep(Step):
    name, table = "verify", VerifyTable

    def supplies(self, table: VerifyTable) -> tuple[str, ...]:
        return (table.argument,) if table.values is None else ()

    def dry_run(self, table: VerifyTable, job: Job) -> Outcome:
        if table.values is not None:
            _extrapolate_values(table)
        return Outcome(None, _corrected_model(table, job), job.inputs)

    def run(self, table: VerifyTable, job: Job) -> Outcome:
        model = _corrected_model(table, job)
        if table.values is not None:
            result = VerificationResults({"": _extrapolate_values(table)}, is_corrected=False)
            return Outcome(result, model, job.inputs)
        count = table.num_samples or (4 if model.is_costly else 64)
        # The central point, and then the first points of the sample that it is the median of.
        columns = {
            name: np.concatenate([np.quantile(x * 1.0, [0.5], 0, method="nearest"), x[: count - 1]])
            for name, x in taken_by(model, typical_values(job.inputs)).items()
        }
        integers = {name for part in job.inputs.parts for name in part.integer_names}
        convergence = model._convergence_at(
            {name: x.astype(int) if name in integers else x for name, x in columns.items()}
        )
        by_output = (
            dict(convergence.items()) if isinstance(convergence, Outputs) else {"": convergence}
        )
        are_counts = table.meshes is None and all(x > 1 and x == int(x) for x in table.sizes)
        if are_counts and all(x.verdicts.keys() == {"diverging"} for x in by_output.values()):
            raise StudyError(
                "verify.sizes: the results diverge everywhere, and these look like counts of "
                "cells. Give the counts as meshes, and the cells' lengths as sizes."
            )
        centre = {name: x[0] for name, x in columns.items()}
        result = VerificationResults(by_output, is_corrected=True, central_point=centre)
        return Outcome(result, model, job.inputs)

    def sentences(
        self, table: VerifyTable, result: VerificationResults, output: str
    ) -> Iterator[str]:
        return report.mesh_convergence_sentences(
            result.by_output, output, is_corrected=result.is_corrected
        )

    def sections(
        self, table: VerifyTable, result: VerificationResults, output: str
    ) -> Iterator[Section]:
        return report.mesh_convergence_sections(
            result.by_output,
            output,
            method=table.method,
            is_corrected=result.is_corrected,
            central_point=result.central_point,
        )
