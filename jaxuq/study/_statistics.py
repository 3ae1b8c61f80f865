"""Objectives and constraints written as text. It is parsed into allowed calls, and never run."""

import ast
import inspect
import operator
from collections.abc import Callable
from typing import Any

from ..design import Constraint, Statistic, cvar_of, mean_of, probability_of, quantile_of, sd_of
from ..errors import UQError, check_choice
from ..failure import FORM, SORM, ImportanceSampling, MonteCarlo, SubsetSimulation
from ._expression import MAX_LENGTH

_FUNCTIONS = {f.__name__: f for f in (mean_of, sd_of, quantile_of, cvar_of, probability_of)}
METHODS: dict[str, Any] = {
    "monte_carlo": MonteCarlo,
    "form": FORM,
    "sorm": SORM,
    "importance_sampling": ImportanceSampling,
    "subset_simulation": SubsetSimulation,
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
    ast.Lt: operator.le,
    ast.LtE: operator.le,
    ast.Gt: operator.ge,
    ast.GtE: operator.ge,
}


def _argument(node: ast.AST) -> Any:
    match node:
        case ast.Name(id=word) | ast.Constant(value=str() as word):
            return word
    return _value(node)


def _call(name: str, given: list[ast.expr], named: list[ast.keyword]) -> Statistic:
    check_choice("the function", name, _FUNCTIONS)
    options = {str(own.arg): _argument(own.value) for own in named}
    if "method" in options:
        check_choice("method", options["method"], METHODS)
        options["method"] = METHODS[options["method"]]()
    arguments, signature = list(map(_argument, given)), inspect.signature(_FUNCTIONS[name])
    try:
        signature.bind(*arguments, **options)
    except TypeError:
        raise UQError(f"{name} takes ({', '.join(signature.parameters)}).") from None
    return _FUNCTIONS[name](*arguments, **options)


def _value(node: ast.AST) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Call(ast.Name(id=name), given, named):
            return _call(name, given, named)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_value(operand))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return _OPERATORS[type(op)](_value(left), _value(right))
    raise UQError(
        f"{ast.unparse(node)[:60]!r} is not allowed. Use numbers, + - * /, one <= or >=, and calls "
        "such as mean_of(cost)."
    )


def _read(text: str, kind: type, example: str) -> Any:
    if len(text) > MAX_LENGTH:
        raise UQError(f"it is past the limit of {MAX_LENGTH:,} characters.")
    try:
        found = _value(ast.parse(" ".join(text.split()), mode="eval").body)
    except (SyntaxError, UnicodeError, TypeError, ArithmeticError, RecursionError, MemoryError):
        found = None
    if not isinstance(found, kind):
        raise UQError(f'cannot read {text[:60]!r}. Write it like "{example}".')
    return found


def read_objective(text: str) -> Statistic:
    return _read(text, Statistic, "mean_of(cost) + 2 * sd_of(cost)")


def read_constraint(text: str) -> Constraint:
    return _read(text, Constraint, "probability_of(margin, below=0) <= 1e-3")
