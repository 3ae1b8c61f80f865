"""Sobol indices by picking and freezing groups of coordinates."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..engine import (
    ErrorTarget,
    SeparateSteps,
    check_intervals,
    default_count,
    is_short,
    make_problem,
    sums_along,
)
from ..errors import UQError
from ..inputs import Inputs
from ..results import Outputs, per_output_analysis
from ..runtime import on_cpu
from ._estimator import Estimator, safe_divisor
from ._groups import Groups, check_disjoint, groups_of, inputs_for
from ._measures import Labels, Measures, measure
from ._mixing import MixSweep
from ._short_run import separate_steps
from ._sweep import By, OnFailure, Options, Sampler

_MAX_SHORT_RUN = 2**15
"""A run with up to this many base points takes its steps as separate kernels."""


class SobolIndices(Measures):
    """Shares of one output's variance, by group: `first[name]`, `total[name]`, `second[a, b]`.

    Each has the output's shape, a standard error (`first_error`) and a 95% interval
    (`first_interval`). Estimates are not clipped, so noise can take one below 0 or above 1.
    """

    _titles: ClassVar = {"first": "first-order", "total": "total", "second": "second-order"}
    _shares: ClassVar = ("first", "total", "second")
    first, first_error, first_interval = measure(
        "first", "The share of the variance that learning each group would remove."
    )
    total, total_error, total_interval = measure(
        "total", "The share that would remain if all but each group were learned."
    )
    second, second_error, second_interval = measure(
        "second", "The share of each pair's interaction. Needs `second_order=True`."
    )

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        yield from self._sample_size_warnings()


class SobolEstimator(Estimator):
    """Saltelli's (2010) first-order and Jansen's (1999) total estimator, on centred outputs.

    Those are best for a group with a small index. For a large one it is better to correlate B with
    the mixed run alone, over the variance of that same pair (Janon and others 2014). The two forms
    are blended with the total index as the weight, which takes about a quarter off the error.

    The runs are A, B, A with each group of B, and for second order B with each group of A.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)
    result: ClassVar = SobolIndices
    num_draws: ClassVar = 2
    takes_outputs_last: ClassVar = True
    sums_every_run: ClassVar = True

    @classmethod
    def of(cls, groups: Groups, second_order: bool) -> "SobolEstimator":
        if second_order:
            if len(groups) < 2:
                raise UQError("Second-order indices need at least two groups.")
            check_disjoint(groups, "Second-order indices")
        return cls(tuple(name for name, _ in groups), bool(second_order))

    @property
    def num_runs(self) -> int:
        return 2 + len(self.names) * (1 + self.second_order)

    @property
    def labels(self) -> Labels:
        labels = ("first", self.names), ("total", self.names)
        if not self.second_order:
            return labels
        return (*labels, ("second", tuple(itertools.combinations(self.names, 2))))

    @property
    def widths(self) -> tuple[int, ...]:
        return (1, 1, 1, *[len(self.names)] * 2, *(len(names) for _, names in self.labels))

    def sides(self, groups: Groups) -> np.ndarray:
        members = np.array([row for _, row in groups], int)
        mirrored = [1 - members] if self.second_order else []
        return np.concatenate([0 * members[:1], 0 * members[:1] + 1, members, *mirrored])

    def terms(self, y: Array, extra: Any) -> Sequence[Array]:
        count = len(self.names)

        def products(y: Array) -> list[Array]:
            a, b, change = y[:, :1], y[:, 1:2], y[:, 2 : 2 + count] - y[:, :1]
            return [a, a * a, a * b, change, a * change, b * change, change * change]

        is_wide = y.ndim > 4
        terms = [x.sum(3) for x in products(y)] if is_wide else sums_along(products, 3, y)
        return [*terms, *self._of_pairs(y)]

    def reduce(self, y: Array, extra: Any) -> tuple[tuple[Array, ...], Array]:
        """On a GPU as one reduction, which reads `y` once."""
        if on_cpu():
            return super().reduce(y, extra)
        a, b = (jnp.broadcast_to(y[:, k : k + 1], y.shape) for k in range(2))
        change, squares = y - a, a * a + b * b
        operands = y, a * y, squares, change, a * change, b * change, change * change
        operands += (lax.stop_gradient(squares),)

        def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
            return *map(lax.add, left[:-1], right[:-1]), lax.max(left[-1], right[-1])

        zeros = (np.zeros((), y.dtype),) * len(operands)
        of_y, with_a, squares, *changes, peak = lax.reduce(operands, zeros, combine, (3,))
        draws = (
            of_y[:, :1] + of_y[:, 1:2],
            squares[:, :1],
            of_y[:, :1],
            with_a[:, :1],
            with_a[:, 1:2],
        )
        mixed = (x[:, 2 : 2 + len(self.names)] for x in changes)
        return (*draws, *mixed, *self._of_pairs(y)), peak.max((1, 2))

    def _of_pairs(self, y: Array) -> list[Array]:
        if not self.second_order:
            return []
        count = len(self.names)
        at_b, change = y[:, 1:2], y[:, 2 : 2 + count] - y[:, :1]
        # The changes that two groups make from opposite ends share only their interaction.
        mirrored = y[:, 2 + count :] - at_b
        both = jnp.einsum("ojrp...,okrp...->ojkr...", change, mirrored, precision="highest")
        rows, columns = np.triu_indices(count, 1)
        return [(both[:, rows, columns] + both[:, columns, rows]) / 2]

    def measures(self, count: Array, mean: Array, variance: Array, *means: Array) -> Any:
        a, aa, ab, change, a_change, b_change, squared_change, *pairs = means
        b = 2 * mean - a
        of_a, of_b = aa - a * a, 2 * (variance + mean**2) - aa - b * b
        of_mixed = of_a + 2 * (a_change - a * change) + squared_change - change**2
        weight = jnp.clip(squared_change / safe_divisor(of_a + of_mixed), 0, 1)
        first = (b_change - b * change + weight * (ab - a * b)) / safe_divisor(
            (of_b + of_mixed) / 2
        )
        total = squared_change / safe_divisor(
            weight * (of_a + of_mixed) + (1 - weight) * 2 * variance
        )
        parts = [first, total, *(x / safe_divisor(variance) for x in pairs)]
        return {n: x for (n, _), x in zip(self.labels, parts, strict=True)}


class _PickFreeze(MixSweep):
    """A and B are two independent draws."""

    estimator: SobolEstimator  # pyright: ignore[reportIncompatibleVariableOverride]
    label: ClassVar = "sobol"
    num_copies: ClassVar = 2
    takes_one_sequence: ClassVar = True

    @property
    def sides(self) -> np.ndarray:
        return self.estimator.sides(self.groups)

    def reducer(self) -> "_PickFreeze":
        numbered = tuple(map(str, range(len(self.groups))))
        return dataclasses.replace(
            self,
            problem=self.problem.outline(),
            estimator=SobolEstimator(numbered, self.estimator.second_order),
            key=None,
            sampler=self.sampler if self.num_stages > 1 else "",
            groups=(),
        )

    def restored(self, result: Any) -> Any:
        labels = dict(self.estimator.labels)

        def relabelled(indices: Any) -> Any:
            return indices and dataclasses.replace(
                indices,
                _labels=tuple((measure, labels[measure]) for measure, _ in indices._labels),
                _aggregated=relabelled(indices._aggregated),
                _history=relabelled(indices._history),
            )

        return self.problem.layout.renamed(result, relabelled)

    @property
    def is_short(self) -> bool:
        work = np.sum(self.sizes, dtype=float) / _MAX_SHORT_RUN
        return not self.is_wide and is_short(self.problem.inputs, work, copies=2)

    def separate_steps(self) -> SeparateSteps:
        return separate_steps(self, self.reducer())


@per_output_analysis
def sobol(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    by: By = "input",
    second_order: bool = False,
    convergence: bool = False,
    intervals: Literal["uniform"] | None = None,
    sampler: Sampler = "sobol",
    target_error: float | None = None,
    on_failure: OnFailure = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> SobolIndices | Outputs[SobolIndices]:
    """The share of the output's variance that each input, source, kind or group explains.

    The first-order index of a group is what learning all of it would remove, on average. Its
    total index is what would remain if everything else were learned. The cost is `num_samples`
    times (groups + 2) evaluations, or (2 groups + 2) with `second_order`.

    Args:
        model: a function of one sample, whose arguments are named like the inputs.
        inputs: an `Inputs`, or a dict for one.
        key: a JAX key. The same key gives the same points.
        num_samples: base points, 2**14 by default. With a target it is the cap, 2**24 by default.
        by: "input"; "element", such as "load[2]", for arrays whose elements are independent;
            "source", such as "S.variability" and "S.parameters"; "kind", which is "aleatory" and
            "epistemic"; or a dict from names to lists of inputs, sources and kinds.
        second_order: also find the share of each pair's interaction, as `second["a", "b"]`.
        convergence: keep the indices after each doubling of the points, as `convergence`.
        intervals: "uniform" treats each `Interval` as a uniform belief. Otherwise one is refused.
        sampler: as in `propagate`.
        target_error: stop once the standard error of every index is at most this.
        on_failure: "skip" leaves out base points where any run gives NaN or infinity, and warns.
        chunk_size: base points evaluated at once. It changes no point.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `SobolIndices`; for a model that returns a dict, one per output, as `result[name]`.

    References:
        Sobol' (2001); Jansen (1999); Saltelli and others (2010); Janon and others (2014).

    Examples:
        In 2 a + b, the first input explains 4 / 5 of the variance.

        >>> import jax
        >>> import jaxuq as uq
        >>> inputs = {"a": uq.Normal(0.0, 1.0), "b": uq.Normal(0.0, 1.0)}
        >>> indices = uq.sobol(lambda a, b: 2 * a + b, inputs, key=jax.random.key(0))
        >>> print(f"{indices.first['a']:.2f} {indices.total['b']:.2f}")
        0.80 0.20
    """
    options = Options(key, sampler, on_failure, chunk_size, progress)
    target = ErrorTarget.of(target_error, None, sampler)
    problem = make_problem(model, inputs_for(inputs, by), intervals=check_intervals(intervals))
    count = default_count(problem, "num_samples", num_samples, 2**14 if target is None else 2**24)
    groups = groups_of(problem.inputs.blocks, by)
    return options.run(
        _PickFreeze,
        problem,
        SobolEstimator.of(groups, second_order),
        count,
        target=target,
        convergence=convergence,
        groups=groups,
    )
