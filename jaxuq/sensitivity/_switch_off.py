"""What changes when one source at a time is held at its nominal value."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import as_number
from ..engine import (
    MAX_SAMPLES,
    NUM_REPLICATES,
    Chunk,
    check_intervals,
    default_count,
    make_problem,
)
from ..errors import EvaluationError, UQError, check_count, suggest
from ..inputs import Inputs
from ..numerics import Binning, Tails, as_float, default_float, safe_log, safe_sqrt
from ..results import Outputs, per_output_analysis
from ..runtime import is_concrete
from ._estimator import Estimator, safe_divisor
from ._groups import Groups, groups_of, inputs_for
from ._measures import Labels, Measures, measure
from ._mixing import MixSweep, side_by_side
from ._nominal import nominal
from ._sweep import By, OnFailure, Options, RunState, Sampler

_MAX_BIN_GAIN = 0.4
"""One bin that gains this share of the runs hides the shape of their distribution."""


class SwitchOffEffects(Measures):
    """What switching each group off does to one output.

    `variance_change` is the variance with all on, less that with the group off; it may be
    negative. `share` is the same as a part of the variance. `kl` is the Kullback-Leibler
    divergence of the output with the group off from the output with all on, in nats.
    """

    _titles: ClassVar = {"variance_change": "change in variance", "share": "share", "kl": "KL"}
    _shares: ClassVar = ("share",)
    variance_change, variance_change_error, variance_change_interval = measure(
        "variance_change", "The variance with all on, less that with each group off."
    )
    share, share_error, share_interval = measure("share", "The same as a part of the variance.")
    kl, kl_error, kl_interval = measure(
        "kl", "The Kullback-Leibler divergence with each group off, in nats."
    )

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        is_blank = np.isnan(self._values["variance_change"]).reshape(-1, len(self.names)).all(0)
        if is_blank.any() and np.isfinite(self.mean).all():
            yield (
                f"{' and '.join(np.array(self.names)[is_blank])} cannot be switched off, since no "
                "value of a RandomKey is free of noise. For its share, see sobol."
            )
        crowding = np.asarray(self._values.get("crowding", np.zeros(len(self.names))))
        if (is_narrow := (crowding > _MAX_BIN_GAIN).reshape(-1, len(self.names)).any(0)).any():
            yield (
                f"With {' or '.join(np.array(self.names)[is_narrow])} off, the output is narrower "
                "than the bins, so kl is only a lower bound there. Raise num_bins if it matters."
            )


class _SwitchOffEstimator(Estimator):
    names: tuple[str, ...] = eqx.field(static=True)
    resolution: int = eqx.field(static=True)
    has_key: tuple[bool, ...] = eqx.field(static=True)
    """Whether each group holds a random key. One key is as noisy as another, so none is off."""
    result: ClassVar = SwitchOffEffects

    @property
    def num_runs(self) -> int:
        return 1 + len(self.names)

    @property
    def labels(self) -> Labels:
        return tuple((name, self.names) for name in self.result._titles)

    @property
    def widths(self) -> tuple[int, ...]:
        num_bins = Binning.count_bins(self.resolution, 0)
        return *[len(self.names)] * 3, self.num_runs * num_bins

    def units(self, unit: Array) -> dict[str, Array]:
        return {"variance_change": unit**2, "shift": unit, "effect": unit}

    def terms(self, y: Array, extra: Any) -> Sequence[Array]:
        bins, weights = extra
        shape = (*y.shape[:2], self.widths[-1] // self.num_runs, NUM_REPLICATES)
        outputs, runs, replicates, _ = np.ogrid[tuple(map(slice, y.shape))]
        counts = jnp.zeros(shape, y.dtype).at[outputs, runs, bins, replicates].add(weights)
        # Differences first, so that a small change is not lost between two large sums.
        drop = y[:, :1] - y[:, 1:]
        squares = (drop * (y[:, :1] + y[:, 1:])).sum(-1)
        counts = counts.reshape(len(y), -1, NUM_REPLICATES)
        return [drop.sum(-1), (drop * drop).sum(-1), squares, counts]

    def measures(self, count: Array, mean: Array, variance: Array, *means: Array) -> Any:
        drop, squared_drop, squares, bins = means
        change = squares - drop * (2 * mean - drop)
        bins = bins.reshape(len(bins), self.num_runs, -1, bins.shape[-1])
        off, on = bins[:, 1:], jnp.maximum(bins[:, :1], 0.5 / count)
        differs = (off > 0.5 / count) & (jnp.abs(off - on) > 0.25 / count)
        kl = (off * safe_log(jnp.where(differs, off / on, 1))).sum(2)
        # Noise in the counts raises a divergence. The jackknife's subsamples show by how much.
        bias = (NUM_REPLICATES - 1) * (kl[..., 1:] - kl[..., :1]).mean(-1, keepdims=True)
        measures = {
            "variance_change": change,
            "share": change / safe_divisor(variance),
            "kl": kl - bias,
            "crowding": (off - on).max(2),
            # An error budget reads these: the mean, size and variance of what a source adds.
            "shift": drop,
            "effect": safe_sqrt(squared_drop),
            "effect_share": (squared_drop - drop**2) / safe_divisor(variance),
        }
        has_key = np.array(self.has_key)[:, None]
        return {name: jnp.where(has_key, jnp.nan, x) for name, x in measures.items()}


class _SwitchOffSweep(MixSweep):
    """B is the nominal point. `held` replaces the values of inputs in the runs of `held_in`."""

    estimator: _SwitchOffEstimator  # pyright: ignore[reportIncompatibleVariableOverride]
    centre: list[Tails]
    held: dict[str, Any]
    held_in: tuple[tuple[str, tuple[bool, ...]], ...] = eqx.field(static=True)
    label: ClassVar = "switch off"

    def pair(self, drawn: list[Tails]) -> tuple[list[Tails], None]:
        centre = jax.tree.map(lambda x: x[..., None, None, None], self.centre)
        return [side_by_side(*both) for both in zip(drawn, centre, strict=True)], None

    def adjust(self, values: dict[str, Array]) -> dict[str, Array]:
        def hold(name: str, runs: tuple[bool, ...]) -> Array:
            value = jnp.asarray(self.held[name]).astype(values[name].dtype)[..., None, None, None]
            return jnp.where(np.array([False, *runs])[:, None, None], value, values[name])

        return values | {name: hold(name, runs) for name, runs in self.held_in}

    def fit_pilot(self, outputs: Array | None, usable: Array | None) -> Binning:
        none = jnp.zeros((self.problem.layout.size, 0), default_float())
        if outputs is None or usable is None:
            return Binning.blank(none, self.estimator.resolution)
        return Binning.fit(outputs, usable, none, self.estimator.resolution)

    def prepare_extra(self, extra: Any, chunk: Chunk, usable: Array | None, state: RunState) -> Any:
        return state.pilot.index(chunk.outputs), as_float(1 if usable is None else usable)


def _stated(inputs: Inputs, at: Any) -> dict[str, Any]:
    if not isinstance(at, Mapping):
        raise UQError(f'at must map inputs to values, as in at={{"error": 0}}, but got {at!r}.')
    stated = {}
    for name, stated_value in at.items():
        part = next((part for part in inputs.parts if name in part.names), None)
        if part is None:
            raise UQError(f"at: there is no input {name!r}. {suggest(name, inputs)}")
        value = as_number(
            float(stated_value) if isinstance(stated_value, bool) else stated_value, f"at[{name!r}]"
        )
        shape = part.quantity.value_shape[len(part.names) > 1 :]
        if value.shape not in ((), shape):
            raise UQError(f"at[{name!r}] must be one number, or have the input's shape {shape}.")
        if is_concrete(value) and name in part.integer_names and np.any(value % 1):
            raise UQError(f"at[{name!r}] must be a whole number, as the input is.")
        stated[name] = value
    return stated


def _plan(inputs: Inputs, groups: Groups, stated: dict[str, Any]) -> dict[str, Any]:
    """The fields of the sweep. A fixed input with a stated value is a switch of its own."""
    fixed = [part.names[0] for part in inputs.parts if not part.blocks and part.names[0] in stated]
    if clash := set(fixed) & {name for name, _ in groups}:
        raise UQError(f"{clash.pop()!r} names both a group and a fixed input. Rename the group.")
    groups = (*groups, *((name, (False,) * len(inputs.blocks)) for name in fixed))
    members = np.array([row for _, row in groups])
    held_in = {name: tuple(name == group for group, _ in groups) for name in fixed}
    fully_off, partly_off = [], []
    for part, columns in zip(inputs.parts, inputs.split(list(members.T)), strict=True):
        is_off = np.all(columns, 0) if columns else np.zeros(len(groups), bool)
        fully_off.append(bool(is_off.any()))
        partly_off.append(bool((np.any(columns, 0) & ~is_off).any()))
        held_in |= dict.fromkeys(part.names if fully_off[-1] else (), tuple(is_off.tolist()))
    if unused := stated.keys() - held_in.keys():
        raise UQError(f"at: no group switches all of {unused.pop()!r} off. Change by, or at.")
    held, centre = nominal(inputs, tuple(fully_off), tuple(partly_off))
    held_in = tuple(held_in.items())
    return {"groups": groups, "centre": centre, "held": held | stated, "held_in": held_in}


@per_output_analysis
def switch_off(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    by: By = "input",
    at: Mapping[str, Any] | None = None,
    num_bins: int | None = None,
    intervals: Literal["uniform"] | None = None,
    sampler: Sampler = "sobol",
    on_failure: OnFailure = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> SwitchOffEffects | Outputs[SwitchOffEffects]:
    """The change in the output's variance and distribution when each group is switched off.

    An input that is off stands at its mean, and one source of an input at its median. All runs
    share their random numbers, and the cost is `num_samples` times (groups + 1).

    Args:
        num_samples: base points, 2**16 by default and at least 64.
        at: other values for inputs that are off. A fixed input named here gets a row of its own,
            which compares the model with and without a correction.
        num_bins: of the histograms behind the KL divergence; by default sqrt(num_samples) / 2.

    The other arguments are those of `sobol`.

    Returns:
        A `SwitchOffEffects`; for a model that returns a dict, one per output.
    """
    options = Options(key, sampler, on_failure, chunk_size, progress)
    problem = make_problem(model, inputs_for(inputs, by), intervals=check_intervals(intervals))
    count = default_count(problem, "num_samples", num_samples, 2**16)
    count = check_count("num_samples", count, MAX_SAMPLES, least=64)
    if num_bins is None:
        num_bins = min(max(math.isqrt(count) // 2, 8), 1024)
    groups = groups_of(problem.inputs.blocks, by)
    fields = _plan(problem.inputs, groups, _stated(problem.inputs, {} if at is None else at))
    names = tuple(name for name, _ in fields["groups"])
    picks_key = np.array([block.picks_key for block in problem.inputs.blocks], bool)
    has_key = tuple(bool(picks_key[np.array(row, bool)].any()) for _, row in fields["groups"])
    num_bins = check_count("num_bins", num_bins, 2**14, least=4)
    estimator = _SwitchOffEstimator(names, num_bins, has_key)
    try:
        return options.run(_SwitchOffSweep, problem, estimator, count, **fields)
    except EvaluationError as error:
        note = "An input that is off is listed at its median, not at the value that it was held at."
        raise EvaluationError(f"{error} {note}") from None
