"""A model joined to its inputs: one pure function from the cube to a vector of outputs."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiling import brief_jit
from .._errors import ModelError, UQError, check_choice, suggest, warn
from .._results import Cost, Outputs, Result
from .._tracing import is_concrete
from ..distributions import as_number, settle_truncations
from ..inputs import Inputs, as_inputs
from ..models import Arguments, Model, as_model
from ..numerics import Tails, array_module, as_float, default_float
from ._points import Points
from ._probe import (
    call_model,
    calls_host,
    check_repeatable,
    checked_indices,
    needed_integers,
    widest_value,
)
from ._rewrite import call_vectorizably
from ._samplers import replicate_sizes
from ._split import Skeleton, shape_of, split

MAX_COORDINATES = 2**20
MAX_THRESHOLDS = 10_000
_NUM_TYPICAL = 1024


@dataclasses.dataclass(frozen=True)
class OutputLayout:
    """How a model's outputs lie in one flat vector. `names` is None unless it returns a dict."""

    names: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]
    widest: int
    """The most floats that any value in the model holds for one sample."""
    calls_host: bool
    """Whether the model calls back into Python, which may not expect several threads."""
    integers: tuple[str, ...]
    """The inputs that the model needs as integers."""
    booleans: tuple[int, ...] = ()
    """The outputs that are true or false, by their place."""

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> Any:
        """What the model returned, from flat outputs along the last axis."""
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, self.shapes), initial=0))
        arrays = [
            flat[..., start:stop].reshape(flat.shape[:-1] + shape)
            for shape, (start, stop) in zip(self.shapes, ends, strict=True)
        ]
        return arrays[0] if self.names is None else dict(zip(self.names, arrays, strict=True))

    def results(self, arrays: Any, build: Callable[[int, Any], Result], cost: Cost) -> Any:
        """`build(k, own)` for each output k, where `own` is its rows of `arrays`, in its shape."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        built = tuple(
            build(k, jax.tree.map(functools.partial(_rows, slice(*rows), shape), arrays))
            for k, (shape, rows) in enumerate(
                zip(self.shapes, itertools.pairwise(ends), strict=True)
            )
        )
        if self.names is None:
            return built[0]
        status = functools.reduce(jnp.bitwise_or, (result.status for result in built))
        return Outputs(status, cost, self.names, built)

    def thresholds(self, given: Any) -> tuple[Any, tuple[int, ...]]:
        """A table (output element, threshold) padded with infinity, and each output's count."""
        if isinstance(given, Mapping):
            for name in given:
                if name not in (self.names or ()):
                    hint = suggest(name, self.names) if self.names else "Give a plain list."
                    raise UQError(f"thresholds: the model has no output {name!r}. {hint}")
            lists = [given.get(name, ()) for name in self.names or [None]]
        else:
            lists = [given] * len(self.shapes)
        rows = [as_number(entry, "thresholds").reshape(-1) for entry in lists]
        width = max(row.size for row in rows)
        if width > MAX_THRESHOLDS:
            raise UQError(f"{width:,} thresholds are past the limit of {MAX_THRESHOLDS:,}.")
        xp = array_module(rows)
        if xp is np and any(np.isnan(row).any() for row in rows):
            raise UQError("thresholds must not be NaN.")
        padded = [xp.pad(row, (0, width - row.size), constant_values=np.inf) for row in rows]
        tiles = [xp.tile(r, (math.prod(s), 1)) for r, s in zip(padded, self.shapes, strict=True)]
        return xp.concatenate(tiles), tuple(row.size for row in rows)


def _rows(rows: slice, shape: tuple[int, ...], array: Array) -> Array:
    return array[rows].reshape(shape + array.shape[1:])


class Problem(eqx.Module):
    model: Model
    inputs: Inputs
    layout: OutputLayout = eqx.field(static=True)

    def outputs(self, values: Mapping[str, Array], valid: Array, needed: Array) -> Array:
        """The flat outputs for one sample's values; NaN if those are not valid."""

        def flat(values: Mapping[str, Array], needed: Array) -> Array:
            arrays = call_model(self.model, values, needed, self.layout.integers)[1]
            return jnp.concatenate([as_float(array).ravel() for array in arrays])

        return jnp.where(valid, call_vectorizably(flat, values, needed & valid), jnp.nan)

    def describe(self, point: Sequence[Tails]) -> str:
        """The inputs at one point, for an error message."""
        values, valid = self.inputs.realize(point)
        if not valid:
            pieces = zip(self.inputs.parts, self.inputs.split(point), strict=True)
            bad = next(part for part, own in pieces if not part.realize(own)[1])
            cause = " or a correlation out of reach" * (len(bad.names) > 1)
            return (
                f"there, the parameters of input {'+'.join(bad.names)!r} are not valid, as with a "
                f"negative sd{cause}. Keep the beliefs in range, for example with Truncated"
            )
        with np.printoptions(threshold=6, precision=8):
            return ", ".join(f"{name}={np.asarray(value)}" for name, value in values.items())


def over_points(function: Callable[..., Any], num_axes: int) -> Callable[..., Any]:
    """`function` of one sample, mapped over the last `num_axes` axes of all its arguments."""
    # The outermost map takes the first of these axes; any other order costs transposes.
    for axis in range(-1, -num_axes - 1, -1):
        function = jax.vmap(function, in_axes=axis, out_axes=axis)
    return function


def check_names(arguments: Arguments, names: Sequence[str], spare: Collection[str] = ()) -> None:
    known = (*arguments.required, *arguments.optional)
    missing = [name for name in arguments.required if name not in names]
    extra = [] if arguments.takes_any else [n for n in names if n not in known and n not in spare]
    # With a default left unfilled, a stray input is more likely a misspelling of it.
    if missing or (extra and any(name not in names for name in arguments.optional)):
        details = [f"No input is named {', '.join(missing)}."] if missing else []
        details += [f"The model does not take {', '.join(extra)}."] if extra else []
        raise ModelError(
            f"The model's arguments are ({', '.join(known)}), but the inputs are "
            f"({', '.join(names)}). {' '.join(details)} Name them alike."
        )
    if extra:
        warn(f"The model does not take {', '.join(extra)}, which therefore changes nothing.")


@functools.lru_cache(maxsize=256)
def _layout(
    skeleton: Skeleton, arrays: tuple[jax.ShapeDtypeStruct, ...], _precision: Any
) -> OutputLayout:
    def realize(position: Array, *arrays: Array) -> dict[str, Array]:
        inputs = skeleton.fill(arrays)[1]
        point = [Tails.below(jnp.broadcast_to(position, block.shape)) for block in inputs.blocks]
        return inputs.realize(point)[0]

    position = jax.ShapeDtypeStruct((), default_float())
    drawing, values = jax.make_jaxpr(realize, return_shape=True)(position, *arrays)
    found = []

    def trace(integers: tuple[str, ...]) -> Any:
        def call(values: dict[str, Array], needed: Array, *arrays: Array) -> list[Array]:
            names, outputs = call_model(skeleton.fill(arrays)[0], values, needed, integers)
            booleans = tuple(k for k, output in enumerate(outputs) if output.dtype == bool)
            found.append((names, tuple(output.shape for output in outputs), booleans))
            return outputs

        return jax.make_jaxpr(call)(values, jax.ShapeDtypeStruct((), bool), *arrays)

    integers = needed_integers(trace, values)
    with checked_indices():
        traced = trace(integers)
        check_repeatable(traced, trace(integers))
    inputs = skeleton.fill(arrays)[1]
    random = {name for part in inputs.parts if part.blocks for name in part.names}
    varying = [
        v for name, v in zip(sorted(values), traced.jaxpr.invars, strict=False) if name in random
    ]
    widest = max(
        widest_value(drawing.jaxpr, drawing.jaxpr.invars[:1]), widest_value(traced.jaxpr, varying)
    )
    names, shapes, booleans = found[-1]
    on_host = calls_host(traced.jaxpr) or calls_host(drawing.jaxpr)
    return OutputLayout(names, shapes, widest, on_host, integers, booleans)


@brief_jit
def _draw(inputs: Inputs, count: int) -> tuple[dict[str, Array], Array]:
    sizes: Any = replicate_sizes(count)
    points = Points.create(inputs.blocks, "random", jax.random.key(0), jnp.asarray(sizes))
    return jax.vmap(lambda index: inputs.realize(points.at(index)))(jnp.arange(count))


def typical_values(inputs: Inputs) -> dict[str, np.ndarray]:
    """Columns of valid points with all sources pooled, the same at every call."""
    count = max(16, min(_NUM_TYPICAL, 2**24 // max(inputs.num_coordinates, 1)))
    values, valid = jax.device_get(_draw(inputs, count))
    return {name: values[name][valid] for name in inputs}


def make_problem(model: Any, inputs: Any, *, intervals: str | None, sample: Any = None) -> Problem:
    """Join and check. `intervals` is None to refuse them, "uniform", or "bounds" to keep them.

    `sample` holds the columns at which the model will run, where those are known.
    """
    if hasattr(model, "items") and not hasattr(inputs, "items"):
        raise UQError("The model comes first, and then the inputs.")
    model = as_model(model)
    inputs = as_inputs(inputs)
    check_names(model.arguments, inputs.keys(), inputs.spare_names)
    given, inputs = inputs, Inputs(inputs, **model.own_inputs) if model.own_inputs else inputs
    blocks = inputs.blocks
    if sum(block.size for block in blocks) > MAX_COORDINATES:
        raise UQError(f"The inputs have more than {MAX_COORDINATES:,} random elements, the limit.")
    bare = list(dict.fromkeys(block.input for block in blocks if block.is_interval))
    if bare and intervals is None:
        raise UQError(
            f"This analysis needs distributions, but only bounds are known for {', '.join(bare)}. "
            'Use pbox, or pass intervals="uniform" to treat each Interval as a uniform belief.'
        )
    if type(model).prepare is not Model.prepare and is_concrete((given, sample)):
        with jax.core.eval_context():
            model = model.prepare(sample or typical_values(given))
    inputs = settle_truncations(inputs)
    arrays, skeleton = split((model, inputs))
    shapes = tuple(map(shape_of, arrays))
    return Problem(model, inputs, _layout(skeleton, shapes, default_float()))


def default_count(problem: Problem, name: str, given: Any, default: int) -> Any:
    """`given`, or else `default`, of which a costly model gets a 64th."""
    if given is not None:
        return given
    is_costly = problem.model.is_costly or problem.inputs.is_costly
    return max(default // 64, min(default, 16)) if is_costly else default


def check_intervals(intervals: str | None) -> str | None:
    if intervals is not None:
        check_choice("intervals", intervals, ["uniform"])
    return intervals
