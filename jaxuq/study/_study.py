"""A whole study file: what every study has, and a table for each analysis."""

from typing import Annotated, Any

import pydantic
from pydantic import BeforeValidator, Field

from ._schema import FORMAT_VERSION, ModelTable, Table, as_tables
from .analyses import ANALYSES


class Study(Table):
    format_version: int = FORMAT_VERSION
    title: str = ""
    description: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    model: ModelTable
    compare_families: bool = True
    inputs: dict[str, Any]
    correlate: Annotated[list[dict[str, Any]], BeforeValidator(as_tables)] = []

    @property
    def tables(self) -> dict[str, Any]:
        """The analyses that the file asks for, in the order in which they run."""
        return {name: own for name in ANALYSES if (own := getattr(self, name)) is not None}


_TABLES: Any = {name: (analysis.table | None, None) for name, analysis in ANALYSES.items()}
StudyFile = pydantic.create_model("StudyFile", __base__=Study, **_TABLES)
