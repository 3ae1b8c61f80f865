"""The mean and the sd of each model of the broad suite, beside chunked NumPy."""

import math
import time
from functools import partial

import numpy as np

from ..broad.composites import COMPOSITES, Composite
from ..broad.formulas import FORMULAS
from ..broad.laws import draw, in_jaxuq
from ..case import Case, Exact, Peer

_COMPILED_PEERS = ("wing_weight", "ishigami", "piston", "steel_column")


def _as_composite(formula):
    def own():
        import jax.numpy as jnp

        def model(**values):
            return formula.function(jnp, **values)

        return model, {name: in_jaxuq(given) for name, given in formula.laws.items()}

    def sample(generator, count):
        values = {name: draw(given, generator, count) for name, given in formula.laws.items()}
        return formula.function(np, **values)

    return Composite(own, lambda: sample, formula.count)


SUITE = {name: _as_composite(formula) for name, formula in FORMULAS.items()} | COMPOSITES


def in_own(name):
    import jax

    import jaxuq as uq

    (model, inputs), count = SUITE[name].own(), SUITE[name].count

    def run(seed):
        result = uq.propagate(model, inputs, key=jax.random.key(seed), num_samples=count)
        return np.asarray(result.mean)

    return run


def _moments(sample, seed, count, chunk):
    generator, first, second = np.random.default_rng(seed), 0.0, 0.0
    for _ in range(count // chunk):
        y = sample(generator, chunk)
        first, second = first + y.sum(0), second + np.einsum("i...,i...->...", y, y)
    return first / count, np.sqrt(second / count - (first / count) ** 2)


def in_numpy(name):
    """At the size of chunk that is quickest for this model."""
    sample, count = SUITE[name].peer(), SUITE[name].count

    def seconds(chunk):
        began = time.perf_counter()
        _moments(sample, 0, count // 8, chunk)
        return time.perf_counter() - began

    chunk = min((2**9, 2**11, 2**13, 2**15), key=seconds)
    return lambda seed: _moments(sample, seed, count, chunk)[0]


_IN_JAX = {
    "Uniform": lambda r, k, n, low, high: r.uniform(k, n, minval=low, maxval=high),
    "Normal": lambda r, k, n, mean, sd: mean + sd * r.normal(k, n),
    "LogNormal": lambda r, k, n, log_mean, log_sd: math.exp(log_mean) * r.lognormal(k, log_sd, n),
    "Gumbel": lambda r, k, n, loc, scale: loc + scale * r.gumbel(k, n),
    "Weibull": lambda r, k, n, shape, scale: r.weibull_min(k, scale, shape, n),
}


def in_vmap(name, chunk=2**14):
    """What a user of JAX would write by hand."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    function, laws, count = FORMULAS[name]

    def sums(key):
        values = {
            label: _IN_JAX[given.family](jax.random, part, (chunk,), **given.parameters)
            for (label, given), part in zip(
                laws.items(), jax.random.split(key, len(laws)), strict=True
            )
        }
        y = jax.vmap(lambda x: function(jnp, **x))(values)
        return jnp.stack([y.sum(), y @ y])

    @jax.jit
    def moments(key):
        return jax.lax.map(sums, jax.random.split(key, count // chunk)).sum(0) / count

    return lambda seed: float(moments(jax.random.key(seed))[0])


_IN_NUMBA = {
    "Uniform": "random.uniform({low}, {high})",
    "Normal": "random.normal({mean}, {sd})",
    "LogNormal": "random.lognormal({log_mean}, {log_sd})",
    "Gumbel": "random.gumbel({loc}, {scale})",
    "Weibull": "{scale} * random.weibull({shape})",
}
_NUMBA_LOOP = """
def moments():
    first = second = 0.0
    for _ in prange({count}):
        y = model(np, {draws})
        first += y
        second += y * y
    return first / {count}, second / {count}
"""


def in_numba(name):
    """One parallel loop that draws and evaluates, with `fastmath`."""
    import numba

    function, laws, count = FORMULAS[name]
    draws = ", ".join(_IN_NUMBA[given.family].format(**given.parameters) for given in laws.values())
    model = numba.njit(function, fastmath=True)
    scope = {"np": np, "random": np.random, "prange": numba.prange, "model": model}
    exec(_NUMBA_LOOP.format(count=count, draws=draws), scope)
    moments = numba.njit(scope["moments"], parallel=True, fastmath=True)
    return lambda _: moments()[0]


def exact(name):
    """NumPy's, from a seed that no contender gets. Both sides have a sampling error."""
    _, peer, count, bias = SUITE[name]
    mean, sd = _moments(peer(), 2**32, count, 2**13)
    return Exact(mean, sd, bias + 5.5 * (2 / count) ** 0.5)


def _case(name):
    peers = {"numpy": Peer(partial(in_numpy, name), 2, 4)}
    if name in _COMPILED_PEERS:
        peers["numba"] = Peer(partial(in_numba, name), 1)
        peers["jax.vmap"] = Peer(partial(in_vmap, name), 1, in_own_environment=True)
    return Case(partial(in_own, name), partial(exact, name), peers, SUITE[name].count)


CASES = {name: _case(name) for name in SUITE}
