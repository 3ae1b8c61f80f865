"""NumPyro's No-U-Turn sampler, compiled once for all densities of one structure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._compiling import brief_jit
from .._progress import Progress

_SEGMENT = 128
_TARGET_ACCEPTANCE = 0.9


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


def _kernels(log_density: Callable[[Array], Array], start: Array, key: Array, warmup: int) -> Any:
    from numpyro.infer.hmc import hmc

    initialize, step = hmc(lambda position: -log_density(position), algo="NUTS")
    options = {"dense_mass": True, "target_accept_prob": _TARGET_ACCEPTANCE, "rng_key": key}
    return initialize(start, warmup, **options), step


@brief_jit
def _first_state(
    log_density: Callable[[Array], Array], start: Array, key: Array, warmup: int
) -> Any:
    state = _kernels(log_density, start, key, warmup)[0]
    # Weakly typed leaves would have the second segment compile again.
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.asarray(x).dtype), state)


@brief_jit
def _advance(log_density: Callable[[Array], Array], state: Any, warmup: int) -> Any:
    # NumPyro keeps the adaptation in a closure that only initializing fills.
    step = _kernels(log_density, state.z, state.rng_key, warmup)[1]

    def draw(state: Any, _: None) -> Any:
        state = step(state)
        return state, (state.z, state.diverging, state.num_steps)

    return lax.scan(draw, state, length=_SEGMENT)


def sample_nuts(
    log_density: Callable[[Array], Array],
    starts: np.ndarray,
    *,
    key: Array,
    num_warmup: int,
    num_draws: int,
    progress: Progress,
) -> Chains:
    """One chain from each row of `starts`, with a dense mass matrix (Hoffman and Gelman 2014).

    `log_density` is a module over unconstrained coordinates. Its arrays are traced, so new data
    of the same shape compile nothing. Chains run in turn, since vectorized ones wait for the
    longest tree, and in segments, so that the bar moves and Ctrl-C is heard.
    """
    length, chains = num_warmup + num_draws, []
    for number, start in enumerate(starts):
        state = _first_state(log_density, start, jax.random.fold_in(key, number), num_warmup)
        segments = []
        for done in range(0, length, _SEGMENT):
            state, segment = _advance(log_density, state, num_warmup)
            segments.append(jax.device_get(segment))
            progress.update(number * length + min(done + _SEGMENT, length))
        positions, diverged, steps = (np.concatenate(x) for x in zip(*segments, strict=True))
        kept = slice(num_warmup, length)
        chains.append((positions[kept], diverged[kept].sum(), steps.sum()))
    return Chains(*(np.stack(x) for x in zip(*chains, strict=True)))
