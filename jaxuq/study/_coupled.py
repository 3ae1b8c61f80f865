"""A study's model that is made of disciplines."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from ..coupled import Coupled
from ..models import Model
from ._schema import ModelTable, StudyError, at_key, validate

OPTIONS = ("start", "outputs", "solver", "tolerance", "max_passes", "relaxation")
Build = Callable[[ModelTable, Sequence[str], Path], tuple[Model, list[Path]]]


def _names_in(table: ModelTable) -> list[str]:
    """Those that formulas read. Which of them another discipline gives, the system finds out."""
    formulas = table.expression or {}
    text = " ".join([formulas] if isinstance(formulas, str) else formulas.values())
    return [name for name in re.findall(r"\b[^\W\d]\w*", text) if name not in ("pi", "inf")]


def build_coupled(
    table: ModelTable, inputs: Sequence[str], folder: Path, build: Build
) -> tuple[Model, list[Path]]:
    """Each discipline is a model table of its own, which `build` turns into a model."""
    options, disciplines, paths = table.arguments("disciplines", "name"), {}, []
    for word in options.keys() - set(OPTIONS):
        raise StudyError(f"model.{word}: this belongs in the table of one discipline.")
    for name, entry in (table.disciplines or {}).items():
        key = f"model.disciplines.{name}"
        content: Any = {"function": entry} if isinstance(entry, str) else entry
        if name in OPTIONS or not content or "disciplines" in content:
            raise StudyError(
                f'{key}: a discipline is "file.py:name" or a table with one kind of model, and is '
                f"not named {', '.join(OPTIONS)}."
            )
        own = validate(ModelTable, content, f"{key}.")
        try:
            disciplines[name], read = build(
                own, list(dict.fromkeys([*inputs, *_names_in(own)])), folder
            )
        except StudyError as error:
            raise StudyError(key + str(error).removeprefix("model")) from None
        paths += read
    with at_key("model.disciplines"):
        return Coupled(**disciplines, **options), list(dict.fromkeys(paths))
