"""Running a sweep from the host: in segments, with one thread for each core or device."""

import functools
import hashlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from .._compiling import num_threads, on_cpu
from .._devices import (
    carry_settings,
    from_every_process,
    local_devices,
    own_share,
    spans_processes,
    stretches,
)
from .._errors import UQError
from .._jaxprs import bytes_of
from .._progress import Progress
from .._version import __version__
from ._checkpoint import Checkpoint, Lane
from ._split import split
from ._stages import stages_of
from ._sweep import Sweep

_SEGMENT_SECONDS = 0.25
_FORKED_BYTES = 2**28


def _num_lanes(sweep: Sweep, state: Any) -> int:
    if sweep.problem.layout.calls_host:
        return 1
    if len(local_devices()) > 1 or not on_cpu():
        return max(len(local_devices()), 1)
    return min(num_threads(), 1 + _FORKED_BYTES // sum(x.nbytes for x in jax.tree.leaves(state)))


class EagerRun:
    """Takes steps in segments of a fraction of a second, so that the bar moves and Ctrl-C is heard.

    Each process, and each lane within it, takes a fixed stretch of the steps, and their states
    merge in order. So a run repeats to the last bit, and no device waits for another on the way.
    """

    def __init__(self, sweep: Sweep, num_steps: int, bar: Progress) -> None:
        arrays, skeleton = split(sweep)
        # A small host array is cheaper to pass in each time than to place on the device.
        self.arrays = tuple(x if x.size <= 256 else jax.device_put(x) for x in arrays)
        self.devices, self.settings = local_devices(), carry_settings()
        if self.devices:
            self.arrays = jax.device_put(self.arrays, self.devices[0])
        self.stages = stages_of(skeleton, self.arrays)
        self.tables, self.state = self.stages.start(self.arrays)
        self.sweep, self.num_steps, self.bar = sweep, num_steps, bar
        self.segment, self.taken = 1, 0.0
        self.lock, self.cancelled = threading.Lock(), threading.Event()

    def take_all(self) -> None:
        # Step 0 is the pilot. Every process gets the first one's, so that all share its bins.
        pilot = Lane(0, 1, self.state)
        self._take(0, pilot, None, 1.0)
        self.state = pilot.state
        if spans_processes():
            self._agree()
        most, done = 1 if self.stages.runs_alone else _num_lanes(self.sweep, self.state), 1
        while done < self.num_steps:
            if self.sweep.may_stop and self.stages.is_precise(self.arrays, self.state):
                return
            # The error is checked at each doubling, where Sobol' points are best balanced.
            stop = min(2 * done, self.num_steps) if self.sweep.may_stop else self.num_steps
            self._share(done, stop, most)
            done = stop

    def finish(self) -> Any:
        return self.stages.finish(self.arrays, self.state)

    @functools.cached_property
    def _identity(self) -> str:
        digest = hashlib.sha256(f"{__version__} {self.num_steps}".encode() + self.stages.digest())
        for array in self.arrays:
            digest.update(bytes_of(array))
        return digest.hexdigest()[:32]

    def _agree(self) -> None:
        if self.sweep.problem.layout.calls_host:
            raise UQError("A model that calls back into Python cannot span several processes.")
        identities = from_every_process(np.frombuffer(self._identity.encode(), np.uint8))
        if any((own != identities[0]).any() for own in identities):
            raise UQError(
                "The processes were given different analyses. Each must have the same model, "
                "inputs, key, options and precision, and the same versions of jaxuq and JAX."
            )
        self.state = from_every_process(self.state)[0]

    def _merged(self, states: list[Any]) -> Any:
        return functools.reduce(functools.partial(self.stages.merge, self.arrays), states)

    def _share(self, first: int, stop: int, most: int) -> None:
        start, end = own_share(first, stop)
        count = max(1, min(most, (end - start) // (1 if len(self.devices) > 1 else 2)))
        leads = not spans_processes() or jax.process_index() == 0
        states = [self.stages.fork(self.arrays, self.state) for _ in range(count - leads)]
        pairs = zip(stretches(start, end, count), [self.state] * leads + states, strict=True)
        lanes, checkpoint = [Lane(*span, state) for span, state in pairs], None
        # What the host will answer is not part of the identity. A simulator has its store.
        if not self.sweep.problem.layout.calls_host:
            checkpoint = Checkpoint.open(lambda: f"{self._identity}-{start}-{end}-{leads:d}")
        if checkpoint is not None:
            lanes = checkpoint.resume(lanes)
        weight = (stop - first) / max(end - start, 1)
        self.taken += weight * (end - start - sum(lane.stop - lane.first for lane in lanes))
        self._take_side_by_side(lanes, checkpoint, weight)
        self.state = self._merged(from_every_process(self._merged([own.state for own in lanes])))

    def _take_side_by_side(
        self, lanes: list[Lane], checkpoint: Checkpoint | None, weight: float
    ) -> None:
        # Ctrl-C breaks into this thread, so it takes no lane whose state must be saved.
        here = int(checkpoint is None)
        with ThreadPoolExecutor(1 if self.stages.runs_alone else len(lanes)) as pool:
            try:
                others = list(enumerate(lanes))[here:]
                futures = [pool.submit(self._take, *own, checkpoint, weight) for own in others]
                if here:
                    self._take(0, lanes[0], None, weight)
                for future in futures:
                    future.result()
            except BaseException:
                self.cancelled.set()
                raise
        if checkpoint is not None:
            checkpoint.close()

    def _take(self, number: int, lane: Lane, checkpoint: Checkpoint | None, weight: float) -> None:
        place = number % len(self.stages.advance)
        advance, arrays, tables = self.stages.advance[place], self.arrays, self.tables
        with self.settings():
            if place:
                moving = arrays, tables, lane.state
                arrays, tables, lane.state = jax.device_put(moving, self.devices[place])
            while lane.first < lane.stop:
                count, began = min(self.segment, lane.stop - lane.first), time.monotonic()
                span = np.array([lane.first, lane.first + count], np.int32)
                lane.state = advance(arrays, lane.state, tables, span)
                lane.state.failure.step.block_until_ready()
                lane.first += count
                with self.lock:
                    pace = (time.monotonic() - began) / count
                    self.segment = max(1, int(_SEGMENT_SECONDS / max(pace, 1e-6)))
                    self.taken += count * weight
                    self.bar.update(int(self.bar.total * self.taken / self.num_steps))
                is_last = self.cancelled.is_set() or lane.first == lane.stop
                if checkpoint is not None:
                    checkpoint.note(number, lane, is_last=is_last)
                if is_last:
                    break
            if place:
                lane.state = jax.device_put(lane.state, self.devices[0])
