"""Point sets, made inside the kernel.

Point i belongs to replicate i % 16, at position i // 16. Replicates are randomized independently,
and their spread gives every error bar. A point depends on the seed, its index and its coordinate
alone; a Latin hypercube also depends on its count. `_sequence` describes the one other arrangement.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics import NUM_REPLICATES, word_type
from ..runtime import on_cpu
from ._bits import permute, random_words, threefry
from ._directions import MAX_DIMENSIONS, NUM_BITS, direction_numbers
from ._sequence import (
    REPLICATE_BITS,
    SequenceBlocks,
    blocks_of,
    is_one_sequence,
    shuffled_directions,
)

SAMPLERS = ("sobol", "replicated_sobol", "lhs", "random")
_GPU_TABLE_LENGTH = 1024
_TABLES = np.uint32(2**31)
"""Marks the counters of per-coordinate random tables, apart from those of points."""


def replicate_sizes(count: int) -> np.ndarray:
    """How many of the first `count` points each replicate holds."""
    return ((count - 1 - np.arange(NUM_REPLICATES)) // NUM_REPLICATES + 1).astype(np.uint32)


def chunk_indices(start: Array, length: int) -> tuple[Array, Array]:
    """The replicates (16, 1) and positions (1, length) of one chunk."""
    replicates = jnp.arange(NUM_REPLICATES, dtype=np.uint32)[:, None]
    return replicates, start + jnp.arange(length, dtype=np.uint32)[None, :]


def needed_in_chunk(sizes: Array, index: Array, length: int) -> Array:
    """False at the points that only pad the chunk of this step."""
    return chunk_indices(index.astype(np.uint32) * length, length)[1] < sizes[:, None]


def _streams(coordinates: Any, replicate: Any) -> Array:
    return coordinates.reshape((-1,) + (1,) * replicate.ndim) * NUM_REPLICATES + replicate


class Sampler(eqx.Module):
    """Random words, one row per coordinate."""

    @abc.abstractmethod
    def at(self, replicate: Array, position: Array) -> Array:
        """The words of any points. Both arguments have the same number of axes."""

    def chunk(self, start: Array, length: int) -> Array:
        """Every replicate's points from `start`, a multiple of `length`, a power of two."""
        return self.at(*chunk_indices(start, length))


class PseudoRandom(Sampler):
    seed: Array
    coordinates: Array

    def at(self, replicate: Array, position: Array) -> Array:
        return random_words(self.seed, position[None], _streams(self.coordinates, replicate))


class LatinHypercube(Sampler):
    """Each replicate is a Latin hypercube of its own."""

    jitter: PseudoRandom
    sizes: Array

    def at(self, replicate: Array, position: Array) -> Array:
        streams = _streams(self.jitter.coordinates, replicate) | _TABLES
        size = jnp.maximum(self.sizes[replicate], 1)[None]
        keys = threefry(self.jitter.seed, jnp.zeros_like(streams), streams)
        cell = permute(position[None], size, keys).astype(word_type())
        # floor((cell 2**bits + jitter) / size), in whole words so that both tails stay exact.
        size, full = size.astype(word_type()), np.iinfo(word_type()).max
        width, rest = word_type().type(full) // size, word_type().type(full) % size
        slack = (cell * (rest / size)).astype(word_type())
        return cell * width + slack + self.jitter.at(replicate, position) // size


def _xor_selected(words: Array | np.ndarray, selector: Array) -> Array:
    """The XOR of those `words` (last axis) whose bit is set in `selector`."""
    bits = jnp.arange(words.shape[-1], dtype=np.uint32)
    chosen = jnp.where((selector[..., None] >> bits) & 1 == 1, words, 0)
    return lax.reduce_xor(chosen, (chosen.ndim - 1,))


def _sobol_words(directions: Array, indices: Array) -> Array:
    """The Sobol' words at `indices`, which are all less than their count, in one fused loop."""
    words = jnp.zeros(
        np.broadcast_shapes((*directions.shape[:-1], 1), indices.shape), directions.dtype
    )
    for bit in range(indices.size.bit_length() - 1):
        words ^= jnp.where((indices >> bit) & 1 == 1, directions[..., bit, None], 0)
    return words


def scrambling(
    seed: Array, coordinates: np.ndarray, xp: Any, count: int = NUM_REPLICATES
) -> tuple[Any, Any]:
    """A linear matrix scramble and a digital shift, for each coordinate and replicate.

    Returns the columns of the random triangular matrix over GF(2), as words, and the shift.
    """
    num_bits = 8 * word_type().itemsize
    replicates = np.arange(count, dtype=np.uint32)[:, None]
    streams = _streams(coordinates.astype(np.uint32), replicates) | _TABLES
    noise = random_words(seed, xp.arange(NUM_BITS + 1, dtype=np.uint32)[None, None], streams, xp)
    # Column k of the matrix, for the digit worth 2**-(32 - k), is 1 there and random below.
    diagonal = (1 << np.arange(num_bits - NUM_BITS, num_bits, dtype=np.uint64)).astype(noise.dtype)
    return diagonal | (noise[..., :NUM_BITS] & (diagonal - 1)), noise[..., NUM_BITS]


class ScrambledSobol(Sampler):
    """Sobol' points under a random linear scramble and a digital shift (Matousek 1998).

    The scramble is linear, so an aligned chunk is the first chunk XOR one word per coordinate.
    """

    directions: Array
    shifts: Array
    first_chunk: Array

    @classmethod
    def scramble(cls, seed: Array, coordinates: np.ndarray, length: int) -> "ScrambledSobol":
        columns, shifts = scrambling(seed, coordinates, jnp)
        unscrambled = direction_numbers(int(coordinates.max(initial=0)) + 1)[coordinates]
        directions = _xor_selected(columns[:, :, None, :], jnp.asarray(unscrambled)[:, None, :])
        return cls(
            directions, shifts, _sobol_words(directions, jnp.arange(length, dtype=np.uint32))
        )

    def at(self, replicate: Array, position: Array) -> Array:
        return (
            _xor_selected(self.directions[:, replicate], position[None]) ^ self.shifts[:, replicate]
        )

    def chunk(self, start: Array, length: int) -> Array:
        return self.first_chunk ^ (_xor_selected(self.directions, start) ^ self.shifts)[..., None]


class SobolSequence(Sampler):
    """One scrambled sequence, in blocks.

    Attributes:
        regular: the words of an aligned run of positions, up to an offset, anywhere in one block.
        ragged: those of the last run, in which the blocks grow shorter.
    """

    directions: Array
    shifts: Array
    blocks: SequenceBlocks
    regular: Array
    ragged: Array

    @classmethod
    def scramble(
        cls, seed: Array, coordinates: np.ndarray, blocks: SequenceBlocks, length: int
    ) -> "SobolSequence":
        columns, shifts = scrambling(seed, coordinates, jnp, 1)
        directions = _xor_selected(columns, shuffled_directions(seed, coordinates, jnp))[:, None]
        # A GPU's chunk is so long that its table would be read from memory.
        width = length if on_cpu() else min(length, _GPU_TABLE_LENGTH)
        replicates, positions = chunk_indices(jnp.uint32(0), width)
        last = SequenceBlocks(blocks.num_full & (width - 1)).index_of(replicates, positions)
        return cls(
            directions, shifts, blocks, *(_sobol_words(directions, x) for x in (positions, last))
        )

    def at(self, replicate: Array, position: Array) -> Array:
        index = self.blocks.index_of(replicate, position)
        column = (len(self.shifts),) + (1,) * index.ndim
        words = _xor_selected(self.directions.reshape(*column, NUM_BITS), index[None])
        return words ^ self.shifts.reshape(column)

    def chunk(self, start: Array, length: int) -> Array:
        width = self.regular.shape[-1]
        starts = start + jnp.arange(0, length, width, dtype=np.uint32)
        is_last = starts + width > self.blocks.num_full
        firsts = self.blocks.index_of(chunk_indices(start, 1)[0], starts)
        firsts = jnp.where(is_last, starts << REPLICATE_BITS, firsts)
        offsets = _xor_selected(self.directions[:, None], firsts[None]) ^ self.shifts[..., None]
        if width == length:
            return jnp.where(is_last[0], self.ragged, self.regular) ^ offsets
        within = jnp.where(is_last[:, None], self.ragged[:, :, None], self.regular[:, :, None])
        return (within ^ offsets[..., None]).reshape(*offsets.shape[:2], length)


class PaddedSobol(Sampler):
    """Sobol' points as far as they reach, and pseudo-random ones for the other coordinates."""

    samplers: tuple[Sampler, Sampler]
    order: Array

    def at(self, replicate: Array, position: Array) -> Array:
        return jnp.concatenate([s.at(replicate, position) for s in self.samplers])[self.order]

    def chunk(self, start: Array, length: int) -> Array:
        return jnp.concatenate([s.chunk(start, length) for s in self.samplers])[self.order]


def counter_based_sampler(name: str, seed: Array, coordinates: Any, sizes: Array) -> Sampler:
    """A pseudo-random or Latin hypercube sampler. These need no table."""
    random = PseudoRandom(seed, coordinates.astype(np.uint32))
    return LatinHypercube(random, sizes) if name == "lhs" else random


def make_sampler(
    name: str, seed: Array, coordinates: np.ndarray, sizes: Array, length: int
) -> Sampler:
    """For these `coordinates`, with `sizes` points per replicate in chunks of `length`."""
    if name in ("lhs", "random"):
        return counter_based_sampler(name, seed, jnp.asarray(coordinates, np.uint32), sizes)
    beyond = coordinates >= MAX_DIMENSIONS
    if is_one_sequence(name):
        blocks = blocks_of(name, sizes, length)
        sobol = SobolSequence.scramble(seed, coordinates[~beyond], blocks, length)
    else:
        sobol = ScrambledSobol.scramble(seed, coordinates[~beyond], length)
    if not beyond.any():
        return sobol
    order = np.argsort(np.argsort(beyond, kind="stable"))
    random = PseudoRandom(seed, jnp.asarray(coordinates[beyond], np.uint32))
    return PaddedSobol((sobol, random), jnp.asarray(order))
