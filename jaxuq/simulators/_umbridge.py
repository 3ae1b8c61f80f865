"""A model on a UM-Bridge server."""

import json
import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from ..errors import UQError, check_choice
from ..models import Arguments
from ._identity import Identity, digest
from ._runner import Runner, Snapshot
from ._simulator import Simulator, as_names, check_timeout
from ._store import Store
from .remote.jobs import CannotRun, RunFailed
from .remote.server import INFO_SECONDS, Backlog, Served, request


def check_server(url: Any, store: Any, version: str) -> None:
    if not (isinstance(url, str) and url.startswith(("http://", "https://"))):
        raise UQError(f"url must start with http:// or https://, but is {url!r}.")
    if store is not None and not version:
        raise UQError(
            "A store cannot see a change on the server. Give version any text, and change it "
            "whenever the server's model changes."
        )


def _connect(
    url: str, name: str | None, config: Any, timeout: float | None, **fields: Any
) -> Served:
    # A server may build its model before it can give the sizes.
    wait = timeout and max(timeout, INFO_SECONDS)
    version = request(url, "Info", None, "protocolVersion", wait or INFO_SECONDS)
    if version != 1.0:
        raise UQError(f"{url} speaks UM-Bridge {version}, and jaxuq speaks 1.0.")
    models = request(url, "Info", None, "models", wait)
    name = models[0] if name is None and len(models) == 1 else name
    check_choice("name", name, models)
    body = {"name": name, "config": config}
    return Served(
        url,
        str(name),
        config,
        input_sizes=request(url, "InputSizes", body, "inputSizes", wait),
        output_sizes=request(url, "OutputSizes", body, "outputSizes", wait),
        support=request(url, "ModelInfo", {"name": name}, "support", wait),
        timeout=timeout,
        backlog=Backlog(),
        **fields,
    )


def _shapes(served: Served) -> Any:
    sizes, names = served.output_sizes, served.outputs
    shapes = [() if size == 1 else (size,) for size in sizes]
    if len(names or [None]) == len(sizes):
        return shapes[0] if names is None else dict(zip(names, shapes, strict=True))
    if names is None or len(names) != sum(sizes):
        raise UQError(
            f"The server returns vectors of sizes {sizes}. Give outputs a name for each vector, "
            "or for each number."
        )
    return dict.fromkeys(names, ())


class UMBridge(Simulator):
    """A model that a UM-Bridge server runs. Its gradients are used where it offers them.

    Args:
        url: of the server, such as "http://localhost:4242".
        name: of the model, if the server has several.
        inputs: their names. The values are laid end to end, and cut into the server's vectors.
        outputs: a name for each vector or each number returned. One vector needs none.
        config: the server's options for the model.
        jacobian: "central" or "forward" differences, in place of the server's derivatives.
        num_workers: how many requests are under way at once.
        timeout: the seconds to wait for an answer, once the server has got to the request.
        version: needed with a `store`, since a change on the server cannot be seen from here.
        executor, store, step, max_retries, retry_failed, check_store, progress: as for `BlackBox`.
    """

    def __init__(
        self,
        url: str,
        name: str | None = None,
        *,
        inputs: Sequence[str],
        outputs: Sequence[str] | None = None,
        config: Mapping[str, Any] | None = None,
        jacobian: Literal["central", "forward"] | None = None,
        num_workers: int | None = None,
        timeout: float | None = None,
        version: str = "",
        executor: Any = None,
        store: str | os.PathLike[str] | Store | None = None,
        step: float | None = None,
        max_retries: int = 0,
        retry_failed: bool = False,
        check_store: bool = False,
        progress: bool | None = None,
    ) -> None:
        check_server(url, store, version)
        try:
            options = json.loads(json.dumps(dict(config or {})))
        except (TypeError, ValueError) as error:
            raise UQError(f"config must be a dict that JSON can hold: {error}.") from None
        try:
            served = _connect(
                url.rstrip("/"),
                name,
                options,
                inputs=as_names("inputs", inputs),
                outputs=None if outputs is None else as_names("outputs", outputs),
                timeout=check_timeout(timeout),
            )
        except CannotRun as error:
            raise UQError(str(error)) from None
        except RunFailed as error:
            raise UQError(f"{url} cannot describe its model: {error}.") from None
        identity = digest(served.name, options, served.inputs, served.outputs, version)
        runner = Runner(
            served.name,
            # With no version to go by, no run outlasts the analysis that made it.
            lambda: Snapshot(
                Identity(identity if version else os.urandom(16).hex()),
                served.evaluate,
                served.jacobian,
            ),
            executor=executor,
            num_workers=1 if num_workers is None and executor is None else num_workers,
            store=store,
            max_retries=max_retries,
            retry_failed=retry_failed,
            check_store=check_store,
            progress=progress,
            in_threads=True,
            unseen="any change on the server",
        )
        has_own = served.support.get("Gradient") or served.support.get("ApplyJacobian")
        super().__init__(
            runner,
            Arguments(tuple(served.inputs)),
            jacobian=jacobian or ("own" if has_own else None),
            step=step,
            shapes=_shapes(served),
        )
