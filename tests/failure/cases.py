"""Models that the reliability tests share, so that they share their compilations."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxuq as uq

SUITE = uq.problems.failure_suite()
PLANAR = [name for name, problem in SUITE.items() if problem.inputs.keys() == ("x1", "x2")]
ODD = {
    "linear": lambda x1, x2: 3 - 0.6 * x1 - 0.8 * x2,
    "remote": lambda x1, x2: 1e9 * (6 - 0.6 * x1 - 0.8 * x2),
    "impossible": lambda x1, x2: 1 + x1**2 + x2**2,
    "certain": lambda x1, x2: -1 - x1**2,
    "constant": lambda x1, x2: 1 + 0 * x1,
    "steps": lambda x1, x2: jnp.ceil(4 - x1),
    "hidden jump": lambda x1, x2: jnp.where(x2 > 1, 2.9, 3.0) - x1,
    "comparison": lambda x1, x2: 1.0 * (x1 > 3),
    "two sides": lambda x1, x2: 3 - jnp.abs(x1 - 0.05),
    "saddle": lambda x1, x2: 3 - x2 - 0.5 * x1**2,
    "crashing": lambda x1, x2: jnp.where(x2 > 3.2, jnp.nan, 3 - x1),
    "far crash": lambda x1, x2: jnp.where(x2 > 8, jnp.nan, 3 - x1),
}
_MODELS = {name: SUITE[name].model for name in PLANAR} | ODD


def planar(x1, x2, which):
    """Every limit state of two normal inputs, as one model."""
    return jax.lax.switch(which.astype(int), list(_MODELS.values()), x1, x2)


def inputs_of(name):
    normals = (
        SUITE[name].inputs if name in SUITE else {"x1": uq.Normal(0, 1), "x2": uq.Normal(0, 1)}
    )
    return uq.Inputs(normals, which=list(_MODELS).index(name))


def solve(name, method, seed=0, **options):
    return uq.reliability(
        planar, inputs_of(name), key=jax.random.key(seed), method=method, **options
    )


def repeat(model, inputs, method, count):
    """The probability, its standard error and its interval, for each of `count` keys."""
    results = (
        uq.reliability(model, inputs, key=jax.random.key(seed), method=method)
        for seed in range(count)
    )
    return np.array([(r.probability, r.error, *r.interval) for r in results]).T


def bar(strength, load, area):
    return area * strength - load


def bar_inputs(area=5.0, mean=300.0):
    return uq.Inputs(strength=uq.Normal(mean, 30), load=uq.Normal(800, 100), area=area)


def bar_beta(area=5.0, mean=300.0):
    return (area * mean - 800) / jnp.sqrt((30 * area) ** 2 + 100**2)


class Cantilever(eqx.Module):
    """Nannapaneni (2017), section 3.3, with a synthetic discrepancy from shear."""

    doubt: jax.Array

    def __call__(self, mean, sd, is_gumbel, normal, gumbel, E, L, b, h, u):
        load, inertia = mean + sd * jnp.where(is_gumbel, gumbel, normal), b * h**3 / 12
        shear = load * L / (5 / 6 * E / 2.6 * b * h)
        bending = 0.01 - load * L**3 / (3 * E * inertia)
        return {
            "plain": bending,
            "deflection": bending - shear * (1 + self.doubt * u),
            "stress": 500e6 - load * L * h / (2 * inertia),
        }


CANTILEVER = uq.Inputs(
    mean=uq.epistemic(uq.Normal(3.5e6, 3e4)),
    sd=uq.epistemic(uq.LogNormal(mean=4e5, sd=1e4)),
    is_gumbel=uq.epistemic(uq.Bernoulli(0.8)),
    normal=uq.Normal(0, 1),
    gumbel=uq.Gumbel(mean=0, sd=1),
    E=uq.Normal(210e9, 10e9),
    L=uq.Normal(2, 0.01),
    b=uq.Normal(0.18, 0.005),
    h=uq.Normal(0.75, 0.005),
    u=uq.epistemic(uq.Normal(0, 1)),
)
