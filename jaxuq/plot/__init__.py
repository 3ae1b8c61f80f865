"""Figures of results. Each takes a Matplotlib `ax`, or makes one, and returns it."""

from ._boxes import boxes, pinch
from ._calibration import bands, discrepancy, pairs, prior_posterior
from ._coupled import accuracy, coupling, passes, wiring
from ._curves import cdf, pbox
from ._density import distribution
from ._dependence import field, scatter
from ._ensemble import ensemble, probability_slice
from ._failure import (
    failure_convergence,
    failure_distribution,
    first_passage,
    importance,
    limit_state,
)
from ._fit import cdfs, fit
from ._probability import probability
from ._share_curves import conditional_means, sensitivity_convergence, sensitivity_over_time
from ._shares import morris, sensitivity, sobol, sources
from ._surrogate import learning_curve, parity, surrogate
from ._traces import traces

__all__ = [
    "accuracy",
    "bands",
    "boxes",
    "cdf",
    "cdfs",
    "conditional_means",
    "coupling",
    "discrepancy",
    "distribution",
    "ensemble",
    "failure_convergence",
    "failure_distribution",
    "field",
    "first_passage",
    "fit",
    "importance",
    "learning_curve",
    "limit_state",
    "morris",
    "pairs",
    "parity",
    "passes",
    "pbox",
    "pinch",
    "prior_posterior",
    "probability",
    "probability_slice",
    "scatter",
    "sensitivity",
    "sensitivity_convergence",
    "sensitivity_over_time",
    "sobol",
    "sources",
    "surrogate",
    "traces",
    "wiring",
]


def _export() -> None:
    from importlib import import_module
    from pkgutil import iter_modules

    for entry in iter_modules(__path__):
        module = import_module(f"{__name__}.{entry.name}")
        globals().update({name: getattr(module, name) for name in getattr(module, "__all__", ())})


_export()
