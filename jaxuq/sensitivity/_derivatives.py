"""Derivative-based global sensitivity measures (DGSM), by automatic differentiation."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import (
    Chunk,
    Points,
    check_intervals,
    default_count,
    make_problem,
    masked,
    materialized,
    vmap_points,
)
from ..errors import ModelError, UQError
from ..inputs import Inputs, Part
from ..numerics import Tails, as_float, safe_sqrt
from ..results import Outputs, per_output_analysis
from ._estimator import Estimator, safe_divisor
from ._groups import Groups, groups_of, inputs_for
from ._measures import Labels, Measures, measure
from ._sweep import By, OnFailure, Options, RunState, RunSweep, Sampler

_FLAT_SHARE = 0.01
"""A block that leaves its input unmoved at more of the points than this moves it in jumps."""


class DerivativeMeasures(Measures):
    """`bound[group]` is an upper bound on the total Sobol index, or NaN if the group has jumps.

    `slope[input]` is the mean derivative and `rms[input]` its root mean square, both in the
    output's unit over the input's. For an array input they are those of the sum of the
    derivatives, and of the gradient's length.
    """

    _titles: ClassVar = {"bound": "bound on total", "slope": "mean slope", "rms": "RMS slope"}
    _shares: ClassVar = ("bound",)
    bound, bound_error, bound_interval = measure(
        "bound", "An upper bound on each group's total Sobol index."
    )
    slope, slope_error, slope_interval = measure("slope", "The mean derivative in each input.")
    rms, rms_error, rms_interval = measure("rms", "The root mean square of that derivative.")

    @property
    def has_unseen_jumps(self) -> bool:
        """The bounds of all sources add up to less than 1, which proves that the model jumps."""
        if "all" not in self._values:
            return False
        return bool((np.asarray(self._values["all"]) + 2 * self._half_widths()["all"] < 0.99).any())

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        bounds = np.asarray(self._values["bound"])[~np.asarray(self.is_constant)]
        if (unknown := np.isnan(bounds).any(0)).any() and np.isfinite(self.mean).all():
            names = ", ".join(np.array(self.names)[unknown])
            yield (
                f"Derivatives cannot bound the share of {names}, which moves in jumps, as a "
                'discrete input or the draws of a fit do. Use sobol, or by="source" for a fit.'
            )
        if self.has_unseen_jumps:
            yield (
                "The derivatives account for less than the whole variance, so the model has "
                "jumps that they cannot see, and the bounds do not hold. Use sobol or morris."
            )


def _continuous(inputs: Inputs) -> tuple[str, ...]:
    """The uncertain inputs that the model can be differentiated in."""
    integers = {name for part in inputs.parts for name in part.integer_names}
    return tuple(n for part in inputs.parts if part.blocks for n in part.names if n not in integers)


def _input_scales(inputs: Inputs) -> Array:
    """A scale for each continuous input, which keeps squared derivatives within range."""

    def at(score: Array) -> dict[str, Array]:
        point = [Tails.from_score(jnp.broadcast_to(score, block.shape)) for block in inputs.blocks]
        return inputs.realize(point)[0]

    ends = jax.vmap(at)(as_float(np.array([-1.0, 1.0])))
    spans = jnp.stack([jnp.ptp(ends[name], axis=0).max() for name in _continuous(inputs)])
    return jax.lax.stop_gradient(safe_divisor(spans))


class _PoincareEstimator(Estimator):
    """Poincare's inequality for normal scores z: total index <= E[|dY/dz|^2] / Var(Y)."""

    inputs: Inputs
    groups: Groups = eqx.field(static=True)
    result: ClassVar = DerivativeMeasures

    @property
    def num_runs(self) -> int:
        return 1

    @property
    def labels(self) -> Labels:
        names = _continuous(self.inputs)
        return ("bound", tuple(name for name, _ in self.groups)), ("slope", names), ("rms", names)

    @property
    def widths(self) -> tuple[int, ...]:
        return (len(self.inputs.blocks),) * 2 + (len(_continuous(self.inputs)),) * 2

    def units(self, unit: Array) -> dict[str, Array]:
        return dict.fromkeys(("slope", "rms"), unit / _input_scales(self.inputs))

    def terms(self, y: Array, extra: Any) -> Sequence[Array]:
        by_score, is_flat, total, length = extra
        flat = jnp.broadcast_to(is_flat.sum(-1), by_score.shape[:-1])
        return [(by_score**2).sum(-1), flat, total.sum(-1), (length**2).sum(-1)]

    def measures(self, count: Array, mean: Array, variance: Array, *means: Array) -> Any:
        by_score, flat, slope, square = means
        bounds = jnp.where(flat[..., :1] > _FLAT_SHARE, jnp.nan, by_score / safe_divisor(variance))
        by_group = [bounds[:, np.flatnonzero(row)].sum(1) for _, row in self.groups]
        return {
            "bound": jnp.stack(by_group, axis=1),
            "all": bounds.sum(1, keepdims=True),
            "slope": slope,
            "rms": safe_sqrt(square),
        }


def _row_norms(array: Array) -> Array:
    """The norm over all axes but the first, without overflow."""
    rows = jnp.abs(array.reshape(len(array), -1))
    if rows.shape[1] == 1:
        return rows[:, 0]
    top = rows.max(1)
    return top * safe_sqrt(((rows / safe_divisor(top)[:, None]) ** 2).sum(1))


def _jacobian(function: Callable[[Any], Array], values: Any, num_outputs: int) -> tuple[Any, Array]:
    """The Jacobian and the value, in the cheaper mode unless the model allows only the other."""
    modes = [jax.jacfwd, jax.jacrev]
    if num_outputs < sum(x.size for x in values.values()):
        modes.reverse()
    try:
        return modes[0](lambda x: (function(x),) * 2, has_aux=True)(values)
    except (TypeError, ValueError, NotImplementedError):
        try:
            return modes[1](lambda x: (function(x),) * 2, has_aux=True)(values)
        except (TypeError, ValueError, NotImplementedError) as error:
            raise ModelError(f"JAX cannot differentiate the model: {error} Use morris.") from error


class _GradientSweep(RunSweep):
    label: ClassVar = "derivatives"

    def _score_gradients(
        self, part: Part, point: Sequence[Tails], slopes: Any
    ) -> list[tuple[Array, Array]]:
        """For each block, the gradient's length in its scores, and whether it moves nothing."""
        zeros = as_float(np.zeros(self.problem.layout.size))
        if part.is_discrete or not point:
            return [(zeros, as_float(1))] * len(point)
        values, pull_back = jax.vjp(
            lambda scores: part.realize([Tails.from_score(z) for z in scores])[0],
            [x.score for x in point],
        )
        # One more row, of unequal weights, shows which coordinates move the values at all.
        rows = {
            name: jnp.concatenate(
                [slopes[name], as_float(np.cos(k + np.arange(x.size))).reshape(1, *x.shape)]
            )
            for k, (name, x) in enumerate(values.items())
        }
        lengths = [_row_norms(x) for x in jax.vmap(pull_back)(rows)[0]]
        return [
            (jnp.where(block.picks_draw, 0, x[:-1]), as_float((x[-1] == 0) | block.picks_draw))
            for block, x in zip(part.blocks, lengths, strict=True)
        ]

    def _at(self, point: list[Tails], needed: Array, spans: Array) -> tuple[Array, Any]:
        inputs, names = self.problem.inputs, _continuous(self.problem.inputs)
        values, valid = inputs.realize(point)
        slopes, outputs = _jacobian(
            lambda moved: self.problem.outputs(values | moved, valid, needed),
            {name: values[name] for name in names},
            self.problem.layout.size,
        )
        pieces = zip(inputs.parts, inputs.split(point), strict=True)
        by_score, is_flat = zip(
            *(x for p in pieces for x in self._score_gradients(*p, slopes)), strict=True
        )
        total = jnp.stack([slopes[n].reshape(len(outputs), -1).sum(1) for n in names], 1) * spans
        length = jnp.stack([_row_norms(slopes[name]) for name in names], 1) * spans
        by_score = jnp.stack(by_score, 1)
        is_finite = jnp.isfinite(by_score.sum(1) + length.sum(1))
        extra = by_score, jnp.stack(is_flat), total, length
        return jnp.where(is_finite, outputs, jnp.nan), extra

    def evaluate(self, points: Points, index: Array, needed: Array) -> tuple[Array, Any]:
        def compute() -> tuple[Array, Any]:
            spans = _input_scales(self.problem.inputs)
            return vmap_points(functools.partial(self._at, spans=spans), 2)(drawn, needed)

        drawn = materialized(index, lambda: self.run_point(self.drawn(points, index), 0))
        outputs, extra = materialized(index, compute)
        return outputs[:, None], extra

    def prepare_extra(self, extra: Any, chunk: Chunk, usable: Array | None, state: RunState) -> Any:
        by_score, is_flat, total, length = (masked(usable, x, 0) for x in extra)
        unit = state.frame.unit[:, None, None, None]
        return by_score / unit, is_flat, total / unit, length / unit

    def run_point(self, drawn: list[Tails], run: int) -> list[Tails]:
        return jax.tree.map(lambda x: x[..., 0, :, :], drawn)


@per_output_analysis
def derivative_measures(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    by: By = "input",
    intervals: Literal["uniform"] | None = None,
    sampler: Sampler = "sobol",
    on_failure: OnFailure = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> DerivativeMeasures | Outputs[DerivativeMeasures]:
    """Mean derivatives, and upper bounds on the total Sobol indices of a continuous model.

    It costs one gradient for each of `num_samples` points (4096 by default), however many inputs
    there are. A point whose derivative is not finite counts as failed. The arguments are those of
    `sobol`.

    Returns:
        A `DerivativeMeasures`; for a model that returns a dict, one per output.

    References:
        Sobol' and Kucherenko (2009); Lamboni, Iooss, Popelin and Gamboa (2013).
    """
    options = Options(key, sampler, on_failure, chunk_size, progress)
    problem = make_problem(model, inputs_for(inputs, by), intervals=check_intervals(intervals))
    if not problem.model.is_differentiable:
        raise ModelError("This model has no derivatives. Give it a Jacobian, or use morris.")
    if keys := [block.input for block in problem.inputs.blocks if block.picks_key]:
        raise UQError(f"{keys[0]} is a RandomKey, which has no derivative. Use sobol or morris.")
    count = default_count(problem, "num_samples", num_samples, 2**12)
    groups = groups_of(problem.inputs.blocks, by)
    if not _continuous(problem.inputs):
        raise UQError("Every uncertain input is a whole number, so use sobol or morris.")
    layout = problem.layout
    num_values = sum(math.prod(part.quantity.value_shape) for part in problem.inputs.parts)
    scratch = layout.widest * min(num_values, layout.size)
    scratch += 3 * layout.size * max(num_values, problem.inputs.num_coordinates)
    estimator = _PoincareEstimator(problem.inputs, groups)
    return options.run(_GradientSweep, problem, estimator, count, scratch=scratch)
