"""`sweep`: checking the arguments, and choosing how the cases run."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from ..errors import ModelError, UQError, warn
from ..models import as_model
from ..results import analysis
from ..runtime import is_eager, is_typed_key
from ._cases import index_levels, is_numbers, read_cases
from ._plans import Compiled, OneByOne, Plan
from ._result import SweepResult
from ._running import run_plan

_MAX_SEARCHED_INTEGERS = 3


def _taken_columns(function: Any, columns: Mapping[str, Any]) -> dict[str, Any]:
    """Those that the function takes. The others are labels."""
    if not callable(function):
        raise UQError("The function comes first, and then the cases.")
    arguments = as_model(function).arguments
    missing = [name for name in arguments.required if name not in columns]
    taken = {name: column for name, column in columns.items() if arguments.takes(name)}
    if missing or not taken:
        known = ", ".join((*arguments.required, *arguments.optional))
        raise ModelError(
            f"The function's arguments are ({known}), but the cases have ({', '.join(columns)}). "
            "Name them alike."
        )
    # Beside a default that is left unfilled, a stray column may be a misspelling of it.
    unfilled = [name for name in arguments.optional if name not in columns]
    stray = [name for name in columns if name not in taken and is_numbers(columns[name])]
    if unfilled and stray:
        warn(
            f"The function does not take {', '.join(stray)}, which therefore changes nothing, and "
            f"keeps its default for {', '.join(unfilled)}."
        )
    return taken


def _ways_to_trace(columns: Mapping[str, Any]) -> Iterator[tuple[list[str], list[str]]]:
    """The columns to hold constant and those to keep as integers, from the fastest way on."""
    objects = [name for name, x in columns.items() if not is_numbers(x)]
    numeric = {n: x for n, x in columns.items() if n not in objects and not is_typed_key(x)}
    whole = [name for name, x in numeric.items() if x.dtype.kind in "biu"]
    subsets = (
        [[]] + [[name] for name in whole[:_MAX_SEARCHED_INTEGERS]] + [whole] * (len(whole) > 1)
    )
    for integers in subsets:  # As indices and seeds.
        yield objects, integers
    for constant in subsets[1:]:  # As sizes and switches.
        yield objects + constant, []


def _reason(error: Exception) -> str:
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return "it needs the values of a case as plain numbers, as if, float() and NumPy do"
    return str(error).partition("\n")[0].partition(". ")[0].rstrip(".")


def _extreme_rows(columns: Mapping[str, Any]) -> list[int]:
    numeric = (x for x in columns.values() if is_numbers(x) and not is_typed_key(x))
    flat = (np.nan_to_num(x.reshape(len(x), -1).astype(float)) for x in numeric)
    ends = ((x.min(1).argmin(), x.max(1).argmax()) for x in flat)
    return sorted({0, *map(int, itertools.chain.from_iterable(ends))})


def _plan(function: Callable[..., Any], columns: Mapping[str, Any]) -> Plan:
    why = ""
    for constant, integers in _ways_to_trace(columns):
        try:
            plan = Compiled(function, columns, constant, integers)
        except Exception as error:
            why = why or _reason(error)
            continue
        if plan.has_unchecked_model:
            # Under a trace, a surrogate cannot tell whether it extrapolates.
            probe = OneByOne(function, columns, "a model warns at the extreme cases")
            if any(probe.run(row, 0).messages[0] for row in _extreme_rows(columns)):
                return OneByOne(function, columns, "a model warns at the extreme cases")
        plan.compile()
        return plan
    return OneByOne(function, columns, why)


@analysis
def sweep(function: Callable[..., Any], cases: Any, *, progress: bool | None = None) -> SweepResult:
    """Run one function for every row of a table of cases.

    The function is compiled once, and run in batches on all cores. One that needs the host, as a
    fit or a simulator does, runs case by case instead. `use_memory`, `use_devices` and
    `use_checkpoints` apply. A case that fails or warns is marked, and the others stand.

    Args:
        function: takes one case's values by name, and returns a result, a number or a dict of them.
        cases: a dict of columns or a DataFrame; `grid` makes a full grid. A column may hold
            numbers, arrays, text or any objects. One that the function does not take is a label.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `SweepResult`, with a row for each case.

    Examples:
        The mean of a^2 x^2 for a standard normal x is a^2.

        >>> import jax
        >>> import jaxuq as uq
        >>> def mean_square(a):
        ...     inputs = {"a": a, "x": uq.Normal(0, 1)}
        ...     return uq.propagate(lambda a, x: (a * x) ** 2, inputs, key=jax.random.key(0)).mean
        >>> table = uq.sweep(mean_square, {"a": [1.0, 2.0, 3.0]})
        >>> table["value"].round(1).tolist()
        [1.0, 4.0, 9.0]
    """
    if not is_eager():
        raise UQError("A sweep runs from the host. Inside jit, vmap or grad, use jax.vmap.")
    columns = read_cases(cases) if not callable(cases) else {}
    plan = _plan(function, _taken_columns(function, columns))
    rows = run_plan(plan, progress)
    if isinstance(plan, OneByOne) and plan.first_error and plan.num_errors == len(rows.flags):
        raise plan.first_error
    result = SweepResult._of(columns, index_levels(cases), rows, plan.why_one_by_one)
    for text in result.warnings:
        warn(text)
    return result
