"""The stored classes of `fitting`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("fitting._anova", "Anova"),
    *unchanged("fitting._averaged", "AkaikeFit FamilyFit"),
    *unchanged("fitting._blended", "MixtureFit"),
    *unchanged("fitting._data", "Data"),
    *unchanged("fitting._fitted", "Fit"),
    *unchanged("fitting._lot_fit", "LotFit"),
    *unchanged("fitting._plan", "Stated"),
    *unchanged("fitting._predictive", "PooledFamilies Predictive"),
    *unchanged("fitting.correlation._fit", "CorrelationFit"),
    *unchanged("fitting.experts._cooke", "CookeWeights"),
    *unchanged("fitting.experts._pools", "LinearPool LogPool"),
    *unchanged("fitting.experts._quantiles", "ElicitedDistribution"),
    *unchanged("fitting.moments._matched", "MomentMatched"),
    *unchanged("fitting.moments._units", "BetaPrime InverseGamma PearsonIV"),
    *unchanged("fitting.nonparametric._box", "EmpiricalBox"),
    *unchanged("fitting.nonparametric._density", "FittedDensity"),
    *unchanged("fitting.nonparametric._kernel", "KernelDensity"),
    *unchanged("fitting.nonparametric._polygon", "Polygon PolygonDensity"),
    *unchanged("fitting.nonparametric._table", "DensityTable Stretch"),
)
