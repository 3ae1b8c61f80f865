"""A system joined to its inputs, and run at rows of them."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import ON_FAILURE, Problem, check_intervals, default_count, make_problem, outputs_at
from ..errors import EvaluationError, UQError, check_choice, check_count
from ..inputs import Inputs, holds_keys, typed_key
from ..models import Arguments, Model
from ..numerics import Tails, as_float
from ..results import format_number
from ..runtime import Progress, check_key, is_eager, is_typed_key
from ..surrogates import space_filling
from ._result import Calls
from ._system import Coupled

Columns = dict[str, np.ndarray]
_HELD = "held: "
_BATCH_SIZE = 2**12
_MAX_ROWS = 2**22
CALLS, CONVERGED, RESIDUAL = "(calls)", "(converged)", "(residual)"


def medians(inputs: Inputs) -> dict[str, Array]:
    half = [Tails.below(as_float(np.full(block.shape, 0.5))) for block in inputs.blocks]
    return inputs.realize(half)[0]


class SystemWithInputs(eqx.Module):
    """`inputs` includes what the disciplines bring along."""

    system: Coupled
    problem: Problem

    @classmethod
    def of(cls, system: Any, inputs: Any, intervals: str | None) -> "SystemWithInputs":
        if not isinstance(system, Coupled):
            raise UQError(
                f"This method needs a Coupled system, but got a {type(system).__name__}. Any other "
                "model goes to propagate."
            )
        problem = make_problem(system, inputs, intervals=check_intervals(intervals))
        prepared: Any = problem.model
        if not isinstance(prepared, Coupled):
            raise UQError(
                "This method takes numbers and arrays. Name a container's leaves as inputs."
            )
        if prepared._known_wiring is None:
            values = medians(problem.inputs)
            prepared = prepared._traced(
                {name: typed_key(x) if holds_keys(x) else x for name, x in values.items()}
            )
        if not problem.inputs.blocks:
            raise UQError("Every input is fixed. Call the system itself, as in system(load=1.0).")
        return cls(prepared, problem)

    @classmethod
    def on_host(
        cls, system: Any, inputs: Any, intervals: str | None, key: Any, on_failure: str
    ) -> "SystemWithInputs":
        check_key(key)
        check_choice("on_failure", on_failure, ON_FAILURE)
        if not is_eager():
            raise UQError(
                "This method runs on the host, so call it outside jit, vmap and grad. Inside them, "
                "pass the system to propagate or first_order."
            )
        return cls.of(system, inputs, intervals)

    @property
    def inputs(self) -> Inputs:
        return self.problem.inputs

    def refuse_keys(self) -> None:
        """For a method that linearizes the system, or searches along its inputs."""
        if keys := [block.input for block in self.inputs.blocks if block.picks_key]:
            raise UQError(
                f"This method needs a system that is smooth in its inputs, but {keys[0]} is a "
                "RandomKey. Use propagate or solve_coupled, or draw that noise as an input of its "
                "own, such as Normal(0, 1)."
            )

    def typed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """As the disciplines take them: floats, unless they are truth values or index an array."""
        integers = self.problem.layout.integers

        def cast(name: str, x: Any) -> Any:
            if holds_keys(x):
                return typed_key(x)
            if is_typed_key(x) or x.dtype == bool:
                return x
            return jnp.round(x).astype(int) if name in integers else as_float(x)

        return {name: cast(name, x) for name, x in values.items()}

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of the variables that are reported."""

        def run() -> dict[str, Array]:
            held = {name: as_float(self.system.start[name]) for name in self.system.cut}
            return self.system._run_pass(self.typed(medians(self.inputs)), held, jnp.asarray(True))

        made = jax.eval_shape(run)
        return {name: made[name].shape for name in self.system._reported}

    def count(self, given: Any, default: int, name: str = "num_samples", least: int = 2) -> int:
        return check_count(
            name, default_count(self.problem, name, given, default), _MAX_ROWS, least=least
        )

    def calls(self, counts: Any) -> Calls:
        names = self.system._wiring.names
        return Calls(names, counts + np.zeros(len(names), np.int32))

    def draw(self, key: Array, count: int, **extra: Any) -> tuple[Columns, Columns]:
        """Columns of the inputs, and of `extra` quantities that are independent of them."""
        inputs = Inputs(self.inputs, **{_HELD + name: quantity for name, quantity in extra.items()})
        drawn = space_filling(inputs, key=key, num_samples=count)
        return {n: drawn[n] for n in self.inputs}, {n: drawn[_HELD + n] for n in extra}

    def solve(self, x: Columns, progress: bool | None) -> Columns:
        """Every variable, with the columns `CALLS`, `CONVERGED` and `RESIDUAL`."""
        return self._in_batches(_SystemRows(self, None), x, "Solving", progress)

    def run_pass(self, x: Columns, held: Columns, progress: bool | None) -> Columns:
        columns = x | {_HELD + name: column for name, column in held.items()}
        return self._in_batches(_SystemRows(self, tuple(held)), columns, "One pass", progress)

    def _in_batches(self, model: Model, x: Columns, label: str, progress: bool | None) -> Columns:
        length, parts = len(next(iter(x.values()))), []
        # A simulator shows a bar of its own.
        with Progress(
            label, length, False if self.system.is_costly else progress, "samples"
        ) as bar:
            for start in range(0, length, _BATCH_SIZE):
                parts.append(
                    outputs_at(
                        model, {n: column[start : start + _BATCH_SIZE] for n, column in x.items()}
                    )
                )
                bar.update(start + _BATCH_SIZE)
        return {
            name: np.concatenate([part[name] for part in parts]).astype(float) for name in parts[0]
        }

    def usable_rows(self, x: Columns, y: Columns, on_failure: str, remedy: str) -> np.ndarray:
        """Which rows of `y` are finite. Unless they are to be skipped, any others are refused."""
        finite = [np.isfinite(column).reshape(len(column), -1).all(1) for column in y.values()]
        works = np.all(finite, axis=0)
        if works.all() or (on_failure == "skip" and works.sum() > 1):
            return works
        own_inputs = self.system.own_inputs
        where = ", ".join(
            f"{n}={format_number(c[works.argmin()], 8)}"
            for n, c in x.items()
            if n not in own_inputs
        )
        causes = self.system._causes()
        skip = ' To go on without them, pass on_failure="skip".' if works.sum() > 1 else ""
        raise EvaluationError(
            f"The system failed at {(~works).sum():,} of {len(works):,} points. One of them: "
            f"{where}.{causes} {remedy}{skip}"
        )


class _SystemRows(Model):
    """A solve, or one pass with `cut` held. What the disciplines bring along is an input here."""

    setting: SystemWithInputs
    cut: tuple[str, ...] | None = eqx.field(static=True)

    @property
    def arguments(self) -> Arguments:
        return Arguments((), takes_any=True)

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        system = self.setting.system
        inputs = self.setting.typed({name: values[name] for name in self.setting.inputs})
        if self.cut is not None:
            return system._run_pass(inputs, {n: values[_HELD + n] for n in self.cut}, needed)
        variables, is_converged, residual, calls = system._solve(inputs, needed)
        converged_values = jax.tree.map(lambda x: jnp.where(is_converged, x, jnp.nan), variables)
        return converged_values | {CALLS: calls, CONVERGED: is_converged, RESIDUAL: residual}
