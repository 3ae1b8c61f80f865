"""Adding an error to a model, at the input or the output where it arises."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Uncertain, as_number
from ..errors import ModelError, UQError, check_choice, suggest
from ..models import Arguments, Model, as_model, taken_by
from ..numerics import as_float
from ..runtime import is_concrete, is_typed_key
from ._wrappers import Correcting, Labelled, as_uncertain, pick_output

ERROR_SOURCES = ("input_error", "discretization", "numerical", "surrogate", "model_form")
Source = Literal["input_error", "discretization", "numerical", "surrogate", "model_form"]


class WithError(Correcting):
    """What `with_error` returns. `error` and `scale` may be numbers, or models of the inputs."""

    error: Any
    scale: Any
    input: str | None = eqx.field(static=True)
    output: str | None = eqx.field(static=True)
    is_relative: bool = eqx.field(static=True)

    @property
    def _corrects(self) -> bool:
        return not isinstance(self.error, Uncertain)

    @property
    def _added_input(self) -> Uncertain | None:
        return None if self._corrects else self.error

    @property
    def arguments(self) -> Arguments:
        required, optional, takes_any = self.model.arguments
        functions = (term for term in (self.error, self.scale) if isinstance(term, Model))
        more = [name for function in functions for name in function.arguments.required]
        required = tuple(dict.fromkeys([*required, *more, *filter(None, [self.input])]))
        return Arguments(required, tuple(n for n in optional if n not in required), takes_any)

    def _added_to(self, value: Any, values: Mapping[str, Array], needed: Array) -> Array:
        given = {name: x for name, x in values.items() if name not in self.own_inputs}

        def read(term: Any) -> Array:
            is_model = isinstance(term, Model)
            return as_float(term.evaluate(taken_by(term, given), needed) if is_model else term)

        error = self._weight * read(self.error) if self._corrects else values[self.name]
        value, scale = as_float(value), read(self.scale)
        for term in (error, scale):
            if jnp.shape(term) not in ((), value.shape):
                raise ModelError(
                    f"The error {self.name!r} has shape {jnp.shape(term)}, but is added to a value "
                    f"of shape {value.shape}. Give it that shape, or make it one number."
                )
        return value + error * scale * (value if self.is_relative else 1)

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        given = self._inner_arguments(values)
        if self.input is not None:
            if is_typed_key(given[self.input]):
                raise ModelError(
                    f"{self.input} is a RandomKey, to which no error can be added. Put the error "
                    "on the output."
                )
            given[self.input] = self._added_to(given[self.input], values, needed)
            return self.model.evaluate(given, needed)
        output = self.model.evaluate(given, needed)
        changed = pick_output(output, self.output, f"the error {self.name!r}")
        changed = self._added_to(changed, values, needed)
        return changed if self.output is None else {**output, self.output: changed}


def _number_or_model(given: Any, what: str) -> Any:
    """A number, or a function of the inputs."""
    if isinstance(given, Model) or callable(given):
        if (function := as_model(given)).own_inputs:
            raise UQError(f"{what} has an error of its own. Pass its .mean_model, or use compose.")
        return function
    number = as_number(given, what)
    if is_concrete(number) and not np.isfinite(number).all():
        raise UQError(f"{what} must be finite, but got {given!r}.")
    return number


def with_error(
    model: Any,
    error: Any,
    *,
    input: str | None = None,
    output: str | None = None,
    scale: Any = 1.0,
    relative: bool = False,
    source: Source | None = None,
    name: str | None = None,
) -> WithError:
    """`model`, with an error added to one of its inputs or to its output.

    Stages with their errors join through `compose`, and `error_budget` ranks them all.

    Args:
        error: what must be added to reach the truth. A number or a function of the inputs is a
            known correction. Anything uncertain is sampled: a distribution varies from run to run,
            and `epistemic(...)` or an `Interval` is one unknown value. An array has a draw for
            each element, such as for each cycle of a load; one number is frozen for them all.
        input: the argument that has the error. Without it, the output has.
        output: which, if the model returns a dict.
        scale: multiplies the error; a number or a function of the inputs.
        relative: the error is a share of the value that it is added to.
        source: its label; "input_error" for an input, and "model_form" for an output.
        name: of the error; by default "<input>_error", "<output>_error" or "model_error".

    Returns:
        A model that any analysis accepts, and that brings the error as an input of its own.
    """
    model = as_model(model)
    required, optional, takes_any = model.arguments
    if input is not None and output is not None:
        raise UQError("An error is on an input or on an output. Call with_error for each.")
    if input is not None and not takes_any and input not in (*required, *optional):
        raise ModelError(
            f"The model has no argument {input!r}. {suggest(input, (*required, *optional))}"
        )
    label = source or ("model_form" if input is None else "input_error")
    check_choice("source", label, ERROR_SOURCES)
    uncertain = as_uncertain(error)
    if uncertain is not None and any(block.picks_key for block in uncertain.blocks):
        raise UQError("A RandomKey is no number to add. Give the error a distribution.")
    built = WithError(
        model=model,
        name=f"{input or output or 'model'}_error" if name is None else name,
        source=label,
        _weight=np.ones(()),
        error=_number_or_model(error, "error") if uncertain is None else Labelled(uncertain, label),
        scale=_number_or_model(scale, "scale"),
        input=input,
        output=output,
        is_relative=bool(relative),
    )
    if built.name in built.arguments.required:
        raise UQError(f"The error takes an input {built.name!r}. Pass another name=.")
    return built
