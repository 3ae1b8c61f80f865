"""The entries of a study file's [inputs] table."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import UQError, check_choice, suggest
from ..distributions import FAMILIES, Categorical, Empirical, Mixture, Truncated
from ..fitting import Data, check_fit
from ..inputs import Interval, epistemic
from ..io import read_data
from ._schema import FitTable, StudyError, at_key, validate

_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    **FAMILIES,
    "categorical": Categorical,
    "empirical": Empirical,
    "mixture": Mixture,
}
_KINDS = ("dist", "interval", "fit")


class PendingFit(NamedTuple):
    """A fit that has been checked. It runs once the rest of the file has been checked too."""

    family: str
    data: Data
    options: dict[str, Any]
    is_epistemic: bool
    file: Path | None


def build_input(key: str, entry: Any, folder: Path) -> Any:
    if isinstance(entry, dict) and "fit" in entry:
        return _pending_fit(key, validate(FitTable, entry, f"{key}."), folder)
    return _quantity(key, entry)


def _is_numeric(entry: Any) -> bool:
    return all(map(_is_numeric, entry)) if isinstance(entry, list) else type(entry) in (int, float)


def _quantity(key: str, entry: Any) -> Any:
    """A number, an array, an interval or a distribution, whose parameters are any of these."""
    if _is_numeric(entry) or isinstance(entry, bool):
        return entry
    if not isinstance(entry, dict):
        raise StudyError(
            f"{key}: should be a number without quotes, a list of numbers, or a table such as "
            f'{{ dist = "normal", mean = 1, sd = 0.1 }}, but is {entry!r}.'
        )
    if "dist" in entry:
        return _distribution(key, entry)
    if "fit" in entry:
        raise StudyError(f"{key}: only a whole input can be a fit, not one of its parameters.")
    if "interval" not in entry:
        near = [f"{key}.{name}: {suggest(name, _KINDS)}" for name in entry]
        fallback = f"{key}: the table needs one of the keys dist, interval and fit."
        raise StudyError(next((text for text in near if text.endswith("?")), fallback))
    for name in entry:
        if name != "interval" and (name, entry[name]) != ("epistemic", True):
            raise StudyError(f"{key}.{name}: an interval takes no other key. Remove it.")
    with at_key(f"{key}.interval"):
        return Interval(*_pair(entry["interval"]))


def _pair(entry: Any) -> list[Any]:
    if not (isinstance(entry, list) and len(entry) == 2 and _is_numeric(entry)):
        raise UQError(f"should be [low, high], but is {entry!r}.")
    return entry


def _distribution(key: str, entry: dict[str, Any]) -> Any:
    given = dict(entry)
    name, is_belief = given.pop("dist"), given.pop("epistemic", False)
    cut = given.pop("truncate", None)
    with at_key(f"{key}.dist"):
        check_choice("dist", name, _DISTRIBUTIONS)
    if not isinstance(is_belief, bool):
        raise StudyError(f"{key}.epistemic: should be true or false, but is {is_belief!r}.")
    parameters = inspect.signature(_DISTRIBUTIONS[name].__init__).parameters
    accepted = {n: p for n, p in parameters.items() if n != "self" and p.kind != p.VAR_POSITIONAL}
    for word in given:
        if word not in accepted:
            hint = suggest(word, [*accepted, "epistemic", "truncate"])
            raise StudyError(f"{key}.{word}: {name} has no such parameter. {hint}")
    for word, parameter in accepted.items():
        if parameter.default is parameter.empty and word not in given:
            raise StudyError(f"{key}.{word}: this is missing, and {name} needs it.")
    arguments = {
        word: [_quantity(f"{key}.{word}[{k}]", part) for k, part in enumerate(value)]
        if isinstance(value, list) and not _is_numeric(value)
        else _quantity(f"{key}.{word}", value)
        for word, value in given.items()
    }
    with at_key(key):
        distribution = _DISTRIBUTIONS[name](**arguments)
    if cut is not None:
        with at_key(f"{key}.truncate"):
            distribution = Truncated(distribution, *_pair(cut))
    return epistemic(distribution) if is_belief else distribution


def _pending_fit(key: str, table: FitTable, folder: Path) -> PendingFit:
    with at_key(f"{key}.fit"):
        check_choice("fit", table.fit, FAMILIES)
    file = folder / table.data.replace("\\", "/") if isinstance(table.data, str) else None
    with at_key(f"{key}.data"):
        if file is None and table.column is not None:
            raise UQError('column needs a file, as in data = "specimens.csv".')
        options: Any = {"decimal": table.decimal, "encoding": table.encoding}
        points = read_data(file, table.column, **options).points if file else np.array(table.data)
    with at_key(key):
        counts = {"counts": table.counts, "interval_counts": table.interval_counts}
        data = Data(points, intervals=table.intervals, **counts)
    priors: Any = table.priors
    if isinstance(priors, dict):
        priors = {
            name: prior if isinstance(prior, str) else _quantity(f"{key}.priors.{name}", prior)
            for name, prior in priors.items()
        }
    with at_key(key):
        check_fit(table.fit, data, priors)
    sizes = {name: size for name, size in table.arguments().items() if name.startswith("num_")}
    return PendingFit(table.fit, data, {"priors": priors, **sizes}, table.epistemic, file)
