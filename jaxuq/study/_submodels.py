"""Models of tests, which a table may name beside the study's own."""

from collections.abc import Sequence

from ..models import Model
from ._analysis import Job
from ._model import build_model
from ._schema import ModelTable, StudyError, Table


class OwnModel(Table):
    expression: str | dict[str, str] | None = None
    function: str | None = None


def own_model(key: str, table: OwnModel, names: Sequence[str], job: Job) -> Model | None:
    """None if the table names none."""
    given = {
        word: own for word in OwnModel.model_fields if (own := getattr(table, word)) is not None
    }
    if len(given) > 1:
        raise StudyError(f"{key}: give either expression or function.")
    if not given:
        return None
    return build_model(key, ModelTable(**given), list(dict.fromkeys(names)), job.files)
