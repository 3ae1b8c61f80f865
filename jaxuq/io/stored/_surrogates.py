"""The stored classes of `surrogates`."""

from ._entry import Stored, unchanged

CLASSES = (
    *unchanged("surrogates._adaptive", "AdaptiveHistory"),
    *unchanged("surrogates._chaos", "ChaosLatent PolynomialChaos"),
    *unchanged("surrogates._cokriging", "CoKriging TwoLevelOutput"),
    Stored("Inherited", "surrogates._cokriging", "InheritedKernel"),
    Stored("Lifted", "surrogates._cokriging", "LowFidelityTrend"),
    Stored("InputColumns", "surrogates._columns", aliases={"reach": "half_range"}),
    *unchanged("surrogates._compose", "Composed"),
    *unchanged("surrogates._draws", "GaussianLatent Waves"),
    *unchanged("surrogates._gp", "GaussianOutput GaussianProcess"),
    *unchanged("surrogates._kernels", "KernelProduct KernelSum Matern SquaredExponential"),
    *unchanged("surrogates._output", "Output SurrogateError"),
    *unchanged("surrogates._polynomials", "Germ"),
    Stored("PolynomialBasis", "surrogates._polynomials", aliases={"doubt": "why_inexact"}),
    *unchanged("surrogates._process", "Process Trend"),
    *unchanged("surrogates._runs", "Response"),
    *unchanged("surrogates._scatter", "Scatter"),
    *unchanged("surrogates._surrogate", "MeanModel RunRecord"),
    *unchanged("surrogates._validation", "SurrogateValidation"),
)
