"""The models with fits, dependence or a surrogate, which each tool sets up in its own way.

`own()` gives jaxuq's model and inputs. `peer()` gives a function from NumPy's generator and a count
to so many outputs.
"""

import itertools
from typing import NamedTuple

import numpy as np

from .formulas import FORMULAS, piston
from .laws import draw, gumbel, in_jaxuq, law, lognormal, normal


class Composite(NamedTuple):
    own: object
    peer: object
    count: int
    bias: float = 0.0
    """How far, in sds of the output, the two tools' fitted stand-ins may differ."""


_STRENGTHS = 300 * np.random.default_rng(1).weibull(8, 25)
_LOADS = np.random.default_rng(2).gamma(5, 20, 25)
_BOXES = {"strength": ((2, 20), (200, 400)), "load": ((1, 20), (2, 80))}


def _fits():
    import jax

    import jaxuq as uq

    def fitted(family, data, name):
        shape, scale = (uq.Uniform(*ends) for ends in _BOXES[name])
        priors = {"shape": shape, "scale": scale}
        return uq.fit(family, data, key=jax.random.key(0), priors=priors)

    inputs = {"strength": fitted(uq.Weibull, _STRENGTHS, "strength")}
    inputs["load"] = fitted(uq.Gamma, _LOADS, "load")
    return lambda strength, load: strength - load, inputs


def _fits_numpy():
    from scipy import stats

    def posterior(family, data, name):
        grid = np.meshgrid(*(np.linspace(*ends, 400) for ends in _BOXES[name]))
        shape, scale = (x.ravel() for x in grid)
        logs = family.logpdf(data[:, None], shape, scale=scale).sum(0)
        weights = np.exp(logs - logs.max())
        picks = np.random.default_rng(0).choice(len(logs), 2**14, p=weights / weights.sum())
        return shape[picks], scale[picks]

    strength = posterior(stats.weibull_min, _STRENGTHS, "strength")
    load = posterior(stats.gamma, _LOADS, "load")

    def sample(generator, count):
        first, second = generator.integers(2**14, size=(2, count))
        strengths = generator.standard_exponential(count) ** (1 / strength[0][first])
        loads = generator.standard_gamma(load[0][second]) * load[1][second]
        return strength[1][first] * strengths - loads

    return sample


def _short_column(force, moment, strength):
    """Kuschel and Rackwitz (1997)."""
    return 1 - 4 * moment / (5 * 15**2 * strength) - (force / (5 * 15 * strength)) ** 2


def _correlated_column():
    import jaxuq as uq

    laws = {"force": normal(500, 100), "moment": normal(2000, 400), "strength": lognormal(5, 0.1)}
    inputs = uq.Inputs({name: in_jaxuq(given) for name, given in laws.items()})
    return _short_column, inputs.correlate({("force", "moment"): 0.5})


def _correlated_column_numpy():
    def sample(generator, count):
        first, second = generator.standard_normal((2, count))
        moment = 2000 + 400 * (0.5 * first + 0.75**0.5 * second)
        return _short_column(500 + 100 * first, moment, draw(lognormal(5, 0.1), generator, count))

    return sample


_STORM = np.array([[1, 0.6, 0.3], [0.6, 1, 0.4], [0.3, 0.4, 1]])
_SURGE = gumbel(1, 0.3)


def _storm_load(wind, surge, rain):
    return 0.01 * wind**2 + surge + 0.02 * rain


def _storm():
    import jaxuq as uq

    laws = {"wind": law("Weibull", shape=2, scale=12), "surge": _SURGE}
    laws["rain"] = law("Gamma", shape=1.5, scale=10)
    inputs = uq.Inputs({name: in_jaxuq(given) for name, given in laws.items()})
    return _storm_load, inputs.correlate(_STORM, names=list(laws), measure="normal")


def _storm_numpy():
    """The gamma's quantile is interpolated, since SciPy's takes ten times as long as the rest."""
    from scipy import special

    factor, scores = np.linalg.cholesky(_STORM), np.linspace(-6, 6, 1201)
    rains = 10 * special.gammainccinv(1.5, special.ndtr(-scores))
    loc, scale = _SURGE.parameters.values()

    def sample(generator, count):
        z = factor @ generator.standard_normal((3, count))
        wind = 12 * np.sqrt(-np.log(special.ndtr(-z[0])))
        surge = loc - scale * np.log(-np.log(special.ndtr(z[1])))
        return _storm_load(wind, surge, np.interp(z[2], scores, rains))

    return sample


_STATIONS, _NUM_TERMS, _MODULUS = np.linspace(0, 4, 64), 12, lognormal(70, 0.1)


def _field():
    import jaxuq as uq

    modulus = uq.RandomField(_STATIONS, in_jaxuq(_MODULUS), length=0.5, num_terms=_NUM_TERMS)
    return lambda modulus: (1 / modulus).mean(), {"modulus": modulus}


def _field_numpy():
    values, vectors = np.linalg.eigh(np.exp(-2 * (_STATIONS[:, None] - _STATIONS) ** 2))
    modes = vectors[:, -_NUM_TERMS:] * values[-_NUM_TERMS:] ** 0.5
    log_mean, log_sd = _MODULUS.parameters.values()
    modes *= log_sd / np.linalg.norm(modes, axis=1, keepdims=True)

    def sample(generator, count):
        scores = generator.standard_normal((_NUM_TERMS, count))
        return (1 / np.exp(log_mean + modes @ scores)).mean(0)

    return sample


_PISTON = FORMULAS["piston"].laws
_LOW, _HIGH = np.array([list(given.parameters.values()) for given in _PISTON.values()]).T


def _piston_runs(count):
    rows = np.random.default_rng(0).uniform(-1, 1, (count, len(_PISTON)))
    columns = dict(zip(_PISTON, (_LOW + (_HIGH - _LOW) * (rows + 1) / 2).T, strict=True))
    return rows, columns, piston(np, **columns)


def _gp():
    import jax

    import jaxuq as uq

    _, x, y = _piston_runs(128)
    gp = uq.fit_gp(x, y, key=jax.random.key(0), kernel="squared_exponential")
    return gp.mean_model, {name: in_jaxuq(given) for name, given in _PISTON.items()}


def _gp_numpy():
    rows, _, y = _piston_runs(128)
    rates = 1 / np.array([4, 1.7, 2, 3, 12, 100, 100])
    rows = rows * rates
    half_norms = (rows**2).sum(1) / 2

    def kernel(x):
        products = x @ rows.T
        products -= half_norms
        products -= (x**2).sum(1, keepdims=True) / 2
        return np.exp(products, out=products)

    weights = np.linalg.solve(kernel(rows) + 1e-8 * np.eye(len(y)), y - y.mean())

    def sample(generator, count):
        return y.mean() + kernel(generator.uniform(-1, 1, (count, len(rates))) * rates) @ weights

    return sample


def _chaos():
    import jaxuq as uq

    _, x, y = _piston_runs(1024)
    inputs = uq.Inputs({name: in_jaxuq(given) for name, given in _PISTON.items()})
    return uq.fit_pce(x, y, inputs, degree=3, sparse=False).mean_model, inputs


def _chaos_numpy():
    rows, _, y = _piston_runs(1024)
    powers = [p for p in itertools.product(range(4), repeat=len(_PISTON)) if sum(p) <= 3]

    def terms(x):
        tables = np.polynomial.legendre.legvander(x, 3).transpose(0, 2, 1).copy()
        for exponents in powers:
            factors = [table[k] for table, k in zip(tables, exponents, strict=True) if k]
            term = factors[0] if factors else tables[0, 0]
            for factor in factors[1:]:
                term = term * factor
            yield term

    weights = np.linalg.lstsq(np.transpose(list(terms(rows.T))), y)[0]

    def sample(generator, count):
        x = generator.uniform(-1, 1, (len(_PISTON), count))
        return sum(weight * term for weight, term in zip(weights, terms(x), strict=True))

    return sample


COMPOSITES = {
    "fitted_inputs": Composite(_fits, _fits_numpy, 2**22, bias=0.02),
    "correlated_column": Composite(_correlated_column, _correlated_column_numpy, 2**22),
    "storm_copula": Composite(_storm, _storm_numpy, 2**22),
    "random_field": Composite(_field, _field_numpy, 2**20),
    "gp_surrogate": Composite(_gp, _gp_numpy, 2**20, bias=0.05),
    "chaos_surrogate": Composite(_chaos, _chaos_numpy, 2**20, bias=0.01),
}
