"""The tables of a study file that are analyses."""

import importlib
import pkgutil

from .._analysis import Analysis

for _module in pkgutil.iter_modules(__path__):
    importlib.import_module(f"{__name__}.{_module.name}")

ANALYSES = {
    kind.name: kind()  # pyright: ignore[reportAbstractUsage]
    for kind in sorted(Analysis.__subclasses__(), key=lambda kind: kind.order)
}
