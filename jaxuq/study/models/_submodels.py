"""Models of tests, which a table may name beside the study's own."""

from collections.abc import Sequence

from ...models import Model
from .._job import Job
from ..schema._tables import ModelTable, StudyError, Table
from ._build import build_model


class SubmodelTable(Table):
    expression: str | dict[str, str] | None = None
    function: str | None = None


def build_submodel(key: str, table: SubmodelTable, names: Sequence[str], job: Job) -> Model | None:
    """The model that the table names, if any. `names` are those that it may take."""
    given = table.arguments_among(*SubmodelTable.model_fields)
    if len(given) > 1:
        raise StudyError(f"{key}: give either expression or function.")
    if not given:
        return None
    return build_model(key, ModelTable(**given), list(dict.fromkeys(names)), job.files)
