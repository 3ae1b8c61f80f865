"""Members of every continuous family, each beside SciPy's."""

import numpy as np
from scipy import stats

import jaxuq as uq

CONTINUOUS = {
    "normal": (uq.Normal(3, 2), stats.norm(3, 2)),
    "lognormal": (uq.LogNormal(log_mean=1, log_sd=0.7), stats.lognorm(0.7, 0, np.e)),
    "uniform": (uq.Uniform(0, 4), stats.uniform(0, 4)),
    "loguniform": (uq.LogUniform(0.01, 50), stats.loguniform(0.01, 50)),
    "triangular": (uq.Triangular(0, 1, 4), stats.triang(0.25, 0, 4)),
    "beta": (uq.Beta(2.5, 6), stats.beta(2.5, 6)),
    "beta, sharp": (uq.Beta(300, 800), stats.beta(300, 800)),
    "beta, steep at 0": (uq.Beta(0.3, 9), stats.beta(0.3, 9)),
    "gamma": (uq.Gamma(shape=2.5, scale=3), stats.gamma(2.5, 0, 3)),
    "gamma, small shape": (uq.Gamma(shape=0.1, scale=3), stats.gamma(0.1, 0, 3)),
    "gamma, large shape": (uq.Gamma(shape=5000, scale=3), stats.gamma(5000, 0, 3)),
    "weibull": (uq.Weibull(shape=3.5, scale=2, loc=1), stats.weibull_min(3.5, 1, 2)),
    "gumbel": (uq.Gumbel(loc=10, scale=2), stats.gumbel_r(10, 2)),
    "gumbel_min": (uq.GumbelMin(loc=10, scale=2), stats.gumbel_l(10, 2)),
    "gev, heavy": (uq.GEV(shape=0.2, loc=10, scale=2), stats.genextreme(-0.2, 10, 2)),
    "gev, bounded": (uq.GEV(shape=-0.2, loc=10, scale=2), stats.genextreme(0.2, 10, 2)),
    "gev, zero": (uq.GEV(shape=0, loc=10, scale=2), stats.gumbel_r(10, 2)),
    "pareto": (uq.GeneralizedPareto(shape=0.2, scale=2), stats.genpareto(0.2, 0, 2)),
    "pareto, bounded": (uq.GeneralizedPareto(shape=-0.2, scale=2), stats.genpareto(-0.2, 0, 2)),
    "pareto, zero": (uq.GeneralizedPareto(shape=0, scale=2), stats.expon(0, 2)),
    "exponential": (uq.Exponential(mean=3), stats.expon(0, 3)),
    "rayleigh": (uq.Rayleigh(2), stats.rayleigh(0, 2)),
    "logistic": (uq.Logistic(loc=1, scale=2), stats.logistic(1, 2)),
    "student_t": (uq.StudentT(4.5, loc=1, scale=2), stats.t(4.5, 1, 2)),
    "student_t, near normal": (uq.StudentT(400, loc=1, scale=2), stats.t(400, 1, 2)),
    "half_normal": (uq.HalfNormal(2), stats.halfnorm(0, 2)),
    "johnson_su": (uq.JohnsonSU(gamma=1, delta=2, loc=3, scale=2), stats.johnsonsu(1, 2, 3, 2)),
    "johnson_sb": (uq.JohnsonSB(gamma=1, delta=2, loc=3, scale=2), stats.johnsonsb(1, 2, 3, 2)),
    "johnson_sl": (
        uq.JohnsonSL(gamma=1, delta=2, loc=3, scale=2),
        stats.lognorm(0.5, 3, 2 * np.exp(-0.5)),
    ),
}

# One member of each family, for tests that compile a kernel per case.
ONE_EACH = [name for name in CONTINUOUS if "," not in name] + ["gev, heavy"]
