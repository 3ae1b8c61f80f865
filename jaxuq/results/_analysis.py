"""The decorators of the public calls that run an analysis."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, ParamSpec, Protocol, TypeVar, cast, overload

import jax
import numpy as np

from ..errors import analysis_scope, observations_of_caller
from ..runtime import host_errors
from ._result import Outputs, Result
from ._status import Status

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R", bound=Result)
R_co = TypeVar("R_co", bound=Result, covariant=True)


def with_cautions(result: T, cautions: Sequence[str]) -> T:
    """A copy that has these among its warnings, and is not `ok`. Other things pass unchanged."""
    if not cautions or not isinstance(result, Result):
        return result
    changes: dict[str, Any] = {"_cautions": tuple(dict.fromkeys((*result._cautions, *cautions)))}
    if not isinstance(result.status, jax.ShapeDtypeStruct):
        changes["status"] = result.status | np.int32(Status.CAUTION)
    if isinstance(result, Outputs):
        changes["results"] = tuple(with_cautions(each, cautions) for each in result.results)
    changed = object.__new__(type(result))
    for field in dataclasses.fields(result):
        value = changes[field.name] if field.name in changes else getattr(result, field.name)
        object.__setattr__(changed, field.name, value)
    return changed


def analysis(function: Callable[P, T]) -> Callable[P, T]:
    """For a public call: its result keeps the cautions raised on the way, and Ctrl-C ends runs."""

    @functools.wraps(function)
    def run(*arguments: P.args, **named: P.kwargs) -> T:
        with analysis_scope() as scope, host_errors():
            result = with_cautions(function(*arguments, **named), scope.cautions)
        if isinstance(result, Result) and (observations := observations_of_caller()) is not None:
            observations.results.append(result)
        return result

    return run


class PerOutputAnalysis(Protocol[P, R_co]):
    """The type of a call that gives `Outputs` for a model that returns a dict."""

    @overload
    def __call__(
        self, model: Callable[..., jax.Array | float], *args: P.args, **kwargs: P.kwargs
    ) -> R_co: ...
    @overload
    def __call__(  # pyright: ignore[reportOverlappingOverload]
        self, model: Callable[..., Mapping[str, Any]], *args: P.args, **kwargs: P.kwargs
    ) -> Outputs[R_co]: ...
    @overload
    def __call__(self, model: Any, *args: P.args, **kwargs: P.kwargs) -> R_co: ...


def per_output_analysis(
    function: Callable[Concatenate[Any, P], R | Outputs[R]],
) -> PerOutputAnalysis[P, R]:
    """`analysis`, for a call whose first argument is a `model` and whose result is by output."""
    return cast(Any, analysis(function))
