"""NumPyro's No-U-Turn sampler, compiled once for all densities of one structure."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import brief_jit, is_ahead, tiny_jit
from ..numerics import default_float
from ..runtime import (
    Progress,
    carry_settings,
    from_every_process,
    is_eager,
    local_devices,
    num_threads,
    on_cpu,
    process_share,
    waits_on_pool,
)
from ._batched_density import LogDensity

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


@tiny_jit
def _first_state(
    log_density: LogDensity, start: Array, key: Array, chain: Any, tuning: _Tuning
) -> Any:
    """The initial state, and whether the chains must run one after another."""
    key = jax.random.fold_in(key, chain)
    first = jax.jit(lambda start, key: _kernels(log_density, start, key, tuning)[0])
    runs_alone = on_cpu() and waits_on_pool(first.trace(start, key).jaxpr.jaxpr)
    # Weakly typed leaves would have the second segment compile again.
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), first(start, key))
    return state, runs_alone


@brief_jit
def _advance(log_density: LogDensity, state: Any, tuning: _Tuning, length: int) -> Any:
    from numpyro.infer.util import ParamInfo

    # NumPyro keeps the adaptation in a closure that only initializing fills.
    start = ParamInfo(state.z, state.potential_energy, state.z_grad)
    step = _kernels(log_density, start, state.rng_key, tuning)[1]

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
    calls_host: bool = False,
) -> Chains:
    """One chain from each row of `starts` (Hoffman and Gelman 2014).

    `log_density` is a module over unconstrained coordinates. Its arrays are traced, so new data
    of the same shape compile nothing. Eager chains run apart, on cores, devices and processes of
    their own, since vectorized ones wait for the longest tree; and in segments, so that the bar
    moves and Ctrl-C is heard. Under a JAX transformation they are vectorized.
    """
    tuning, length = _Tuning(num_warmup, is_dense, target_acceptance), num_warmup + num_draws
    numbers, kept = np.arange(len(starts), dtype=np.uint32), slice(num_warmup, length)
    if is_ahead():
        state = _first_state(log_density, starts[0], key, numbers[0], tuning)[0]
        return _advance(log_density, state, tuning, _SEGMENT)
    if not is_eager():

        def whole_chain(start: Array, number: Array) -> Any:
            state = _first_state(log_density, start, key, number, tuning)[0]
            return _advance(log_density, state, tuning, length)[1]

        positions, diverged, steps = jax.vmap(whole_chain)(starts, jnp.asarray(numbers))
        return Chains(positions[:, kept], diverged[:, kept].sum(1), steps.sum(1))

    first, stop = process_share(0, len(starts))
    records = [np.zeros((*np.shape(starts)[:1], length, *np.shape(starts)[1:]), default_float())]
    records += [np.zeros((len(starts), length), dtype) for dtype in (np.int32, np.int32)]
    devices, settings = local_devices(), carry_settings()
    done, lock, cancelled = np.zeros(len(starts), int), threading.Lock(), threading.Event()
    states: dict[int, Any] = {}
    runs_alone = calls_host

    def extend(number: int, wanted: int = length) -> None:
        nonlocal runs_alone
        with settings(devices[(number - first) % len(devices)] if devices else None):
            if number not in states:
                states[number], alone = _first_state(
                    log_density, starts[number], key, numbers[number], tuning
                )
                runs_alone |= alone
            while done[number] < wanted and not cancelled.is_set():
                states[number], segment = _advance(log_density, states[number], tuning, _SEGMENT)
                span = slice(done[number], min(done[number] + _SEGMENT, length))
                for record, new in zip(records, jax.device_get(segment), strict=True):
                    record[number, span] = new[: span.stop - span.start]
                with lock:
                    done[number] = span.stop
                    progress.update(int(done.sum()) * len(starts) // (stop - first))

    if devices:
        # Arrays that are tied to one device would draw every chain to it.
        log_density, starts, key = jax.device_get((log_density, starts, key))
    if first < stop:
        extend(first, 1)  # So that only one thread compiles.
    count = 1 if runs_alone else len(devices) if devices[1:] else num_threads() if on_cpu() else 1
    with ThreadPoolExecutor(count) as pool:
        try:
            list((map if count == 1 else pool.map)(extend, range(first, stop)))
        finally:
            cancelled.set()
    positions, diverged, steps = (
        np.sum(by_process, 0) for by_process in zip(*from_every_process(records), strict=True)
    )
    return Chains(positions[:, kept], diverged[:, kept].sum(1), steps.sum(1))
