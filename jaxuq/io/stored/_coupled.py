"""The stored classes of `coupled`."""

from ._entry import Stored, unchanged

CLASSES = (
    *unchanged("coupled._basis", "ComponentBasis Marginals"),
    *unchanged("coupled._comparison", "CoupledComparison"),
    *unchanged("coupled._conditioned", "JointPart"),
    Stored(
        "ConditionedModel",
        "coupled._conditioned",
        aliases={"_found": "_free", "_found_means": "_free_means"},
    ),
    Stored("ConditionedResult", "coupled._conditioned", aliases={"_found": "_free"}),
    *unchanged("coupled._discipline", "Discipline"),
    *unchanged("coupled._first_order", "FirstOrderResult"),
    *unchanged("coupled._joint", "JointSurrogate"),
    *unchanged("coupled._likelihood", "CouplingLikelihood"),
    *unchanged("coupled._one_pass", "PassTable"),
    *unchanged("coupled._result", "Calls CoupledSamples"),
    *unchanged("coupled._sampling", "SolvedSamples"),
    Stored("Coupled", "coupled._system", aliases={"_found_wiring": "_known_wiring"}),
    *unchanged("coupled._wiring", "Wiring"),
)
