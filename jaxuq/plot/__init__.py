"""Figures of results. Each takes a Matplotlib `ax`, or makes one, and returns it."""

from ._curves import cdf, pbox
from ._density import distribution
from ._dependence import field, scatter
from ._fit import cdfs, fit
from ._probability import probability
from ._shares import sobol
from ._traces import traces

__all__ = [
    "cdf",
    "cdfs",
    "distribution",
    "field",
    "fit",
    "pbox",
    "probability",
    "scatter",
    "sobol",
    "traces",
]


def _export() -> None:
    from importlib import import_module
    from pkgutil import iter_modules

    for entry in iter_modules(__path__):
        module = import_module(f"{__name__}.{entry.name}")
        globals().update({name: getattr(module, name) for name in getattr(module, "__all__", ())})


_export()
