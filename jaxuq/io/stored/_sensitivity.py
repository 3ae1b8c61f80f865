"""The stored classes of `sensitivity`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("sensitivity._derivatives", "DerivativeMeasures"),
    *unchanged("sensitivity._design", "SobolDesign"),
    *unchanged("sensitivity._from_runs", "RunSensitivity"),
    *unchanged("sensitivity._morris", "MorrisEffects"),
    *unchanged("sensitivity._shapley", "ShapleyEffects"),
    *unchanged("sensitivity._sobol", "SobolIndices"),
    *unchanged("sensitivity._switch_off", "SwitchOffEffects"),
)
