"""A log density that methods on the host can call at any number of positions."""

import abc
import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ..kernels import brief_jit
from ..runtime import (
    Batch,
    Progress,
    local_devices,
    map_batches,
    one_device,
    shard,
)

LogDensity = Callable[[Array], Array]
"""A module over unconstrained coordinates. Its arrays are traced, so new ones compile nothing."""


_CALL_WORK = 2**13
"""What calling a kernel costs, counted in densities of single points."""


class PaddedDensity(eqx.Module):
    """A log density whose arrays keep their shapes as its data grow. It has no reverse mode."""

    @property
    @abc.abstractmethod
    def batch_sizes(self) -> tuple[int, int]:
        """A small and a large one, which do not depend on the work of an evaluation."""


def on_device(log_density: Any) -> Any:
    """With its arrays on the device, so that no call copies them. It may also hold functions."""
    arrays, rest = eqx.partition(log_density, eqx.is_array_like)
    return eqx.combine(jax.device_put(arrays), rest)


@brief_jit
def _at_each(log_density: LogDensity, positions: Any) -> Array:
    return jax.vmap(log_density)(shard(positions))


class BatchedDensity:
    """Evaluates rows of positions in batches of one size, so that one kernel serves every method.

    Attributes:
        width: the work of one evaluation, counted in densities of single points.
        count: the evaluations so far.
        num_failed: those of them that gave NaN.
        skips_nan: the density runs on the host and skips NaN, which therefore pads a batch.
    """

    def __init__(
        self,
        log_density: LogDensity,
        width: int,
        progress: Progress | None = None,
        *,
        skips_nan: bool = False,
    ) -> None:
        self.log_density, self.width, self.progress = on_device(log_density), width, progress
        self.size = min(max(2**15 >> int(width).bit_length(), 1), 1024)
        if not skips_nan:
            self.size *= max(min(len(local_devices()), 1024 // self.size), 1)
        self.count, self.num_failed, self.skips_nan = 0, 0, skips_nan
        self._sizes = log_density.batch_sizes if isinstance(log_density, PaddedDensity) else None

    def compile(self, dimension: int) -> None:
        """For every size of batch, whether or not these data come to need it."""
        for size in self._sizes or [self.size]:
            _at_each(self.log_density, np.zeros((size, dimension)))

    def _size_for(self, count: int) -> int:
        sizes = self._sizes or [self.size]
        return min(sizes, key=lambda size: -(-count // size) * (_CALL_WORK + size * self.width))

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """The log density at each row; -inf where it is NaN or infinite."""
        if not len(positions):
            return np.empty(0)

        def evaluate(batch: Batch) -> np.ndarray:
            padded = positions[batch.rows]
            if self.skips_nan:
                padded[~batch.needed] = np.nan
            with one_device() if self.skips_nan else contextlib.nullcontext():
                logs = np.asarray(_at_each(self.log_density, padded), float)
            self.count += batch.num_needed
            if self.progress is not None:
                self.progress.update(self.count)
            return logs

        logs = map_batches(evaluate, len(positions), self._size_for(len(positions)))
        self.num_failed += int(np.isnan(logs).sum())
        return np.where(logs < np.inf, logs, -np.inf)


def numpy_generator(key: Array) -> np.random.Generator:
    """Random numbers on the host that depend on the key alone."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel().tolist())


def log_sum_exp(logs: np.ndarray) -> float:
    peak = logs.max(initial=-np.inf)
    return float(peak + np.log(np.exp(logs - peak).sum())) if np.isfinite(peak) else float(peak)
