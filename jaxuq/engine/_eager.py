"""Running a sweep from the host: in segments, and on the CPU with one thread per core."""

import functools
import itertools
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from .._compiling import compiler_options, num_threads, on_cpu
from .._progress import Progress
from ._split import Skeleton, shape_of, split
from ._sweep import Sweep

_SEGMENT_SECONDS = 0.25
_FORKED_BYTES = 2**28
_SETTINGS = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_default_device",
    "jax_disable_most_optimizations",
)


class _Stages(NamedTuple):
    """Compiled functions, each of which takes the sweep's arrays first."""

    start: Callable[..., Any]
    advance: Callable[..., Any]
    finish: Callable[..., Any]
    fork: Callable[..., Any]
    merge: Callable[..., Any]
    is_precise: Callable[..., Any]


def _advance(sweep: Sweep, state: Any, tables: Any, span: Array) -> Any:
    return lax.fori_loop(span[0], span[1], lambda i, s: sweep.step(tables, s, i), state)


@functools.lru_cache(maxsize=256)
def _stages(
    skeleton: Skeleton, arrays: tuple[jax.ShapeDtypeStruct, ...], _settings: Any
) -> _Stages:
    """Each stage compiles in the background while the next is traced."""
    pending = {}
    with ThreadPoolExecutor(len(_Stages._fields)) as pool, warnings.catch_warnings():
        # Only the large tables of a state find a place in what is made from it.
        warnings.filterwarnings("ignore", "Some donated buffers were not usable")

        def stage(name: str, *shapes: Any, donate: bool = False, purpose: str = "brief") -> Any:
            def function(arrays: Sequence[Array], *arguments: Any) -> Any:
                sweep = skeleton.fill(arrays)
                method = functools.partial(_advance, sweep) if name == "advance" else None
                return (method or getattr(sweep, name))(*arguments)

            function.__name__ = name
            lowered = jax.jit(function, donate_argnums=(1,) * donate).lower(arrays, *shapes)
            pending[name] = pool.submit(lowered.compile, compiler_options(purpose))
            return lowered.out_info

        tables, state = stage("start")
        span = jax.ShapeDtypeStruct((2,), np.int32)
        stage("advance", state, tables, span, donate=True, purpose="hot")
        is_large = sum(x.size for x in jax.tree.leaves(state)) > 2**20
        purpose = "hot" if is_large else "brief"
        stage("finish", state, donate=True, purpose=purpose)
        stage("fork", state, purpose=purpose)
        stage("merge", state, state, donate=True, purpose=purpose)
        stage("is_precise", state)
    return _Stages(**{name: future.result() for name, future in pending.items()})


def _num_threads(sweep: Sweep, state: Any) -> int:
    if not on_cpu() or sweep.problem.layout.calls_host:
        return 1
    return min(num_threads(), 1 + _FORKED_BYTES // sum(x.nbytes for x in jax.tree.leaves(state)))


class EagerRun:
    """Takes steps in segments of a fraction of a second, so that the bar moves and Ctrl-C is heard.

    Each thread takes a fixed stretch of the steps, so a run repeats to the last bit.
    """

    def __init__(self, sweep: Sweep, num_steps: int, bar: Progress) -> None:
        arrays, skeleton = split(sweep)
        # A small host array is cheaper to pass in each time than to place on the device.
        self.arrays = tuple(x if x.size <= 256 else jax.device_put(x) for x in arrays)
        self.is_double = jax.config.values["jax_enable_x64"]
        shapes = tuple(map(shape_of, self.arrays))
        settings = tuple(jax.config.values[name] for name in _SETTINGS)
        self.stages = _stages(skeleton, shapes, settings)
        self.tables, self.state = self.stages.start(self.arrays)
        self.sweep, self.num_steps, self.bar = sweep, num_steps, bar
        self.segment, self.taken = 1, 0
        self.lock, self.cancelled = threading.Lock(), threading.Event()

    def take_all(self) -> None:
        most, done = _num_threads(self.sweep, self.state), 0
        while done < self.num_steps:
            # Step 0 is the pilot. The error is checked at each doubling, where Sobol' points are
            # best balanced.
            doubling = 1 << done.bit_length()
            stop = (
                min(doubling, self.num_steps) if self.sweep.may_stop or not done else self.num_steps
            )
            self._share(done, stop, max(1, min(most, (stop - done) // 2)))
            if self.sweep.may_stop and self.stages.is_precise(self.arrays, self.state):
                return
            done = stop

    def finish(self) -> Any:
        return self.stages.finish(self.arrays, self.state)

    def _share(self, first: int, stop: int, count: int) -> None:
        ends = [first + (stop - first) * k // count for k in range(count + 1)]
        own, *others = itertools.pairwise(ends)
        with ThreadPoolExecutor(count) as pool:
            try:
                forks = [self.stages.fork(self.arrays, self.state) for _ in others]
                futures = [
                    pool.submit(self._take, x, *span) for x, span in zip(forks, others, strict=True)
                ]
                self.state = self._take(self.state, *own)
                for future in futures:
                    self.state = self.stages.merge(self.arrays, self.state, future.result())
            except BaseException:
                self.cancelled.set()
                raise

    def _take(self, state: Any, first: int, stop: int) -> Any:
        while first < stop and not self.cancelled.is_set():
            span, began = (
                np.array([first, min(first + self.segment, stop)], np.int32),
                time.monotonic(),
            )
            with jax.enable_x64(self.is_double):  # JAX keeps this setting by thread.
                state = self.stages.advance(self.arrays, state, self.tables, span)
            state.failure.step.block_until_ready()
            count = int(span[1]) - first
            first += count
            with self.lock:
                pace = (time.monotonic() - began) / count
                self.segment = max(1, int(_SEGMENT_SECONDS / max(pace, 1e-6)))
                self.taken += count
                self.bar.update(self.bar.total * self.taken // self.num_steps)
        return state
