"""Inputs and priors from experts: stated quantiles, pools and performance weights."""

from ._cooke import CookeWeights, cooke_weights
from ._pools import LinearPool, LogPool, Pool, linear_pool, log_pool
from ._quantiles import Elicited, fit_quantiles

__all__ = [
    "CookeWeights",
    "Elicited",
    "LinearPool",
    "LogPool",
    "Pool",
    "cooke_weights",
    "fit_quantiles",
    "linear_pool",
    "log_pool",
]
