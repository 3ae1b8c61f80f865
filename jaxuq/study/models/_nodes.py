"""The nodes of a network in a study file."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jax import Array

from ...distributions import FAMILIES
from ...errors import UQError, check_choice
from ...inputs import epistemic
from ...models import Arguments, Model
from ...networks import ConditionalTable, DynamicNetwork, Network
from ...networks.dynamic import PREVIOUS, STEP
from .._job import Job
from ..files._python_files import import_function
from ..inputs._builder import InputBuilder
from ..schema._entries import check_keys, is_numeric
from ..schema._tables import StudyError, at_key
from ._expression import Expression


class FormulaFamily(Model):
    """A family whose parameters are formulas of the parents."""

    formulas: Expression
    family: str = eqx.field(static=True)
    is_epistemic: bool = eqx.field(static=True)

    @property
    def definition(self) -> str:
        parameters = ", ".join(f"{name}={text}" for name, text in self.formulas.formulas)
        return f"{self.family}({parameters})"

    @property
    def arguments(self) -> Arguments:
        return self.formulas.arguments

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        distribution = FAMILIES[self.family](**self.formulas.evaluate(values, needed))
        return epistemic(distribution) if self.is_epistemic else distribution


class NodeFormula(Expression):
    """A deterministic node, or a limit state."""

    def __init__(self, text: str, names: Sequence[str]) -> None:
        super().__init__(((None, text),), tuple(names))

    @property
    def definition(self) -> str:
        return self.formulas[0][1]


class IdentityModel(Expression):
    """The model of a study that has none. It returns the nodes of these names."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(tuple((name, name) for name in names), tuple(names))


def _read_conditional(key: str, given: dict[str, Any], names: Sequence[str]) -> FormulaFamily:
    family, is_epistemic = given.pop("dist"), given.pop("epistemic", False)
    check_choice("dist", family, FAMILIES)
    check_keys(key, given, FAMILIES[family].__init__, name=family)
    if not isinstance(is_epistemic, bool):
        raise StudyError(f"{key}.epistemic: should be true or false, but is {is_epistemic!r}.")
    for parameter, value in given.items():
        with at_key(f"{key}.{parameter}"):
            if type(value) not in (str, int, float):
                raise UQError("should be a number or a formula. Make anything else a node.")
            NodeFormula(str(value), names)
    formulas = tuple((parameter, str(value)) for parameter, value in given.items())
    return FormulaFamily(Expression(formulas, tuple(names)), family, is_epistemic)


def read_nodes(
    prefix: str, entries: Mapping[str, Any], names: Sequence[str], job: Job
) -> dict[str, Any]:
    """The nodes of the table at the key `prefix`. `names` are all that a formula may use."""
    builder, nodes = InputBuilder.for_job(job, is_dry_run=True), {}
    for name, entry in entries.items():
        key = f"{prefix}.{name}"
        given = dict(entry) if isinstance(entry, dict) else {}
        has_formula = any(isinstance(x, str) for option, x in given.items() if option != "dist")
        with at_key(key):
            if isinstance(entry, str):
                nodes[name] = NodeFormula(entry, names)
            elif "probabilities" in given and "dist" not in given:
                check_keys(key, given, ConditionalTable.__init__, name="a table")
                nodes[name] = ConditionalTable(**given)
            elif list(given) == ["function"]:
                nodes[name] = import_function(str(given["function"]), job.files)
            elif "dist" in given and has_formula:
                nodes[name] = _read_conditional(key, given, names)
            elif "dist" in given or is_numeric(entry):
                nodes[name] = builder.quantity(key, entry)
            else:
                raise UQError(
                    'should be a formula, or a table with dist, probabilities or function = "file.'
                    'py:name". Fits and intervals belong in [inputs].'
                )
            if builder.stand_ins:
                raise UQError("a fit belongs in [inputs]. Name it there, and use that name here.")
    return nodes


def read_dynamic_network(
    key: str, transition: dict[str, Any], controls: dict[str, float], job: Job
) -> tuple[DynamicNetwork, list[str]]:
    """The network whose initial state is the inputs, and the names with a value at each step."""
    present = list(dict.fromkeys([*job.inputs, *transition, *controls, STEP]))
    names = list(dict.fromkeys([*present, *(PREVIOUS + name for name in present)]))
    nodes = read_nodes(key, transition, names, job)
    return DynamicNetwork(Network(job.inputs), nodes, controls=controls), present
