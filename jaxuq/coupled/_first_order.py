"""The first-order second-moment method through the feedback, and the fully decoupled baseline."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jax import Array

from ..distributions import Normal, as_number, known_distribution
from ..engine import Points, flag_if, replicate_sizes, vmap_points
from ..errors import EvaluationError, UQError, suggest
from ..inference import issue_warnings
from ..inputs import Inputs, Part
from ..kernels import brief_jit
from ..numerics import NUM_REPLICATES, as_float, safe_sqrt
from ..results import Cost, Status, analysis, check_probability, jsonable
from ..runtime import host_errors, host_or_traced, is_concrete
from ._result import Calls, CoupledResult, CoupledSamples, sample_fields
from ._solvers import difference_step, jacobian, solve_linear
from ._system import Coupled, flatten, unflatten
from ._with_inputs import SystemWithInputs, medians

_LENGTH = 512


def normal_cdf_with(xp: Any, z: Any) -> Any:
    return (scipy.special if xp is np else jax.scipy.special).ndtr(z)


class FirstOrderResult(CoupledResult):
    """The system, linearized at the mean of its inputs. Its variables are then jointly normal."""

    slopes: dict[str, dict[str, Any]]
    """`slopes[variable][input]`, through the feedback."""
    cut: tuple[str, ...] = eqx.field(static=True)
    """The variables that were solved for."""
    feedback: Any
    """The matrix of the slopes of the cut after one pass, by the cut before it."""
    _factors: dict[str, Any]
    """For each variable, its response (element, source) to independent standard sources."""

    @property
    def spectral_radius(self) -> float:
        """The spectral radius of `feedback`. Plain iteration converges if it is below 1."""
        return float(np.abs(np.linalg.eigvals(np.asarray(self.feedback))).max(initial=0))

    def _covariance(self, first: str, second: str) -> Any:
        one, other = host_or_traced((self._factors[first], self._factors[second]))[1]
        return one @ other.T

    def _tail(self, name: str, value: Any, sign: int) -> Any:
        known = as_number(value, "value"), self.mean[name], self.sd[name]
        xp, (value, mean, sd) = host_or_traced(known)
        certain = xp.where(value >= mean, np.inf, -np.inf)
        return normal_cdf_with(
            xp, sign * xp.where(sd > 0, (value - mean) / xp.where(sd > 0, sd, 1), certain)
        )

    def quantile(self, name: str, probability: Any) -> Any:
        """The value of a variable with this probability at or below it, if that were normal."""
        check_probability(probability)
        known = as_number(probability, "probability"), self.mean[self._known(name)], self.sd[name]
        xp, (probability, mean, sd) = host_or_traced(known)
        score = (scipy.special if xp is np else jax.scipy.special).ndtri(probability)
        return mean + sd * xp.where(sd > 0, score.reshape(score.shape + (1,) * sd.ndim), 0)

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.FAILED_EVALUATIONS):
            yield "The system has no solution with finite slopes at the mean of the inputs."

    def _details(self) -> list[str]:
        if not self.ok:
            return []
        return [f"The feedback has a spectral radius of {self.spectral_radius:.3g}."]

    def to_dict(self) -> dict[str, Any]:
        slopes = {n: by_input for n, by_input in self.slopes.items() if np.ndim(self.mean[n]) == 0}
        fields = {"cut": self.cut, "spectral_radius": self.spectral_radius, "slopes": slopes}
        return super().to_dict() | jsonable(fields)


def _moments(part: Part) -> tuple[dict[str, Array], Array]:
    """The means; and the sds of independent elements, or else centred draws (element, draw)."""
    inner = known_distribution(part.quantity.unwrapped)
    if inner is not None and len(part.names) == 1:
        return {part.names[0]: inner.mean}, inner.sd.ravel()
    sizes = jnp.asarray(replicate_sizes(NUM_REPLICATES * _LENGTH))
    points = Points.create(part.blocks, "sobol", jax.random.key(0), sizes, length=_LENGTH)
    values = vmap_points(part.realize, 2)(points.chunk(jnp.uint32(0), _LENGTH))[0]
    means = {name: as_float(values[name]).mean((-2, -1)) for name in part.names}
    centred = flatten([values[name] - mean[..., None, None] for name, mean in means.items()])
    return means, centred.reshape(-1, NUM_REPLICATES * _LENGTH) / math.sqrt(
        NUM_REPLICATES * _LENGTH
    )


@brief_jit
def _linearize(setting: SystemWithInputs, feedback: bool) -> tuple[Any, ...]:
    system, yes = setting.system, jnp.asarray(True)
    moments = [_moments(part) for part in setting.inputs.parts if part.blocks]
    means = {name: x for part_means, _ in moments for name, x in part_means.items()}
    centre = setting.typed(medians(setting.inputs) | means)
    solution = system._solve(centre, yes)
    cut, at = system.cut, solution.variables
    cut_shapes, shapes = ({n: at[n].shape for n in names} for names in (cut, system._reported))
    u, input_shapes = flatten([at[n] for n in cut]), {n: x.shape for n, x in means.items()}

    def run(both: Array) -> Array:
        values = centre | unflatten(both[len(u) :], input_shapes)
        made = system._run_pass(values, unflatten(both[: len(u)], cut_shapes), yes)
        return flatten([made[name] for name in shapes])

    both, steps, more = jnp.append(u, flatten(list(means.values()))), None, 1
    if system._by_differences:
        sizes = [jnp.full(at[n].size, jnp.abs(at[n]).max()) for n in cut]
        sds = flatten([x if x.ndim == 1 else jnp.linalg.norm(x, axis=1) for _, x in moments])
        least = difference_step() * jnp.abs(both[len(u) :]) / 100
        steps = jnp.append(difference_step() * flatten(sizes), jnp.maximum(sds / 100, least))
        steps, more = jnp.where(steps > 0, steps, difference_step()), len(both) + 1
    matrix = jacobian(run, both, run(both), steps)
    by_cut, by_inputs = matrix[:, : len(u)], matrix[:, len(u) :]
    loop, shift = by_cut[: len(u)], by_inputs[: len(u)]
    if feedback and len(u):
        shift = solve_linear(jnp.eye(len(u)) - loop, shift)
    total = (by_inputs + jnp.matmul(by_cut, shift, precision="highest")).at[: len(u)].set(shift)
    ends = np.cumsum([len(spread) for _, spread in moments])[:-1]
    factors = [
        columns * spread[None]
        if spread.ndim == 1
        else jnp.matmul(columns, spread, precision="highest")
        for columns, (_, spread) in zip(jnp.split(total, ends, axis=1), moments, strict=True)
    ]
    factor = jnp.concatenate(factors, axis=1)
    top = jax.lax.stop_gradient(jnp.abs(factor).max(1))
    sd = top * safe_sqrt(jnp.square(factor / jnp.where(top > 0, top, 1)[:, None]).sum(1))
    failed = ~(solution.is_converged & jnp.isfinite(sd).all())
    mean = {name: jnp.where(failed, jnp.nan, at[name]) for name in shapes}
    slopes = {
        name: unflatten(jnp.moveaxis(by_input, 0, -1), input_shapes)
        for name, by_input in unflatten(total.T, shapes).items()
    }
    factors = {n: x.reshape(len(x), -1).T for n, x in unflatten(factor.T, shapes).items()}
    calls = solution.calls + more
    status, cost = (
        flag_if(Status.FAILED_EVALUATIONS, failed),
        Cost(calls.max()[None], 1 * failed[None]),
    )
    return (
        status,
        cost,
        mean,
        unflatten(jnp.where(failed, jnp.nan, sd), shapes),
        calls,
        slopes,
        loop,
        factors,
    )


def linearized(setting: SystemWithInputs, feedback: bool = True) -> FirstOrderResult:
    system = setting.system
    setting.refuse_keys()
    if integers := setting.problem.layout.integers:
        raise UQError(f"{integers[0]!r} indexes an array, so it has no slope. Use solve_coupled.")
    with host_errors():
        status, cost, mean, sd, calls, slopes, loop, factors = _linearize(setting, feedback)
        if is_concrete(status) and int(status):
            raise EvaluationError(
                "The system has no solution with finite slopes at the mean of the inputs, or an "
                f"input has no finite sd.{system.explain_failure()}"
            )
    return FirstOrderResult(
        status=status,
        cost=cost,
        method="First order" if feedback else "First order without the feedback factor",
        names=system._reported,
        mean=mean,
        sd=sd,
        mean_error={},
        sd_error={},
        _calls=Calls(system._wiring.names, calls),
        _notes=(),
        slopes=slopes,
        cut=system.cut,
        feedback=loop,
        _factors=factors,
    )


@analysis
def first_order(
    system: Coupled,
    inputs: Inputs | Mapping[str, Any],
    *,
    feedback: bool = True,
    intervals: Literal["uniform"] | None = None,
) -> FirstOrderResult:
    """Means and covariances from one solve at the mean of the inputs, and the slopes there.

    It is exact for a linear system and blind to curvature, and works under JAX's transformations.

    Args:
        system: a `Coupled`.
        inputs: an `Inputs`, or a dict for one. Variability and lack of knowledge are pooled.
        feedback: False leaves out the factor (I - G_u)^-1, as Sankararaman (2012, eq. 7.8) does.
            The spread of the cut is then wrong by that factor.
        intervals: "uniform" treats each `Interval` as a uniform belief. Otherwise one is refused.

    Returns:
        A `FirstOrderResult`.

    References:
        Sobieszczanski-Sobieski (1990) for the global sensitivity equations.
    """
    return linearized(SystemWithInputs.of(system, inputs, intervals), bool(feedback))


def principal_axes(factor: Any) -> np.ndarray:
    """A factor of the same covariance with as few columns as can be, each row in its own unit."""
    factor = np.asarray(factor, float)
    sd = np.linalg.norm(factor, axis=1, keepdims=True)
    axes, sizes, _ = np.linalg.svd(factor / np.where(sd > 0, sd, 1), full_matrices=False)
    return (sd * axes * sizes)[:, : max(int(np.sum(sizes > 1e-5 * sizes[0])), 1)]


@analysis
def decoupled(
    system: Coupled,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    num_samples: int | None = None,
    couplings: Mapping[str, Any] | None = None,
    intervals: Literal["uniform"] | None = None,
    on_failure: Literal["raise", "skip"] = "raise",
    progress: bool | None = None,
) -> CoupledSamples:
    """A baseline: each coupling variable is drawn on its own, and each discipline is called once.

    That loses how the couplings depend on the inputs and on each other, so the spreads of the
    outputs and their correlations are wrong, however many samples are taken.

    Args:
        couplings: distributions for coupling variables. The others are normal, by `first_order`.

    The other arguments are those of `solve_coupled`.

    Returns:
        A `CoupledSamples`.
    """
    setting = SystemWithInputs.on_host(system, inputs, intervals, key, on_failure)
    count, names = setting.count(num_samples, 2**12), setting.system.couplings
    stated = dict(couplings or {})
    if unknown := stated.keys() - set(names):
        raise UQError(
            f"couplings: {min(unknown)!r} is not on a loop. {suggest(min(unknown), names)}"
        )
    linear: Any = linearized(setting) if len(stated) < len(names) else None
    axes = {name: principal_axes(linear._factors[name]) for name in names if name not in stated}
    scores = {name: Normal(np.zeros(factor.shape[1]), 1) for name, factor in axes.items()}
    x, held = setting.draw(key, count, **stated, **scores)
    for name, factor in axes.items():
        mean = np.asarray(linear.mean[name], float)
        held[name] = mean + (held[name] @ factor.T).reshape(count, *mean.shape)
    passed = setting.run_pass(x, held, progress) | held
    columns = {name: passed[name] for name in setting.system._reported}
    remedy = "A coupling may have been drawn out of range: give it a distribution in couplings."
    is_usable = setting.usable_rows(x | held, columns, on_failure, remedy)
    calls = setting.calls(count + (np.asarray(linear._calls.counts) if axes else 0))
    return issue_warnings(
        CoupledSamples(**sample_fields("Fully decoupled", columns, is_usable, calls))
    )
