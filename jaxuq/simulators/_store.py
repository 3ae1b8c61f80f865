"""Finished runs, kept in a SQLite file."""

import contextlib
import json
import os
import sqlite3
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import UQError, check_count

FORMAT_VERSION = 2
"""Version 1 has the same tables. Its studies took sixteen scramblings, and go on doing so."""
_APPLICATION_ID = int.from_bytes(b"jxuq")
_SCHEMA = """
CREATE TABLE runs (
    model TEXT NOT NULL, point BLOB NOT NULL, name TEXT NOT NULL, kind TEXT NOT NULL,
    inputs TEXT NOT NULL, output TEXT, error TEXT, stderr TEXT NOT NULL,
    seconds REAL NOT NULL, finished REAL NOT NULL, PRIMARY KEY (model, point)
)
"""
_DETAILS = "CREATE TABLE IF NOT EXISTS details (model TEXT PRIMARY KEY, detail TEXT NOT NULL)"
_FIELDS = "inputs, output, error, stderr, seconds"
_BATCH = 500


class Run(NamedTuple):
    """One run. If it failed, `output` is None and `error` says why."""

    inputs: dict[str, Any]
    """The values, by name."""
    output: Any
    """An array, or a dict of them."""
    error: str | None
    """Why the run failed."""
    stderr: str
    """The end of the program's standard error, or the function's traceback."""
    seconds: float
    """How long the run took."""

    def _describe(self) -> str:
        with np.printoptions(threshold=6):
            point = ", ".join(f"{name}={np.asarray(x)}" for name, x in self.inputs.items())
        last = self.stderr.strip().rpartition("\n")[2][:300]
        said = f"; its stderr ends with {last!r}" if last and last != self.error else ""
        return f"At {point}: {self.error}{said}"


def _encode(value: Any) -> str | None:
    return None if value is None else json.dumps(value, default=lambda array: array.tolist())


def _arrays(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _arrays(entry) for name, entry in value.items()}
    return np.asarray(value)


def _decode(inputs: str, output: str | None, *rest: Any) -> Run:
    return Run(_arrays(json.loads(inputs)), output and _arrays(json.loads(output)), *rest)


class Store:
    """A file of runs, by the identity of the model and its inputs. Processes may share one.

    The file is made once a simulator is given the store. Reading one that is not there is an error.
    """

    path: Path
    """Of the SQLite file."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise UQError(f"A store is the path of a file, but got {path!r}.")
        self.path = Path(os.path.expanduser(path)).absolute()
        if os.path.exists(self.path):
            with self._open() as connection:
                self._is_store(connection)

    def _create(self) -> int:
        """Make the file unless it is there, and give its version."""
        with contextlib.suppress(OSError):
            self.path.parent.mkdir(parents=True, exist_ok=True)
        with self._open(may_create=True) as connection:
            if not self._is_store(connection):
                connection.execute("BEGIN IMMEDIATE")
                if not self._is_store(connection):  # Another process may have come first.
                    connection.execute(_SCHEMA)
                    connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
                    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
            return connection.execute("PRAGMA user_version").fetchone()[0]

    def __repr__(self) -> str:
        return f"Store({str(self.path)!r})"

    def _is_store(self, connection: sqlite3.Connection) -> bool:
        owner, version, tables = connection.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if tables and owner != _APPLICATION_ID:
            raise UQError(f"{self.path} is another program's database. Choose another file.")
        if version > FORMAT_VERSION:
            raise UQError(
                f"{self.path} is a store of version {version}, and this jaxuq reads version "
                f"{FORMAT_VERSION}. Upgrade jaxuq."
            )
        return bool(tables)

    @contextlib.contextmanager
    def _open(self, *, may_create: bool = False) -> Iterator[sqlite3.Connection]:
        if not may_create and not os.path.exists(self.path):
            raise UQError(f"There is no store {self.path}. Check the path.")
        try:
            with contextlib.closing(sqlite3.connect(self.path, timeout=60)) as link, link:
                yield link
        except (sqlite3.Error, json.JSONDecodeError) as error:
            raise UQError(
                f"Cannot use {self.path} as a store: {error}. Check the disk, or name another file."
            ) from None

    def _claim(self, model: str, detail: str) -> bool:
        """Whether the runs under `model` belong to this `detail`. The first to ask gets them."""
        with self._open() as connection:
            query = "SELECT detail FROM details WHERE model = ?"
            has_table = connection.execute("PRAGMA table_info(details)").fetchone()
            if not (has_table and connection.execute(query, (model,)).fetchone()):
                if not (os.access(self.path, os.W_OK) and os.access(self.path.parent, os.W_OK)):
                    return True
                connection.execute(_DETAILS)
                connection.execute("INSERT OR IGNORE INTO details VALUES (?, ?)", (model, detail))
            return connection.execute(query, (model,)).fetchone() == (detail,)

    def _drop(self, model: str, points: Iterable[bytes]) -> None:
        with self._open() as connection:
            query = "DELETE FROM runs WHERE model = ? AND point = ?"
            connection.executemany(query, ((model, point) for point in points))

    def _find(self, model: str, points: Sequence[bytes]) -> dict[bytes, Run]:
        runs = {}
        with self._open() as connection:
            for start in range(0, len(points), _BATCH):
                batch = points[start : start + _BATCH]
                marks = ", ".join("?" * len(batch))
                query = f"SELECT point, {_FIELDS} FROM runs WHERE model = ? AND point IN ({marks})"
                runs |= {
                    key: _decode(*row) for key, *row in connection.execute(query, (model, *batch))
                }
        return runs

    def _add(self, model: str, name: str, kind: str, runs: Mapping[bytes, Run]) -> None:
        rows: Iterable[Any] = (
            (model, point, name, kind, *map(_encode, run[:2]), *run[2:], time.time())
            for point, run in runs.items()
        )
        # Another process may have run the point meanwhile, and a good run must stay.
        query = (
            f"INSERT OR REPLACE INTO runs SELECT {', '.join(f'?{k}' for k in range(1, 11))} WHERE "
            "NOT EXISTS (SELECT 1 FROM runs WHERE model = ?1 AND point = ?2 AND error IS NULL)"
        )
        with self._open() as connection:
            connection.executemany(query, rows)

    def models(self) -> list[dict[str, Any]]:
        """For each version of each model: its `identity`, `name`, `num_runs` and `num_failed`."""
        query = (
            "SELECT model, name, count(*), count(error) FROM runs WHERE kind = 'value' "
            "GROUP BY model ORDER BY min(finished)"
        )
        keys = "identity", "name", "num_runs", "num_failed"
        with self._open() as connection:
            return [dict(zip(keys, row, strict=True)) for row in connection.execute(query)]

    def runs(
        self, identity: str, *, failed: bool | None = None, max_runs: int | None = None
    ) -> list[Run]:
        """The runs of one model as they finished: all, the `failed` ones, or the others.

        Args:
            identity: from `models()`, or a simulator's `identity`.
            max_runs: give only the first so many.
        """
        limit = -1 if max_runs is None else check_count("max_runs", max_runs, 2**62)
        only = {None: "", True: "AND error NOT NULL", False: "AND error IS NULL"}[failed]
        query = f"SELECT {_FIELDS} FROM runs WHERE model = ? AND kind = 'value' {only}"
        with self._open() as connection:
            rows = connection.execute(f"{query} ORDER BY rowid LIMIT ?", (identity, limit))
            return [_decode(*row) for row in rows]
