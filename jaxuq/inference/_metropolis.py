"""Random-walk Metropolis-Hastings, with the proposal learnt in the warm-up (Haario et al. 2001)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..kernels import brief_jit
from ._batched_density import LogDensity
from ._nuts import Chains
from ._slice import SEGMENT, sample_in_segments

_STEPS_PER_COORDINATE = 4


@brief_jit
def _advance(log_density: LogDensity, position: Any, axes: Any, key: Array) -> Any:
    def move(state: Any, step: Any) -> Any:
        proposed = state[0] + step[0]
        proposed_log_density = log_density(proposed).astype(state[1].dtype)
        is_accepted = proposed_log_density - state[1] > -step[1]
        state = (
            jnp.where(is_accepted, proposed, state[0]),
            jnp.where(is_accepted, proposed_log_density, state[1]),
        )
        return state, state[0]

    size, value, keys = len(axes), log_density(position), jax.random.split(key, 3)
    stride = _STEPS_PER_COORDINATE * size
    count = SEGMENT * stride
    # Steps of many lengths keep a chain moving while the covariance is still wrong.
    lengths = 2.4 / size**0.5 * jnp.exp(0.7 * jax.random.normal(keys[0], (count, 1)))
    jumps = lengths * jax.random.normal(keys[1], (count, size)) @ axes
    steps = jumps, jax.random.exponential(keys[2], (count,))
    return lax.scan(move, (position, value), steps)[1][stride - 1 :: stride], count, value


def sample_metropolis(log_density: LogDensity, starts: np.ndarray, **options: Any) -> Chains:
    """With the arguments of `sample_slice`. A draw is four proposals for each coordinate."""
    return sample_in_segments(_advance, log_density, starts, **options)
