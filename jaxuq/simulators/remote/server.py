"""A client of the UM-Bridge protocol, version 1.0."""

import functools
import http.client
import json
import re
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .jobs import CannotRun, RunFailed

INFO_SECONDS = 30
_PATIENCE, _LEAST_PATIENCE_SECONDS = 10, 60
# UM-Bridge's Python server writes its numbers as Python does, which for these is not JSON.
_NOT_FINITE = re.compile(rb"\b(nan|inf)\b")


def _as_json(match: re.Match[bytes]) -> bytes:
    return b"NaN" if match[1] == b"nan" else b"Infinity"


def request(
    url: str,
    route: str,
    body: Any,
    answer: str,
    timeout: float | None,
    on_sent: Callable[[], None] = lambda: None,
) -> Any:
    """The entry `answer` of the server's reply."""
    content, headers = json.dumps(body).encode(), {"Content-Type": "application/json"}

    def chunks() -> Iterator[bytes]:
        yield content
        on_sent()

    if body is not None:
        headers["Content-Length"] = str(len(content))
    message = urllib.request.Request(f"{url}/{route}", None if body is None else chunks(), headers)
    try:
        with urllib.request.urlopen(message, timeout=timeout) as response:
            reply = response.read()
    except urllib.error.HTTPError as error:
        with error:
            text = error.read(2**14).decode(errors="replace")
        # The others speak of the request or of a gateway, and not of the model at this point.
        if error.code == 500:
            raise RunFailed("the server's model raised an error", text) from None
        raise CannotRun(f"{url} refused {route} with status {error.code}: {text:.300}") from None
    except TimeoutError:
        raise RunFailed(
            "the server gave no answer" + (f" in {timeout:g} s" if timeout else "")
        ) from None
    except (OSError, http.client.HTTPException) as error:
        cause = getattr(error, "reason", error)
        raise CannotRun(f"Cannot reach {url}: {cause}. Check that the server runs.") from None
    try:
        return json.loads(_NOT_FINITE.sub(_as_json, reply) if answer == "output" else reply)[answer]
    except (ValueError, KeyError, TypeError):
        raise CannotRun(f"{url} gave no UM-Bridge answer to {route}: {reply!r:.200}") from None


class Backlog:
    """The requests that a server has not answered, in the order in which it got them.

    A server works on after its client gives up, and most take one request at a time. So the clock
    of a request starts only when the server is seen to have got past all those before it.
    """

    def __init__(self) -> None:
        self.sending, self.changed = threading.Lock(), threading.Condition()
        self.num_sent = 0
        self.latest_answered = -1

    def __reduce__(self) -> tuple[Any, ...]:
        return Backlog, ()

    def ask(self, send: Callable[[Callable[[], None]], Any], timeout: float) -> Any:
        replies, is_sent = [], threading.Event()

        def wait_for_reply() -> None:
            try:
                reply = send(is_sent.set), None
            except Exception as error:
                reply = None, error
            with self.changed:
                replies.append(reply)
                self.latest_answered = max(self.latest_answered, number)
                self.changed.notify_all()
            is_sent.set()

        with self.sending:
            number, self.num_sent = self.num_sent, self.num_sent + 1
            threading.Thread(target=wait_for_reply, daemon=True).start()
            is_sent.wait(INFO_SECONDS)
        patience = max(_PATIENCE * timeout, _LEAST_PATIENCE_SECONDS)
        with self.changed:
            while self.latest_answered < number - 1:
                if not self.changed.wait(patience):
                    raise CannotRun(
                        f"The server has answered nothing for {patience:g} s, and seems stuck in "
                        "a run that passed its timeout. Restart it, and call again."
                    )
            if not self.changed.wait_for(lambda: replies, timeout):
                raise RunFailed(f"the server gave no answer in {timeout:g} s")
        if (error := replies[0][1]) is not None:
            raise error
        return replies[0][0]


class Served(NamedTuple):
    """The `inputs` are laid end to end, and then cut into the server's vectors."""

    url: str
    name: str
    config: Mapping[str, Any]
    inputs: Sequence[str]
    outputs: Sequence[str] | None
    input_sizes: Sequence[int]
    output_sizes: Sequence[int]
    support: Mapping[str, bool]
    timeout: float | None
    backlog: Backlog

    def _ask(self, route: str, values: Mapping[str, Any], **more: Any) -> Any:
        flat = np.concatenate([np.ravel(values[name]) for name in self.inputs]).astype(float)
        if flat.size != sum(self.input_sizes):
            raise CannotRun(
                f"The server's model takes {sum(self.input_sizes)} numbers, but "
                f"{', '.join(self.inputs)} hold {flat.size}."
            )
        vectors = [x.tolist() for x in np.split(flat, np.cumsum(self.input_sizes)[:-1])]
        body = {"name": self.name, "config": self.config, "input": vectors, **more}
        send = functools.partial(request, self.url, route, body, "output", None)
        return send() if self.timeout is None else self.backlog.ask(send, self.timeout)

    def evaluate(self, /, **values: Any) -> Any:
        vectors = [np.asarray(x, float) for x in self._ask("Evaluate", values)]
        if self.outputs is None or len(self.outputs) == len(vectors):
            parts = [x[0] if x.size == 1 else x for x in vectors]
        else:
            parts = np.concatenate(vectors)
        return parts[0] if self.outputs is None else dict(zip(self.outputs, parts, strict=True))

    def jacobian(self, /, **values: Any) -> np.ndarray:
        def block(row: int, column: int) -> np.ndarray:
            height, width = self.output_sizes[row], self.input_sizes[column]
            pair = {"outWrt": row, "inWrt": column}
            if self.support.get("Gradient") and (
                height <= width or not self.support.get("ApplyJacobian")
            ):
                units = np.eye(height).tolist()
                return np.array([self._ask("Gradient", values, sens=x, **pair) for x in units])
            units = np.eye(width).tolist()
            return np.array([self._ask("ApplyJacobian", values, vec=x, **pair) for x in units]).T

        columns = range(len(self.input_sizes))
        return np.block([[block(j, k) for k in columns] for j in range(len(self.output_sizes))])
