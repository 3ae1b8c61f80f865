"""Which inputs and sources matter."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._binned import explained_shares, make_bins
    from ._columns import flat_columns, gathered_columns
    from ._derivatives import DerivativeMeasures, derivative_measures
    from ._design import SobolDesign, sobol_design
    from ._from_runs import RunSensitivity, sensitivity_from_runs
    from ._measures import Measures, measure, name_text, rounded_half_width, rounded_share
    from ._morris import MorrisEffects, morris
    from ._shapley import ShapleyEffects, shapley
    from ._sobol import SobolIndices, sobol
    from ._switch_off import SwitchOffEffects, switch_off
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "DerivativeMeasures",
    "Measures",
    "MorrisEffects",
    "RunSensitivity",
    "ShapleyEffects",
    "SobolDesign",
    "SobolIndices",
    "SwitchOffEffects",
    "derivative_measures",
    "explained_shares",
    "flat_columns",
    "gathered_columns",
    "make_bins",
    "measure",
    "morris",
    "name_text",
    "rounded_half_width",
    "rounded_share",
    "sensitivity_from_runs",
    "shapley",
    "sobol",
    "sobol_design",
    "switch_off",
]
