"""First- and second-order reliability methods."""

import math
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import Uncertain, smooth_in_score
from ...engine import Problem, flag_if, float32_normals
from ...errors import UQError, check_choice, check_count
from ...inputs import Belief, Inputs, Membership, change_uncorrelated
from ...kernels import brief_jit
from ...numerics import Z_95, as_float, normal_cdf
from ...results import Status
from ..limit_state._limit_state import LimitState, refuse_keys
from ..limit_state._method import EstimateHistory, EventEstimate, Method, RunTally, for_each, row_of
from ..limit_state._systems import System
from ..simulation._importance_sampling import ImportanceSampling, adapt_proposal
from ..simulation._proposal import Proposal
from ._design_point_search import NUM_RECORDED_STEPS, Differentiator, HLRFSearch
from ._linearization import Linearized, Plane, find_planes, used_rows
from ._sorm_formulas import FORMULAS

_NUM_CHECKS = 1024
_MAX_DISAGREEMENT = 1.5
"""The factor by which sampling may differ from the approximation before that is flagged."""
_UNVISITED = 0.1
"""A region is unvisited by a check if one failure there would be this share of its estimate."""
_MOST_SEARCHED, _FAR = 32, 6.0


def _smooth(quantity: Any, pools: bool) -> Any:
    """The same quantity, with no jump between the members of a mixture; pooled if `pools`."""
    pooled = quantity.about if pools and isinstance(quantity, Membership) else quantity
    if pools and isinstance(pooled, Belief):
        smooth = _smooth(pooled.about, pools)
        return pooled if smooth is pooled.about else Belief(smooth)
    return smooth_in_score(pooled.as_predictive() if pools else pooled)


def smooth_inputs(inputs: Inputs, pools: bool) -> Inputs:
    return change_uncorrelated(inputs, lambda quantity: _smooth(quantity, pools))


def smooth_problem(problem: Problem, pools: bool = True) -> Problem:
    """If it `pools`, each fit becomes its predictive, and inputs that still jump are refused."""
    refuse_keys(
        problem,
        "A design point",
        "Use reliability with ImportanceSampling, or draw the noise as an input of its own, such "
        "as Normal(0, 1).",
    )
    inputs = smooth_inputs(problem.inputs, pools)
    jumping = [block.input for block in inputs.blocks if block.picks_draw]
    jumping += [
        str(name)
        for name, quantity in inputs.items()
        if isinstance(quantity, Uncertain) and not quantity.is_smooth
    ]
    if jumping and pools:
        raise UQError(
            f"A design point needs smooth inputs, but {jumping[0]} takes separate values or is "
            "made of draws. Use ImportanceSampling or SubsetSimulation. A posterior that is "
            "nearly normal can also be restated, as epistemic(Normal(mean, sd))."
        )
    return Problem(problem.model, inputs, problem.layout)


def check_positive(name: str, value: Any) -> None:
    if value is not None and not (isinstance(value, float) and 0 < value < 1):
        raise UQError(f"{name} is in standard deviations, such as 1e-3, but got {value!r}.")


class FORM(Method):
    """The first-order reliability method: a tangent plane at the most likely failure point.

    In a system or an array, each element gets a plane of its own. The interval comes from a small
    sample of the real model around the design points, which also shows a poor approximation. For a
    JAX model, a wide sample four times as large looks for failure regions that the search missed.

    Args:
        num_starts: the origin, and then pairs of opposite points; 9, or 3 for a costly model.
        num_checks: the size of that sample; 1024, or 0 for a costly model. With 0 the interval
            is NaN.
        max_steps: of each search.
        tolerance: on the design point, in standard deviations.
        step: take finite differences of this many standard deviations. By default they are
            taken only where there are no derivatives.
    """

    num_starts: int | None = eqx.field(static=True)
    """The searches for a design point, or None for the default."""
    num_checks: int | None = eqx.field(static=True)
    """The samples of the real model that check the answer, or None for the default."""
    max_steps: int = eqx.field(static=True)
    """Of each search."""
    tolerance: float | None = eqx.field(static=True)
    """On the design point in standard deviations, or None for the default."""
    step: float | None = eqx.field(static=True)
    """Of finite differences in standard deviations, or None to use derivatives if there are any."""
    formula: str | None = eqx.field(static=True)
    """SORM's correction for curvature; None for FORM."""
    name: ClassVar[str] = "FORM"
    needs_key: ClassVar[bool] = False

    def __init__(
        self,
        *,
        num_starts: int | None = None,
        num_checks: int | None = None,
        max_steps: int = 100,
        tolerance: float | None = None,
        step: float | None = None,
    ) -> None:
        check_positive("tolerance", tolerance)
        check_positive("step", step)
        self.num_starts = None if num_starts is None else check_count("num_starts", num_starts, 256)
        self.num_checks = num_checks and check_count("num_checks", num_checks, 2**24, least=64)
        self.max_steps = check_count("max_steps", max_steps, 10_000)
        self.tolerance, self.step, self.formula = tolerance, step, None

    def ready(self, problem: Problem, pools: bool = True) -> Problem:
        return smooth_problem(problem, pools)

    def _search(self, limit: LimitState) -> tuple[HLRFSearch, int]:
        """The design-point search, and the number of its starts."""
        slopes = Differentiator.of(limit.frozen(), self.step)
        is_expensive = limit.problem.model.is_costly or limit.problem.layout.size > 16
        search = HLRFSearch(slopes, self.max_steps, self.tolerance or slopes.tolerance)
        return search, self.num_starts or (3 if is_expensive else 9)

    def estimates(self, limit: LimitState, key: Array, progress: bool | None) -> EventEstimate:
        return _estimates(self, limit, key, _planes(self, limit, key))

    def estimate(
        self, limit: LimitState, event: Any, key: Array, progress: bool | None
    ) -> EventEstimate:
        return row_of(self.estimates(limit, key, progress), event)

    def typical_cost(self, limit: LimitState) -> int:
        search, num_starts = self._search(limit)
        return 8 * num_starts * search.slopes.cost(limit.size) * len(used_rows(limit))

    def lighter(self) -> Self:
        names = ["max_steps", "tolerance", "step"]
        if self.formula is not None:
            names.append("formula")
        options = {name: getattr(self, name) for name in names}
        return type(self)(num_starts=min(self.num_starts or 3, 3), num_checks=0, **options)


class SORM(FORM):
    """The second-order reliability method: FORM, corrected for the curvatures.

    It takes FORM's arguments too.

    Args:
        formula: "paraboloid" is the exact probability beyond the fitted paraboloid (Tvedt 1990).
            "hohenbichler" and "breitung" are asymptotic, and blow up as the surface bends toward
            the origin.
    """

    name: ClassVar[str] = "SORM"

    def __init__(
        self,
        *,
        formula: Literal["paraboloid", "hohenbichler", "breitung"] = "paraboloid",
        num_starts: int | None = None,
        num_checks: int | None = None,
        max_steps: int = 100,
        tolerance: float | None = None,
        step: float | None = None,
    ) -> None:
        check_choice("formula", formula, FORMULAS)
        super().__init__(
            num_starts=num_starts,
            num_checks=num_checks,
            max_steps=max_steps,
            tolerance=tolerance,
            step=step,
        )
        self.formula = formula


def _rows_of(limit: LimitState, event: str | System) -> np.ndarray:
    """Which of the planes an event is made of."""
    events, names = limit.events, {event} if isinstance(event, str) else set(event._names())
    sizes = [math.prod(s) * used for s, used in zip(events.shapes, events.used, strict=True)]
    return np.repeat([name in names for name in events.names], sizes)


def _of_plane(limit: LimitState, plane: Plane, per_step: int) -> tuple[EventEstimate, Proposal]:
    beta = jnp.where(plane.is_out_of_reach, plane.beta + jnp.sign(plane.beta) * jnp.inf, plane.beta)
    probability, unknown = normal_cdf(-beta), as_float(np.nan)
    steps = jnp.where(
        jnp.arange(NUM_RECORDED_STEPS) < plane.num_steps,
        jnp.arange(1, NUM_RECORDED_STEPS + 1),
        jnp.nan,
    )
    passed = normal_cdf(-jnp.sign(plane.beta) * plane.distances) + 0 * steps
    times = jnp.ones(limit.events.num_times, probability.dtype)
    estimate = EventEstimate(
        probability=probability,
        beta=beta,
        error=unknown,
        low=unknown,
        high=unknown,
        status=plane.status | flag_if(Status.FEW_FAILURES, plane.is_out_of_reach),
        tally=RunTally.empty(limit.size),
        importance=jnp.square(plane.direction) / jnp.square(plane.direction).sum(),
        passage=(probability * times, unknown * times),
        convergence=EstimateHistory(as_float(steps * per_step), passed, *[unknown * passed] * 2),
        plotted=(jnp.zeros((limit.size, 0)), jnp.zeros(0, bool)),
        design=plane.design,
        curvatures=plane.curvatures,
    )
    z, betas = lax.stop_gradient(plane.design)
    shares = jnp.nan_to_num(normal_cdf(-betas))
    shares = jnp.where(shares > 0, shares / shares.max() + 0.05, 0)
    guess = lax.stop_gradient(jnp.maximum(probability, 1e-30))
    return estimate, Proposal.around(z, shares, guess).or_plain(~((betas[0] > 1) & shares.any()))


def _with_other_regions(
    check: EventEstimate,
    limit: LimitState,
    proposal: Proposal,
    event: Array,
    key: Array,
    count: int,
) -> EventEstimate:
    """Adds the failures that a wide sample finds where `count` from `proposal` would not go."""
    num_wide = max(4 * count * _MOST_SEARCHED // max(limit.size, _MOST_SEARCHED), count // 8)
    guess = jnp.maximum(check.probability, 1e-30)
    radius = jnp.minimum(jnp.sqrt(-2 * jnp.log(jnp.minimum(guess, 0.5))), _FAR)
    scale = jnp.sqrt(1 + radius**2 / limit.size)
    z = scale * float32_normals(key, 7, jnp.int32(0), (limit.size, num_wide)).astype(scale.dtype)
    assessed = limit.assess(z, True)
    failed = limit.margin(assessed, jnp.ones(len(assessed.components), z.dtype), event) <= 0
    is_unvisited = proposal.log_weight(z) > jnp.log(_UNVISITED * count * guess)
    is_unvisited &= ~proposal.is_plain  # A plain sample's interval already allows for all regions.
    log_weights = limit.size * jnp.log(scale) - jnp.square(z).sum(0) * (1 - scale**-2) / 2
    shares = jnp.where(failed & is_unvisited, jnp.exp(log_weights - jnp.log(guess)), 0) / num_wide
    missed, error = (
        guess * shares.sum(),
        guess * jnp.sqrt(jnp.square(jnp.minimum(shares, 1e18)).sum()),
    )
    return check._replace(
        probability=check.probability + missed,
        error=jnp.hypot(check.error, error),
        low=check.low + jnp.maximum(missed - Z_95 * error, 0),
        high=jnp.minimum(check.high + missed + Z_95 * error, 1),
        tally=check.tally.plus(num_wide, assessed.crashed.sum()),
    )


def _compared_with_sampling(
    estimate: EventEstimate, check: EventEstimate, is_plain: Array
) -> EventEstimate:
    value = lax.stop_gradient(estimate.probability)
    is_off = (check.low > _MAX_DISAGREEMENT * value) | (_MAX_DISAGREEMENT * check.high < value)
    # A few heavy failures far from the design points leave the low end where it was.
    is_higher = (check.probability > _MAX_DISAGREEMENT * value) & (
        check.high > _MAX_DISAGREEMENT**2 * value
    )
    is_off |= is_higher & ~is_plain
    return estimate._replace(
        error=jnp.hypot(check.error, value - check.probability),
        low=jnp.fmin(check.low, value) + 0 * value,
        high=jnp.fmax(check.high, value) + 0 * value,
        status=estimate.status | flag_if(Status.POOR_APPROXIMATION, is_off),
        tally=check.tally,
        plotted=check.plotted,
    )


@brief_jit
def _planes(method: FORM, limit: LimitState, key: Array) -> Plane:
    return find_planes(limit, *method._search(limit), method.formula, key)


@brief_jit
def _estimates(method: FORM, limit: LimitState, key: Array, planes: Plane) -> EventEstimate:
    search, events = method._search(limit)[0], limit.events.events
    members = np.stack([_rows_of(limit, event) for event in events])
    num_checks = method.num_checks
    if num_checks is None:
        num_checks = 0 if limit.problem.model.is_costly else _NUM_CHECKS

    def checked(estimate: EventEstimate, proposal: Proposal, event: Array) -> EventEstimate:
        if not num_checks:
            return estimate
        frozen = limit.frozen()
        check = row_of(
            ImportanceSampling(num_checks)._count(frozen, proposal, event, key, False), 0
        )
        if not limit.problem.layout.calls_host:
            check = _with_other_regions(check, frozen, proposal, event, key, num_checks)
        return _compared_with_sampling(estimate, check, proposal.is_plain)

    def critical(event: Array) -> tuple[EventEstimate, Proposal]:
        """The estimate of the event's plane with the least beta."""
        indices = jnp.where(jnp.asarray(members)[event], planes.beta, jnp.inf)
        plane = jax.tree.map(lambda x: x[jnp.argmin(lax.stop_gradient(indices))], planes)
        return _of_plane(limit, plane, search.slopes.cost(limit.size))

    def single(event: Array) -> EventEstimate:
        return checked(*critical(event), event)

    def compound(event: Array) -> EventEstimate:
        linear = Linearized(limit.problem, limit.events, False, planes.beta, planes.direction)
        sampler = ImportanceSampling(2**15 if method.num_checks != 0 else 2**12)
        proposal = adapt_proposal(linear, event, key, 2000, False).proposal
        counted = row_of(sampler._count(linear, proposal, event, key, False), 0)
        in_event = jnp.asarray(members)[event]
        status = lax.reduce_or(jnp.where(in_event, planes.status, 0), (0,)) | counted.status
        nan_if_invalid = jnp.where(jnp.isnan(planes.beta).any(), jnp.nan, 1)
        estimate = critical(event)[0]._replace(
            probability=counted.probability * nan_if_invalid,
            beta=counted.beta * nan_if_invalid,
            status=status | flag_if(Status.NOT_CONVERGED, jnp.isnan(nan_if_invalid)),
            importance=counted.importance,
            passage=(counted.passage[0] * nan_if_invalid, counted.passage[1] * jnp.nan),
        )
        return checked(estimate, proposal, event)

    parts, order = [], []
    for solve, chosen in ((single, members.sum(1) == 1), (compound, members.sum(1) > 1)):
        if (which := np.flatnonzero(chosen).astype(np.int32)).size:
            parts.append(for_each(lambda k, s=solve, w=which: s(jnp.asarray(w)[k]), which.size))
            order += which.tolist()
    estimates = jax.tree.map(lambda *x: jnp.concatenate(x)[np.argsort(order)], *parts)
    spent = jnp.stack([planes.evaluations.sum(), planes.crashes.sum()]).astype(np.uint32)
    evaluations, crashes = (
        x.at[0, 0].add(count) for x, count in zip(estimates.tally[:2], spent, strict=True)
    )
    return estimates._replace(tally=RunTally(evaluations, crashes, estimates.tally.crash_point))
