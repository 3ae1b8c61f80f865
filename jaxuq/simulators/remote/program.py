"""One run of a program, in a folder of its own."""

import contextlib
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .dakota import PARAMETERS, RESULTS, Exchange
from .jobs import MAX_STDERR, CannotRun, RunFailed, as_arrays, is_finite
from .parsing import STDOUT, Field
from .processes import TAG, end_tagged, end_tree, was_stopped

STDERR = "stderr.txt"
_SHADOW = ".given"
_LEAST_FREE_BYTES = 2**16
PLACEHOLDER = re.compile(r"\{\{ *([^\W\d]\w*)(?:\[(\d+)\])? *(?::([^{}\n]{1,20}?))? *\}\}")


def fill(text: str, values: Mapping[str, Any]) -> str:
    """`text` with each {{name}}, {{name[2]}} or {{name:10.4f}} replaced."""

    def written(match: re.Match[str]) -> str:
        name, index, style = match[1], match[2], match[3] or ""
        try:
            array = np.asarray(values[name])
            numbers = (array if index is None else array[int(index)]).ravel().tolist()
            if style.endswith("d"):
                numbers = [int(x) if x == int(x) else x for x in numbers]
            return " ".join(format(x + 0, style) for x in numbers)
        except (ValueError, IndexError) as error:
            raise CannotRun(f"Cannot fill in {match[0]}: {error}.") from None

    return PLACEHOLDER.sub(written, text)


def _tail(path: Path) -> str:
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - MAX_STDERR, 0))
        return file.read().decode(errors="replace")
    return ""


def _is_full(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        return shutil.disk_usage(folder).free < _LEAST_FREE_BYTES
    return False


def _mirror(file: Path, root: Path, shadow: Path) -> Path:
    """A copy of `file` under `shadow`, among links to all that lies beside it, up to `root`."""
    for name in file.relative_to(root).parts:
        shadow.mkdir(exist_ok=True)
        if (shadow / name).is_symlink():
            (shadow / name).unlink()
        for entry in (entry for entry in root.iterdir() if entry.name != name):
            with contextlib.suppress(OSError):  # It is there already, or Windows forbids links.
                (shadow / entry.name).symlink_to(entry)
        root, shadow = root / name, shadow / name
    return Path(shutil.copy2(file, shadow))


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


class Program(NamedTuple):
    arguments: Sequence[str]
    templates: Mapping[str, tuple[str, int]]
    """By the name in the run's folder: the text, and the permissions."""
    files: Sequence[str]
    outputs: Field | Mapping[str, Field] | Exchange | Callable[[Path], Any]
    env: Mapping[str, str]
    timeout: float | None
    workdir: str | None
    keep: str
    home: str
    """The user's folder, where a Dakota driver finds its helpers."""
    guarded: Sequence[int] = ()
    """The places of the arguments that name a file in `home`, which the program might write to."""
    tag: str = ""
    """By which the simulator finds the processes of its runs."""

    def __call__(self, /, **values: Any) -> Any:
        try:
            folder = Path(tempfile.mkdtemp(prefix="run-", dir=self.workdir))
        except OSError as error:
            raise CannotRun(f"Cannot make a folder for a run: {error}.") from None
        is_kept = self.keep == "all"
        try:
            with self._furnished(folder, values) as arguments:
                self._launch(folder, arguments)
            output = as_arrays(self._read(folder, values))
            if not is_finite(output):
                raise RunFailed("it gave NaN or infinity")
        except RunFailed as error:
            if _is_full(folder):
                raise CannotRun(f"The disk of {folder} is full. Make room on it.") from None
            is_kept = self.keep != "none"
            reason = f"{error} (in {folder})" if is_kept else str(error)
            stderr = _tail(folder / STDERR)
            raise RunFailed(reason, stderr, is_transient=error.is_transient) from None
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)
        return output

    @contextlib.contextmanager
    def _furnished(self, folder: Path, values: Mapping[str, Any]) -> Iterator[list[str]]:
        """Gives the arguments. A guarded file that the program wrote becomes a file of the run."""
        arguments = [fill(argument, values) for argument in self.arguments]
        words = {k: arguments[k] for k in self.guarded}
        try:
            files = {k: Path(os.path.abspath(Path(self.home, word))) for k, word in words.items()}
            root = Path(os.path.commonpath([os.path.abspath(self.home), *files.values()]))
            copies = {k: _mirror(file, root, folder / _SHADOW) for k, file in files.items()}
            for source in map(Path, self.files):
                (shutil.copytree if source.is_dir() else shutil.copy2)(source, folder / source.name)
            # An output that was copied along would pass for this run's.
            for name in self.output_files():
                (folder / name).unlink(missing_ok=True)
            for name, (text, mode) in self.templates.items():
                path = folder / name
                path.parent.mkdir(parents=True, exist_ok=True)
                path.unlink(missing_ok=True)
                path.write_bytes(fill(text, values).encode("utf-8", "surrogateescape"))
                path.chmod(mode)
            if isinstance(self.outputs, Exchange):
                self.outputs.write(folder, values)
        except OSError as error:
            raise CannotRun(f"Cannot set up the folder of a run: {error}.") from None
        stamps = {k: _stamp(copy) for k, copy in copies.items()}
        try:
            yield [str(copies.get(k, argument)) for k, argument in enumerate(arguments)]
        finally:
            for k, copy in copies.items():
                if _stamp(copy) not in (None, stamps[k]) and ".." not in Path(words[k]).parts:
                    (folder / words[k]).parent.mkdir(parents=True, exist_ok=True)
                    copy.replace(folder / words[k])
            shutil.rmtree(folder / _SHADOW, ignore_errors=True)

    def output_files(self) -> list[str]:
        if isinstance(self.outputs, Mapping):
            return [field.file for field in self.outputs.values()]
        return [self.outputs.file if isinstance(self.outputs, Field) else RESULTS]

    def _launch(self, folder: Path, arguments: list[str]) -> None:
        inherited = os.environ.get(TAG, "")
        tag = f"{inherited if inherited.startswith(self.tag) else self.tag}/{folder.name}"
        env, is_driver = {**os.environ, **self.env, TAG: tag}, isinstance(self.outputs, Exchange)
        if is_driver:
            for name, file in {"PARAMETERS": PARAMETERS, "RESULTS": RESULTS}.items():
                arguments = [word.replace(f"{{{name}}}", file) for word in arguments]
                env[f"DAKOTA_{name}_FILE"] = file
            arguments += [PARAMETERS, RESULTS]
            env["PATH"] = os.pathsep.join([str(folder), self.home, env.get("PATH", os.defpath)])
        try:
            with (folder / STDOUT).open("wb") as stdout, (folder / STDERR).open("wb") as stderr:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    env=env,
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    start_new_session=True,
                )
        except OSError as error:
            cause = f"Cannot start {arguments[0]}: {error.strerror}."
            if isinstance(error, FileNotFoundError) and os.path.isfile(arguments[0]):
                cause += " Its #! line names no program, or it has Windows line ends."
            raise CannotRun(cause) from None
        try:
            code = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            raise RunFailed(f"it was stopped at the timeout of {self.timeout:g} s") from None
        finally:
            if process.returncode is None:
                end_tree(process.pid)
                end_tagged(tag)
                process.wait()
        # Dakota ignores the status, so drivers end with commands such as grep, which may give 1.
        if code and not (is_driver and code == 1 and (folder / RESULTS).exists()):
            reason = f"signal {-code} ended it" if code < 0 else f"it exited with code {code}"
            raise RunFailed(reason, is_transient=was_stopped(code))

    def _read(self, folder: Path, values: Mapping[str, Any]) -> Any:
        if isinstance(self.outputs, Exchange):
            return self.outputs.read(folder, values)
        if isinstance(self.outputs, Field):
            return self.outputs.read(folder)
        if isinstance(self.outputs, Mapping):
            by_name = {name: field.read(folder) for name, field in self.outputs.items()}
            return {n: x.get(n) if isinstance(x, dict) else x for n, x in by_name.items()}
        try:
            return self.outputs(folder)
        except Exception as error:
            raise RunFailed(f"reading its outputs gave {type(error).__name__}: {error}") from None
