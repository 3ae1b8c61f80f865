"""NumPyro's No-U-Turn sampler, compiled once for all densities of one structure."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiling import brief_jit
from .._progress import Progress
from .._tracing import is_eager
from ._batches import LogDensity

_SEGMENT = 128


class Chains(NamedTuple):
    """Draws shaped (chain, draw, coordinate), and by chain the divergences and gradients taken."""

    positions: np.ndarray
    divergences: np.ndarray
    evaluations: np.ndarray

    @classmethod
    def without_divergences(cls, positions: np.ndarray, evaluations: int) -> "Chains":
        """For a sampler that cannot diverge, and that counts all its evaluations together."""
        count = len(positions)
        return cls(positions, np.zeros(count, int), (evaluations + np.arange(count)) // count)


class _Tuning(NamedTuple):
    num_warmup: int
    is_dense: bool
    target_acceptance: float


def _kernels(log_density: LogDensity, start: Any, key: Array, tuning: _Tuning) -> Any:
    from numpyro.infer.hmc import hmc

    initialize, step = hmc(lambda position: -log_density(position), algo="NUTS")
    options = {"dense_mass": tuning.is_dense, "target_accept_prob": tuning.target_acceptance}
    return initialize(start, tuning.num_warmup, rng_key=key, **options), step


@brief_jit
def _first_state(log_density: LogDensity, start: Array, key: Array, tuning: _Tuning) -> Any:
    state = _kernels(log_density, start, key, tuning)[0]
    # Weakly typed leaves would have the second segment compile again.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)


@brief_jit
def _advance(log_density: LogDensity, state: Any, tuning: _Tuning, length: int) -> Any:
    from numpyro.infer.util import ParamInfo

    # NumPyro keeps the adaptation in a closure that only initializing fills.
    here = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernels(log_density, here, state.rng_key, tuning)[1]

    def draw(state: Any, _: None) -> Any:
        state = step(state)
        return state, (state.z, state.diverging, state.num_steps)

    return lax.scan(draw, state, length=length)


def sample_nuts(
    log_density: LogDensity,
    starts: Any,
    *,
    key: Array,
    num_warmup: int,
    num_draws: int,
    progress: Progress,
    is_dense: bool = True,
    target_acceptance: float = 0.9,
    num_threads: int = 1,
) -> Chains:
    """One chain from each row of `starts` (Hoffman and Gelman 2014).

    `log_density` is a module over unconstrained coordinates. Its arrays are traced, so new data
    of the same shape compile nothing. Eager chains run apart, since vectorized ones wait for the
    longest tree, and in segments, so that the bar moves and Ctrl-C is heard. Under a JAX
    transformation they are vectorized.
    """
    tuning, length = _Tuning(num_warmup, is_dense, target_acceptance), num_warmup + num_draws
    keys, kept = [jax.random.fold_in(key, k) for k in range(len(starts))], slice(num_warmup, length)
    if not is_eager():

        def whole(start: Array, key: Array) -> Any:
            state = _first_state(log_density, start, key, tuning)
            return _advance(log_density, state, tuning, length)[1]

        positions, diverged, steps = jax.vmap(whole)(starts, jnp.stack(keys))
        return Chains(positions[:, kept], diverged[:, kept].sum(1), steps.sum(1))

    states = [_first_state(log_density, *own, tuning) for own in zip(starts, keys, strict=True)]
    segments: list[list[Any]] = [[] for _ in states]
    is_double, lock, stop = jax.config.values["jax_enable_x64"], threading.Lock(), threading.Event()

    def extend(number: int, wanted: int) -> None:
        while len(segments[number]) * _SEGMENT < wanted and not stop.is_set():
            with jax.enable_x64(is_double):  # JAX keeps this setting by thread.
                states[number], segment = _advance(log_density, states[number], tuning, _SEGMENT)
            segments[number].append(jax.device_get(segment))
            with lock:
                progress.update(sum(min(len(own) * _SEGMENT, length) for own in segments))

    extend(0, 1)  # So that only one thread compiles.
    with ThreadPoolExecutor(num_threads) as pool:
        try:
            each = map if num_threads == 1 else pool.map
            list(each(extend, range(len(states)), [length] * len(states)))
        finally:
            stop.set()
    positions, diverged, steps = (
        np.stack([np.concatenate([segment[k] for segment in own]) for own in segments])
        for k in range(3)
    )
    return Chains(positions[:, kept], diverged[:, kept].sum(1), steps.sum(1))
