"""A study's model that is made of disciplines."""

import re
from collections.abc import Callable, Sequence
from typing import Any

from ..coupled import Coupled
from ..errors import suggest
from ..models import Model
from ._files import Files
from ._schema import ModelTable, StudyError, at_key, read_keys
from ._simulator import NeedsRun, unrun_system

OPTIONS = ("start", "outputs", "solver", "tolerance", "max_passes", "relaxation", "allow_unstable")
Build = Callable[[str, ModelTable, Sequence[str], Files], Model]


def _names_in(table: ModelTable) -> list[str]:
    """Those that formulas read. Which of them another discipline gives, the system finds out."""
    formulas = table.expression or {}
    text = " ".join([formulas] if isinstance(formulas, str) else formulas.values())
    return [name for name in re.findall(r"\b[^\W\d]\w*", text) if name not in ("pi", "inf")]


def _declared_outputs(name: str, table: ModelTable) -> list[str]:
    """Empty where only a run would tell."""
    if table.expression is not None:
        return [name] if isinstance(table.expression, str) else list(table.expression)
    return [] if isinstance(table.outputs, str) else list(table.outputs)


def _check_known(key: str, names: Sequence[str], known: Sequence[str]) -> None:
    for name in (name for name in names if name not in known):
        raise StudyError(f"{key}: no input or discipline gives {name!r}. {suggest(name, known)}")


def build_coupled(
    key: str, table: ModelTable, inputs: Sequence[str], files: Files, build: Build
) -> Model:
    """Each discipline is a model table of its own, which `build` turns into a model."""
    options, disciplines, given = table.arguments("disciplines", "name"), {}, []
    for word in options.keys() - set(OPTIONS):
        raise StudyError(f"{key}.{word}: this belongs in the table of one discipline.")
    for name, entry in (table.disciplines or {}).items():
        place = f"{key}.disciplines.{name}"
        content: Any = {"function": entry} if isinstance(entry, str) else entry
        if name in OPTIONS or not content or "disciplines" in content:
            raise StudyError(
                f'{place}: a discipline is "file.py:name" or a table with one kind of model, and '
                f"is not named {', '.join(OPTIONS)}."
            )
        own = read_keys(ModelTable, content, f"{place}.")
        names = list(dict.fromkeys([*inputs, *_names_in(own)]))
        disciplines[name] = build(place, own, names, files)
        given.append(_declared_outputs(name, own))
    with at_key(f"{key}.disciplines"):
        try:
            return Coupled(**disciplines, **options)
        except NeedsRun:
            files.unchecked.append("whether the disciplines fit together.")
    if all(given):
        outputs = [name for own in given for name in own]
        for name, model in disciplines.items():
            _check_known(f"{key}.disciplines.{name}", model.arguments.required, [*inputs, *outputs])
        wanted = options.get("outputs", [])
        _check_known(f"{key}.outputs", [wanted] if isinstance(wanted, str) else wanted, outputs)
    return unrun_system()
