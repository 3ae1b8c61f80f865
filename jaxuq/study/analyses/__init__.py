"""The tables of a study file that are analyses."""

from .._analysis import Analysis
from . import (
    coupled,
    design,
    error_budget,
    from_runs,
    inverse,
    pbox,
    pbox_checks,
    plan_tests,
    propagate,
    reliability,
    screening,
    shapley,
    sobol,
    switch_off,
)

_KINDS = (
    coupled.SolveAnalysis,
    coupled.FirstOrderAnalysis,
    coupled.DecoupledAnalysis,
    coupled.LikelihoodAnalysis,
    coupled.OnePassAnalysis,
    design.OptimizeAnalysis,
    design.ParetoAnalysis,
    error_budget.BudgetAnalysis,
    from_runs.RunsAnalysis,
    inverse.InverseAnalysis,
    pbox.PBoxAnalysis,
    pbox_checks.RefineAnalysis,
    pbox_checks.PinchAnalysis,
    pbox_checks.SwapAnalysis,
    plan_tests.PlanAnalysis,
    propagate.PropagateAnalysis,
    reliability.ReliabilityAnalysis,
    reliability.InverseFormAnalysis,
    screening.MorrisAnalysis,
    screening.DerivativeAnalysis,
    shapley.ShapleyAnalysis,
    sobol.SobolAnalysis,
    switch_off.SwitchOffAnalysis,
)
ANALYSES: dict[str, Analysis] = {
    kind.name: kind() for kind in sorted(_KINDS, key=lambda kind: kind.order)
}
