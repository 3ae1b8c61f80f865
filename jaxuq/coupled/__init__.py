"""Systems of disciplines with feedback, solved for each sample or approximated with fewer calls."""

from typing import TYPE_CHECKING

from .._lazy import lazy_imports

if TYPE_CHECKING:
    from ._comparison import CoupledComparison, compare_coupled, labelled
    from ._conditioned import ConditionedModel, ConditionedResult
    from ._first_order import FirstOrderResult, decoupled, first_order
    from ._joint import JointSurrogate
    from ._likelihood import CouplingLikelihood, coupling_likelihood
    from ._one_pass import PassTable, one_pass
    from ._result import CoupledResult, CoupledSamples
    from ._sampling import SolvedSamples, solve_coupled
    from ._system import Coupled
    from ._wiring import Wiring
else:
    __getattr__, __dir__ = lazy_imports(__name__)

__all__ = [
    "ConditionedModel",
    "ConditionedResult",
    "Coupled",
    "CoupledComparison",
    "CoupledResult",
    "CoupledSamples",
    "CouplingLikelihood",
    "FirstOrderResult",
    "JointSurrogate",
    "PassTable",
    "SolvedSamples",
    "Wiring",
    "compare_coupled",
    "coupling_likelihood",
    "decoupled",
    "first_order",
    "labelled",
    "one_pass",
    "solve_coupled",
]
