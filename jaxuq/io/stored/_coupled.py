"""The stored classes of `coupled`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("coupled._basis", "ComponentBasis Marginals"),
    *unchanged("coupled._comparison", "CoupledComparison"),
    *unchanged("coupled._conditioned", "ConditionedModel ConditionedResult JointPart"),
    *unchanged("coupled._discipline", "Discipline"),
    *unchanged("coupled._first_order", "FirstOrderResult"),
    *unchanged("coupled._joint", "JointSurrogate"),
    *unchanged("coupled._likelihood", "CouplingLikelihood"),
    *unchanged("coupled._one_pass", "PassTable"),
    *unchanged("coupled._result", "Calls CoupledSamples"),
    *unchanged("coupled._sampling", "SolvedSamples"),
    *unchanged("coupled._system", "Coupled"),
    *unchanged("coupled._wiring", "Wiring"),
)
