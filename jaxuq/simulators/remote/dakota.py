"""Dakota's parameters and results files."""

import re
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .jobs import RunFailed
from .parsing import read_output, to_number

PARAMETERS, RESULTS = "params.in", "results.out"
_APREPRO_TAGS = {
    "variables": "DAKOTA_VARS",
    "functions": "DAKOTA_FNS",
    "derivative_variables": "DAKOTA_DER_VARS",
    "analysis_components": "DAKOTA_AN_COMPS",
    "eval_id": "DAKOTA_EVAL_ID",
    "metadata": "DAKOTA_METADATA",
}
_ALARM = re.compile(r"(fail(ed|ure)?|error|fatal|abort(ed)?|diverged)\W*", re.I)


def _labelled_values(text: str, outputs: Sequence[str]) -> tuple[list[float], list[str]]:
    """A results file holds numbers, each with at most one label, and then only derivatives."""
    values, bracket, derivatives = text.partition("[")
    for word in re.sub(r"[\[\]]", " ", bracket + derivatives).split():
        if to_number(word) is None:
            raise RunFailed(f"{RESULTS} holds {word!r:.60} among its derivatives")
    numbers, labels = [], []
    for line in values.split("\n"):
        may_be_label = False
        for word in line.split():
            number = to_number(word)
            if number is not None:
                numbers.append(number)
            elif may_be_label and (word in outputs or not _ALARM.fullmatch(word)):
                labels.append(word)
            else:
                raise RunFailed(f"{RESULTS} holds {line.strip()!r:.80}, which is no result")
            may_be_label = number is not None
    return numbers, labels


class Exchange(NamedTuple):
    """One request to a driver: for the values of `outputs`, or for their gradients."""

    inputs: Sequence[str]
    outputs: Sequence[str]
    aprepro: bool
    wants_gradients: bool = False

    def _variables(self, values: Mapping[str, Any]) -> list[tuple[str, Any]]:
        arrays = {name: np.asarray(values[name]) for name in self.inputs}
        return [
            (f"{name}_{k + 1}" if array.ndim else name, number)
            for name, array in arrays.items()
            for k, number in enumerate(array.ravel().tolist())
        ]

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        variables = self._variables(values)
        real = [(k, tag) for k, (tag, x) in enumerate(variables, 1) if isinstance(x, float)]
        request = 2 if self.wants_gradients else 1
        # Workers share no counter, so the number of a run comes from its point.
        number = 1 + zlib.crc32(repr((variables, request)).encode()) % (2**31 - 1)

        def count(tag: str, value: int) -> tuple[str, int]:
            return _APREPRO_TAGS[tag] if self.aprepro else tag, value

        # Sixteen digits, as Dakota writes. With more, a driver that cuts columns loses the sign.
        entries = [
            count("variables", len(variables)),
            *((tag, f"{x:.15e}" if isinstance(x, float) else int(x)) for tag, x in variables),
            count("functions", len(self.outputs)),
            *((f"ASV_{k}:{name}", request) for k, name in enumerate(self.outputs, 1)),
            count("derivative_variables", len(real)),
            *((f"DVV_{k}:{tag}", place) for k, (place, tag) in enumerate(real, 1)),
            count("analysis_components", 0),
            count("eval_id", number),
            count("metadata", 0),
        ]
        line = " " * 20 + "{{ {0:<15} = {1:>22} }}\n" if self.aprepro else "{1:>43} {0}\n"
        (folder / PARAMETERS).write_text("".join(line.format(*x) for x in entries), "utf-8")

    def read(self, folder: Path, values: Mapping[str, Any]) -> Any:
        text = read_output(folder / RESULTS)
        if text.lstrip().lower().startswith("fail"):
            raise RunFailed(f"the driver wrote {text.strip()!r:.80}")
        numbers, labels = _labelled_values(text, self.outputs)
        if self.wants_gradients:
            return self._gradients(text, values)
        if len(numbers) != len(self.outputs):
            raise RunFailed(f"{RESULTS} holds {len(numbers)} values, not {len(self.outputs)}")
        # Labels are optional and may differ, but one in another's place means swapped values.
        pairs = zip(labels, self.outputs, strict=True) if len(labels) == len(numbers) else ()
        if any(label != name and label in self.outputs for label, name in pairs):
            raise RunFailed(f"{RESULTS} lists {', '.join(labels)}. Give outputs in that order")
        return dict(zip(self.outputs, numbers, strict=True))

    def _gradients(self, text: str, values: Mapping[str, Any]) -> np.ndarray:
        is_real = [isinstance(x, float) for _, x in self._variables(values)]
        groups = re.findall(r"\[([^\[\]]*)\]", text.partition("[[")[0])
        rows = [[to_number(word) for word in group.split()] for group in groups]
        if len(rows) != len(self.outputs) or any(len(x) != sum(is_real) or None in x for x in rows):
            raise RunFailed(
                f"{RESULTS} does not hold {len(self.outputs)} gradients of {sum(is_real)} numbers"
            )
        matrix = np.zeros((len(rows), len(is_real)))
        matrix[:, is_real] = rows
        return matrix
