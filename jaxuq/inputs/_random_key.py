"""The input that hands a stochastic model its own random numbers.

A key travels through the cube as its two 32-bit words. No other value has that type, so the words
are known for a key wherever they go, and become a typed key only where a model is called.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..distributions import Block, Uncertain
from ..numerics import Tails, array_module
from ..runtime import is_typed_key

_GENERATOR = "threefry2x32"
_NUM_COORDINATES = 3
"""A coordinate has some 24 bits in float32, and so few keys would repeat within a run."""


def _avalanche(x: Array) -> Array:
    """The 32-bit finalizer of MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class RandomKey(Uncertain):
    """A fresh JAX key for each sample, for a model that draws random numbers of its own.

    It is variability, with a Sobol index of its own. A simulator gets an integer seed in its place,
    from 1 to 2**31 - 1. Neighbouring points have unrelated keys, so no method searches along it.

    Examples:
        Noise with an sd of 2 explains 4 / 5 of the variance.

        >>> import jax
        >>> import jaxuq as uq
        >>> def model(x, noise):
        ...     return x + 2 * jax.random.normal(noise)
        >>> inputs = {"x": uq.Normal(0, 1), "noise": uq.RandomKey()}
        >>> print(f"{uq.sobol(model, inputs, key=jax.random.key(0)).total['noise']:.1f}")
        0.8
    """

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (Block("variability", "aleatory", (_NUM_COORDINATES,), picks_key=True),)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def has_atoms(self) -> bool:
        return True

    def realize(self, point: Sequence[Tails]) -> Array:
        # The number from which the position was made: one derived from it may round differently in
        # another kernel, and the same point would then get another key.
        (position,) = point
        origin = position.lower if position.known_score is None else position.known_score
        bits = lax.bitcast_convert_type(lax.stop_gradient(origin).astype(np.float32), np.uint32)
        first = _avalanche(bits[0] ^ _avalanche(bits[1] + _avalanche(bits[2])))
        second = _avalanche(bits[2] + _avalanche(bits[1] ^ _avalanche(~bits[0])))
        return jnp.stack([first, second])

    def __repr__(self) -> str:
        return "RandomKey()"


def holds_keys(value: Any, num_leading_axes: int = 0) -> bool:
    """Whether `value` is the words of a key, or an array of them with so many axes in front."""
    shape = getattr(value, "shape", ())
    return getattr(value, "dtype", None) == np.uint32 and shape[num_leading_axes:] == (2,)


def typed_key(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl=_GENERATOR)


def key_words(key: Array) -> Array:
    """Two words for each key. A longer key, such as rbg's, is folded."""
    words = jax.random.key_data(key)
    return words if words.shape[-1] == 2 else words[..., :2] ^ words[..., -2:][..., ::-1]


def integer_seeds(keys: Any) -> Any:
    """For typed keys or their words, seeds that any program takes: positive and within int32."""
    words = key_words(keys) if is_typed_key(keys) else keys
    xp = array_module(words)
    return xp.asarray((words[..., 0] ^ words[..., 1]) % np.uint32(2**31 - 1) + 1).astype(np.int32)
