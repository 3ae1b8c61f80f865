"""A Gaussian process of the borehole function: its fit, and its predictions with their sd."""

import warnings
from functools import partial

import numpy as np

from ..case import Case, Exact, Peer

NUM_RUNS = 300
NUM_CHECKS = 1000
NUM_PREDICTIONS = 2**16
NUM_STARTS = 3
RANGES = {
    "rw": (0.05, 0.15),
    "r": (100, 50_000),
    "Tu": (63_070, 115_600),
    "Hu": (990, 1110),
    "Tl": (63.1, 116),
    "Hl": (700, 820),
    "L": (1120, 1680),
    "Kw": (9855, 12_045),
}
LOW, HIGH = np.array(list(RANGES.values())).T


def flow(rows):
    rw, r, Tu, Hu, Tl, Hl, L, Kw = rows.T
    return 2 * np.pi * Tu * (Hu - Hl) / (np.log(r / rw) * (1 + Tu / Tl) + 2 * L * Tu / (rw**2 * Kw))


def points(count, seed):
    return np.random.default_rng([count, seed]).uniform(LOW, HIGH, (count, len(RANGES)))


def fit_jaxuq(rows, seed, **options):
    import jax

    import jaxuq as uq

    def columns(rows):
        return dict(zip(RANGES, rows.T, strict=True))

    gp = uq.fit_gp(columns(rows), flow(rows), key=jax.random.key(seed), **options)
    return lambda rows: gp.predict(columns(rows))


def fit_sklearn(rows, seed):
    """Inputs on [0, 1], room for the long lengths of weak inputs, and a nugget for rounding."""
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    warnings.simplefilter("ignore")
    shape = kernels.RBF(np.ones(len(RANGES)), (1e-2, 1e4))
    gp = GaussianProcessRegressor(
        kernels.ConstantKernel(1, (1e-2, 1e6)) * shape,
        alpha=1e-8,
        normalize_y=True,
        n_restarts_optimizer=NUM_STARTS - 1,
        random_state=seed,
    ).fit((rows - LOW) / (HIGH - LOW), flow(rows))

    def predict(rows):
        # Blocks that stay in the cache are faster than one call.
        blocks = np.array_split((rows - LOW) / (HIGH - LOW), -(-len(rows) // 1024))
        return np.concatenate([gp.predict(block, return_std=True) for block in blocks], axis=1)

    return predict


def fitting(fit):
    checks = points(NUM_CHECKS, 0)
    return lambda seed: fit(points(NUM_RUNS, seed), seed)(checks)[0]


def predicting(fit):
    predict, rows = fit(points(NUM_RUNS, 0), 0), points(NUM_PREDICTIONS, 0)
    return lambda _: predict(rows)[0][:NUM_CHECKS]


def exact(count):
    values = flow(points(count, 0)[:NUM_CHECKS])
    return Exact(values, values.std(), 0.1)


CASES = {
    "gp_fit": Case(
        partial(fitting, fit_jaxuq),
        partial(exact, NUM_CHECKS),
        {"sklearn": Peer(partial(fitting, fit_sklearn), 1.5, 4)},
    ),
    "gp_predict": Case(
        partial(predicting, fit_jaxuq),
        partial(exact, NUM_PREDICTIONS),
        {"sklearn": Peer(partial(predicting, fit_sklearn), 2, 4)},
        NUM_PREDICTIONS,
    ),
}
