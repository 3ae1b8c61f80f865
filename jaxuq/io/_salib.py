"""SALib's problem dicts and parameter files, as inputs and groups."""

import difflib
import math
import os
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np

from ..distributions import LogNormal, LogUniform, Normal, Triangular, Truncated, Uniform, Weibull
from ..errors import UQError, check_choice, suggest, warn
from ..inputs import Inputs
from ._grids import UNSPLIT, Row, text_grids
from ._numbers import folded, is_number, parse_numbers
from ._text import decodings, read_bytes


class SALibProblem(NamedTuple):
    """The inputs, and the groups as `by=` takes them."""

    inputs: Inputs
    """With SALib's distributions."""
    by: Literal["input"] | dict[str, list[str]]
    """The groups, or "input" if there are none."""


def _triangle(*bounds: float) -> Triangular:
    low, high, peak = bounds if len(bounds) == 3 else (0, *bounds)
    if not 0 <= peak <= 1:
        raise UQError(f"its last number places the peak as a share from 0 to 1, but is {peak:g}.")
    return Triangular(low, min(low + peak * (high - low), high), high)


# Each with the counts of numbers that it takes, and what they are.
_DISTRIBUTIONS: dict[str, tuple[Callable[..., Any], tuple[int, ...], str]] = {
    "unif": (Uniform, (2,), "low, high"),
    "logunif": (LogUniform, (2,), "low, high"),
    "norm": (Normal, (2,), "mean, sd"),
    "lognorm": (lambda m, s: LogNormal(log_mean=m, log_sd=s), (2,), "log mean, log sd"),
    "truncnorm": (lambda a, b, m, s: Truncated(Normal(m, s), a, b), (4,), "low, high, mean, sd"),
    "triang": (_triangle, (2, 3), "low, high, place of the peak"),
    "weibull": (lambda k, s, at=0: Weibull(shape=k, scale=s, loc=at), (2, 3), "shape, scale, loc"),
}


def _distribution(name: str, kind: Any, bounds: Any, most_taken: int) -> Any:
    """`bounds` may be padded to the count of numbers that another of the problem takes."""
    if kind not in _DISTRIBUTIONS:
        raise UQError(
            f"{name}: {kind!r} is no distribution of SALib. {suggest(kind, _DISTRIBUTIONS)}"
        )
    build, counts, meaning = _DISTRIBUTIONS[kind]
    try:
        values = [math.nan if x is None else float(x) for x in bounds]
    except (TypeError, ValueError):
        values = []
    while values[2:] and math.isnan(values[-1]):
        values.pop()
    if len(values) <= most_taken or not any(values[max(counts) :]):
        values = values[: max(counts)]
    if len(values) not in counts or any(map(math.isnan, values)):
        raise UQError(f"{name}: {kind} takes the numbers ({meaning}), but got {bounds!r}.")
    try:
        return build(*values)
    except UQError as error:
        raise UQError(f"{name}: {error}") from None


_KEYS = ("num_vars", "names", "bounds", "dists", "groups", "outputs", "sample_scaled")


def _from_dict(problem: Mapping[str, Any]) -> SALibProblem:
    for key in (key for key in problem if key not in _KEYS):
        if meant := difflib.get_close_matches(str(key).lower(), _KEYS, n=1, cutoff=0.75):
            raise UQError(f"A SALib problem has no key {key!r}. Did you mean {meant[0]!r}?")
    if key := next((key for key in ("names", "bounds") if problem.get(key) is None), None):
        raise UQError(f"A SALib problem needs {key!r}.")
    names = [str(name) for name in problem["names"]]
    lists = {"bounds": problem["bounds"], "dists": ["unif"] * len(names), "groups": names}
    lists |= {key: problem[key] for key in lists if problem.get(key) is not None}
    if np.size(lists["groups"]) == 0:
        lists["groups"] = names
    counts = {key: len(x) if hasattr(x, "__len__") else 1 for key, x in lists.items()}
    for key, count in (counts | {"num_vars": problem.get("num_vars", len(names))}).items():
        if count != len(names):
            raise UQError(f"There are {len(names)} names, but {key} counts {count}.")
    if not names:
        raise UQError("No parameter is listed. Give at least one name with its bounds.")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        name = repeated[0]
        raise UQError(f"The name {name!r} is there twice. Rename one.")
    entries = zip(names, lists["dists"], lists["bounds"], strict=True)
    known = (_DISTRIBUTIONS[kind] for kind in map(str, lists["dists"]) if kind in _DISTRIBUTIONS)
    most = max((max(counts) for _, counts, _ in known), default=0)
    inputs = Inputs(
        {name: _distribution(name, str(kind), bounds, most) for name, kind, bounds in entries}
    )
    groups: dict[str, list[str]] = {}
    for name, group in zip(names, lists["groups"], strict=True):
        groups.setdefault(str(group), []).append(name)
    spellings: dict[str, str] = {}
    for group in sorted(groups.keys() - set(names), key=list(groups).index):
        bare = unicodedata.normalize("NFKC", group).casefold().strip(". ")
        if spellings.setdefault(bare, group) != group:
            warn(f"{spellings[bare]!r} and {group!r} are two groups. Respell one to join them.")
    # SALib takes one group of everything for no grouping.
    return SALibProblem(inputs, "input" if list(groups) == names or len(groups) == 1 else groups)


def _is_entry(cells: list[str]) -> bool:
    return len(cells) >= 3 and all(is_number(folded(cell)) for cell in cells[1:3])


def _rows(text: str) -> tuple[list[Row], str | None]:
    """Under the separator that makes the most lines into a name and two numbers."""
    options = [
        ([(row, cells) for row, cells in grid.rows() if cells[0][:1] != "#"], grid.separator)
        for grid in text_grids(text)
        if grid.separator != UNSPLIT
    ]
    return max(options, key=lambda option: sum(_is_entry(cells) for _, cells in option[0]))


def _from_text(text: str, decimal: str | None) -> SALibProblem:
    rows, separator = _rows(text)
    for row, cells in rows:
        if not _is_entry(cells) or any(cells[5:]):
            raise UQError(
                f"row {row} is not a name and two numbers, with an optional group and "
                "distribution. Start a heading or a comment with #."
            )
    texts = [(row, folded(cell)) for row, cells in rows for cell in cells[1:3]]
    ends = parse_numbers(texts, decimal, prefer_point=separator != ";")
    is_total = rows[2:] and rows[-1][1][0].casefold() in ("total", "sum")
    if is_total and math.isclose(ends[-1], sum(ends[1:-2:2]), rel_tol=1e-3):
        raise UQError(f"row {rows[-1][0]} holds the sum of the rows above it. Remove it.")
    entries = [[*cells, "", ""] for _, cells in rows]
    for (row, _), (name, _, _, group, kind, *_) in zip(rows, entries, strict=True):
        if not kind and (group in _DISTRIBUTIONS or ("." in group and is_number(group))):
            raise UQError(
                f"row {row}: the fourth column is the group of {name}, but holds {group!r}. For "
                "no group write NA, and then the distribution."
            )
    return _from_dict(
        {
            "names": [entry[0] for entry in entries],
            "bounds": list(zip(ends[::2], ends[1::2], strict=True)),
            "groups": [entry[0] if entry[3] in ("", "NA") else entry[3] for entry in entries],
            "dists": [entry[4] or "unif" for entry in entries],
        }
    )


def read_salib(
    source: Mapping[str, Any] | str | os.PathLike[str],
    *,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> SALibProblem:
    """The inputs and groups of a SALib problem: `inputs, by = read_salib(problem)`.

    Args:
        source: a problem dict or `ProblemSpec`, or the path of a parameter file.
        decimal, encoding: of a file, where it leaves them open.

    Returns:
        A `SALibProblem`, which unpacks to the inputs and the groups.
    """
    if isinstance(source, Mapping):
        return _from_dict(source)
    if not isinstance(source, str | os.PathLike):
        raise UQError(f"Expected a problem dict or a path, but got a {type(source).__name__}.")
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    raw = read_bytes(Path(source))
    try:
        return _from_text(next(decodings(raw, encoding), ""), decimal)
    except UQError as error:
        raise UQError(f"{os.fspath(source)}: {error}") from None
