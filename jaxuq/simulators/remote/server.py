"""A client of the UM-Bridge protocol, version 1.0."""

import http.client
import json
import re
import urllib.error
import urllib.request
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .jobs import CannotRun, RunFailed

_INFO_SECONDS = 30
# UM-Bridge's Python server writes its numbers as Python does, which for these is not JSON.
_NOT_FINITE = re.compile(rb"\b(nan|inf)\b")


def _as_json(match: re.Match[bytes]) -> bytes:
    return b"NaN" if match[1] == b"nan" else b"Infinity"


def request(
    url: str, route: str, body: Any, answer: str, timeout: float | None = _INFO_SECONDS
) -> Any:
    """The entry `answer` of the server's reply."""
    content = None if body is None else json.dumps(body).encode()
    message = urllib.request.Request(
        f"{url}/{route}", content, {"Content-Type": "application/json"}
    )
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

    def _ask(self, route: str, values: Mapping[str, Any], **more: Any) -> Any:
        flat = np.concatenate([np.ravel(values[name]) for name in self.inputs]).astype(float)
        if flat.size != sum(self.input_sizes):
            raise CannotRun(
                f"The server's model takes {sum(self.input_sizes)} numbers, but "
                f"{', '.join(self.inputs)} hold {flat.size}."
            )
        vectors = [x.tolist() for x in np.split(flat, np.cumsum(self.input_sizes)[:-1])]
        body = {"name": self.name, "config": self.config, "input": vectors, **more}
        return request(self.url, route, body, "output", self.timeout)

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
