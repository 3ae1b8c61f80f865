"""Inputs, stated once for jaxuq and for NumPy's generator."""

from typing import NamedTuple

import numpy as np


class Law(NamedTuple):
    """A family of jaxuq by name. A parameter may be a `Law` too, and is then a belief."""

    family: str
    parameters: dict


def law(family, **parameters):
    return Law(family, parameters)


def uniform(low, high):
    return law("Uniform", low=low, high=high)


def normal(mean, sd):
    return law("Normal", mean=mean, sd=sd)


def lognormal(mean, cov):
    log_var = np.log1p(cov**2)
    return law("LogNormal", log_mean=np.log(mean) - log_var / 2, log_sd=log_var**0.5)


def gumbel(mean, sd):
    scale = sd * 6**0.5 / np.pi
    return law("Gumbel", loc=mean - np.euler_gamma * scale, scale=scale)


def triangular(low, mode, high):
    return law("Triangular", low=low, mode=mode, high=high)


def in_jaxuq(given):
    import jaxuq as uq

    def parameter(name, value):
        if isinstance(value, list) and isinstance(value[0], Law):
            return list(map(in_jaxuq, value))
        if not isinstance(value, Law):
            return value
        return in_jaxuq(value) if name == "dist" else uq.epistemic(in_jaxuq(value))

    parameters = {name: parameter(name, value) for name, value in given.parameters.items()}
    return getattr(uq, given.family)(**parameters)


def _by_rejection(generator, count, dist, low=-np.inf, high=np.inf):
    x = draw(dist, generator, count)
    while (outside := np.flatnonzero((x < low) | (x > high))).size:
        x[outside] = draw(dist, generator, outside.size)
    return x


def _mixed(generator, count, components, weights):
    counts = generator.multinomial(count, weights)
    parts = [draw(part, generator, size) for part, size in zip(components, counts, strict=True)]
    return generator.permutation(np.concatenate(parts))


_DRAWS = {
    "Uniform": lambda g, n, low, high: g.uniform(low, high, n),
    "Normal": lambda g, n, mean, sd: g.normal(mean, sd, n),
    "LogNormal": lambda g, n, log_mean, log_sd: np.exp(g.normal(log_mean, log_sd, n)),
    "HalfNormal": lambda g, n, scale: np.abs(g.normal(0, scale, n)),
    "LogUniform": lambda g, n, low, high: np.exp(g.uniform(np.log(low), np.log(high), n)),
    "Triangular": lambda g, n, low, mode, high: g.triangular(low, mode, high, n),
    "Beta": lambda g, n, a, b, low=0, high=1: low + (high - low) * g.beta(a, b, n),
    "Gamma": lambda g, n, shape, scale: scale * g.standard_gamma(shape, n),
    "StudentT": lambda g, n, df, loc, scale: loc + scale * g.standard_t(df, n),
    "Logistic": lambda g, n, loc, scale: g.logistic(loc, scale, n),
    "Exponential": lambda g, n, mean: g.exponential(mean, n),
    "Rayleigh": lambda g, n, scale: g.rayleigh(scale, n),
    "Weibull": lambda g, n, shape, scale: scale * g.standard_exponential(n) ** (1 / shape),
    "Gumbel": lambda g, n, loc, scale: loc - scale * np.log(g.standard_exponential(n)),
    "GumbelMin": lambda g, n, loc, scale: loc + scale * np.log(g.standard_exponential(n)),
    "GEV": lambda g, n, shape, loc, scale: (
        loc + scale * (g.standard_exponential(n) ** -shape - 1) / shape
    ),
    "JohnsonSU": lambda g, n, gamma, delta, loc, scale: (
        loc + scale * np.sinh((g.standard_normal(n) - gamma) / delta)
    ),
    "JohnsonSB": lambda g, n, gamma, delta, loc, scale: (
        loc + scale / (1 + np.exp((gamma - g.standard_normal(n)) / delta))
    ),
    "Integer": lambda g, n, low, high: g.integers(low, high + 1, n),
    "Bernoulli": lambda g, n, p: g.random(n) < p,
    "Categorical": lambda g, n, probabilities, values: g.choice(values, n, p=probabilities),
    "Empirical": lambda g, n, values: g.choice(values, n),
}


def draw(given, generator, count):
    """By the quickest method that NumPy has, which need not be the inverse CDF."""
    if given.family in ("Truncated", "Mixture"):
        method = _by_rejection if given.family == "Truncated" else _mixed
        return method(generator, count, **given.parameters)
    parameters = {
        name: draw(value, generator, count) if isinstance(value, Law) else value
        for name, value in given.parameters.items()
    }
    return _DRAWS[given.family](generator, count, **parameters)
