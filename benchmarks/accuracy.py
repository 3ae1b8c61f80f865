"""The error at an equal count of runs beside SciPy's, and the time to a given error."""

import time
import warnings

import numpy as np

from .broad.formulas import FORMULAS, Formula
from .broad.laws import in_jaxuq, uniform
from .cases.sobol import G_WEIGHTS, g_function

COUNTS = (2**10, 2**12, 2**14)
NUM_KEYS = 100
TARGET = 1e-5
"""The RMS error of a mean, in sds of the output."""
MODELS = {name: FORMULAS[name] for name in ("ishigami", "piston", "wing_weight", "robot_arm")}
MODELS["g_function"] = Formula(
    lambda _, **x: g_function([x[name] for name in sorted(x)]),
    {f"x{k}": uniform(0, 1) for k in range(len(G_WEIGHTS))},
    0,
)


class Tools:
    """The same estimates by jaxuq and by SciPy, for a model whose inputs are uniform."""

    def __init__(self, formula):
        import jax.numpy as jnp

        self.formula = formula
        self.model = lambda **x: formula.function(jnp, **x)
        self.inputs = {name: in_jaxuq(given) for name, given in formula.laws.items()}

    def on_cube(self, columns):
        ranges = (given.parameters.values() for given in self.formula.laws.values())
        values = (low + (high - low) * u for (low, high), u in zip(ranges, columns, strict=True))
        return self.formula.function(np, **dict(zip(self.inputs, values, strict=True)))

    def scipy_mean(self, count, seed):
        from scipy.stats import qmc

        points, size = qmc.Sobol(len(self.inputs), rng=seed), min(count, 2**13)
        return np.mean([self.on_cube(points.random(size).T).mean() for _ in range(count // size)])

    def scipy_indices(self, count, seed):
        from scipy import stats

        marginals = [stats.uniform()] * len(self.inputs)
        indices = stats.sobol_indices(func=self.on_cube, n=count, dists=marginals, rng=seed)
        return np.concatenate([indices.first_order, indices.total_order])

    def mean(self, count, seed, sampler="sobol"):
        """With the ends of its interval."""
        import jax

        import jaxuq as uq

        options = {"key": jax.random.key(seed), "num_samples": count, "sampler": sampler}
        result = uq.propagate(self.model, self.inputs, **options)
        return np.array([result.mean, *result.mean_interval])

    def indices(self, count, seed, sampler="sobol"):
        import jax

        import jaxuq as uq

        options = {"key": jax.random.key(seed), "num_samples": count, "sampler": sampler}
        result = uq.sobol(self.model, self.inputs, **options)
        values = [*result.first.values(), *result.total.values()]
        ends = [*result.first_interval.values(), *result.total_interval.values()]
        return np.array([values, *np.transpose(ends)])


def _rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def _compared(own, peer, truth):
    """Over the counts: the geometric mean and the worst of the ratios of RMS errors."""
    ratios, hits, widths = [], [], []
    for count in COUNTS:
        values, lows, highs = np.stack([own(count, seed) for seed in range(NUM_KEYS)], 1)
        others = np.array([peer(count, seed) for seed in range(NUM_KEYS)])
        _, *separate = np.stack([own(count, k, "replicated_sobol") for k in range(NUM_KEYS)], 1)
        ratios.append(_rms(values - truth) / _rms(others - truth))
        hits.append((lows <= truth) & (truth <= highs))
        widths.append(np.mean(highs - lows) / np.mean(separate[1] - separate[0]))
    return {
        "error_ratio": float(np.exp(np.mean(np.log(ratios)))),
        "worst_ratio": max(ratios),
        "coverage": float(np.mean(hits)),
        "width_ratio": float(np.exp(np.mean(np.log(widths)))),
    }


def _seconds_to_target(estimate, truth, allowed):
    """Of one call, at the least power of two whose error over sixteen keys is small enough."""
    for count in 2 ** np.arange(10, 27):
        errors, seconds = [], []
        for seed in range(16):
            began = time.perf_counter()
            errors.append(np.ravel(estimate(int(count), seed))[0] - truth)
            seconds.append(time.perf_counter() - began)
        if _rms(errors) <= allowed:
            return int(count), float(np.median(seconds))
    raise SystemExit("error: the target was not reached.")


def _numpy_seconds(tools):
    """Extrapolated to the count at which a pseudo-random mean has the target as its error."""
    generator, began = np.random.default_rng(0), time.perf_counter()
    parts = [tools.on_cube(generator.random((len(tools.inputs), 2**13))) for _ in range(64)]
    return (time.perf_counter() - began) / 2**19 / TARGET**2, np.std(parts)


def measure_accuracy():
    import jax

    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", ".*more samples")
    rows = {}
    for name, formula in MODELS.items():
        tools = Tools(formula)
        seeds = range(NUM_KEYS, NUM_KEYS + 4)
        mean = np.mean([tools.scipy_mean(2**22, seed) for seed in seeds])
        indices = np.mean([tools.scipy_indices(2**18, seed) for seed in seeds], 0)
        numpy_seconds, sd = _numpy_seconds(tools)
        count, seconds = _seconds_to_target(tools.mean, mean, TARGET * sd)
        rows[name] = {
            "mean": _compared(tools.mean, tools.scipy_mean, mean),
            "indices": _compared(tools.indices, tools.scipy_indices, indices),
            "count": count,
            "seconds": seconds,
            "scipy_seconds": _seconds_to_target(tools.scipy_mean, mean, TARGET * sd)[1],
            "numpy_seconds": numpy_seconds,
        }
    return rows
