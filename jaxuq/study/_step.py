"""A table of a study file that runs before the analyses, and changes what they are given."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

from ..inputs import Inputs
from ..models import Model
from ._analysis import Job
from ._schema import Table
from ._section import Section


class Outcome(NamedTuple):
    """What a step found, and the model and the inputs for all that follows it."""

    result: Any
    model: Model
    inputs: Inputs


class Step(abc.ABC):
    """Its errors are given the table's name by the caller. Its result may have `warnings`."""

    name: ClassVar[str]
    table: ClassVar[type[Table]]
    stands_alone: ClassVar[bool] = False
    """Whether it is an answer in itself, so that a study with it needs no analysis."""

    def supplies(self, table: Any) -> tuple[str, ...]:
        """Names that the step computes without the study's model, which may take them.

        With any, the study needs no model, and then `job.model` is None for this step.
        """
        return ()

    @abc.abstractmethod
    def rehearse(self, table: Any, job: Job) -> Outcome:
        """Refuse what can be refused before anything slow has run, and hand on stand-ins."""

    @abc.abstractmethod
    def run(self, table: Any, job: Job) -> Outcome: ...

    @abc.abstractmethod
    def sentences(self, table: Any, result: Any, output: str) -> Iterator[str]:
        """Without full stops. `output` is the study's name for an output that has none."""

    @abc.abstractmethod
    def sections(self, table: Any, result: Any, output: str) -> Iterator[Section]: ...

    def to_dict(self, table: Any, result: Any) -> dict[str, Any]:
        return result.to_dict()
