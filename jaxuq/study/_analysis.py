"""What a table of a study file needs, to be checked, run and reported as an analysis."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, NamedTuple

from jax import Array

from ..inputs import Inputs
from ..models import Model
from ._files import Files
from ._schema import Table
from ._section import Section


@dataclasses.dataclass(frozen=True)
class Job:
    """What an analysis runs on.

    Attributes:
        earlier: the results of all before it, by table.
        written: the model of the [model] table, if any, before a step replaced it.
    """

    model: Model
    inputs: Inputs
    key: Array
    files: Files
    progress: bool | None
    earlier: Mapping[str, Any]
    written: Model | None = None

    def call(self, function: Callable[..., Any], **options: Any) -> Any:
        return function(self.model, self.inputs, key=self.key, progress=self.progress, **options)


class Finding(NamedTuple):
    """The `result` of one `table` for one `output`, and the `others` for it, by table."""

    output: str
    result: Any
    table: Any
    inputs: Inputs
    others: Mapping[str, Any]


class Analysis(abc.ABC):
    """One table of a study file. Its errors are given the table's name by the caller."""

    name: ClassVar[str]
    table: ClassVar[type[Table]]
    order: ClassVar[int]
    """Analyses run, speak and are reported from the lowest up."""
    takes_any_model: ClassVar[bool] = True
    """Whether `run` does no work before it calls the model, so that a check may begin it."""

    def check(self, table: Any, job: Job) -> None:  # noqa: B027
        """Refuse what can be refused before anything slow has run. Fits are stand-ins here."""

    @abc.abstractmethod
    def run(self, table: Any, job: Job) -> Any: ...

    @abc.abstractmethod
    def sentences(self, finding: Finding) -> Iterator[str]:
        """The answer in words, without full stops. They claim no more than the samples resolve."""

    @abc.abstractmethod
    def sections(self, finding: Finding) -> Iterator[Section]: ...

    def to_dict(self, table: Any, result: Any) -> dict[str, Any]:
        return result.to_dict()
