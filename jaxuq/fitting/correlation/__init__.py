"""A correlation matrix fitted to paired data."""

from ._fit import CorrelationFit, fit_correlation

__all__ = ["CorrelationFit", "fit_correlation"]
