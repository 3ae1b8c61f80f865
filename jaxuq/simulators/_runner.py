"""Getting a simulator's outputs: from memory, from its store, or by running it."""

import collections
import contextlib
import functools
import hashlib
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import EvaluationError, ModelError, UQError, check_count, warn
from .._progress import Progress
from ..engine import OutputLayout
from ..kernels import RemembersPoints
from ._dispatch import Dispatcher
from ._executors import LocalProcesses, Parcel, Serial, as_executor, num_cores
from ._form import flatten, layout_of
from ._identity import files_under
from ._store import Run, Store
from .remote.jobs import Outcome, is_finite, run_rows, run_whole

Columns = Mapping[str, np.ndarray]
_REMEMBERED_FLOATS = 2**22
_MAX_FAILURES = 1000
_HOPELESS = 32
_NUM_PROBES = 8
_REMOTE_WINDOW = 4096


class Edition(NamedTuple):
    """A simulator as it is at one time. `watched` files must not change while it runs."""

    identity: str
    function: Callable[..., Any]
    jacobian: Callable[..., Any] | None = None
    watched: Sequence[Path] = ()
    origin: Any = None
    """The user's own function, if there is one."""


def _stamps(paths: Sequence[Path]) -> list[Any]:
    states = (path.stat() if path.exists() else None for path in paths)
    return [state and (state.st_mtime_ns, state.st_size) for state in states]


def _points(kind: str, columns: Columns) -> list[bytes]:
    names = sorted(columns)
    start = hashlib.sha256(repr((kind, [(n, columns[n].shape[1:]) for n in names])).encode())
    rows = np.hstack([columns[n].reshape(len(columns[n]), -1) for n in names], dtype="<f8")
    return [hashlib.sha256(start.digest() + row.tobytes()).digest()[:20] for row in rows]


class Runner(RemembersPoints):
    """The state behind a simulator. `look` gives its current `Edition`."""

    def __init__(
        self,
        name: str,
        look: Callable[[], Edition],
        *,
        executor: Any,
        num_workers: int | None,
        store: Any,
        max_retries: int,
        retry_failed: bool,
        progress: bool | None,
        vectorized: bool = False,
        kill_after: float | None = None,
        in_threads: bool = False,
    ) -> None:
        self.name, self.look, self.progress = name, look, progress
        self.vectorized, self.kill_after, self.in_threads = vectorized, kill_after, in_threads
        self.given, self.own = as_executor(executor), None
        if self.given is not None and (num_workers, kill_after) != (None, None):
            option = "num_workers" if num_workers is not None else "timeout"
            raise UQError(f"{option} is for the default local processes. Leave it or executor out.")
        self.num_workers = (
            num_cores() if num_workers is None else check_count("num_workers", num_workers, 4096)
        )
        self.max_retries = check_count("max_retries", max_retries, 100, least=0)
        self.store = store if store is None or isinstance(store, Store) else Store(store)
        if self.store is not None:
            self.store._create()
        self.retry_failed, self.lock = retry_failed, threading.RLock()
        self.num_runs = self.num_reused = self.num_failed = 0
        self.seconds = 0.0
        self.failures: collections.deque[Run] = collections.deque(maxlen=_MAX_FAILURES)
        self.identity = ""
        self.spreads: dict[str, np.ndarray] = {}

    @property
    def remembers_points(self) -> bool:
        return self.store is not None

    def refresh(self) -> None:
        """Take up any change to the model, so that nothing stale is served."""
        edition = self.look()
        self.watched = [file for path in edition.watched for file in files_under(path)]
        self.stamps = _stamps(self.watched)
        if edition.identity == self.identity:
            return
        self.close()
        self.identity, self.layouts = edition.identity, {}
        self.memory: dict[bytes, Run] = {}
        self.num_remembered = self.num_hopeless = 0
        window = _REMOTE_WINDOW if self.given else 2 * self.num_workers
        self.jobs = {}
        for kind, function in (("value", edition.function), ("jacobian", edition.jacobian)):
            if function is None:
                continue
            whole = self.vectorized and kind == "value"
            job = functools.partial(run_whole if whole else run_rows, function)
            alone = self.kill_after is not None and not whole
            dispatcher = Dispatcher(
                window=window, max_retries=self.max_retries, vectorized=whole, alone=alone
            )
            self.jobs[kind] = Parcel(job, edition.origin), dispatcher
        known = [x for x in self.store.models() if x["name"] == self.name] if self.store else []
        own = self.store.runs(self.identity, failed=False, max_runs=1) if self.store else []
        self.has_worked = bool(own)
        if known and all(x["identity"] != self.identity for x in known):
            warn(
                f"{self.name} has changed since its {sum(x['num_runs'] for x in known):,} runs in "
                "the store were made, so they are kept but not used."
            )
        if self.given is None and (
            stuck := next((p for p, _ in self.jobs.values() if not p.content), None)
        ):
            self._stay_here(stuck.obstacle)

    def _stay_here(self, obstacle: Exception | None) -> None:
        cause = f"{self.name} cannot be sent to other processes ({obstacle})"
        if self.kill_after is not None:
            raise UQError(f"{cause}, so it cannot have a timeout. Open its resources inside it.")
        warn(f'{cause}, so it runs here, one point at a time. Pass executor="serial" to say so.')
        self.given = Serial()

    def _executor(self) -> Executor:
        if self.given is None and self.own is None:
            self.own = (
                ThreadPoolExecutor(self.num_workers)
                if self.in_threads
                else LocalProcesses(self.num_workers, self.kill_after)
            )
            weakref.finalize(self, self.own.shutdown, wait=False)
        return self.given or self.own  # pyright: ignore[reportReturnType]

    def close(self) -> None:
        if self.own is not None:
            self.own.shutdown(wait=not self.in_threads, cancel_futures=True)
            self.own = None

    def _finished(self, kind: str, columns: Columns) -> Iterator[list[tuple[np.ndarray, Outcome]]]:
        parcel, dispatcher = self.jobs[kind]
        count, done = len(next(iter(columns.values()))), 0
        stream = dispatcher.run(self._executor(), parcel, columns)
        try:
            with (
                Progress(self.name, count, self.progress, "runs") as bar,
                contextlib.closing(stream),
            ):  # pyright: ignore
                for settled in stream:
                    if _stamps(self.watched) != self.stamps:
                        raise UQError(f"A file of {self.name} changed while it ran. Start again.")
                    yield settled
                    num_new = sum(len(rows) for rows, _ in settled)
                    self.num_runs, done = self.num_runs + num_new, done + num_new
                    self.seconds += sum(outcome[3] for _, outcome in settled)
                    bar.update(done)
                    if not self.has_worked and self.num_hopeless >= _HOPELESS:
                        raise self._never_works()
        except BaseException:
            self.close()
            raise

    def _never_works(self) -> EvaluationError:
        return EvaluationError(
            f"All {self.num_hopeless} runs of {self.name} so far have failed. "
            f"{self.failures[-1]._describe()}."
        )

    def _as_run(
        self, columns: Columns, row: int, outcome: Outcome, layout: OutputLayout | None
    ) -> Run:
        output, reason, stderr, seconds = outcome
        if reason is None and not is_finite(output):
            reason = "it gave NaN or infinity"
        if reason is None and layout is not None:
            try:
                flatten(layout, output)
            except ValueError as error:
                reason = str(error)
        inputs = {name: np.array(x[row]) for name, x in columns.items()}
        run = Run(inputs, output if reason is None else None, reason, stderr, seconds)
        self.has_worked |= reason is None
        if reason is not None:
            self.num_failed, self.num_hopeless = self.num_failed + 1, self.num_hopeless + 1
            self.failures.append(run)
        return run

    def _by_row(
        self, kind: str, rows: np.ndarray, outcome: Outcome
    ) -> Iterator[tuple[int, Outcome]]:
        output, reason, stderr, seconds = outcome
        if reason is not None or not (self.vectorized and kind == "value"):
            yield int(rows[0]), outcome
            return
        self._check_rows(output, len(rows))
        for k, row in enumerate(rows.tolist()):
            own = {n: x[k] for n, x in output.items()} if isinstance(output, dict) else output[k]
            yield row, (own, None, stderr, seconds / len(rows))

    def _check_rows(self, output: Any, count: int) -> None:
        if any(x.shape[:1] != (count,) for x in jax.tree.leaves(output)):
            raise ModelError(
                f"Given {count} points, the vectorized {self.name} must return arrays with {count} "
                "rows. Put the points on the first axis, or leave out vectorized=True."
            )

    def runs(self, kind: str, columns: Columns, layout: OutputLayout | None = None) -> list[Run]:
        """One for each row. No point is run twice."""
        points = _points(kind, columns)
        with self.lock:
            found = {point: self.memory[point] for point in points if point in self.memory}
            stored = self._from_store([p for p in dict.fromkeys(points) if p not in found])
            found |= stored
            self._remember(stored)
            missing = {point: row for row, point in enumerate(points) if point not in found}
            self.num_reused += len(stored)
            wanted, own = list(missing), {n: x[list(missing.values())] for n, x in columns.items()}
            with contextlib.closing(self._finished(kind, own)) as stream:  # pyright: ignore
                for settled in stream if missing else ():
                    new = {
                        wanted[row]: self._as_run(own, row, outcome, layout)
                        for whole in settled
                        for row, outcome in self._by_row(kind, *whole)
                    }
                    if self.store is not None and new:
                        self.store._add(self.identity, self.name, kind, new)
                    found |= new
                    self._remember(new)
        return [found[point] for point in points]

    def _from_store(self, points: list[bytes]) -> dict[bytes, Run]:
        found = self.store._find(self.identity, points) if self.store and points else {}
        # If no run has ever worked, the fault lay with the machine rather than with the points.
        if self.retry_failed or not self.has_worked:
            return {point: run for point, run in found.items() if run.error is None}
        failed = [run for run in found.values() if run.error is not None]
        self.num_failed += len(failed)
        self.failures.extend(failed)
        return found

    def _remember(self, runs: Mapping[bytes, Run]) -> None:
        if runs:
            sample = next(iter(runs.values()))
            each = 64 + sum(x.size for x in jax.tree.leaves(sample[:2]))
            self.memory |= runs
            self.num_remembered += each * len(runs)
            if self.num_remembered > _REMEMBERED_FLOATS:
                self.memory, self.num_remembered = dict(runs), each * len(runs)

    def values(self, columns: Columns, layout: OutputLayout) -> np.ndarray:
        """Flat outputs by row, with NaN where a run failed."""
        flat = np.full((len(next(iter(columns.values()))), layout.size), np.nan)
        if self.vectorized and self.store is None:
            return self._fill_in_bulk(flat, columns, layout)
        for row, run in enumerate(self.runs("value", columns, layout)):
            if run.error is None:
                flat[row] = self._flat(layout, run.output)
        return flat

    def _flat(self, layout: OutputLayout, output: Any, rows: tuple[int, ...] = ()) -> np.ndarray:
        try:
            return flatten(layout, output, rows)
        except ValueError as error:
            raise ModelError(f"{self.name} must keep to one shape, but {error}.") from None

    def _fill_in_bulk(self, flat: np.ndarray, columns: Columns, layout: OutputLayout) -> np.ndarray:
        """Looking points up would cost more than a vectorized function does."""
        with self.lock, contextlib.closing(self._finished("value", columns)) as stream:  # pyright: ignore
            for rows, outcome in (each for settled in stream for each in settled):
                if outcome[1] is not None:
                    self._as_run(columns, rows[0], outcome, None)
                    continue
                self._check_rows(outcome[0], len(rows))
                flat[rows], self.has_worked = self._flat(layout, outcome[0], rows.shape), True
                for row in rows[~np.isfinite(flat[rows]).all(1)]:
                    self._as_run(columns, row, (flat[row], None, "", 0.0), None)
        return flat

    def layout(self, sample: Columns) -> OutputLayout:
        """The shapes of the outputs, from a stored run or else from the first that works."""
        shapes = {name: x.shape[1:] for name, x in sample.items()}
        key = frozenset(shapes.items())
        if key not in self.layouts:
            stored = (
                self.store.runs(self.identity, failed=False, max_runs=256) if self.store else []
            )
            fitting = (x for x in stored if {n: v.shape for n, v in x.inputs.items()} == shapes)
            count = min(len(next(iter(sample.values()))), _NUM_PROBES)
            rows = ({n: x[k : k + 1] for n, x in sample.items()} for k in range(count))
            probes = (self.runs("value", row)[0] for row in rows)
            run = next(fitting, None) or next((x for x in probes if x.error is None), None)
            if run is None:
                raise self._never_works()
            self.layouts[key] = layout_of(run.output)
        return self.layouts[key]
