"""The nodes of a network in a study file."""

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
from jax import Array

from ..distributions import FAMILIES
from ..errors import UQError, check_choice
from ..inputs import epistemic
from ..models import Arguments, Model
from ..networks import ConditionalTable
from ._analysis import Job
from ._entries import check_keys, is_numeric
from ._expression import Expression
from ._inputs import InputBuilder
from ._python_files import import_function
from ._schema import StudyError, at_key


class FormulaFamily(Model):
    """A family whose parameters are formulas of the parents."""

    formulas: Expression
    family: str = eqx.field(static=True)
    is_belief: bool = eqx.field(static=True)

    @property
    def title(self) -> str:
        own = ", ".join(f"{name}={text}" for name, text in self.formulas.formulas)
        return f"{self.family}({own})"

    @property
    def arguments(self) -> Arguments:
        return self.formulas.arguments

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        law = FAMILIES[self.family](**self.formulas.evaluate(values, needed))
        return epistemic(law) if self.is_belief else law


class NodeFormula(Expression):
    def __init__(self, text: str, names: Sequence[str]) -> None:
        super().__init__(((None, text),), tuple(names))

    @property
    def title(self) -> str:
        return self.formulas[0][1]


class PassingOn(Expression):
    """The model of a study that has none: some nodes themselves."""

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__(tuple((name, name) for name in names), tuple(names))


def _conditional(key: str, given: dict[str, Any], names: Sequence[str]) -> FormulaFamily:
    family, is_belief = given.pop("dist"), given.pop("epistemic", False)
    check_choice("dist", family, FAMILIES)
    check_keys(key, given, FAMILIES[family].__init__, name=family)
    if not isinstance(is_belief, bool):
        raise StudyError(f"{key}.epistemic: should be true or false, but is {is_belief!r}.")
    for word, value in given.items():
        with at_key(f"{key}.{word}"):
            if type(value) not in (str, int, float):
                raise UQError("should be a number or a formula. Make anything else a node.")
            NodeFormula(str(value), names)
    formulas = tuple((word, str(value)) for word, value in given.items())
    return FormulaFamily(Expression(formulas, tuple(names)), family, is_belief)


def read_nodes(
    prefix: str, entries: Mapping[str, Any], names: Sequence[str], job: Job
) -> dict[str, Any]:
    """`names` are all that a formula may use."""
    builder, nodes = InputBuilder.of(job, is_rehearsal=True), {}
    for name, entry in entries.items():
        key = f"{prefix}.{name}"
        given = dict(entry) if isinstance(entry, dict) else {}
        has_formula = any(isinstance(x, str) for word, x in given.items() if word != "dist")
        with at_key(key):
            if isinstance(entry, str):
                nodes[name] = NodeFormula(entry, names)
            elif "probabilities" in given and "dist" not in given:
                check_keys(key, given, ConditionalTable.__init__, name="a table")
                nodes[name] = ConditionalTable(**given)
            elif list(given) == ["function"]:
                nodes[name] = import_function(str(given["function"]), job.files)
            elif "dist" in given and has_formula:
                nodes[name] = _conditional(key, given, names)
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
