import re

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal, special

import jaxuq as uq
from jaxuq.inference import (
    AffineFrame,
    BatchedDensity,
    Chains,
    Posterior,
    sample_from_grid,
    sample_nuts,
    sample_slice,
    sample_tempered_smc,
    sinh_quadrature,
)
from jaxuq.runtime._progress import Progress
from tests.helpers import KEY, assert_within


class Student(eqx.Module):
    """An unnormalized multivariate t with 5 degrees of freedom."""

    precision: np.ndarray

    def __call__(self, x):
        return -(5 + x.size) / 2 * jnp.log1p(x @ self.precision @ x / 5)


def posterior_of(draws, divergences=0):
    counts = np.full(len(draws), divergences), np.ones(len(draws), int)
    return Posterior._of({"x": draws}, Chains(draws[..., None], *counts))


@pytest.mark.parametrize("sampler", [sample_nuts, sample_slice])
def test_chains_on_a_narrow_ridge(sampler):
    covariance = np.array([[100, 0.99], [0.99, 0.01]])
    sizes = {"num_warmup": 500, "num_draws": 3000, "progress": Progress("", 1, False)}
    chains = sampler(Student(np.linalg.inv(covariance)), np.zeros((4, 2)), key=KEY, **sizes)
    inside = (np.abs(chains.positions[..., 0]) < 10) * 1.0
    posterior = posterior_of(inside)
    assert_within(posterior.mean["x"], 2 * special.stdtr(5, 1) - 1, posterior.mean_error["x"])
    assert chains.positions.shape == (4, 3000, 2)
    assert posterior.ess["x"] > 2000


@pytest.mark.parametrize("dimension", [1, 2, 3, 4])
def test_quadrature_is_within_its_own_error(dimension):
    grid = sinh_quadrature(BatchedDensity(Student(np.eye(dimension)), 1), np.ones(dimension))
    exact = special.gammaln(2.5) - special.gammaln(2.5 + dimension / 2)
    exact += dimension / 2 * np.log(5 * np.pi)
    assert abs(grid.log_integral - exact) < grid.error + 1e-12 < 0.02


class Kinked(eqx.Module):
    """A Laplace density along each of two slanted axes, whose integral is 4 / det(matrix)."""

    matrix: np.ndarray

    def __call__(self, x):
        return -jnp.abs(self.matrix @ (x - 30)).sum()


@pytest.mark.parametrize("matrix", [np.eye(2), np.array([[100, 99], [0.1, 0.3]])])
def test_a_grid_finds_a_kinked_density_and_draws_from_it(matrix):
    density = BatchedDensity(Kinked(matrix), 1)
    grid = sinh_quadrature(density, np.zeros(2))
    assert abs(grid.log_integral - np.log(4 / np.linalg.det(matrix))) < grid.error < 1e-3
    chains = sample_from_grid(density, grid, key=KEY, num_chains=4, num_draws=4096)
    posterior = posterior_of(np.abs((chains.positions - 30) @ matrix[0]))
    assert_within(posterior.mean["x"], 1, posterior.mean_error["x"])
    assert posterior.ess["x"] > 10_000


class TwoModes(eqx.Module):
    """Normal densities with sd 0.3, at -1 and at 1 in every coordinate, with masses 1 and 3."""

    def __call__(self, x):
        low, high = (-(((x - at) / 0.3) ** 2).sum() / 2 for at in (-1, 1))
        return jnp.logaddexp(low, high + np.log(3)) - x.size * np.log(0.3 * np.sqrt(2 * np.pi))


def test_tempering_weighs_two_modes_in_six_dimensions():
    runs = sample_tempered_smc(
        BatchedDensity(TwoModes(), 1),
        AffineFrame.standard(6),
        key=KEY,
        num_chains=16,
        num_draws=512,
    )
    assert_within(runs.log_integral, np.log(4), runs.error)
    shares = (runs.chains.positions.sum(2) > 0).mean(1)
    assert_within(shares.mean(), 0.75, shares.std(ddof=1) / 4)
    assert runs.error < 0.06


def test_the_effective_size_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(4, 20_000))
    posterior = posterior_of(signal.lfilter([1], [1, -0.8], noise))
    # Over seeds, the estimate has a relative standard error of 4%.
    assert_within(posterior.ess["x"], 80_000 / 9, 0.04 * 80_000 / 9)
    assert posterior.ok


@pytest.mark.parametrize(
    ("change", "divergences", "message"),
    [
        (lambda x: x + np.arange(4)[:, None], 0, "disagree.*num_warmup"),
        (lambda x: x * np.array([[1], [1], [1], [4]]), 0, "disagree"),
        (lambda x: 0 * x, 0, "disagree"),
        (lambda x: x[:, :40], 0, "effective draws.*num_draws"),
        (lambda x: x, 3, "12 of 4,000 draws diverged.*priors"),
    ],
)
def test_poor_chains_are_flagged_with_a_remedy(change, divergences, message):
    posterior = posterior_of(change(np.random.default_rng(0).normal(size=(4, 1000))), divergences)
    assert posterior.status == uq.Status.NOT_CONVERGED
    assert re.search(message, " ".join(posterior.warnings))
