"""The stored classes of `calibration`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("calibration.posterior._calibrated_model", "CalibratedModel Draws Scores"),
    *unchanged("calibration.likelihood._mixture_prior", "Carried"),
    *unchanged("calibration.bayesian._compare", "DiscrepancyComparison"),
    *unchanged("calibration.posterior._conditioned_discrepancy", "ConditionedGap"),
    *unchanged("calibration.likelihood._log_posterior", "LogPosterior"),
    *unchanged("calibration.specification._discrepancy", "Discrepancy GapTerm"),
    *unchanged("calibration.point_estimates._results", "LeastSquares PointEstimate"),
    *unchanged("calibration.posterior._predictive", "Forecast"),
    *unchanged("calibration.specification._noise", "Noise NoiseTerm"),
    *unchanged("calibration.specification._observations", "Bounds"),
    *unchanged("calibration.likelihood._parameters", "Parameters"),
    *unchanged("calibration.posterior._calibration", "Calibration Tests"),
    *unchanged(
        "calibration.likelihood._prepared_experiment", "NoiseSeries OutputRecord ReadyExperiment"
    ),
    *unchanged("calibration.specification._unmeasured", "Nodes PooledData Unmeasured Variable"),
)
