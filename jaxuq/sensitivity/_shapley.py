"""Shapley effects, by resampling the groups one after another in a random order."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..distributions import Block
from ..engine import (
    ErrorTarget,
    Points,
    Problem,
    check_intervals,
    default_count,
    make_problem,
    materialized,
    vmap_points,
)
from ..errors import UQError, caution
from ..inputs import Dependent, Inputs, Part, merge_values
from ..numerics import Tails
from ..results import Outputs, per_output_analysis
from ._conditional import Placed, resample_conditionally
from ._estimator import Estimator, safe_divisor
from ._groups import check_disjoint, groups_of, inputs_for
from ._measures import Labels, Measures, measure
from ._sweep import By, OnFailure, Options, RunSweep, Sampler

_REST = "(the rest)"
_Owners = tuple[tuple[int, ...], ...]
"""For each block its group; or the group of each member, where a copula's block is shared out."""


class ShapleyEffects(Measures):
    """Shares of one output's variance that add up to 1: `share[name]`."""

    _titles: ClassVar = {"share": "Shapley effect"}
    _shares: ClassVar = ("share",)
    share, share_error, share_interval = measure("share", "The Shapley effect of each group.")

    def _own_warnings(self) -> Iterator[str]:
        yield from super()._own_warnings()
        yield from self._sample_size_warnings()


class _MarginalContributions(Estimator):
    """The marginal contributions to the cost function E[Var(Y | the groups not yet resampled)].

    That cost is half the mean squared change from run 0, and each group is credited with what its
    turn adds to it (Song et al. 2016, Goda 2021).
    """

    names: tuple[str, ...] = eqx.field(static=True)
    result: ClassVar = ShapleyEffects

    @property
    def num_runs(self) -> int:
        return 1 + len(self.names)

    @property
    def labels(self) -> Labels:
        return (("share", self.names),)

    @property
    def widths(self) -> tuple[int, ...]:
        return (len(self.names),)

    def terms(self, y: Array, extra: Any) -> Sequence[Array]:
        before, after = y[:, :-1], y[:, 1:]
        gains = (after - before) * ((after + before) / 2 - y[:, :1])
        return [jnp.take_along_axis(gains, extra[None], axis=1, mode="clip").sum(-1)]

    def measures(self, count: Array, mean: Array, variance: Array, *means: Array) -> Any:
        return {"share": means[0] / safe_divisor(means[0].sum(1, keepdims=True))}


def _permutation_ranks(order: Tails) -> Array:
    """The rank of each group in the random order, shaped (group, replicate, position)."""
    keys = order.lower[:, 0]
    is_earlier = np.tri(len(keys), k=-1, dtype=bool)[..., None, None]
    ahead = jnp.where(is_earlier, keys[None] <= keys[:, None], keys[None] < keys[:, None])
    return ahead.sum(1, dtype=np.int32)


def _choose(is_new: Array, both: Any) -> Any:
    """From (..., copy, replicate, position) to (..., run, replicate, position)."""
    return jax.tree.map(lambda x: jnp.where(is_new, x[..., 1:, :, :], x[..., :1, :, :]), both)


class _PermutationSweep(RunSweep):
    owners: _Owners = eqx.field(static=True)
    label: ClassVar = "shapley"
    num_copies: ClassVar = 2

    @property
    def blocks(self) -> tuple[Block, ...]:
        order = Block("order", "aleatory", (self.estimator.num_runs - 1,))
        return (*self.problem.inputs.blocks, order)

    def _is_new(self, turns: Array) -> Array:
        """Shaped (group, run, replicate, position)."""
        return turns[:, None] < np.arange(self.estimator.num_runs)[:, None, None]

    def _pieces(self, drawn: list[Tails]) -> Iterator[tuple[Part, Any, Any]]:
        inputs = self.problem.inputs
        return zip(inputs.parts, inputs.split(drawn), inputs.split(self.owners), strict=True)

    def _mixed(self, part: Part, point: Any, owners: _Owners, is_new: Array) -> list[Tails]:
        mixed = [_choose(is_new[groups[0]], x) for x, groups in zip(point, owners, strict=True)]
        if owners and len(owners[0]) > 1:
            group: Any = part.quantity
            old, new = (_choose(jnp.full_like(is_new[0], k), point[0]) for k in (False, True))
            conditional = functools.partial(
                resample_conditionally, group.statement.copula.copula, group.prepared
            )
            mixed[0] = vmap_points(conditional, 3)(old, new, ~is_new[np.array(owners[0])])
        return mixed

    def evaluate(self, points: Points, index: Array, needed: Array) -> tuple[Array, Any]:
        def draw() -> tuple[list[Tails], Array]:
            *drawn, order = self.drawn(points, index)
            return drawn, _permutation_ranks(order)

        def values_of(part: Part, point: Any, owners: _Owners) -> Any:
            is_new, realize = self._is_new(turns), vmap_points(part.realize, 3)
            if not owners:
                shape = is_new.shape[1:]
                return jax.tree.map(
                    lambda x: jnp.broadcast_to(x[..., None, None, None], x.shape + shape),
                    part.realize(()),
                )
            if len({group for groups in owners for group in groups}) == 1:
                return _choose(is_new[owners[0][0]], materialized(index, lambda: realize(point)))
            mixed = materialized(index, lambda: self._mixed(part, point, owners, is_new))
            return materialized(index, lambda: realize(mixed))

        drawn, turns = materialized(index, draw)
        values, valid = merge_values([values_of(*piece) for piece in self._pieces(drawn)])
        return materialized(index, lambda: self.outputs(values, valid, needed)), turns

    def run_point(self, drawn: list[Tails], run: int) -> list[Tails]:
        is_new = self._is_new(_permutation_ranks(drawn[-1]))
        mixed = [x for piece in self._pieces(drawn[:-1]) for x in self._mixed(*piece, is_new)]
        return jax.tree.map(lambda x: x[..., run, :, :], mixed)


def _players(inputs: Inputs, by: Any) -> tuple[tuple[str, ...], _Owners]:
    """The names of the groups, which cover every coordinate once, and who owns each block."""
    pieces: list[list[Block]] = []
    for part in inputs.parts:
        players = [[block] for block in part.blocks]
        if isinstance(part.quantity, Dependent):
            if part.quantity.relation is None:
                players[0] = [dataclasses.replace(players[0][0], input=name) for name in part.names]
            elif by in ("input", "source"):
                caution(
                    f"The copula of {'+'.join(part.names)} is uncertain, so these inputs get one "
                    "share together. To part them, state fixed correlations, and for inputs with "
                    'uncertain parameters use measure="spearman".'
                )
        pieces += players
    groups = groups_of([block for players in pieces for block in players], by)
    check_disjoint(groups, "Shapley effects")
    names, members = tuple(name for name, _ in groups), np.array([row for _, row in groups])
    if not members.any(0).all():
        if _REST in names:
            raise UQError(f"The name {_REST!r} is kept for what no group covers. Choose another.")
        names, members = (*names, _REST), np.vstack([members, ~members.any(0)])
    flat = iter(members.argmax(0).tolist())
    owners = (tuple(next(flat) for _ in players) for players in pieces)
    return names, tuple(groups if len(set(groups)) > 1 else groups[:1] for groups in owners)


def _with_placed_copulas(problem: Problem, owners: _Owners) -> Problem:
    for k, part_owners in enumerate(problem.inputs.split(owners)):
        if part_owners and len(part_owners[0]) > 1:
            problem = eqx.tree_at(
                lambda x, k=k: x.inputs.parts[k].quantity.statement,
                problem,
                replace_fn=lambda x: dataclasses.replace(x, copula=Placed(x.copula)),
            )
    return problem


@per_output_analysis
def shapley(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    by: By = "input",
    convergence: bool = False,
    intervals: Literal["uniform"] | None = None,
    sampler: Sampler = "sobol",
    target_error: float | None = None,
    on_failure: OnFailure = "raise",
    chunk_size: int | None = None,
    progress: bool | None = None,
) -> ShapleyEffects | Outputs[ShapleyEffects]:
    """Shares of the output's variance that add up to 1, also where inputs are correlated.

    A group's Shapley effect is the variance that learning it would remove, averaged over all
    orders in which the groups could be learned. The cost is `num_samples` times (groups + 1).

    Args:
        num_samples: base points, 2**16 by default. With a target it is the cap, 2**24 by default.
        by: as for `sobol`, but groups may part correlated inputs, and must not overlap. What
            none covers becomes the group "(the rest)".

    The other arguments are those of `sobol`.

    Returns:
        A `ShapleyEffects`; for a model that returns a dict, one per output.

    References:
        Owen (2014); Song, Nelson and Staum (2016); Goda (2021).

    Examples:
        In the product of two standard normals, the interaction is shared equally.

        >>> import jax
        >>> import jaxuq as uq
        >>> inputs = {"a": uq.Normal(0.0, 1.0), "b": uq.Normal(0.0, 1.0)}
        >>> effects = uq.shapley(lambda a, b: a * b, inputs, key=jax.random.key(0))
        >>> print(f"{effects.share['a']:.1f} {effects.share['b']:.1f}")
        0.5 0.5
    """
    options = Options(key, sampler, on_failure, chunk_size, progress)
    target = ErrorTarget.of(target_error, None, sampler)
    problem = make_problem(model, inputs_for(inputs, by), intervals=check_intervals(intervals))
    count = default_count(problem, "num_samples", num_samples, 2**16 if target is None else 2**24)
    names, owners = _players(problem.inputs, by)
    per_run = problem.inputs.num_coordinates + max(len(names), *map(len, owners)) ** 2 // 2
    return options.run(
        _PermutationSweep,
        _with_placed_copulas(problem, owners),
        _MarginalContributions(names),
        count,
        target=target,
        convergence=convergence,
        scratch=len(names) * per_run,
        owners=owners,
    )
