"""The [verify] table, which checks mesh convergence and corrects the model for all that follows."""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import FiniteFloat

from ..credibility import MeshConvergence, gp_extrapolation, mesh_corrected, richardson
from ..engine import typical_values
from ..inference import quietly
from ..models import taken_by
from ..plot import mesh_convergence
from ..results import Outputs, format_number, jsonable
from ._analysis import Job
from ._schema import Count, Positive, StudyError, Table
from ._section import Section, draw_figure
from ._step import Outcome, Step
from ._words import numbers


class VerifyTable(Table):
    sizes: list[Positive]
    argument: str = "h"
    meshes: list[int] | list[FiniteFloat] | None = None
    values: list[FiniteFloat] | None = None
    method: Literal["richardson", "gp"] = "richardson"
    order: Positive | None = None
    safety: Positive | None = None
    num_samples: Count | None = None


class Verified(NamedTuple):
    """By output. With a model, the first row of each is at the `central_point`."""

    found: dict[str, MeshConvergence]
    is_corrected: bool
    central_point: dict[str, Any] | None = None
    """The medians of a sample of the inputs."""

    @property
    def warnings(self) -> list[str]:
        return [f"{n}: {t}" if n else t for n, own in self.found.items() for t in own.warnings]

    def to_dict(self) -> dict[str, Any]:
        each = {name: own.to_dict() for name, own in self.found.items()}
        own = {"corrected": self.is_corrected, "central_point": self.central_point}
        return jsonable({**own, **each.get("", {"outputs": each})})

    def central(self, name: str) -> tuple[int, ...]:
        """The place of the result that is shown: at the centre, the element that moves most."""
        correction = np.abs(np.nan_to_num(self.found[name].correction))
        if not self.is_corrected:
            return ()
        return 0, *map(int, np.unravel_index(correction[0].argmax(), correction.shape[1:]))

    def verdict(self, name: str) -> str:
        own, place = self.found[name], self.central(name)
        verdicts, order = own.verdicts, np.asarray(own.observed_order)[place]
        if verdicts.keys() - {"monotone", "converged"}:
            counts = ", ".join(f"{count:,} {word}" for word, count in verdicts.items())
            return f"is not shown to converge ({counts})"
        if not np.isfinite(order):
            return "no longer changes with the mesh"
        error = np.asarray(own.correction)[place]
        return f"converges with order {order:.3g}, and the finest mesh is off by {abs(error):.2g}"


def _corrected(table: VerifyTable, job: Job) -> Any:
    if table.values is not None:
        for word in table.model_fields_set & {"argument", "meshes", "num_samples"}:
            raise StudyError(
                f"verify.{word}: this is for a model of the mesh, so leave out values."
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


def _of_values(table: VerifyTable) -> MeshConvergence:
    if table.method == "gp" and table.safety is not None:
        raise StudyError("verify.safety: a Gaussian process gives its own sd. Leave this out.")
    with quietly():
        method = gp_extrapolation if table.method == "gp" else richardson
        return method(**table.arguments("method"))


class VerifyStep(Step):
    name, table = "verify", VerifyTable

    def supplies(self, table: VerifyTable) -> tuple[str, ...]:
        return (table.argument,) if table.values is None else ()

    def rehearse(self, table: VerifyTable, job: Job) -> Outcome:
        if table.values is not None:
            _of_values(table)
        return Outcome(None, _corrected(table, job), job.inputs)

    def run(self, table: VerifyTable, job: Job) -> Outcome:
        model = _corrected(table, job)
        if table.values is not None:
            return Outcome(Verified({"": _of_values(table)}, False), model, job.inputs)
        count = table.num_samples or (4 if model.is_costly else 64)
        columns = {
            name: np.concatenate([np.quantile(x * 1.0, [0.5], 0, method="nearest"), x[: count - 1]])
            for name, x in taken_by(model, typical_values(job.inputs)).items()
        }
        is_whole = {name for part in job.inputs.parts for name in part.integer_names}
        found = model._convergence_at(
            {n: x.astype(int) if n in is_whole else x for n, x in columns.items()}
        )
        each = dict(found.items()) if isinstance(found, Outputs) else {"": found}
        are_counts = table.meshes is None and all(x > 1 and x == int(x) for x in table.sizes)
        if are_counts and all(own.verdicts.keys() == {"diverging"} for own in each.values()):
            raise StudyError(
                "verify.sizes: the results diverge everywhere, and these look like counts of "
                "cells. Give the counts as meshes, and the cells' lengths as sizes."
            )
        centre = {name: x[0] for name, x in columns.items()}
        return Outcome(Verified(each, True, centre), model, job.inputs)

    def sentences(self, table: VerifyTable, result: Verified, output: str) -> Iterator[str]:
        done = "which is corrected" if result.is_corrected else "and the results are not corrected"
        for name in result.found:
            verdict = result.verdict(name)
            is_off = "is off by" in verdict or not result.is_corrected
            yield f"On {len(table.sizes)} meshes {name or output} {verdict}" + f", {done}" * is_off

    def sections(self, table: VerifyTable, result: Verified, output: str) -> Iterator[Section]:
        centre = ", ".join(
            f"{n} = {format_number(x, 8)}" for n, x in (result.central_point or {}).items()
        )
        for name, own in result.found.items():
            place = result.central(name)
            options = {"label": name or output, "index": place}
            yield Section(
                "Verification: are the equations solved well?" + f" ({name})" * bool(name),
                _explanation(table, result),
                [draw_figure(mesh_convergence, own, (6, 3.4), **options)],
                (
                    "",
                    *(("Central point", "Least", "Most") if result.is_corrected else ("Value",)),
                ),
                list(_rows(own, place, result.is_corrected)),
                [
                    f"Verdicts: {', '.join(f'{n:,} {word}' for word, n in own.verdicts.items())}.",
                    *[f"The central point is {centre}."] * bool(centre),
                    *[f"The element shown is {list(place[1:])}."] * bool(place[1:]),
                ],
            )


def _explanation(table: VerifyTable, result: Verified) -> str:
    method = "a Gaussian process" if table.method == "gp" else "Richardson's extrapolation"
    if not result.is_corrected:
        return f"The stated results are taken to a mesh size of zero by {method}."
    count = len(next(iter(result.found.values())).value)
    return (
        f"The model ran on {len(table.sizes)} meshes, at a central point of the inputs and at "
        f"{count - 1:,} other points. In all that follows, each run is taken to a mesh size of "
        f"zero by {method}, and what that leaves counts as lack of knowledge."
    )


def _rows(own: MeshConvergence, place: Any, has_range: bool) -> Iterator[tuple[str, ...]]:
    spread = abs(float(np.asarray(own.correction)[place])) / 100
    entries = [
        *(
            (f"Mesh size {size:g}", x, 0)
            for size, x in zip(own.sizes[::-1], own.values[::-1], strict=True)
        ),
        ("At size zero", own.value, 0),
        ("Observed order", own.observed_order, 4),
        ("Correction to the finest mesh", own.correction, 3),
        ("Standard deviation that it leaves", own.sd, 2),
        ("Grid convergence index, %", 100 * own.gci, 3),
    ]
    for label, values, digits in entries:
        cells: list[Any] = [np.asarray(values)[place]]
        if has_range:
            column = np.asarray(values)[(slice(None), *place[1:])]
            cells += [np.fmin.reduce(column), np.fmax.reduce(column)]
        yield (
            label,
            *(
                [format_number(x, digits) for x in cells]
                if digits
                else numbers(*cells, spread=spread)
            ),
        )
