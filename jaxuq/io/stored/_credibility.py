"""The stored classes of `credibility`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("credibility._attach", "WithError"),
    *unchanged("credibility._budget", "ErrorBudget"),
    *unchanged("credibility._convergence", "MeshConvergence"),
    *unchanged("credibility._corrected", "MeshCorrected"),
    *unchanged("credibility._empirical", "CdfBand MomentIntervals"),
    *unchanged("credibility._metrics", "ClassicalTests KLDivergence MultivariateReliability"),
    *unchanged("credibility._resampled", "ModelFormError Resampled"),
    *unchanged("credibility._roll_up", "RollUp"),
    *unchanged("credibility._shared", "Labelled"),
    *unchanged("credibility._validation", "Validation"),
    *unchanged("credibility._validity", "ValidatedInput ValidatedModel Validity"),
)
