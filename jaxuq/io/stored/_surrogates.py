"""The stored classes of `surrogates`."""

from ._entry import unchanged

CLASSES = (
    *unchanged("surrogates._adaptive", "AdaptiveHistory"),
    *unchanged("surrogates._chaos", "ChaosLatent PolynomialChaos"),
    *unchanged("surrogates._cokriging", "CoKriging Inherited Lifted TwoLevelOutput"),
    *unchanged("surrogates._columns", "InputColumns"),
    *unchanged("surrogates._compose", "Composed"),
    *unchanged("surrogates._draws", "GaussianLatent Waves"),
    *unchanged("surrogates._gp", "GaussianOutput GaussianProcess"),
    *unchanged("surrogates._kernels", "KernelProduct KernelSum Matern SquaredExponential"),
    *unchanged("surrogates._output", "Output SurrogateError"),
    *unchanged("surrogates._polynomials", "Germ PolynomialBasis"),
    *unchanged("surrogates._process", "Process Trend"),
    *unchanged("surrogates._runs", "Response"),
    *unchanged("surrogates._surrogate", "MeanModel RunRecord"),
    *unchanged("surrogates._validation", "SurrogateValidation"),
)
