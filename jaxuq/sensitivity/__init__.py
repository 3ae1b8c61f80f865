"""Which inputs and sources matter."""

from ._derivatives import DerivativeMeasures, derivative_measures
from ._design import SobolDesign, sobol_design
from ._from_runs import RunSensitivity, sensitivity_from_runs
from ._morris import MorrisEffects, morris
from ._shapley import ShapleyEffects, shapley
from ._sobol import SobolIndices, sobol
from ._switch_off import SwitchOffEffects, switch_off

__all__ = [
    "DerivativeMeasures",
    "MorrisEffects",
    "RunSensitivity",
    "ShapleyEffects",
    "SobolDesign",
    "SobolIndices",
    "SwitchOffEffects",
    "derivative_measures",
    "morris",
    "sensitivity_from_runs",
    "shapley",
    "sobol",
    "sobol_design",
    "switch_off",
]
