"""One run of a program, in a folder of its own."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .dakota import PARAMETERS, RESULTS, Exchange
from .jobs import MAX_STDERR, CannotRun, RunFailed, as_arrays, is_finite
from .parsing import STDOUT, Field

STDERR = "stderr.txt"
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


def _kill(process: subprocess.Popen[bytes]) -> None:
    """With its children, which a driver script usually has."""
    with contextlib.suppress(OSError):
        if os.name == "posix":
            os.killpg(process.pid, signal.SIGKILL)
        else:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    process.wait()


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

    def __call__(self, /, **values: Any) -> Any:
        try:
            folder = Path(tempfile.mkdtemp(prefix="run-", dir=self.workdir))
        except OSError as error:
            raise CannotRun(f"Cannot make a folder for a run: {error}.") from None
        is_kept = self.keep == "all"
        try:
            self._furnish(folder, values)
            self._launch(folder, values)
            output = as_arrays(self._read(folder, values))
            if not is_finite(output):
                raise RunFailed("it gave NaN or infinity")
        except RunFailed as error:
            is_kept = self.keep != "none"
            place = f" (in {folder})" * is_kept
            raise RunFailed(f"{error}{place}", _tail(folder / STDERR)) from None
        finally:
            if not is_kept:
                shutil.rmtree(folder, ignore_errors=True)
        return output

    def _furnish(self, folder: Path, values: Mapping[str, Any]) -> None:
        try:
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

    def output_files(self) -> list[str]:
        if isinstance(self.outputs, Mapping):
            return [field.file for field in self.outputs.values()]
        return [self.outputs.file if isinstance(self.outputs, Field) else RESULTS]

    def _launch(self, folder: Path, values: Mapping[str, Any]) -> None:
        arguments = [fill(argument, values) for argument in self.arguments]
        env, is_driver = {**os.environ, **self.env}, isinstance(self.outputs, Exchange)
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
                _kill(process)
        # Dakota ignores the status, so drivers end with commands such as grep, which may give 1.
        if code and not (is_driver and code == 1 and (folder / RESULTS).exists()):
            raise RunFailed(
                f"signal {-code} ended it" if code < 0 else f"it exited with code {code}"
            )

    def _read(self, folder: Path, values: Mapping[str, Any]) -> Any:
        if isinstance(self.outputs, Exchange):
            return self.outputs.read(folder, values)
        if isinstance(self.outputs, Field):
            return self.outputs.read(folder)
        if isinstance(self.outputs, Mapping):
            found = {name: field.read(folder) for name, field in self.outputs.items()}
            return {n: x.get(n) if isinstance(x, dict) else x for n, x in found.items()}
        try:
            return self.outputs(folder)
        except Exception as error:
            raise RunFailed(f"reading its outputs gave {type(error).__name__}: {error}") from None
