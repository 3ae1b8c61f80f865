"""Effective draws per second from a posterior of four parameters, on new data at each call.

The model is a exp(-b x) + c with unknown noise, on 50 synthetic points. The work is the least
effective sample size among the parameters, by one estimator for all tools, and the time includes
the warm-up. New data are the same points in another order, so that one exact answer serves.
"""

import numpy as np

from ..case import Case, Exact, Peer, Worked

X = np.linspace(0, 5, 50)
Y = 2 * np.exp(-0.8 * X) + 0.5 + np.random.default_rng(0).normal(0, 0.1, len(X))
# The priors are normal in a, log b, c and log noise.
MEANS, SDS = np.array([1.0, 0, 0, -2]), np.array([2.0, 1, 2, 1])
NUM_CHAINS, NUM_WARMUP, NUM_DRAWS = 4, 384, 1024


def shuffled(seed):
    order = np.random.default_rng(seed).permutation(len(X))
    return X[order], Y[order]


def worked(draws):
    """From draws shaped (chain, draw, parameter), with Geyer's initial positive sequence."""
    length = draws.shape[1]
    spectrum = np.fft.rfft(draws - draws.mean((0, 1)), 2 * length, axis=1)
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(0), axis=0)[: length // 2 * 2]
    pairs = (covariances[::2] + covariances[1::2]) / covariances[0]
    times = 2 * (pairs * np.cumprod(pairs > 0, axis=0)).sum(0) - 1
    return Worked(draws.mean((0, 1)), len(draws) * length / times.max())


def log_density(points, x, y):
    """At rows of (a, log b, c, log noise)."""
    a, log_b, c, log_noise = points.T[..., None]
    squares = ((y - a * np.exp(-np.exp(log_b) * x) - c) ** 2).sum(1)
    prior = (((points - MEANS) / SDS) ** 2).sum(1)
    return -(squares * np.exp(-2 * log_noise[:, 0]) + prior) / 2 - len(x) * log_noise[:, 0]


def natural(points):
    return np.where([False, True, False, True], np.exp(points), points)


def mode(x, y):
    from scipy import optimize

    return optimize.minimize(lambda z: -log_density(z[None], x, y)[0], MEANS)


def own():
    import jax
    import jax.numpy as jnp

    import jaxuq as uq

    def decay(x, a, b, c):
        return a * jnp.exp(-b * x) + c

    priors = {"a": uq.Normal(1, 2), "b": uq.LogNormal(log_mean=0, log_sd=1), "c": uq.Normal(0, 2)}
    noise = uq.LogNormal(log_mean=-2, log_sd=1)

    def call(seed):
        x, y = shuffled(seed)
        found = uq.calibrate(decay, priors, x={"x": x}, y=y, noise=noise, key=jax.random.key(seed))
        return worked(np.stack(list(found.draws.values()), -1))

    return call


def emcee():
    """Vectorized, from a small ball at the mode, and for some 50 autocorrelation times."""
    from emcee import EnsembleSampler

    def call(seed):
        data = shuffled(seed)
        np.random.seed(seed)
        sampler = EnsembleSampler(64, 4, log_density, args=data, vectorize=True)
        sampler.run_mcmc(mode(*data).x + 1e-2 * np.random.normal(size=(64, 4)), 2500)
        return worked(natural(sampler.get_chain(discard=200).swapaxes(0, 1)))

    return call


def numpyro():
    """One `MCMC` for all calls, with a dense mass matrix and vectorized chains."""
    import jax
    import jax.numpy as jnp
    from numpyro import distributions, infer, sample

    jax.config.update("jax_enable_x64", True)

    def model(x, y):
        a, log_b, c, log_noise = sample("z", distributions.Normal(MEANS, SDS))
        mean = a * jnp.exp(-jnp.exp(log_b) * x) + c
        sample("y", distributions.Normal(mean, jnp.exp(log_noise)), obs=y)

    sampler = infer.MCMC(
        infer.NUTS(model, dense_mass=True),
        num_warmup=NUM_WARMUP,
        num_samples=NUM_DRAWS,
        num_chains=NUM_CHAINS,
        chain_method="vectorized",
        progress_bar=False,
        jit_model_args=True,
    )

    def call(seed):
        sampler.run(jax.random.key(seed), *shuffled(seed))
        return worked(natural(np.asarray(sampler.get_samples(group_by_chain=True)["z"])))

    return call


def exact():
    """By a grid about the mode. The tolerance is five standard errors of 1000 effective draws."""
    found = mode(X, Y)
    axes = np.stack(np.meshgrid(*[np.linspace(-7, 7, 19)] * 4), -1).reshape(-1, 4)
    points = found.x + axes @ np.linalg.cholesky(found.hess_inv).T
    weights = np.exp(log_density(points, X, Y) + found.fun)
    mean = np.average(natural(points), 0, weights)
    sd = np.sqrt(np.average((natural(points) - mean) ** 2, 0, weights))
    return Exact(mean, sd, 5 / np.sqrt(1000))


CASES = {
    "calibrate": Case(
        own,
        exact,
        {"emcee": Peer(emcee, 8, 15), "numpyro": Peer(numpyro, 32, 60, in_own_environment=True)},
        in_float32=True,
    )
}
