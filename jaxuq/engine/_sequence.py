"""One scrambled Sobol' sequence, whose blocks serve as the replicates.

Sixteen separate scramblings of n / 16 points each are several times less accurate than one of n.
Here a run takes the first n points of one sequence. Those fall into nets, one for each binary digit
of n / 16, and each replicate takes a sixteenth of every net. The blocks then scatter about as
separate scramblings would, while their errors largely cancel, so the error bar is conservative.

The exception is an error that all the blocks share. The sequence has such flaws in some pairs and
triples of its dimensions, whatever the scrambling, and so the key also shuffles the dimensions.
"""

from typing import Any, NamedTuple

import numpy as np

from ..numerics import NUM_REPLICATES
from ._bits import threefry
from ._directions import direction_numbers

ONE_SEQUENCE, SEQUENCE_IN_ROWS = "sequence", "sequence in rows"
"""In rows, no block is longer than a chunk, so that every step ends where a shorter run would."""
MAX_POINTS = 2**32 - 2**24
REPLICATE_BITS = NUM_REPLICATES.bit_length() - 1
_NUM_FIXED = 4
"""These dimensions have no flaw that lasts through four doublings, and they are the best."""
_FIRST_GROUP_BITS = 5
_SHUFFLE_STREAM = np.uint32(2**32 - 1)


def shuffled_directions(seed: Any, coordinates: np.ndarray, xp: Any) -> Any:
    """The direction numbers of each coordinate, after a random shuffle of the dimensions.

    They are shuffled within groups that double in size, so early coordinates keep the better ones.
    """
    count = int(coordinates.max(initial=0)) + 1
    table = xp.asarray(direction_numbers(count))
    if count <= _NUM_FIXED + 1:
        return table[coordinates]
    numbers: Any = np.arange(count, dtype=np.uint32)
    groups = np.maximum(np.frexp(numbers)[1] - _FIRST_GROUP_BITS, 0).astype(np.uint32) + 1
    noise = threefry(seed, numbers, xp.full(count, _SHUFFLE_STREAM), xp)[0]
    ranks = xp.where(numbers < _NUM_FIXED, numbers, groups << 28 | noise >> 4)
    return table[xp.argsort(ranks, stable=True)[coordinates]]


def _fill_lower_bits(bits: Any) -> Any:
    """With every bit set that is below the highest."""
    for shift in (1, 2, 4, 8, 16):
        bits = bits | bits >> shift
    return bits


class SequenceBlocks(NamedTuple):
    """Where the replicates lie in the sequence.

    Attributes:
        num_full: the positions that every replicate has.
        longest: the most positions in one block, a power of two.
    """

    num_full: Any
    longest: Any = np.uint32(2**31)

    def index_of(self, replicate: Any, position: Any) -> Any:
        """The index in the sequence of a replicate's point.

        The highest bit in which `position` differs from `num_full` says which net the point is in.
        """
        within = _fill_lower_bits(position ^ self.num_full) >> 1 & (self.longest - 1)
        return (position & ~within) << REPLICATE_BITS | replicate * (within + 1) | position & within

    def place_of(self, index: Any) -> tuple[Any, Any]:
        """The replicate and the position of an index."""
        within = _fill_lower_bits(index >> REPLICATE_BITS ^ self.num_full) >> 1 & (self.longest - 1)
        replicate = index // (within + 1) % NUM_REPLICATES
        return replicate, index >> REPLICATE_BITS & ~within | index & within


def blocks_of(name: str, sizes: Any, length: int) -> SequenceBlocks:
    return (
        SequenceBlocks(sizes[-1], np.uint32(length))
        if name == SEQUENCE_IN_ROWS
        else SequenceBlocks(sizes[-1])
    )


def is_one_sequence(name: str) -> bool:
    return name in (ONE_SEQUENCE, SEQUENCE_IN_ROWS)
