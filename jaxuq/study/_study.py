"""A whole study file: what every study has, and a table for each step and analysis."""

import warnings
from typing import Annotated, Any

import pydantic
from pydantic import BeforeValidator, Field

from ._calibrate import CalibrateStep
from ._closed_loop import ClosedLoopStep
from ._filter import FilterStep
from ._model_errors import ErrorsStep
from ._network import NetworkStep
from ._roll_up import RollUpStep
from ._schema import FORMAT_VERSION, ModelTable, Table, as_tables
from ._step import Step
from ._surrogate import SurrogateStep
from ._validate import ValidateStep
from ._verify import VerifyStep
from .analyses import ANALYSES

_KINDS = (
    NetworkStep,
    FilterStep,
    ClosedLoopStep,
    VerifyStep,
    SurrogateStep,
    CalibrateStep,
    ErrorsStep,
    ValidateStep,
    RollUpStep,
)
STEPS: dict[str, Step] = {kind.name: kind() for kind in _KINDS}
"""In the order in which they run."""


class Study(Table):
    format_version: Annotated[int, Field(ge=1)] = FORMAT_VERSION
    title: str = ""
    description: str = ""
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    model: ModelTable = Field(default_factory=ModelTable)
    compare_families: bool = True
    inputs: dict[str, Any] = {}
    correlate: Annotated[list[dict[str, Any]], BeforeValidator(as_tables)] = []

    @property
    def tables(self) -> dict[str, Any]:
        """The analyses that the file asks for, in the order in which they run."""
        return {name: own for name in ANALYSES if (own := getattr(self, name)) is not None}

    @property
    def steps(self) -> dict[str, Any]:
        """Likewise for the tables that run before the analyses."""
        return {name: own for name in STEPS if (own := getattr(self, name)) is not None}

    @property
    def supplied(self) -> list[str]:
        """The names that steps compute, and that the model may take beside the inputs."""
        return [name for step, table in self.steps.items() for name in STEPS[step].supplies(table)]


_TABLES: Any = {name: (own.table | None, None) for name, own in (STEPS | ANALYSES).items()}
with warnings.catch_warnings():
    # The table [validate] hides a method that pydantic has deprecated.
    warnings.filterwarnings("ignore", 'Field name "validate"')
    StudyFile = pydantic.create_model("StudyFile", __base__=Study, **_TABLES)
