"""A model whose runs take place on the host, as a function that JAX can batch and differentiate."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..engine import OutputLayout
from ..errors import EvaluationError, ModelError, UQError, check_choice
from ..inputs import holds_keys, integer_seeds
from ..models import Arguments, Model
from ..numerics import default_float
from ..runtime import inside_callback, is_concrete, is_needed, is_typed_key, spans_processes
from ._differences import STEPS, finite_differences
from ._form import CallForm, misfit, stated_layout, usual_layout
from ._runner import Runner
from ._store import Run, Store


def check_timeout(timeout: Any) -> float | None:
    if timeout is not None and not (isinstance(timeout, int | float) and 0 < timeout < 1e8):
        raise UQError(f"timeout must be a positive number of seconds, but got {timeout!r}.")
    return timeout


def as_names(what: str, names: Any) -> tuple[str, ...]:
    is_list = isinstance(names, list | tuple) and all(isinstance(x, str) and x for x in names)
    if not is_list or not names or len(set(names)) < len(names):
        raise UQError(
            f'{what} must be a list of distinct names, such as ["a", "b"], not {names!r}.'
        )
    return tuple(names)


def _check_callbacks() -> None:
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise UQError(
            "A simulator runs on the host, and JAX was started without its CPU. Set "
            "JAX_PLATFORMS=cuda,cpu, or unset it."
        ) from None


def _with_seeds(values: Mapping[str, Any], num_leading_axes: int = 0) -> dict[str, Any]:
    """With an integer seed for each random key, which a program on the host could not use."""
    return {
        name: integer_seeds(x) if is_typed_key(x) or holds_keys(x, num_leading_axes) else x
        for name, x in values.items()
    }


def _as_sent(array: Any) -> Any:
    """To the host. Integers go as floats, but not as float32, which would round large ones."""
    is_kept = array.dtype == bool or (array.dtype.kind == "i" and default_float() == np.float32)
    return array if is_kept else array.astype(default_float())


class Simulator(Model):
    """What `BlackBox`, `Command` and `UMBridge` share."""

    _runner: Runner
    _arguments: Arguments = eqx.field(static=True)
    _integers: frozenset[str] = eqx.field(static=True)
    _derivative: tuple[str, float] | None = eqx.field(static=True)
    _stated: OutputLayout | None = eqx.field(static=True)
    _form: CallForm | None

    def __init__(
        self,
        runner: Runner,
        arguments: Arguments,
        *,
        jacobian: str | None,
        step: float | None,
        shapes: Any,
        integers: frozenset[str] = frozenset(),
    ) -> None:
        if jacobian not in (None, "own"):
            check_choice("jacobian", jacobian, STEPS)
        if step is not None and not (jacobian in STEPS and 0 < step < 1):
            raise UQError(
                'step is a fraction between 0 and 1, for jacobian="central" or "forward".'
            )
        self._runner, self._arguments, self._integers = runner, arguments, integers
        self._derivative = jacobian and (jacobian, step or STEPS.get(jacobian, 0.0))  # pyright: ignore
        self._stated = None if shapes is None else stated_layout(shapes)
        self._form = None

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._runner.name})"

    @property
    def arguments(self) -> Arguments:
        return self._arguments

    @property
    def is_differentiable(self) -> bool:
        return self._derivative is not None

    @property
    def is_costly(self) -> bool:
        return not self._runner.vectorized

    @property
    def num_runs(self) -> int:
        """The runs that this object has made, not counting retries."""
        return self._runner.num_runs

    @property
    def num_reused(self) -> int:
        """The runs that it took from its store instead."""
        return self._runner.num_reused

    @property
    def num_failed(self) -> int:
        """How many of both failed."""
        return self._runner.num_failed

    @property
    def failures(self) -> list[Run]:
        """The last 1000 runs that failed, each with its inputs, `error` and `stderr`."""
        return list(self._runner.failures)

    @property
    def store(self) -> Store | None:
        """Where its runs are kept, if anywhere."""
        return self._runner.store

    @property
    def identity(self) -> str:
        """A digest of all that is known to decide the outputs, under which runs are stored."""
        self._runner.refresh()
        return self._runner.identity

    def stored_runs(self) -> tuple[dict[str, np.ndarray], Any]:
        """(x, y) of this model's stored runs, as `fit_gp` takes them. A failed one has NaN.

        A store knows seeds only as integers. To fit their effect as scatter, pass
        `x | {"seed": RandomKey()}`.
        """
        runs = self.store.runs(self.identity) if self.store else []
        layout = usual_layout(run.output for run in runs if run.error is None)[0]
        if layout is None:
            raise UQError(f"No run of {self._runner.name} is stored. Give it a store, and run it.")
        layout = self._stated or layout
        blank = layout.unflatten(np.full(layout.size, np.nan))
        pairs = (
            (run.inputs, blank if run.error or misfit(layout, run.output) else run.output)
            for run in runs
        )
        try:
            return jax.tree.map(lambda *rows: np.stack(rows), *pairs)
        except ValueError:
            raise UQError(
                "The stored runs differ in their inputs. Read them from store.runs."
            ) from None

    def to_dict(self) -> dict[str, Any]:
        """The counts of its runs, their time and the failures, ready for JSON."""
        runner = self._runner
        counts = {name: getattr(runner, name) for name in ("num_runs", "num_reused", "num_failed")}
        failures = [
            {**run._asdict(), "inputs": {n: x.tolist() for n, x in run.inputs.items()}}
            for run in runner.failures
        ]
        return {
            "name": runner.name,
            "identity": runner.identity,
            **counts,
            "seconds": runner.seconds,
            "store_check": runner.recheck.verdict,
            "failures": failures,
        }

    def explain_failure(self) -> str:
        return self._runner.explain_failure()

    def _taken(self, values: Mapping[str, Any]) -> dict[str, Any]:
        known = (*self._arguments.required, *self._arguments.optional)
        others = sorted(values.keys() - set(known)) if self._arguments.takes_any else ()
        return {name: values[name] for name in (*known, *others) if name in values}

    def _columns(self, arrays: Mapping[str, np.ndarray], integers: Any) -> dict[str, np.ndarray]:
        columns = {}
        for name, array in arrays.items():
            if name in integers and np.all((array == np.round(array)) & (abs(array) < 2.0**63)):
                columns[name] = array.astype(int)
            elif array.dtype == np.float32 and self.is_costly:
                columns[name] = array.astype(str).astype(float)  # So that 0.1 stays 0.1.
            else:
                columns[name] = array if array.dtype == bool else array.astype(float)
        return columns

    def prepare(self, sample: Mapping[str, np.ndarray]) -> Model:
        self._runner.refresh()
        taken = _with_seeds(self._taken(sample), 1)
        integers = self._integers | {name for name, x in taken.items() if x.dtype.kind in "iu"}
        columns = self._columns({name: _as_sent(x) for name, x in taken.items()}, integers)
        if not columns:
            raise ModelError(f"{self._runner.name} takes none of the inputs.")
        self._runner.spreads = {name: (x - x[0] * 1.0).std(0) for name, x in columns.items()}
        layout = self._stated or self._runner.layout(columns)
        form = CallForm(tuple((n, x.shape[1:]) for n, x in columns.items()), integers, layout)
        return eqx.tree_at(lambda model: model._form, self, form, is_leaf=lambda x: x is None)

    def _form_for(self, values: Mapping[str, Array]) -> CallForm:
        inputs = tuple((name, jnp.shape(x)) for name, x in values.items())
        if self._form is not None and self._form.inputs == inputs:
            return self._form
        self._runner.refresh()
        layout = self._stated or self._runner.layouts.get(frozenset(inputs))
        if layout is None:
            raise ModelError(
                f"JAX must know the shape of what {self._runner.name} returns before it has run. "
                'Give it shapes=() for a number, or as in shapes={"stress": (), "curve": (50,)}.'
            )
        return CallForm(inputs, self._integers, layout)

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        if spans_processes():
            raise UQError(
                "Every process would repeat this simulator's runs. Use one process, and give the "
                "simulator a cluster's executor."
            )
        _check_callbacks()
        taken = self._taken(values)
        seeds = [name for name, x in taken.items() if is_typed_key(x) or holds_keys(x)]
        taken = _with_seeds(taken)
        form = self._form_for(taken)
        form = dataclasses.replace(form, integers=form.integers.union(seeds)) if seeds else form
        arrays = [_as_sent(jnp.asarray(x)) for x in taken.values()]
        return form.layout.unflatten(
            _flat_outputs(_Bridge(self, form), jnp.asarray(needed), *arrays)
        )

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        """One run. Inside a JAX function it joins the batch, and gives NaN if it fails."""
        known = (*self._arguments.required, *self._arguments.optional)
        values = dict(zip(known, arguments, strict=False)) | named
        is_whole = len(values) == len(arguments) + len(named) == len(self._taken(values))
        if not is_whole or not values.keys() >= set(self._arguments.required):
            extra = ["one more"] * (len(arguments) - len(known))
            raise ModelError(
                f"{self._runner.name} takes ({', '.join(known)}), each once, but got "
                f"({', '.join([*known[: len(arguments)], *extra, *named])})."
            )
        if not is_concrete(values):
            return self.evaluate(values, is_needed())
        self._runner.refresh()
        row = {name: np.asarray(x)[None] for name, x in _with_seeds(self._taken(values)).items()}
        integers = self._integers | {name for name, x in row.items() if x.dtype.kind in "iu"}
        (run,) = self._runner.runs("value", columns := self._columns(row, integers))
        if run.error is not None:
            raise EvaluationError(f"{self._runner.name} failed. {run._describe()}.")
        self._runner.layout(columns)
        return jax.tree.map(lambda x: x[()], run.output)


@dataclasses.dataclass(frozen=True)
class _Bridge:
    """The callbacks of one simulator, each of which takes a whole batch of points.

    It is frozen, so that the callbacks of two traces are known to be the same.
    """

    model: Simulator
    form: CallForm

    @property
    def runner(self) -> Runner:
        return self.model._runner

    def call(
        self, work: Callable[..., np.ndarray], shape: tuple[int, ...], *arrays: Array
    ) -> Array:
        result = jax.ShapeDtypeStruct(shape, default_float())
        if result.dtype == np.float32:
            on_host = functools.partial(self._on_host, work, result)
            return jax.pure_callback(on_host, result, *arrays, vmap_method="expand_dims")

        # Doubles cross as pairs of words. A callback may run on a thread of its own, which
        # `with jax.enable_x64` does not reach, and there JAX would round them to float32.
        def in_words(*arguments: Any) -> np.ndarray:
            doubles = [np.ascontiguousarray(x).reshape(x.shape) for x in arguments]
            doubles = [x if x.dtype == bool else x.view(np.float64)[..., 0] for x in doubles]
            return self._on_host(work, result, *doubles)[..., None].view(np.uint32)

        words = (x if x.dtype == bool else lax.bitcast_convert_type(x, np.uint32) for x in arrays)
        pairs = jax.ShapeDtypeStruct((*shape, 2), np.uint32)
        returned = jax.pure_callback(in_words, pairs, *words, vmap_method="expand_dims")
        return lax.bitcast_convert_type(returned, np.float64)

    def _on_host(self, work: Callable[..., np.ndarray], result: Any, *arguments: Any) -> np.ndarray:
        with inside_callback():
            needed, *arrays = map(np.asarray, arguments)
            batch = np.broadcast_shapes(needed.shape, *(x.shape[: needed.ndim] for x in arrays))
            needed = np.broadcast_to(needed, batch)
            # A NaN comes from a stage that has failed already.
            for array in arrays:
                needed = needed & ~np.isnan(array).any(tuple(range(needed.ndim, array.ndim)))
            rows = {
                name: np.broadcast_to(array, batch + shape)[needed]
                for (name, shape), array in zip(self.form.inputs, arrays, strict=True)
            }
            filled = np.zeros(batch + result.shape, result.dtype)
            filled[np.broadcast_to(np.asarray(arguments[0]), batch)] = np.nan
            if needed.any():
                with np.errstate(over="ignore"):
                    filled[needed] = work(self.model._columns(rows, self.form.integers))
            return filled

    def values(self, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        return self.runner.values(columns, self.form.layout)

    def jacobians(self, wanted: tuple[str, ...], columns: Mapping[str, np.ndarray]) -> np.ndarray:
        scheme, share = self.model._derivative or ("", 0.0)
        if scheme in STEPS:
            spreads = self.runner.spreads
            return finite_differences(self.values, columns, wanted, spreads, scheme, share)
        shape = self.form.layout.size, sum(columns[name][0].size for name in wanted)
        return np.stack(
            [
                np.full(shape, np.nan) if run.error else self.form.jacobian(run.output, wanted)
                for run in self.runner.runs("jacobian", columns)
            ]
        )


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _flat_outputs(bridge: _Bridge, needed: Array, *arrays: Array) -> Array:
    return bridge.call(bridge.values, (bridge.form.layout.size,), needed, *arrays)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _flat_jacobian(
    bridge: _Bridge, wanted: tuple[str, ...], needed: Array, *arrays: Array
) -> Array:
    width = sum(math.prod(shape) for name, shape in bridge.form.inputs if name in wanted)
    work = functools.partial(bridge.jacobians, wanted)
    return bridge.call(work, (bridge.form.layout.size, width), needed, *arrays)


@_flat_jacobian.defjvp
def _refuse_curvature(bridge: _Bridge, *_: Any) -> Any:
    raise UQError(f"{bridge.runner.name} has no second derivatives. Fit a surrogate to it.")


def _outputs_jvp(bridge: _Bridge, primals: Any, tangents: Any) -> tuple[Array, Array]:
    moving = {
        name: tangent
        for (name, _), tangent in zip(bridge.form.inputs, tangents[1:], strict=True)
        if not isinstance(tangent, SymbolicZero) and name not in bridge.form.integers
    }
    outputs = _flat_outputs(bridge, *primals)
    if not moving:
        return outputs, jnp.zeros_like(outputs)
    if not bridge.model.is_differentiable:
        raise UQError(
            f'{bridge.runner.name} has no derivatives. Give it jacobian="central" for finite '
            "differences, or fit a surrogate to it."
        )
    matrix = _flat_jacobian(bridge, tuple(moving), *primals)
    # A failed point is left out by its value, and its NaN must not reach the others' gradient.
    matrix = jnp.where(jnp.isnan(outputs).any(), 0, matrix)
    return outputs, (matrix * jnp.concatenate([x.ravel() for x in moving.values()])).sum(-1)


_flat_outputs.defjvp(_outputs_jvp, symbolic_zeros=True)
