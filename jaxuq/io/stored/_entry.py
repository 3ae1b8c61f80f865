"""How saved files know one class."""

import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

SCRATCH = frozenset({"_quick_priors", "repeats", "feeds_store", "footprint"})
"""Fields that no file holds. They come back as None."""


@dataclasses.dataclass(frozen=True)
class Stored:
    """One class, as files know it.

    Attributes:
        name: in files. It never changes.
        module: within jaxuq. It is imported when a file first names the class.
        attribute: the name of the class today, if that is another.
        aliases: for each renamed field, from its stored name to its name today.
        functions: the stored fields that are a `UserFunction` in memory.
    """

    name: str
    module: str
    attribute: str | None = None
    aliases: Mapping[str, str] = dataclasses.field(default_factory=dict)
    functions: tuple[str, ...] = ()

    def load(self) -> Any:
        return getattr(importlib.import_module(f"jaxuq.{self.module}"), self.attribute or self.name)

    def fields(self) -> dict[str, str]:
        """From each stored name of a field to its name today, in the order of the class."""
        kind, stored = self.load(), {now: name for name, now in self.aliases.items()}
        if dataclasses.is_dataclass(kind):
            names = [field.name for field in dataclasses.fields(kind) if field.name not in SCRATCH]
        else:
            names = getattr(kind, "_fields", ())
        return {stored.get(name, name): name for name in names}


def unchanged(module: str, *names: str) -> list[Stored]:
    """Classes that still have their stored names and fields."""
    return [Stored(name, module) for name in " ".join(names).split()]
