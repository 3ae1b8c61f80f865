"""Fast stand-ins for costly models, which carry their own error into every analysis."""

from ._gp import GaussianProcess, fit_gp
from ._kernels import Matern, SquaredExponential
from ._surrogate import Surrogate
from ._validation import Validation

__all__ = ["GaussianProcess", "Matern", "SquaredExponential", "Surrogate", "Validation", "fit_gp"]
