"""Prints the table of docs/gradients.md: each gradient's bias and scatter, against closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri

import jaxuq as uq

DESIGN = jnp.array([1.5, 0.4, 2.0])
"""A fixed input, the parameter of a distribution, and an array of the model."""


class Product(eqx.Module):
    gain: jax.Array
    limit: jax.Array | None = None

    def __call__(self, a, x, y):
        return self.gain * a * x * y if self.limit is None else self.limit - self.gain * a * x * y


def inputs(design, kind=lambda law: law):
    x, y = (uq.LogNormal(log_mean=0.0, log_sd=sd) for sd in (design[1], 0.3))
    return uq.Inputs(a=design[0], x=x, y=kind(y))


def exact_quantile(design, p):
    return design[0] * design[2] * jnp.exp(jnp.hypot(design[1], 0.3) * ndtri(p))


def exact_sf(design, value):
    return ndtr(jnp.log(design[0] * design[2] / value) / jnp.hypot(design[1], 0.3))


def pooled(design, key):
    found = uq.propagate(Product(design[2]), inputs(design), key=key)
    tails = [found.sf(exact_quantile(DESIGN, p)) for p in (0.9, 0.999)]
    return [
        found.mean,
        found.sd,
        found.quantile(0.9),
        found.quantile(0.999),
        found.cvar(0.99),
        *tails,
    ]


def exact_pooled(design):
    s = jnp.hypot(design[1], 0.3)
    mean = design[0] * design[2] * jnp.exp(s**2 / 2)
    quantiles = [exact_quantile(design, p) for p in (0.9, 0.999)]
    tails = [exact_sf(design, exact_quantile(DESIGN, p)) for p in (0.9, 0.999)]
    return [
        mean,
        mean * jnp.expm1(s**2) ** 0.5,
        *quantiles,
        mean * ndtr(s - ndtri(0.99)) / 0.01,
        *tails,
    ]


def box(design, key):
    found = uq.pbox(Product(design[2]), inputs(design, uq.epistemic), key=key)
    return [found.quantile(0.9, level=0.95)[1], found.probability(8.0, level=0.95)[0]]


def exact_box(design):
    median = design[0] * design[2] * jnp.exp(0.3 * ndtri(0.975))
    return [median * jnp.exp(design[1] * ndtri(0.9)), ndtr(jnp.log(8 / median) / design[1])]


def share(design, key):
    return [uq.sobol(Product(design[2]), inputs(design), key=key).first["x"]]


def exact_share(design):
    return [jnp.expm1(design[1] ** 2) / jnp.expm1(design[1] ** 2 + 0.09)]


def report(names, estimate, exact, cases=((),), num_keys=64):
    """Of the element that is worst, as shares of the largest. All are per relative change."""
    slopes = jax.jit(jax.jacfwd(lambda *given: jnp.stack(estimate(*given))))
    names = iter(names)
    for case in cases:
        truth = np.asarray(jax.jacfwd(lambda x, c=case: jnp.stack(exact(x, *c)))(DESIGN) * DESIGN)
        keys = jax.random.split(jax.random.key(0), num_keys)
        runs = np.array([slopes(DESIGN, key, *case) * DESIGN for key in keys], float)
        for gaps in np.swapaxes((runs - truth) / np.abs(truth).max(1, keepdims=True), 0, 1):
            bias, scatter = 100 * gaps.mean(0), 100 * gaps.std(0, ddof=1)
            k = np.abs(bias).argmax()
            cells = f"{bias[k]:+.2f}% ± {scatter[k] / num_keys**0.5:.2f}% | {scatter.max():.2f}%"
            print(f"| {next(names)} | {cells} |", flush=True)


def failure(label, method, probabilities, num_keys=64):
    def estimate(design, key, limit):
        model = Product(design[2], limit)
        return [uq.reliability(model, inputs(design), key=key, method=method).probability]

    limits = [(exact_quantile(DESIGN, 1 - p),) for p in probabilities]
    names = [f"Failure at {p:.0e}, {label}".replace("e-0", "e-") for p in probabilities]
    report(names, estimate, lambda design, limit: [exact_sf(design, limit)], limits, num_keys)


print("| Gradient of | Bias | Scatter |\n|---|---|---|")
labels = "`mean`", "`sd`", "`quantile(0.9)`", "`quantile(0.999)`", "`cvar(0.99)`"
report([*labels, "`sf` at 0.1", "`sf` at 0.001"], pooled, exact_pooled)
report(["95% box, `quantile(0.9)`", "95% box, `probability` at 0.84"], box, exact_box, num_keys=32)
report(["First-order Sobol index"], share, exact_share)
failure("FORM", uq.FORM(num_checks=0), [1e-6], 2)
failure("importance sampling", uq.ImportanceSampling(), [1e-3, 1e-6])
failure("subset simulation", uq.SubsetSimulation(), [1e-3, 1e-6], 256)
failure("Monte Carlo", uq.MonteCarlo(), [1e-3])
failure("Monte Carlo, 2^26 samples", uq.MonteCarlo(2**26), [1e-6], 16)
