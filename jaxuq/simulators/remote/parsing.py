"""Numbers in what a program wrote."""

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .jobs import RunFailed

STDOUT = "stdout.txt"
MAX_BYTES = 2**28
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)", re.I | re.A)
# Fortran drops the letter of a three-digit exponent.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.A)
_ONE_OR_SEVERAL = re.compile(
    r"[+-]?(\d+,\d+|[1-9]\d{0,2}((,\d{3})+(\.\d*)?|(\.\d{3})+,\d+))([ed][+-]?\d+)?", re.I | re.A
)


def to_number(word: str) -> float | None:
    if bare := _BARE_EXPONENT.fullmatch(word):
        return float(f"{bare[1]}e{bare[2]}")
    return float(word.lower().replace("d", "e")) if _NUMBER.fullmatch(word) else None


def read_output(path: Path) -> str:
    if not path.is_file():
        raise RunFailed(f"it wrote no {path.name}")
    if path.stat().st_size > MAX_BYTES:
        raise RunFailed(f"{path.name} is past the limit of {MAX_BYTES >> 20} MB")
    raw = path.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")


def _numbers(words: list[str], place: str) -> Any:
    values = [to_number(word) for word in words]
    if None in values or not values:
        content = f"{words[values.index(None)]!r:.60}" if values else "nothing"
        raise RunFailed(f"{place} holds {content} where a number should be")
    return values


def _words(text: str) -> list[str]:
    return text.replace(",", " ").split()


def _refuse_commas_in_numbers(words: list[str], place: str) -> None:
    if word := next(filter(_ONE_OR_SEVERAL.fullmatch, words), None):
        raise RunFailed(
            f"{place} holds {word!r:.60}, which may be one number with a decimal comma or a "
            "thousands separator. Print plain numbers, and a space after a comma between two"
        )


class Field(NamedTuple):
    """Where one output stands: in the last match of `pattern`, in a `column`, or in all `file`."""

    file: str = STDOUT
    pattern: str | None = None
    column: str | int | None = None

    def read(self, folder: Path) -> Any:
        text = read_output(folder / self.file)
        if self.column is not None:
            return self._column(text)
        if self.pattern is None and text.lstrip().startswith(("{", "[")):
            try:
                return json.loads(text)
            except (ValueError, RecursionError) as error:
                raise RunFailed(f"{self.file} is not valid JSON: {error}") from None
        if self.pattern is not None:
            text = self._last_match(text, self.pattern)
        _refuse_commas_in_numbers(text.split(), self.file)
        values = _numbers(_words(text), self.file)
        return np.asarray(values if values[1:] else values[0])

    def _last_match(self, text: str, pattern: str) -> str:
        matches = list(re.finditer(pattern, text, re.M))
        if not matches or matches[-1][1] is None:
            raise RunFailed(f"nothing in {self.file} matches {pattern!r}")
        start, stop = matches[-1].span(1)
        before, after = text[max(start - 3, 0) : start], text[stop : stop + 3]
        # A group such as ([\d.]+) would read -1.5e3 as 1.5.
        is_cut = re.match(r"\d|[.,]\d|[eEdD][+-]?\d", after) or re.search(r"[-\d]$", before)
        if is_cut:
            raise RunFailed(
                f"{pattern!r} takes only {matches[-1][1]!r:.60} out of a longer number in "
                f"{self.file}. Use (\\S+) for the number"
            )
        return matches[-1][1]

    def _column(self, text: str) -> Any:
        lines = [line.lstrip("#% ") for line in text.split("\n")]
        for words in (line.split() for line in lines if ";" not in line and ", " not in line):
            if words[1:] and to_number(words[0].replace(",", "")) is not None:
                _refuse_commas_in_numbers(words, self.file)
        # Beside semicolons a comma is a decimal mark, and must not split a number in two.
        cells = (line.split(";") if ";" in line else _words(line) for line in lines)
        rows = [words for row in cells if any(words := [x.strip("\"' \t") for x in row])]
        first = next((k for k, row in enumerate(rows) if to_number(row[0]) is not None), len(rows))
        header = rows[first - 1] if first else []
        body = rows[first:]
        is_data = all(to_number(word.replace(",", ".")) is not None for word in header[1:])
        if is_data and body and len(header) == len(body[0]) > 1:
            raise RunFailed(f"{self.file} holds {header[0]!r:.60} where a number should be")
        widths = {len(row) for row in body} | (
            {len(header)} if isinstance(self.column, str) else set()
        )
        if len(widths) != 1:
            raise RunFailed(f"{self.file} is no table with rows of one length under its header")
        known = [*header, *range(1, widths.pop() + 1)]
        if self.column not in known:
            headings = ", ".join(header)[:200] or "nothing"
            raise RunFailed(f"{self.file} has no column {self.column!r}; its header is {headings}")
        place = self.column - 1 if isinstance(self.column, int) else known.index(self.column)
        return np.asarray(_numbers([row[place] for row in body], self.file))
