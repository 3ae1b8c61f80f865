"""Inputs and priors from experts: stated quantiles, pools and performance weights."""

from ._cooke import CookeWeights, cooke_weights
from ._pools import ExpertPool, LinearPool, LogPool, linear_pool, log_pool
from ._quantiles import ElicitedDistribution, fit_quantiles

__all__ = [
    "CookeWeights",
    "ElicitedDistribution",
    "ExpertPool",
    "LinearPool",
    "LogPool",
    "cooke_weights",
    "fit_quantiles",
    "linear_pool",
    "log_pool",
]
