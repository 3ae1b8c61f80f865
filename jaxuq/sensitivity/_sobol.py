"""Sobol indices by picking and freezing groups of coordinates."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._errors import check_choice, check_count
from .._results import Cost, Status
from .._tracing import check_key
from ..engine import (
    MAX_SAMPLES,
    NUM_REPLICATES,
    ON_FAILURE,
    SAMPLERS,
    Chunk,
    FirstFailure,
    Points,
    Sweep,
    Target,
    check_intervals,
    chunk_length,
    chunk_points,
    flag,
    grid,
    keep,
    make_problem,
    over_points,
    precision_flag,
    replicate_sizes,
    run,
    stored,
)
from ..inputs import Inputs, Part, join
from ..numerics import Frame, RunningSum, Tails, as_float, epsilon, jackknife, safe_sqrt
from ._groups import Groups, groups_of
from ._indices import SobolIndices


class _State(NamedTuple):
    frame: Frame
    power_sums: RunningSum
    products: RunningSum
    peak: Array
    evaluated: Array
    usable: Array
    failures: Array
    failure: FirstFailure


class _Estimates(NamedTuple):
    first: Array
    total: Array
    mean: Array
    variance: Array


def _pick(options: Array, choices: np.ndarray) -> Array:
    """`options` (..., option, replicate, position), rearranged along the option axis."""
    if np.array_equal(choices, np.arange(options.shape[-3])):
        return options
    if options.shape[-3] > 4:
        return jnp.take(options, choices, axis=-3, mode="clip")
    # Selects fuse into the model's loop and vectorize there, which a gather does not.
    picked = jnp.broadcast_to(
        options[..., :1, :, :], (*options.shape[:-3], len(choices), *options.shape[-2:])
    )
    for k in range(1, options.shape[-3]):
        picked = jnp.where((choices == k)[:, None, None], options[..., k : k + 1, :, :], picked)
    return picked


def _mixed_values(part: Part, point: Sequence[Tails], mixes: np.ndarray) -> Any:
    """A part's values for each row of `mixes`, which says whether each block comes from B."""
    mixed = [jax.tree.map(lambda x, k=k: _pick(x, mixes[:, k]), t) for k, t in enumerate(point)]
    return over_points(part.realize, 3)(mixed)


class _PickFreeze(Sweep):
    """A base point is two draws, A and B. It is run at A, at B, and at A with each group of B."""

    sizes: Array
    target: Target | None
    groups: Groups = eqx.field(static=True)
    sampler: str = eqx.field(static=True)
    length: int = eqx.field(static=True)
    label: ClassVar[str] = "sobol"

    @property
    def sides(self) -> np.ndarray:
        """Whether each run (row) takes each block (column) from B."""
        members = np.array([row for _, row in self.groups], int)
        return np.concatenate([0 * members[:1], 0 * members[:1] + 1, members])

    def start(self) -> tuple[Points, _State]:
        blocks, size = self.problem.inputs.blocks, self.problem.layout.size
        points = Points.create(
            blocks, self.sampler, self.key, self.sizes, length=self.length, copies=(2,)
        )
        return points, _State(
            Frame.identity(size),
            RunningSum.zeros((2, size, 1, NUM_REPLICATES)),
            RunningSum.zeros((3, size, len(self.groups), NUM_REPLICATES)),
            as_float(np.zeros(size)),
            jnp.zeros(NUM_REPLICATES, np.uint32),
            jnp.zeros(NUM_REPLICATES, np.uint32),
            jnp.zeros((len(self.groups) + 2, NUM_REPLICATES), np.uint32),
            FirstFailure.none(),
        )

    def _evaluate(self, points: Points, index: Array, needed: Array) -> Array:
        """The outputs, shaped (output, run, replicate, position)."""
        inputs, shape = self.problem.inputs, (len(self.groups) + 2, *needed.shape)
        # A part is transformed once for each distinct mix of A and B among its blocks.
        plans = [
            np.unique(np.transpose(own), axis=0, return_inverse=True) if len(own) else None
            for own in inputs.split(list(self.sides.T))
        ]

        def transform() -> list[Any]:
            shares = inputs.split(points.chunk(index.astype(np.uint32) * self.length, self.length))
            return [
                _mixed_values(part, point, plan[0]) if plan else part.realize(())
                for part, point, plan in zip(inputs.parts, shares, plans, strict=True)
            ]

        def in_every_run(x: Array, plan: Any) -> Array:
            if plan is None:
                return jnp.broadcast_to(x[..., None, None, None], x.shape + shape)
            return _pick(x, plan[1].ravel())

        def evaluate() -> Array:
            values, valid = join(
                [
                    jax.tree.map(functools.partial(in_every_run, plan=plan), own)
                    for own, plan in zip(distinct, plans, strict=True)
                ]
            )
            return over_points(self.problem.outputs, 3)(
                values, valid, jnp.broadcast_to(needed, shape)
            )

        distinct = stored(index, transform)
        return stored(index, evaluate)

    def step(self, tables: Points, state: _State, index: Array) -> _State:
        stop = (index.astype(np.uint32) + 1) * self.length
        needed = grid(stop - self.length, self.length)[1] < self.sizes[:, None]
        chunk = Chunk(self._evaluate(tables, index, needed), needed)
        pilot = lax.stop_gradient(chunk.outputs[:, 0])
        frame = lax.cond(
            index == 0,
            lambda: Frame.around(pilot.reshape(len(pilot), -1), chunk.usable.all(0).ravel()),
            lambda: state.frame,
        )

        def reduction(usable: Array | None) -> _State:
            count, failures, failure = self.length, state.failures, state.failure
            if usable is not None:
                usable = usable.all(0)
                count = usable.sum(-1, dtype=np.uint32)
                failures += chunk.failed.sum(-1, dtype=np.uint32)
                failure = failure.note(index, chunk.failed)
            reduced = keep(usable, frame.reduce(chunk.outputs), 0)
            at_a, at_b, change = reduced[:, :1], reduced[:, 1:2], reduced[:, 2:] - reduced[:, :1]
            squares = at_a * at_a + at_b * at_b
            products = [(at_b * change).sum(-1), change.sum(-1), (change * change).sum(-1)]
            return _State(
                frame,
                state.power_sums.add(jnp.stack([(at_a + at_b).sum(-1), squares.sum(-1)])),
                state.products.add(jnp.stack(products)),
                jnp.maximum(state.peak, lax.stop_gradient(squares).max((1, 2, 3))),
                jnp.minimum(self.sizes, stop),
                state.usable + count,
                failures,
                failure,
            )

        return chunk.reduce(stop <= self.sizes[-1], reduction)

    def fork(self, state: _State) -> _State:
        blank = jax.tree.map(jnp.zeros_like, state)
        return blank._replace(frame=state.frame, failure=FirstFailure.none())

    def merge(self, state: _State, later: _State) -> _State:
        return _State(
            state.frame,
            state.power_sums.merge(later.power_sums),
            state.products.merge(later.products),
            jnp.maximum(state.peak, later.peak),
            jnp.maximum(state.evaluated, later.evaluated),
            state.usable + later.usable,
            state.failures + later.failures,
            state.failure.merge(later.failure),
        )

    def _estimates(self, state: _State) -> tuple[_Estimates, _Estimates]:
        """Saltelli's (2010) first-order and Jansen's (1999) total estimator, on centred outputs."""

        def statistic(count: Array, *sums: Array) -> _Estimates:
            both, squares, product, change, squared_change = (x / count for x in sums)
            mean = both / 2
            variance = squares / 2 - mean**2
            divisor = jnp.where(variance > 0, variance, 1)
            first, total = (product - mean * change) / divisor, squared_change / (2 * divisor)
            return _Estimates(first, total, mean[:, 0], variance[:, 0])

        return jackknife(statistic, state.usable, *state.power_sums.value, *state.products.value)

    @property
    def may_stop(self) -> bool:
        return self.target is not None

    def is_precise(self, state: _State) -> Array:
        if self.target is None:
            return jnp.asarray(False)
        values, errors = self._estimates(state)
        worst = jnp.maximum(errors.first, errors.total)
        return self.target.is_met(values.total, worst) & (values.variance > 0).any()

    def point(self, tables: Points, step: Array, index: Array) -> list[Tails]:
        run, replicate, offset = np.unravel_index(
            index, (len(self.sides), NUM_REPLICATES, self.length)
        )
        position = jnp.uint32(int(step) * self.length + offset)
        both = tables.at_position(jnp.uint32(replicate), position)
        sides = self.sides[run]
        return [jax.tree.map(lambda x, k=k: x[..., sides[k]], t) for k, t in enumerate(both)]

    def finish(self, state: _State) -> Any:
        cost = Cost(state.evaluated, state.failures.ravel(), len(self.groups) + 2)
        failed = state.failure.step >= 0
        count = as_float(state.usable).sum()
        void = (count == 0) | (failed & (not self.skip_failures))
        status = flag(Status.FAILED_EVALUATIONS, failed)
        if self.target is not None:
            status |= flag(Status.TARGET_NOT_REACHED, ~self.is_precise(state))
        values, errors = self._estimates(state)
        mean = state.frame.origin + state.frame.unit * values.mean
        sd = state.frame.unit * safe_sqrt(values.variance)
        heavy = (count >= 500) & (state.peak > 2 * count * values.variance / 5) & (sd > 0)
        # A spread of one unit in the last place is rounding, and has no meaningful shares.
        constant = sd <= epsilon() * jnp.abs(mean)
        indices = jax.tree.map(
            lambda x: jnp.where(void | constant[:, None], jnp.nan, x),
            (values.first, errors.first, values.total, errors.total),
        )
        names = tuple(name for name, _ in self.groups)
        uses_draws = any(block.picks_draw for block in self.problem.inputs.blocks)

        def build(_: int, own: Any) -> SobolIndices:
            indices, mean, sd, constant, heavy = own
            own_status = flag(Status.CONSTANT_OUTPUT, constant & ~void)
            own_status |= flag(Status.HEAVY_TAIL, heavy & ~constant) | precision_flag(mean, sd)
            moments = (jnp.where(void, jnp.nan, x) for x in (mean, sd))
            fields: Any = (
                status | own_status,
                cost,
                names,
                *indices,
                *moments,
                constant,
                uses_draws,
            )
            return SobolIndices(*fields)

        return self.problem.layout.results((indices, mean, sd, constant, heavy), build, cost)


def sobol(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    by: Literal["input", "source", "kind"] | Mapping[str, Sequence[str]] = "input",
    intervals: Literal["uniform"] | None = None,
    sampler: Literal["sobol", "lhs", "random"] = "sobol",
    target_error: float | None = None,
    on_failure: Literal["raise", "skip"] = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> Any:
    """The share of the output's variance that each input, source, kind or group explains.

    The first-order index of a group is what learning all of it would remove, on average. Its
    total index is what would remain if everything else were learned. The cost is `num_samples`
    times (groups + 2) evaluations.

    Args:
        model: a function of one sample, whose arguments are named like the inputs.
        inputs: an `Inputs`, or a dict for one.
        key: a JAX key. The same key gives the same points.
        num_samples: base points, 2**14 by default. With a target it is the cap, 2**24 by default.
        by: "input"; "source", such as "S.variability" and "S.parameters"; "kind", which is
            "aleatory" and "epistemic"; or a dict from names to lists of any of those labels.
        intervals: "uniform" treats each `Interval` as a uniform belief. Otherwise one is refused.
        sampler: scrambled Sobol' points, Latin hypercubes or pseudo-random points.
        target_error: stop once the standard error of every index is at most this.
        on_failure: "skip" leaves out base points where any run gives NaN or infinity, and warns.
        chunk_size: base points evaluated at once. It changes no point.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `SobolIndices`; for a model that returns a dict, one per output, as `result[name]`.
    """
    check_key(key)
    check_choice("sampler", sampler, SAMPLERS)
    check_choice("on_failure", on_failure, ON_FAILURE)
    target = Target.of(target_error, None, sampler)
    if num_samples is None:
        num_samples = 2**14 if target is None else 2**24
    num_samples = check_count("num_samples", num_samples, MAX_SAMPLES)
    problem = make_problem(model, inputs, intervals=check_intervals(intervals))
    groups = groups_of(problem.inputs.blocks, by)
    num_runs, layout = len(groups) + 2, problem.layout
    width = num_runs * (layout.widest + layout.size) + 2 * problem.inputs.num_coordinates
    length = chunk_length(chunk_points(width, chunk_size, cpu_points=2**12), num_samples)
    sweep = _PickFreeze(
        problem=problem,
        key=key,
        skip_failures=on_failure == "skip",
        sizes=replicate_sizes(num_samples),  # pyright: ignore[reportArgumentType]
        target=target,
        groups=groups,
        sampler=sampler,
        length=length,
    )
    num_steps = -(-num_samples // (NUM_REPLICATES * length))
    return run(
        sweep, num_steps=num_steps, num_evaluations=num_samples * num_runs, progress=progress
    )
