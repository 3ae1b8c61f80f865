"""Objectives and constraints written as text. It is parsed into allowed calls, and never run."""

import ast
import inspect
import operator
from collections.abc import Callable
from typing import Any

from ...design import Constraint, Statistic, cvar_of, mean_of, probability_of, quantile_of, sd_of
from ...errors import UQError, check_choice
from ...failure import FORM, SORM, ImportanceSampling, MonteCarlo, SubsetSimulation
from ..models._expression import MAX_LENGTH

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
    """A bare name counts as a string, so that mean_of(cost) needs no quotes."""
    match node:
        case ast.Name(id=text) | ast.Constant(value=str() as text):
            return text
    return _evaluate(node)


def _call(name: str, positional: list[ast.expr], keywords: list[ast.keyword]) -> Statistic:
    check_choice("the function", name, _FUNCTIONS)
    options = {str(keyword.arg): _argument(keyword.value) for keyword in keywords}
    if "method" in options:
        check_choice("method", options["method"], METHODS)
        options["method"] = METHODS[options["method"]]()
    arguments, signature = list(map(_argument, positional)), inspect.signature(_FUNCTIONS[name])
    try:
        signature.bind(*arguments, **options)
    except TypeError:
        raise UQError(f"{name} takes ({', '.join(signature.parameters)}).") from None
    return _FUNCTIONS[name](*arguments, **options)


def _evaluate(node: ast.AST) -> Any:
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Call(ast.Name(id=name), given, named):
            return _call(name, given, named)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand))
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
    raise UQError(
        f"{ast.unparse(node)[:60]!r} is not allowed. Use numbers, + - * /, one <= or >=, and calls "
        "such as mean_of(cost)."
    )


def _parse(text: str, expected_class: type, example: str) -> Any:
    if len(text) > MAX_LENGTH:
        raise UQError(f"it is past the limit of {MAX_LENGTH:,} characters.")
    try:
        parsed = _evaluate(ast.parse(" ".join(text.split()), mode="eval").body)
    except (SyntaxError, UnicodeError, TypeError, ArithmeticError, RecursionError, MemoryError):
        parsed = None
    if not isinstance(parsed, expected_class):
        raise UQError(f'cannot read {text[:60]!r}. Write it like "{example}".')
    return parsed


def read_objective(text: str) -> Statistic:
    return _parse(text, Statistic, "mean_of(cost) + 2 * sd_of(cost)")


def read_constraint(text: str) -> Constraint:
    return _parse(text, Constraint, "probability_of(margin, below=0) <= 1e-3")
