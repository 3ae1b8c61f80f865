"""The stored classes of `failure`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("failure.simulation._monte_carlo", "MonteCarlo"),
    *unchanged("failure.limit_state._method", "EstimateHistory"),
    *unchanged("failure.form._form", "FORM SORM"),
    *unchanged("failure.simulation._importance_sampling", "ImportanceSampling"),
    *unchanged("failure.form._inverse_form", "InverseFORM"),
    *unchanged("failure.active_learning._active_learning", "ActiveLearning"),
    *unchanged("failure.limit_state._failure_point", "Location"),
    *unchanged("failure._result", "Reliability Shown"),
    *unchanged("failure.epistemic._spread", "Spread"),
    *unchanged("failure.simulation._subset_simulation", "SubsetSimulation"),
    *unchanged("failure.limit_state._systems", "System"),
)
