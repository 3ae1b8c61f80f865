"""The stored classes of `calibration`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("calibration._calibrated", "CalibratedModel Draws Scores"),
    *unchanged("calibration._carried", "Carried"),
    *unchanged("calibration._compare", "DiscrepancyComparison"),
    *unchanged("calibration._conditional", "ConditionedGap"),
    *unchanged("calibration._density", "LogPosterior"),
    *unchanged("calibration._discrepancy", "Discrepancy GapTerm"),
    *unchanged("calibration._estimates", "LeastSquares PointEstimate"),
    *unchanged("calibration._forecast", "Forecast"),
    *unchanged("calibration._noise", "Noise NoiseTerm"),
    *unchanged("calibration._observations", "Bounds"),
    *unchanged("calibration._parameters", "Parameters"),
    *unchanged("calibration._result", "Calibration Tests"),
    *unchanged("calibration._trial", "NoiseSeries OutputRecord ReadyExperiment"),
    *unchanged("calibration._variables", "Nodes PooledData Unmeasured Variable"),
)
