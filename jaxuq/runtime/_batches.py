"""Running a kernel over any number of rows, in batches of one size, so that it compiles once."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ._progress import Progress


class Batch(NamedTuple):
    """`rows` are indices. The last batch repeats the last row, and is not `needed` there."""

    rows: np.ndarray
    needed: np.ndarray

    @property
    def num_needed(self) -> int:
        return int(self.needed.sum())


def padded_batches(count: int, size: int) -> Iterator[Batch]:
    for start in range(0, count, size):
        rows = np.arange(start, start + size)
        yield Batch(np.minimum(rows, count - 1), rows < count)


def map_batches(
    function: Callable[[Batch], Any], count: int, size: int, bar: Progress | None = None
) -> Any:
    """The arrays that `function` gives for all batches, joined on the host without the padding."""
    parts = []
    for batch in padded_batches(count, size):
        parts.append(jax.device_get(function(batch)))
        if bar is not None:
            bar.update(len(parts) * size)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *parts)
