"""One model of a coupled system, and finding out what each gives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import outputs_at, untraceable_message
from ..errors import EvaluationError, ModelError
from ..inference import quietly
from ..models import Model, as_model
from ..numerics import default_float
from ._wiring import Wiring

_NUM_TRIES = 4


class Discipline(eqx.Module):
    """`is_named` says that the user chose its name, which then also serves a lone output."""

    model: Model
    name: str = eqx.field(static=True)
    is_named: bool = eqx.field(static=True)

    @property
    def takes(self) -> tuple[str, ...]:
        return (*self.model.arguments.required, *self.model.arguments.optional)

    @property
    def labels(self) -> dict[str, str]:
        """What the model calls its own inputs, and what the system does."""
        own_inputs = self.model.own_inputs
        if len(own_inputs) > 1:
            return {key: f"{self.name}.{key}" for key in own_inputs}
        return dict.fromkeys(own_inputs, self.name)

    @property
    def wants_preparing(self) -> bool:
        return self.model.needs_preparing

    def taken(self, inputs: Mapping[str, Any], variables: Mapping[str, Any]) -> dict[str, Any]:
        known = {**inputs, **variables}
        others = inputs if self.model.arguments.takes_any else ()
        return {name: known[name] for name in (*self.takes, *others) if name in known}

    def named(self, output: Any) -> dict[str, Any]:
        if not isinstance(output, Mapping) and not self.is_named:
            raise ModelError(
                f"{self.name} must return a dict, so that its outputs have names. Or name its one "
                "output, as in Coupled(lift=function, ...)."
            )
        named = dict(output) if isinstance(output, Mapping) else {self.name: output}
        if not named or not all(isinstance(name, str) for name in named):
            raise ModelError(f"The dict of {self.name} must have text keys, not {list(named)}.")
        return named

    def call(
        self, taken: Mapping[str, Any], errors: Mapping[str, Any], needed: Array
    ) -> dict[str, Array]:
        values = {**taken, **{key: errors[label] for key, label in self.labels.items()}}
        named = self.named(self.model.evaluate(values, needed))
        try:
            return {name: jnp.asarray(x) for name, x in named.items()}
        except (TypeError, ValueError):
            raise ModelError(f"{self.name} must return a flat dict of numbers or arrays.") from None

    def shapes(self, taken: Mapping[str, Any]) -> dict[str, Any]:
        """Of its outputs, from those of its arguments. Nothing is run."""
        own_inputs, output_shapes = self.model.own_inputs, {}
        errors = {
            label: jax.ShapeDtypeStruct(own_inputs[key].value_shape, default_float())
            for key, label in self.labels.items()
        }

        def call(taken: Mapping[str, Any], errors: Mapping[str, Any]) -> None:
            outputs = self.call(taken, errors, jnp.asarray(True))
            output_shapes.update(
                {n: jax.ShapeDtypeStruct(x.shape, x.dtype) for n, x in outputs.items()}
            )

        try:
            jax.eval_shape(call, dict(taken), errors)
        except jax.errors.JAXTypeError as error:
            raise ModelError(f"{self.name}: {untraceable_message(error)}") from error
        return output_shapes

    def first_outputs(
        self, columns: Mapping[str, np.ndarray], length: int
    ) -> dict[str, np.ndarray]:
        """The outputs of the first row that works, as columns."""
        for row in range(min(length, _NUM_TRIES)):
            with quietly():  # A start may lie anywhere.
                one = {name: x[row : row + 1] for name, x in columns.items()}
                outputs = (
                    outputs_at(self.model, one) if one else self.model.evaluate({}, jnp.bool_(1))
                )
            named = {n: np.asarray(x)[0] if one else x for n, x in self.named(outputs).items()}
            if all(np.isfinite(x).all() for x in named.values()):
                return {n: np.broadcast_to(x, (length, *np.shape(x))) for n, x in named.items()}
        raise EvaluationError(
            f"{self.name} gave NaN or infinity in the first pass.{self.model.explain_failure()} "
            "If it takes a value from start, check that it works there."
        )


def as_disciplines(unnamed: Sequence[Any], named: Mapping[str, Any]) -> tuple[Discipline, ...]:
    made: list[Discipline] = []
    for number, given in enumerate(unnamed, 1):
        name = getattr(getattr(given, "func", given), "__name__", "")
        if not name.isidentifier() or name in (*named, *(other.name for other in made)):
            name = f"discipline_{number}"
        made.append(Discipline(as_model(given), name, False))
    for name, given in named.items():
        if not callable(given) and not isinstance(given, Model):
            raise ModelError(
                f"{name}={given!r:.60} is neither a discipline nor an option of Coupled. The "
                "options are start, outputs, solver, tolerance, max_passes, relaxation and "
                "allow_unstable."
            )
        made.append(Discipline(as_model(given), name, True))
    if not made:
        raise ModelError("Coupled needs at least one discipline.")
    return tuple(made)


def _wiring(disciplines: Sequence[Discipline], gives: Mapping[int, Sequence[str]]) -> Wiring:
    names, takes = zip(
        *((discipline.name, discipline.takes) for discipline in disciplines), strict=True
    )
    return Wiring(names, takes, tuple(tuple(gives[k]) for k in range(len(names))))


def guess_wiring(disciplines: Sequence[Discipline], start: Mapping[str, Any]) -> Wiring | None:
    """By tracing with a number for each unknown argument; None if that does not suit them all."""
    number, known, gives = jax.ShapeDtypeStruct((), default_float()), dict(start), {}
    count = -1
    while len(gives) > count:
        count = len(gives)
        for k, discipline in enumerate(disciplines):
            if k not in gives:
                taken = discipline.taken(
                    dict.fromkeys(discipline.model.arguments.required, number), known
                )
                try:
                    output_shapes = discipline.shapes(taken)
                except Exception:  # A real fault shows again once the inputs are known.
                    continue
                known, gives[k] = output_shapes | known, output_shapes
    return _wiring(disciplines, gives) if len(gives) == len(disciplines) else None


def find_wiring(
    disciplines: Sequence[Discipline],
    inputs: Mapping[str, Any],
    start: Mapping[str, Any],
    call: Callable[[Discipline, dict[str, Any]], dict[str, Any]],
) -> tuple[Wiring, dict[str, Any]]:
    """By calling each discipline once its arguments are known. Also gives what the calls did."""
    known, gives = dict(start), {}
    while waiting := [k for k in range(len(disciplines)) if k not in gives]:
        lacking = {
            k: [n for n in disciplines[k].model.arguments.required if n not in inputs | known]  # pyright: ignore
            for k in waiting
        }
        if all(lacking.values()):
            needs = "; ".join(
                f"{disciplines[k].name} needs {', '.join(lacking[k])}" for k in waiting
            )
            raise ModelError(
                f"No discipline can run next: {needs}. The inputs are ({', '.join(inputs)}). Name "
                "them alike, and give start a value for a variable of each loop."
            )
        k = next(k for k in waiting if not lacking[k])
        gives[k] = call(disciplines[k], disciplines[k].taken(inputs, known))
        known = gives[k] | known
    wiring = _wiring(disciplines, gives)
    if both := set(wiring.variables) & set(inputs):
        raise ModelError(f"{min(both)!r} is both an input and given by a discipline. Rename one.")
    return wiring, known
