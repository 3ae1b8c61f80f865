"""Compiled kernels on disk, so that a new process neither traces nor compiles them.

An entry is one file: a SHA-256 of the rest, and a pickle. It is written under another name and then
renamed, so readers and other writers never meet half of one. Any trouble only costs a compilation.
"""

import contextlib
import functools
import hashlib
import importlib.util
import io
import os
import pickle
import platform
import secrets
import stat
import sys
import time
from pathlib import Path
from typing import Any

import jax

from ..errors import UQError
from ._fingerprint import VERSIONED

_DEFAULT_MEGABYTES = 512
_SUFFIX, _PARTIAL = ".kernel", ".partial"
_ABANDONED_SECONDS = 3600
_KEPT_SHARE = 0.8
"""Of the limit, after a trim."""
_is_on = True


def set_disk_cache(is_wanted: bool) -> None:
    """For the command line's --no-cache."""
    global _is_on
    _is_on = is_wanted


def _limit() -> int:
    """In bytes."""
    given = os.environ.get("JAXUQ_CACHE_MB") or str(_DEFAULT_MEGABYTES)
    if not given.isdecimal():
        raise UQError(
            f"JAXUQ_CACHE_MB must be a whole number of megabytes, or 0 for no cache, not {given!r}."
        )
    return int(given) * 10**6


def _users_cache() -> Path:
    if given := os.environ.get("XDG_CACHE_HOME"):
        return Path(given)
    if sys.platform == "win32" and (local := os.environ.get("LOCALAPPDATA")):
        return Path(local)
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


def cache_folder() -> Path | None:
    """None if the cache is turned off."""
    if not (_is_on and _limit() and jax.config.jax_enable_compilation_cache):  # pyright: ignore
        return None
    try:
        return Path(os.environ.get("JAXUQ_CACHE_DIR") or _users_cache() / "jaxuq").expanduser()
    except RuntimeError:  # There is no home.
        return None


@functools.cache
def source_digest() -> bytes:
    """Of jaxuq's own code, so that an edited or upgraded copy never gets the kernels of another."""
    digest, package = hashlib.sha256(), os.path.dirname(os.path.dirname(__file__))
    for folder, inner, names in os.walk(package):
        inner[:] = sorted(name for name in inner if name != "__pycache__")
        for name in sorted(name for name in names if name.endswith((".py", ".pyc"))):
            with open(os.path.join(folder, name), "rb") as file:
                digest.update(name.encode() + file.read())
    return digest.digest()


def _installed(package: str) -> Any:
    """What changes with its release, without the time that importing it takes."""
    spec = importlib.util.find_spec(package)
    if spec is None or spec.origin is None:
        return None
    state = os.stat(spec.origin)
    return spec.origin, state.st_size, state.st_mtime_ns


def _processor() -> list[str]:
    """Kernels use all its instructions, and the machines of a cluster may share one home."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(2**13).partition("\n\n")[0].splitlines()
    except OSError:
        return [platform.node()]
    return [line for line in first if line.startswith(("model", "flags", "Features", "CPU part"))]


@functools.cache
def _machine() -> bytes:
    device = jax.devices()[0]
    facts = (
        *(sys.version, platform.machine(), _processor(), os.environ.get("XLA_FLAGS")),
        *(jax.__version__, device.platform, device.device_kind, device.client.platform_version),
        *map(_installed, VERSIONED),
    )
    return hashlib.sha256(repr(facts).encode() + source_digest()).digest()


def entry_path(key: bytes) -> Path | None:
    folder = cache_folder()
    return folder and folder / (hashlib.sha256(_machine() + key).hexdigest()[:40] + _SUFFIX)


def _is_private(state: os.stat_result) -> bool:
    """An entry is machine code, so it must be one that nobody else could have written."""
    if not hasattr(os, "geteuid"):
        return True
    return state.st_uid == os.geteuid() and not state.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def read_entry(path: Path) -> Any:
    """None if it is missing or damaged."""
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, content = file.read(32), file.read()
        if hashlib.sha256(path.name.encode() + content).digest() != checksum:
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # The entries that have lain unused the longest go first.
        return pickle.loads(content)
    except Exception:
        return None


class _Pickler(pickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        # Equinox marks absent fields with one object, which must stay that one.
        if type(obj).__name__ == "_Missing":
            return jax.tree.unflatten, (jax.tree.structure(obj), ())
        return NotImplemented


def write_entry(path: Path, entry: Any) -> None:
    partial = path.with_name(f"{secrets.token_hex(8)}{_PARTIAL}")
    try:
        _Pickler(stream := io.BytesIO()).dump(entry)
        content = stream.getvalue()
        path.parent.mkdir(0o700, parents=True, exist_ok=True)
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(hashlib.sha256(path.name.encode() + content).digest() + content)
        partial.replace(path)
        _trim(path.parent, _limit())
    except Exception:  # A full or read-only disk, or a result that cannot be pickled.
        with contextlib.suppress(OSError):
            partial.unlink()


def _trim(folder: Path, limit: int) -> None:
    """Only files of the cache's own making are ever deleted."""
    entries, abandoned = [], time.time() - _ABANDONED_SECONDS
    for file in os.scandir(folder):
        with contextlib.suppress(OSError):  # Another process may be trimming too.
            name, suffix = os.path.splitext(file.name)
            if (len(name), suffix) == (40, _SUFFIX):
                entries.append((file.stat().st_mtime_ns, file.stat().st_size, file.path))
            elif (len(name), suffix) == (16, _PARTIAL) and file.stat().st_mtime < abandoned:
                os.unlink(file.path)
    total = sum(size for _, size, _ in entries)
    for _, size, path in sorted(entries) if total > limit else ():
        if total > _KEPT_SHARE * limit:
            total -= size
            with contextlib.suppress(OSError):
                os.unlink(path)
