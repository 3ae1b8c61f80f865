"""The stored classes of `failure`."""

from ._entry import Stored, unchanged

CLASSES = (
    *unchanged("failure._result", "Reliability"),
    Stored("Shown", "failure._result", "PlottedSamples"),
    *unchanged("failure.active_learning._active_learning", "ActiveLearning"),
    *unchanged("failure.epistemic._spread", "Spread"),
    *unchanged("failure.form._form", "FORM SORM"),
    *unchanged("failure.form._inverse_form", "InverseFORM"),
    *unchanged("failure.limit_state._failure_point", "Location"),
    *unchanged("failure.limit_state._method", "EstimateHistory"),
    *unchanged("failure.limit_state._systems", "System"),
    *unchanged("failure.simulation._importance_sampling", "ImportanceSampling"),
    *unchanged("failure.simulation._monte_carlo", "MonteCarlo"),
    *unchanged("failure.simulation._subset_simulation", "SubsetSimulation"),
)
