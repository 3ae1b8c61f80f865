"""The stored classes of `fitting`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("fitting.lots._anova", "Anova"),
    *unchanged("fitting.parametric._model_averaging", "AkaikeFit FamilyFit"),
    *unchanged("fitting.mixtures._mixture_fit", "MixtureFit"),
    *unchanged("fitting._data", "Data"),
    *unchanged("fitting.parametric._fit_result", "Fit"),
    *unchanged("fitting.lots._lot_fit", "LotFit"),
    *unchanged("fitting.likelihood._plan", "Stated"),
    *unchanged("fitting.parametric._predictive", "PooledFamilies Predictive"),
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
