"""Counter-based random bits, and keyed permutations built from them."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import word_type

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
# Those of lax are traced several times faster than the operators.
_IN_KERNEL = lax.add, lax.shift_left, lax.shift_right_logical, lax.bitwise_xor, lax.bitwise_or
_ON_HOST = np.add, np.left_shift, np.right_shift, np.bitwise_xor, np.bitwise_or


def seed_of(key: Array, stream: int | Array, xp: Any = jnp) -> Array:
    """Two words that identify one independent stream of `key`."""
    words = xp.asarray(jax.random.key_data(key)).reshape(-1, 2)
    # Longer keys, such as rbg's, are folded two words at a time.
    seed = xp.asarray([stream, 0], np.uint32)
    for pair in words:
        seed = xp.concatenate(threefry(pair, seed[:1], seed[1:], xp))
    return seed


def threefry(seed: Array, first: Array, second: Array, xp: Any = jnp) -> tuple[Any, Any]:
    """Threefry-2x32 with 20 rounds (Salmon et al. 2011), the generator behind JAX's keys.

    JAX runs it as a loop on the CPU. Unrolled here, it fuses with its consumer and vectorizes.
    """
    return (_threefry if xp is np else _traced_threefry)(seed, first, second, xp)


def _threefry(seed: Array, first: Array, second: Array, xp: Any) -> tuple[Any, Any]:
    add, shift_left, shift_right, xor, bitwise_or = _ON_HOST if xp is np else _IN_KERNEL
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    x, y = xp.broadcast_arrays(first + keys[0], second + keys[1])
    for group in range(5):
        for shift in _ROTATIONS[group % 2]:
            x = add(x, y)
            rotated = bitwise_or(
                shift_left(y, np.uint32(shift)), shift_right(y, np.uint32(32 - shift))
            )
            y = xor(rotated, x)
        x = add(x, keys[(group + 1) % 3])
        y = add(y, add(keys[(group + 2) % 3], np.uint32(group + 1)))
    return x, y


_traced_threefry = jax.jit(_threefry, static_argnums=3)


def random_words(seed: Array, first: Array, second: Array, xp: Any = jnp) -> Array:
    """A word as wide as the default float for each pair of counters.

    The leading 32 bits are the same in both precisions, so both see the same points.
    """
    high, low = threefry(seed, first, second, xp)
    if word_type() == np.uint32:
        return high
    return (high.astype(np.uint64) << 32) | low.astype(np.uint64)


def _murmur_finalizer(x: Array) -> Array:
    """The 32-bit finalizer of MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


def permute(index: Array, count: Array, keys: tuple[Array, Array]) -> Array:
    """The image of `index` under a random permutation of range(count), with no table.

    A Feistel network permutes the next power of two, and is applied again until the image lies
    in the range (cycle walking). A last random rotation makes each image exactly uniform.
    """
    count = jnp.maximum(count, 1)
    num_bits = 32 - lax.clz(count - 1)
    low_bits = num_bits >> 1
    low_mask = (np.uint32(1) << low_bits) - 1
    high_mask = (np.uint32(1) << (num_bits - low_bits)) - 1

    def shuffle(x: Array) -> Array:
        high, low = x >> low_bits, x & low_mask
        for salt in (0x9E3779B9, 0x7F4A7C15):
            high ^= _murmur_finalizer(low + keys[0] * np.uint32(salt)) & high_mask
            low ^= _murmur_finalizer(high + (keys[0] ^ np.uint32(salt))) & low_mask
        return (high << low_bits) | low

    image = lax.while_loop(
        lambda x: (x >= count).any(),
        lambda x: jnp.where(x >= count, shuffle(x), x),
        shuffle(jnp.where(index < count, index, 0)),
    )
    rotation = keys[1] % count
    return jnp.where(image >= rotation, image - rotation, image + (count - rotation))
