"""Any Python function as a model."""

import functools
import inspect
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from ..errors import UQError
from ..models import FunctionModel, as_model
from ._identity import file_digest, identify
from ._runner import Runner, Snapshot
from ._simulator import Simulator, check_timeout
from ._store import Store
from .remote.jobs import call_by_position

Paths = Sequence[str | os.PathLike[str]]


def as_paths(what: str, given: Any, folder: Path) -> list[Path]:
    entries = [given] if isinstance(given, str | os.PathLike) else given
    paths = [Path(os.path.abspath(folder / Path(entry).expanduser())) for entry in entries]
    for path in paths:
        if not path.exists():
            raise UQError(f"{what}: there is no {path}.")
    return paths


class BlackBox(Simulator):
    """A model from a function that JAX cannot trace. Its arguments are named like the inputs.

    A run fails if the function raises, crashes, or returns NaN or infinity.

    Args:
        function: of one sample, given as floats and NumPy arrays. It returns a number, an array or
            a dict of them. Integer inputs, and arguments annotated `int`, arrive as integers.
        executor: by default, local processes. Any `concurrent.futures` executor, a Dask client or
            its scheduler's address, or "serial" for this process.
        store: a SQLite file that keeps each run, so that none is made twice.
        vectorized: the function takes and returns arrays with a row for each sample.
        jacobian: "central" or "forward" differences, or a function of one sample that returns the
            derivatives: a dict by input, a dict of those by output, or a matrix.
        step: of the differences, as a fraction of each input's spread.
        shapes: of the output, such as () or {"curve": (50,)}. By default one run finds them.
        num_workers: how many local processes. By default, one for each core.
        timeout: the seconds after which a call is stopped. It needs the local processes.
        max_retries: how often a failed run is tried again at once.
        retry_failed: run again what the store holds as failed.
        check_store: before stored runs are first used, repeat one, and warn if it differs.
        depends_on: files and folders that the function reads. A change to them is a new model.
        version: any text, to be changed when the model changes in a way that jaxuq cannot see.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Examples:
        >>> import math
        >>> import jax
        >>> import jaxuq as uq
        >>> def period(length):
        ...     return 2 * math.pi * math.sqrt(length / 9.81)
        >>> model = uq.BlackBox(period, executor="serial")
        >>> inputs = {"length": uq.Uniform(0.8, 1.0)}
        >>> result = uq.propagate(model, inputs, key=jax.random.key(0), num_samples=64)
        >>> print(f"{result.mean:.2f}")
        1.90
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        executor: Any = None,
        store: str | os.PathLike[str] | Store | None = None,
        vectorized: bool = False,
        jacobian: Callable[..., Any] | Literal["central", "forward"] | None = None,
        step: float | None = None,
        shapes: Any = None,
        num_workers: int | None = None,
        timeout: float | None = None,
        max_retries: int = 0,
        retry_failed: bool = False,
        check_store: bool = False,
        depends_on: Paths = (),
        version: str = "",
        progress: bool | None = None,
    ) -> None:
        plain = as_model(function)
        if not isinstance(plain, FunctionModel):
            raise UQError(f"{function!r:.80} is a model already. Use it as it is.")
        paths = as_paths("depends_on", depends_on, Path())
        derivatives = jacobian if callable(jacobian) else None
        by_name = functools.partial(call_by_position, function, plain.positional)

        def take_snapshot() -> Snapshot:
            contents = [file_digest(path) for path in paths]
            identity = identify(function, derivatives, vectorized, version, contents)
            call = by_name if plain.positional else function
            return Snapshot(identity, call, derivatives, paths, function)

        inner = getattr(function, "func", function)
        runner = Runner(
            getattr(inner, "__name__", type(inner).__name__),
            take_snapshot,
            executor=executor,
            num_workers=num_workers,
            store=store,
            max_retries=max_retries,
            retry_failed=retry_failed,
            check_store=check_store,
            progress=progress,
            vectorized=vectorized,
            kill_after=check_timeout(timeout),
            unseen="files that the function reads and programs that it starts, unless they are "
            "listed under depends_on",
        )
        parameters = inspect.signature(function).parameters.values()
        super().__init__(
            runner,
            plain.arguments,
            jacobian="own" if callable(jacobian) else jacobian,
            step=step,
            shapes=shapes,
            integers=frozenset(p.name for p in parameters if p.annotation in (int, "int")),
        )
