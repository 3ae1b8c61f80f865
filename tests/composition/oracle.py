"""The truth about y = w + inputs + error, from SciPy's Sobol' points and nothing of jaxuq's.

An input's truth is a function of a source of uniforms, from which it takes one for each thing that
`varies`, is `unknown`, or has a `place` in an interval. The source decides what that means.
"""

import functools

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

NUM_POOLED, NUM_NESTED = 2**16, 2**10
ROUGHNESS = 1e-3
"""The oracle's own standard error, as a share of the spread of what it averages."""


@functools.cache
def _points(count, seed):
    return qmc.Sobol(32, seed=np.random.default_rng(seed)).random(count).T


class Pooled:
    """Everything is drawn afresh for each sample, and an interval uniformly."""

    def __init__(self):
        self.columns = iter(_points(NUM_POOLED, 0))

    def varies(self):
        return next(self.columns)

    def unknown(self):
        return self.varies()

    def place(self):
        return self.varies()


class Stepped(Pooled):
    """The points of `Pooled`, each moved by Morris's `step` away from its nearer end."""

    step = 0.25 + 0.249 * _points(NUM_POOLED, 0)[-1]

    def varies(self):
        u = super().varies()
        return np.where(u <= 0.5, u + self.step, u - self.step)


class Nested:
    """Shaped (draw of the unknowns, draw of the variability). Intervals are at `end`, if given."""

    def __init__(self, end=None):
        self.outer, self.inner = (iter(_points(NUM_NESTED, seed)) for seed in (1, 2))
        self.end = end

    def varies(self):
        return next(self.inner)[None, :]

    def unknown(self):
        return next(self.outer)[:, None]

    def place(self):
        return self.unknown() if self.end is None else self.end


class At(Pooled):
    """One point, given by its normal scores."""

    def __init__(self, scores):
        self.columns = iter(ndtr(scores))


def pick(draws, u):
    """One of some stored draws."""
    draws = np.ravel(draws)
    return draws[(u * len(draws)).astype(int)]


class Oracle:
    """`truths` holds one function for each input, and last that of the model's own error."""

    def __init__(self, truths):
        self.truths = truths
        self.terms = self.each(Pooled())
        self.total = sum(self.terms.values()) + np.zeros(NUM_POOLED)
        self.variance = 1 + self.total.var()

    def each(self, source):
        return {name: truth(source) for name, truth in self.truths.items()}

    def nested(self, end=None):
        return sum(self.each(Nested(end)).values()) + np.zeros((NUM_NESTED, NUM_NESTED))

    def share(self, name):
        return np.var(self.terms[name]) / self.variance

    def probability(self, w_mean):
        """P(y <= 0), with everything pooled."""
        return ndtr(-w_mean - self.total).mean()

    def w_mean_for(self, probability):
        return round(brentq(lambda m: self.probability(m) - probability, -60, 60), 2)

    def box(self, statistic, level):
        """Bounds over the unknowns on `statistic` of each row, which is monotone in the places."""
        ends = [statistic(self.nested(end)) for end in (0.0, 1.0)]
        tail = (1 - level) / 2
        return np.quantile(np.minimum(*ends), tail), np.quantile(np.maximum(*ends), 1 - tail)

    def design_point(self, w_mean, pooled):
        """The least distance to y = 0 in normal scores, and w's share of its square.

        Each input in `pooled` has one score, through a smooth fit to its pooled quantiles.
        """
        scores, truths = np.linspace(-2.5, 2.5, 51), dict(self.truths)
        for name in pooled:
            terms = np.polyfit(scores, np.quantile(self.terms[name], ndtr(scores)), 5)
            truths[name] = lambda u, terms=terms: np.polyval(terms, ndtri(u.varies()))

        def w_score(z):
            source = At(z)
            return -w_mean - sum(truth(source) for truth in truths.values())

        found = minimize(lambda z: z @ z + w_score(z) ** 2, np.zeros(16), method="L-BFGS-B")
        return found.fun**0.5, w_score(found.x) ** 2 / found.fun

    def mu_star(self, name):
        change = self.each(Stepped())[name] - self.terms[name]
        return np.mean(np.abs(change) / Stepped.step)
