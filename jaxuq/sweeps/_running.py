"""Taking a plan's batches: on all cores, devices and processes, with checkpoints."""

import functools
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ..engine import CheckpointFile
from ..errors import UQError
from ..runtime import (
    Progress,
    bytes_from_every_process,
    carry_settings,
    local_devices,
    process_share,
    spans_processes,
)
from ._plans import Plan
from ._rows import Rows, from_bytes, joined, to_bytes


def _check_processes_agree(plan: Plan) -> None:
    """On the batches. The code of a plan that runs one by one has no digest that hosts share."""
    described = plan.identity() if plan.why_one_by_one is None else f"{len(plan.batches)} cases"
    if len(set(bytes_from_every_process(described.encode()))) > 1:
        raise UQError(
            "The processes were given different sweeps. Each must have the same function, cases, "
            "precision and memory budget, and the same versions of jaxuq and JAX."
        )


def _run_share(plan: Plan, numbers: range, bar: Progress) -> dict[int, Rows]:
    name = functools.cache(lambda: f"sweep-{plan.identity()[:32]}-{numbers.start}-{numbers.stop}")
    checkpoint = CheckpointFile.open(name)
    finished = (
        checkpoint and checkpoint.load(lambda saved: from_bytes(saved["rows"].tobytes()))
    ) or {}
    if checkpoint is not None and finished:
        finished = finished if plan.confirms(finished) else {}
        checkpoint.announce(len(finished) / len(numbers))
    waiting = iter([number for number in numbers if number not in finished])
    total = sum(len(plan.batches[number]) for number in numbers)
    num_done = sum(len(plan.batches[number]) for number in finished)
    lock, cancelled, settings, devices = (
        threading.Lock(),
        threading.Event(),
        carry_settings(),
        local_devices(),
    )

    def work(lane: int) -> None:
        nonlocal num_done
        with settings(devices[lane % len(devices)] if devices else None):
            for number in itertools.takewhile(lambda _: not cancelled.is_set(), waiting):
                rows = plan.run(number, lane)
                with lock:
                    finished[number], num_done = rows, num_done + len(rows.flags)
                    bar.update(bar.total * num_done // total)
                    if checkpoint is not None and checkpoint.is_due:
                        checkpoint.save(rows=np.frombuffer(to_bytes(finished), np.uint8))

    try:
        with ThreadPoolExecutor(max(plan.num_lanes - 1, 1)) as pool:
            try:
                futures = [pool.submit(work, lane) for lane in range(1, plan.num_lanes)]
                work(0)
                for future in futures:
                    future.result()
            except BaseException:
                cancelled.set()
                raise
    finally:
        if checkpoint is not None:
            if finished and (cancelled.is_set() or checkpoint.is_worth_keeping):
                checkpoint.save(rows=np.frombuffer(to_bytes(finished), np.uint8))
            checkpoint.close()
    return finished


def run_plan(plan: Plan, progress: bool | None) -> Rows:
    """The rows of all cases, in their order."""
    if spans_processes():
        _check_processes_agree(plan)
    order = np.concatenate(plan.batches)
    with Progress("sweep", len(order), progress, "cases") as bar:
        bar.update(0)
        finished = _run_share(plan, range(*process_share(0, len(plan.batches))), bar)
    if spans_processes():
        for content in bytes_from_every_process(to_bytes(finished)):
            finished |= from_bytes(content)
    return joined([finished[number] for number in range(len(plan.batches))]).taken(order.argsort())
