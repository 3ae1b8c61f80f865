"""Sampling a calibration: the search for its modes, and then NUTS, tempered SMC or a grid."""

import functools
from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...distributions import describe
from ...errors import EvaluationError, UQError
from ...fitting import parameters_at
from ...inference import (
    COSTLY_WIDTH,
    MAX_TEMPERED_DIMENSION,
    AffineFrame,
    BatchedDensity,
    Chains,
    ChainSettings,
    NewtonMinimum,
    PosteriorTraits,
    SinhGrid,
    StandardizedDensity,
    choose_sampler,
    damped_newton,
    estimate_evidence,
    evidence_from_grid,
    grid_bar,
    laplace_frame,
    numpy_generator,
    on_device,
    quadratic_expansion,
    run_mcmc,
    run_quadrature,
    run_tempered_smc,
)
from ...kernels import brief_jit, compile_ahead, inspected, is_ahead
from ...numerics import as_float, default_float
from ...runtime import Progress, full_precision, is_eager, on_cpu, work_in
from ..likelihood._log_posterior import LogPosterior
from ..likelihood._plan import CalibrationPlan

Method = Literal["auto", "nuts", "smc", "quadrature", "metropolis", "slice"]
_MAX_DENSE_MASS = 24
_NUM_SCANNED = 64
_LIGHT_WORK = 2**14
_MANY_MODES = 4
_FAST_GENERATOR = "philox4x32"
_NEEDS_SCATTER = " An output that the random key leaves constant needs some noise, or leaving out."


class SamplerSettings(NamedTuple):
    chains: ChainSettings
    target_acceptance: float
    progress: bool | None

    @classmethod
    def checked(
        cls, method: Method, sizes: tuple[int, int, int], acceptance: float, progress: bool | None
    ) -> "SamplerSettings":
        """`sizes` are the draws, the warm-up and the chains."""
        if not (isinstance(acceptance, float) and 0 < acceptance < 1):
            raise UQError(f"target_acceptance must lie between 0 and 1, but is {acceptance!r}.")
        return cls(ChainSettings.checked(method, get_args(Method), *sizes), acceptance, progress)


class CalibrationDraws(NamedTuple):
    """The draws. NUTS may have kept to one of several modes, or may have found none."""

    method: str
    chains: Chains
    evidence: tuple[Any, Any] | None = None
    grid: SinhGrid | None = None
    has_other_mode: Any = False
    found_no_mode: Any = False


class ModeSearch(NamedTuple):
    frame: AffineFrame
    found_no_mode: Array
    has_other_mode: Array
    num_evaluations: Array


def multistart_newton(
    objective: Any, candidates: Array, *, is_differentiable: bool, is_costly: bool, tolerance: float
) -> NewtonMinimum:
    """The minima that are reached from the lowest of the `candidates`, along a first axis."""
    values = jnp.nan_to_num(jax.vmap(objective)(candidates), nan=jnp.inf, posinf=jnp.inf)
    count = 1 if is_costly else 8 if candidates.shape[1] <= MAX_TEMPERED_DIMENSION else 2
    local = quadratic_expansion(objective, is_differentiable)
    starts = candidates[lax.top_k(-values, count)[1]]
    return jax.vmap(
        lambda z: damped_newton(local, z, max_steps=200, absolute=tolerance, least_scale=1)
    )(starts)


def candidates_for(density: LogPosterior, key: Array, is_costly: bool) -> Array:
    """The median of the priors, and draws from them."""
    count = _NUM_SCANNED // (4 if is_costly else 1)
    scores = jax.random.normal(key, (count, density.size))
    visible = np.arange(density.size) < density._parameters.num_visible
    return (
        scores
        * (np.arange(count) > 0)[:, None]
        * np.where(visible, 1, 0.1).astype(np.float32)[None]
    )


def _is_cheap(density: LogPosterior) -> bool:
    """Whether the mode search takes a few milliseconds, even if the compiler optimizes nothing."""
    traced = jax.make_jaxpr(lambda z: density(z))(jnp.zeros(density.size))
    return work_in(traced.jaxpr) * density.size <= _LIGHT_WORK


@brief_jit
def _search_modes(density: LogPosterior, key: Array, is_costly: bool) -> tuple[ModeSearch, Array]:
    """Laplace approximations at the modes from several starts; and the key for the chains.

    Another mode counts if it is over 6 sd away and has at least exp(-6) of the best one's mass.
    """
    key, later = jax.random.split(key)
    candidates = candidates_for(density, key, is_costly)
    options: Any = {"is_differentiable": True, "is_costly": is_costly, "tolerance": 1e-2}
    minima = multistart_newton(lambda z: -density(z), candidates, **options)
    factors = jax.vmap(lambda minimum: minimum.factor(0.1))(minima)
    masses = jnp.log(jnp.abs(jnp.diagonal(factors, axis1=1, axis2=2))).sum(1) - minima.value
    best = jnp.argmin(minima.value)
    offsets = minima.position - minima.position[best][None]
    distances = jnp.einsum("ki,kij,kj->k", offsets, minima.curvature, offsets)
    distances = jnp.minimum(
        distances, jnp.einsum("ki,ij,kj->k", offsets, minima.curvature[best], offsets)
    )
    other_modes = (distances > 36) & (minima.newton_decrement < 0.1) & (masses > masses[best] - 6)
    # Where the searches end on many different peaks, a still higher one is likely.
    is_peak, offsets = (
        minima.newton_decrement < 0.1,
        minima.position[:, None] - minima.position[None],
    )
    is_apart = jnp.einsum("kli,kij,klj->kl", offsets, minima.curvature, offsets) > 36
    is_repeat = jnp.tril(~(is_apart & is_apart.T) & is_peak, -1).any(1)
    other_modes |= (is_peak & ~is_repeat).sum() >= _MANY_MODES
    count = len(candidates) + minima.num_steps.sum() * (density.size + 1)
    frame = AffineFrame(minima.position[best], factors[best])  # pyright: ignore[reportArgumentType]
    return ModeSearch(
        frame, ~jnp.isfinite(minima.value[best]), other_modes.any(), count
    ), _fast_key(later)


def refuse_zero_likelihood(plan: CalibrationPlan, density: LogPosterior) -> None:
    values = parameters_at(density._parameters, np.zeros((1, density.size)))
    point = ", ".join(f"{name}={describe(x[0])}" for name, x in values.items())
    raise EvaluationError(
        f"The likelihood or its gradient is NaN, infinite or zero at every point tried, as at "
        f"{point}. Check that the model works there for every test, and move the priors."
        + (_NEEDS_SCATTER if plan.has_keys else "")
        + "".join(
            experiment.problem.model.explain_failure() for experiment in plan.experiments_read
        )
    )


def width_of(plan: CalibrationPlan, density: LogPosterior) -> int:
    """The work of one evaluation, as `BatchedDensity` counts it."""
    records = [(trial, record) for trial in density._trials for record in trial.records]
    work = sum(t.size * r.low.size // len(r.low) * (1 if r.high is None else 4) for t, r in records)
    dense = sum(record.low.size for _, record in records if record.is_dense)
    return max(work + dense**2 // 4, plan.is_costly * (COSTLY_WIDTH + 1))


def batched(
    plan: CalibrationPlan, density: LogPosterior, bar: Progress | None = None
) -> BatchedDensity:
    return BatchedDensity(density, width_of(plan, density), bar, skips_nan=plan.is_costly)


def best_start(
    plan: CalibrationPlan, density: LogPosterior, logs_at: BatchedDensity, key: Array
) -> np.ndarray:
    count = 16 if plan.is_costly else _NUM_SCANNED
    candidates = density._parameters.sample(numpy_generator(key), count)
    candidates[0] *= bool(density._parameters.mixtures)
    logs = logs_at(candidates)
    if not np.isfinite(logs).any():
        refuse_zero_likelihood(plan, density)
    return candidates[logs.argmax()]


def has_smooth_priors(density: LogPosterior) -> bool:
    """Whether the priors are, as functions of their scores."""
    parts = density._parameters.priors.parts
    return all(part.quantity.is_smooth and not part.is_discrete for part in parts)


def _traits(plan: CalibrationPlan, density: LogPosterior) -> PosteriorTraits:
    is_smooth = has_smooth_priors(density)
    why_no_gradient = "" if is_smooth else "a prior takes separate values or is made of draws"
    has_many_nodes = density.num_runs > COSTLY_WIDTH and any(t.has_nodes for t in density._trials)
    return PosteriorTraits(
        density.size,
        why_no_gradient if plan.is_differentiable else "the model has no derivatives",
        suits_grid=is_smooth,
        is_costly=plan.is_costly or has_many_nodes or plan.has_keys,
        # At fixed keys, a model that counts random events jumps, and so has many small modes.
        modes="several" if plan.has_keys else "one",
    )


def _fast_key(key: Array) -> Array:
    """On a CPU the default generator is a loop, which takes a quarter of a small model's time."""
    return jax.random.key(jax.random.bits(key, (), np.uint32), impl=_FAST_GENERATOR)


@functools.cache
def _fast_key_shape() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl=_FAST_GENERATOR))


@full_precision()
def _by_nuts(
    plan: CalibrationPlan, density: LogPosterior, settings: SamplerSettings, key: Array
) -> CalibrationDraws | None:
    """None if the posterior has several modes, and the choice of method is free."""
    eager = is_eager()
    density = on_device(density) if eager and not on_cpu() else density

    def chains_from(frame: AffineFrame, key: Array) -> Chains:
        return run_mcmc(
            "nuts",
            StandardizedDensity(density, frame),
            np.zeros((settings.chains.num_chains, density.size)),
            settings.chains,
            key,
            "calibrate",
            settings.progress,
            is_dense=density.size <= _MAX_DENSE_MASS,
            target_acceptance=settings.target_acceptance,
            calls_host=plan.calls_host,
        )

    if eager and not is_ahead():
        # The chains take longest to compile, so they do that while the mode search is traced.
        like = jax.tree.map(lambda x: x.astype(default_float()), AffineFrame.standard(density.size))
        compile_ahead(lambda: chains_from(like, _fast_key_shape()))
    is_light = eager and not plan.calls_host and inspected(_is_cheap, density, with_rules=True)[1]
    search, key = _search_modes.compiled_as("tiny" if is_light else "brief")(
        density, key, plan.is_costly
    )
    if eager and not is_ahead():
        search = jax.device_get(search)
        if search.found_no_mode:
            refuse_zero_likelihood(plan, density)
        traits = _traits(plan, density)._replace(
            modes="several" if search.has_other_mode else "one"
        )
        if choose_sampler(settings.chains.method, traits) != "nuts":
            return None
    chains = chains_from(search.frame, key)
    if is_ahead():
        return CalibrationDraws("nuts", chains)
    frame = search.frame if eager else AffineFrame(*map(as_float, search.frame))  # pyright: ignore
    chains = chains._replace(
        positions=frame.centre[None, None] + chains.positions @ frame.factor.T,
        evaluations=chains.evaluations + search.num_evaluations // settings.chains.num_chains,
    )
    return CalibrationDraws(
        "nuts", chains, has_other_mode=search.has_other_mode, found_no_mode=search.found_no_mode
    )


def _without_gradients(
    plan: CalibrationPlan, density: LogPosterior, method: str, settings: SamplerSettings, key: Array
) -> CalibrationDraws:
    sizes, progress = settings.chains, settings.progress
    if method == "quadrature":
        with grid_bar("calibrate", width_of(plan, density), progress) as bar:
            logs_at = batched(plan, density, bar)
            start = best_start(plan, density, logs_at, key)
            chains, grid = run_quadrature(logs_at, start, sizes, key)
        return CalibrationDraws(method, chains, evidence_from_grid(grid)[:2], grid)
    logs_at = batched(plan, density)
    start = best_start(plan, density, logs_at, key)
    if method == "smc":
        frame = AffineFrame.standard(density.size)
        chains, evidence = run_tempered_smc(logs_at, frame, sizes, key, "calibrate", progress)
        return CalibrationDraws(method, chains, (evidence.value, evidence.error))
    frame = laplace_frame(logs_at, start)
    starts = numpy_generator(key).normal(size=(sizes.num_chains, density.size))
    starts *= np.isfinite(logs_at(frame.from_standard(starts)))[:, None]
    chains = run_mcmc(
        method, StandardizedDensity(density, frame), starts, sizes, key, "calibrate", progress
    )
    evaluations = chains.evaluations + logs_at.count // sizes.num_chains
    return CalibrationDraws(
        method, Chains(frame.from_standard(chains.positions), chains.divergences, evaluations)
    )


def sample(
    plan: CalibrationPlan, density: LogPosterior, settings: SamplerSettings, key: Array
) -> CalibrationDraws:
    method = choose_sampler(settings.chains.method, _traits(plan, density))
    draws = _by_nuts(plan, density, settings, key) if method == "nuts" else None
    if is_ahead():
        return draws  # pyright: ignore[reportReturnType]
    method = "smc" if method == "nuts" else method
    return draws or _without_gradients(plan, density, method, settings, key)


def with_evidence(
    plan: CalibrationPlan,
    density: LogPosterior,
    sampled: CalibrationDraws,
    key: Array,
    progress: bool | None,
) -> CalibrationDraws:
    """By quadrature for few coordinates, and beyond by tempering from a fit to the draws."""
    if not is_eager():
        raise UQError("The evidence is found on the host. Ask for it outside jit and vmap.")
    if sampled.evidence is not None:
        return sampled
    frame = AffineFrame.of(sampled.chains.positions.reshape(-1, density.size).astype(float))
    arguments = (
        density.size,
        width_of(plan, density),
        key,
        progress,
        AffineFrame.standard(density.size),
    )
    evidence = estimate_evidence(StandardizedDensity(density, frame), *arguments)
    return sampled._replace(evidence=(evidence.value + frame.log_volume, evidence.error))
