"""Running a sweep from the host: in segments, with one thread for each core or device."""

import functools
import hashlib
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from ..errors import UQError
from ..runtime import (
    Progress,
    carry_settings,
    from_every_process,
    local_devices,
    memory_budget,
    num_threads,
    on_cpu,
    process_share,
    spans_processes,
    stretches,
)
from ._checkpoint import Checkpoint, Lane
from ._stages import Stages
from ._sweep import Sweep

_SEGMENT_SECONDS = 0.25
_FORKED_BYTES = 2**28


def _num_lanes(sweep: Sweep, state: Any) -> int:
    if sweep.problem.layout.calls_host:
        return 1
    if len(local_devices()) > 1 or not on_cpu():
        return max(len(local_devices()), 1)
    num_bytes = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(state))
    footprint = sweep.problem.layout.footprint
    for_models = memory_budget() // (2 * max(footprint.forward if footprint else 0, 1))
    for_states = 1 + min(_FORKED_BYTES, memory_budget() // 4) // num_bytes
    return max(min(num_threads(), for_states, for_models), 1)


class EagerRun:
    """Takes steps in segments of a fraction of a second, so that the bar moves and Ctrl-C is heard.

    Each process, and each lane (a thread) within it, takes a fixed range of the steps, and their
    states merge in order. So a run repeats to the last bit, and no device waits for another.
    """

    def __init__(self, sweep: Sweep, num_steps: int, bar: Progress) -> None:
        self.devices, self.settings = local_devices(), carry_settings()
        self.stages = stages = Stages(sweep)
        self.max_lanes = 1 if stages.runs_alone else _num_lanes(sweep, stages.shapes)
        # Requested now, so that these kernels compile in parallel with the others.
        if sweep.may_stop:
            _ = stages.is_precise
        if self.max_lanes > 1 and num_steps > 4:
            _ = stages.lanes
        self.state = stages.start()
        self.sweep, self.num_steps, self.bar = sweep, num_steps, bar
        self.segment, self.steps_done = 1, 0.0
        self.lock, self.cancelled = threading.Lock(), threading.Event()

    def run_all_steps(self) -> None:
        # Step 0 is the pilot. Every process takes process 0's result, so that all share its bins.
        pilot = Lane(0, 1, self.state)
        self._run_lane(0, pilot, None, 1.0)
        self.state = pilot.state
        if spans_processes():
            self._check_processes_agree()
        done = 1
        while done < self.num_steps:
            if self.sweep.may_stop and self.stages.is_precise(self.state):
                return
            # The error is checked at each doubling, where Sobol' points are best balanced.
            stop = min(2 * done, self.num_steps) if self.sweep.may_stop else self.num_steps
            self._run_steps(done, stop)
            done = stop

    def finish(self) -> Any:
        return self.sweep.restored(self.stages.finish(self.state))

    @functools.cached_property
    def _identity(self) -> str:
        return hashlib.sha256(f"{self.num_steps}".encode() + self.stages.digest()).hexdigest()[:32]

    def _check_processes_agree(self) -> None:
        if self.sweep.problem.layout.calls_host:
            raise UQError("A model that calls back into Python cannot span several processes.")
        identities = from_every_process(np.frombuffer(self._identity.encode(), np.uint8))
        if any((identity != identities[0]).any() for identity in identities):
            raise UQError(
                "The processes were given different analyses. Each must have the same model, "
                "inputs, key, options and precision, and the same versions of jaxuq and JAX."
            )
        self.state = from_every_process(self.state)[0]

    def _merged(self, states: list[Any]) -> Any:
        return functools.reduce(lambda state, later: self.stages.lanes[1](state, later), states)

    def _run_steps(self, first: int, stop: int) -> None:
        start, end = process_share(first, stop)
        count = max(1, min(self.max_lanes, (end - start) // (1 if len(self.devices) > 1 else 2)))
        is_first_process = not spans_processes() or jax.process_index() == 0
        states = [self.stages.lanes[0](self.state) for _ in range(count - is_first_process)]
        if is_first_process:
            states.insert(0, self.state)
        pairs = zip(stretches(start, end, count), states, strict=True)
        lanes, checkpoint = [Lane(*span, state) for span, state in pairs], None
        # The identity cannot cover what a host callback returns. A simulator has its store instead.
        if not self.sweep.problem.layout.calls_host:
            checkpoint = Checkpoint.open(
                lambda: f"{self._identity}-{start}-{end}-{is_first_process:d}"
            )
        if checkpoint is not None:
            lanes = checkpoint.resume(lanes)
        weight = (stop - first) / max(end - start, 1)
        self.steps_done += weight * (end - start - sum(lane.stop - lane.first for lane in lanes))
        self._run_lanes(lanes, checkpoint, weight)
        self.state = self._merged(from_every_process(self._merged([lane.state for lane in lanes])))

    def _run_lanes(self, lanes: list[Lane], checkpoint: Checkpoint | None, weight: float) -> None:
        # Ctrl-C interrupts this thread, so it runs no lane whose state must be checkpointed.
        num_on_this_thread = int(checkpoint is None)
        with ThreadPoolExecutor(1 if self.stages.runs_alone else len(lanes)) as pool:
            try:
                others = list(enumerate(lanes))[num_on_this_thread:]
                futures = [
                    pool.submit(self._run_lane, *numbered_lane, checkpoint, weight)
                    for numbered_lane in others
                ]
                if num_on_this_thread:
                    self._run_lane(0, lanes[0], None, weight)
                for future in futures:
                    future.result()
            except BaseException:
                self.cancelled.set()
                raise
        if checkpoint is not None:
            checkpoint.close()

    def _run_lane(
        self, number: int, lane: Lane, checkpoint: Checkpoint | None, weight: float
    ) -> None:
        device_index = number % len(self.stages.advance)
        advance = self.stages.advance[device_index]
        with self.settings():
            if device_index:
                lane.state = jax.device_put(lane.state, self.devices[device_index])
            while lane.first < lane.stop:
                count, began = min(self.segment, lane.stop - lane.first), time.monotonic()
                lane.state = advance(lane.state, lane.first, lane.first + count)
                lane.state.failure.step.block_until_ready()
                lane.first += count
                with self.lock:
                    seconds_per_step = (time.monotonic() - began) / count
                    self.segment = max(1, int(_SEGMENT_SECONDS / max(seconds_per_step, 1e-6)))
                    self.steps_done += count * weight
                    self.bar.update(int(self.bar.total * self.steps_done / self.num_steps))
                is_last = self.cancelled.is_set() or lane.first == lane.stop
                if checkpoint is not None:
                    checkpoint.record(number, lane, is_last=is_last)
                if is_last:
                    break
            if device_index:
                lane.state = jax.device_put(lane.state, self.devices[0])
