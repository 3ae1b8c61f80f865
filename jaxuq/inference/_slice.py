"""Slice sampling by stepping out and shrinking (Neal 2003). It needs no gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..errors import UQError
from ..kernels import brief_jit
from ..runtime import Progress
from ._batched_density import LogDensity
from ._frame import AffineFrame
from ._nuts import Chains

SEGMENT = 64
_WIDTH = 3.0
"""Of the first bracket, in standard deviations."""
_MAX_STEPS_OUT = 64
_MAX_EVALUATIONS = 256
_LEFT, _RIGHT, _SHRINK, _DONE = range(4)


class _Bracket(NamedTuple):
    phase: Array
    ends: Array
    steps_left: Array
    offset: Array
    value: Array
    calls: Array


def _update(
    log_density: LogDensity, position: Array, value: Array, direction: Array, key: Array
) -> tuple[Array, Array, Array]:
    """One move along a line. All three phases share a loop, so that the density compiles once."""
    first_key, key = jax.random.split(key)
    height, shift, budget_fraction = jax.random.uniform(first_key, (3,), position.dtype)
    level, outward = value + jnp.log1p(-height), jnp.array([-1, 1])
    leftward = jnp.floor(_MAX_STEPS_OUT * budget_fraction)

    def probe(search: _Bracket) -> _Bracket:
        uniform = jax.random.uniform(jax.random.fold_in(key, search.calls), (), position.dtype)
        (left, right), shrinks = search.ends, search.phase == _SHRINK
        offset = jnp.stack([left, right, left + uniform * (right - left)])[search.phase]
        log_value = log_density(position + offset * direction).astype(value.dtype)
        inside = log_value >= level
        grows = (jnp.arange(2) == search.phase) & inside & (search.steps_left > 0)
        cut = shrinks & (outward * offset > 0)
        phase = search.phase + jnp.where(shrinks, inside, ~grows.any())
        ends = jnp.where(cut, offset, search.ends + outward * grows)
        return _Bracket(phase, ends, search.steps_left - grows, offset, log_value, search.calls + 1)

    budget = jnp.stack([leftward, _MAX_STEPS_OUT - 1 - leftward])
    first = _Bracket(
        jnp.int32(_LEFT), jnp.stack([-shift, 1 - shift]), budget, shift, value, jnp.int32(0)
    )
    last = lax.while_loop(lambda s: (s.phase < _DONE) & (s.calls < _MAX_EVALUATIONS), probe, first)
    is_done = last.phase == _DONE
    position = jnp.where(is_done, position + last.offset * direction, position)
    return position, jnp.where(is_done, last.value, value), last.calls


@brief_jit
def _advance(log_density: LogDensity, position: Any, axes: Any, key: Array) -> Any:
    def move(state: Any, step: Any) -> Any:
        position, value, count = _update(log_density, *state, *step)
        return (position, value), (position, count)

    size, value = len(axes), log_density(position)
    steps = jnp.tile(_WIDTH * axes, (SEGMENT, 1)), jax.random.split(key, SEGMENT * size)
    positions, counts = lax.scan(move, (position, value), steps)[1]
    return positions[size - 1 :: size], counts.sum(), value


def sample_slice(log_density: LogDensity, starts: np.ndarray, **options: Any) -> Chains:
    """One chain from each row of `starts`, with the arguments of `sample_in_segments`.

    A draw is one move along each axis of the covariance.
    """
    return sample_in_segments(_advance, log_density, starts, **options)


def sample_in_segments(
    advance: Callable[..., Any],
    log_density: LogDensity,
    starts: np.ndarray,
    *,
    key: Array,
    num_warmup: int,
    num_draws: int,
    progress: Progress,
) -> Chains:
    """Chains that `advance` along the axes of a covariance, which is adapted during the warm-up."""
    num_warmup_segments = -(-num_warmup // SEGMENT)
    segments, length = num_warmup_segments + -(-num_draws // SEGMENT), num_warmup + num_draws
    chains, evaluations = [], np.zeros(len(starts), int)
    for number, position in enumerate(np.asarray(starts, float)):
        factor, history = np.eye(len(position)), []
        for segment in range(segments):
            segment_key = jax.random.fold_in(key, number * segments + segment)
            advanced = advance(log_density, position, factor.T, segment_key)
            positions, count, first_value = jax.device_get(advanced)
            if not np.isfinite(first_value):
                raise UQError(f"The density is {first_value} where chain {number} starts. Move it.")
            history.append(positions.astype(float))
            position = history[-1][-1]
            evaluations[number] += count
            if segment < num_warmup_segments:
                factor = AffineFrame.of(np.concatenate(history[len(history) // 2 :])).factor
            progress.update(number * length + length * (segment + 1) // segments)
        chains.append(np.concatenate(history[num_warmup_segments:])[:num_draws])
    return Chains(np.stack(chains), 0 * evaluations, evaluations)
