"""Uncertainty quantification in JAX that keeps variability apart from lack of knowledge."""

from . import io, plot, problems
from ._errors import EvaluationError, ModelError, UQError, UQWarning
from ._results import Outputs, Status
from ._version import __version__
from .distributions import (
    GEV,
    Bernoulli,
    Beta,
    Categorical,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Gumbel,
    GumbelMin,
    HalfNormal,
    Integer,
    JohnsonSB,
    JohnsonSL,
    JohnsonSU,
    Logistic,
    LogNormal,
    LogUniform,
    Mixture,
    Normal,
    RandomField,
    Rayleigh,
    StudentT,
    Triangular,
    Truncated,
    Uniform,
    Weibull,
)
from .engine import evaluate
from .fitting import (
    AkaikeFit,
    Data,
    FamilyFit,
    Fit,
    LotFit,
    MixtureFit,
    fit,
    fit_akaike,
    fit_lots,
    fit_mixture,
)
from .fitting.correlation import CorrelationFit, fit_correlation
from .fitting.experts import cooke_weights, fit_quantiles, linear_pool, log_pool
from .fitting.moments import johnson_from_moments, pearson_from_moments
from .fitting.nonparametric import empirical_box, fit_density, fit_kernel_density
from .inference import Posterior
from .inputs import Inputs, Interval, epistemic
from .io._archive import load, save
from .propagation import PBox, Propagation, pbox, propagate
from .sensitivity import SobolIndices, sobol
from .simulators import BlackBox, Command, Run, Store, UMBridge

__all__ = [
    "GEV",
    "AkaikeFit",
    "Bernoulli",
    "Beta",
    "BlackBox",
    "Categorical",
    "Command",
    "CorrelationFit",
    "Data",
    "Distribution",
    "Empirical",
    "EvaluationError",
    "Exponential",
    "FamilyFit",
    "Fit",
    "Gamma",
    "Gumbel",
    "GumbelMin",
    "HalfNormal",
    "Inputs",
    "Integer",
    "Interval",
    "JohnsonSB",
    "JohnsonSL",
    "JohnsonSU",
    "LogNormal",
    "LogUniform",
    "Logistic",
    "LotFit",
    "Mixture",
    "MixtureFit",
    "ModelError",
    "Normal",
    "Outputs",
    "PBox",
    "Posterior",
    "Propagation",
    "RandomField",
    "Rayleigh",
    "Run",
    "SobolIndices",
    "Status",
    "Store",
    "StudentT",
    "Triangular",
    "Truncated",
    "UMBridge",
    "UQError",
    "UQWarning",
    "Uniform",
    "Weibull",
    "__version__",
    "cooke_weights",
    "empirical_box",
    "epistemic",
    "evaluate",
    "fit",
    "fit_akaike",
    "fit_correlation",
    "fit_density",
    "fit_kernel_density",
    "fit_lots",
    "fit_mixture",
    "fit_quantiles",
    "io",
    "johnson_from_moments",
    "linear_pool",
    "load",
    "log_pool",
    "pbox",
    "pearson_from_moments",
    "plot",
    "problems",
    "propagate",
    "save",
    "sobol",
]


def _export(*packages: str) -> None:
    from importlib import import_module, util

    for package in packages:
        if util.find_spec(f"{__name__}.{package}"):
            module = import_module(f"{__name__}.{package}")
            globals().update({name: getattr(module, name) for name in module.__all__})


_export("inputs", "propagation", "sensitivity", "surrogates", "failure", "calibration")
