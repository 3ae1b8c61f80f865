"""The examples that take gradients through a solver, against SciPy and closed forms."""

import runpy
import sys

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize, newton
from scipy.special import softmax

from tests.helpers import KEY, ROOT, assert_within

pytestmark = pytest.mark.slow


def run(name, folder, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, str(folder)])
    made = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert (folder / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    return made


def sag_moments(depth):
    """By the unit-load method, the sag is linear in the loads and in each element's 1 / E."""
    edges = np.linspace(0, 1200, 7)
    arms = np.maximum(600 - edges, 0)
    integrals = -np.diff([arms**3 / 3 + 600 * arms**2 / 2, (1200 - edges) ** 3 / 3])
    influence = integrals / (50 * depth**3 / 12) * 1.01 / 70e3
    loads = np.array([2000, 20])
    load_products = np.outer(loads, loads) + np.diag([60**2, 200**2])
    compliance_products = 1.01 ** np.exp(-np.abs(edges[1:, None] - edges[1:]) / 400)
    mean = loads @ influence.sum(1)
    square = np.sum(influence.T @ load_products @ influence * compliance_products)
    return np.array([mean, np.sqrt(square - mean**2)])


def test_the_robust_beam_reaches_the_exact_optima(tmp_path, monkeypatch):
    table = run("robust_beam", tmp_path, monkeypatch)["table"]
    assert list(table["status"]) == ["ok"] * 4
    exact = np.array([sag_moments(depth) for depth in table["depth"]])
    assert_within(table["mean"], exact[:, 0], table["mean_error"])
    assert_within(table["sd"], exact[:, 1], table["sd_error"])
    for weight, moments in zip(table["sd_weight"], exact, strict=True):
        best = minimize(lambda x, w: sag_moments(300 * softmax(x)) @ [1, w], np.zeros(6), weight)
        assert moments @ [1, weight] == pytest.approx(best.fun, rel=1e-3)


def rise(current, times, capacity, cooling, fins=1.0):
    def slope(t, y):
        return (current**2 * (0.5 + 0.00195 * y) - fins * cooling * (y + y * y / 200)) / capacity

    start = np.zeros(len(capacity))
    return solve_ivp(slope, (0, times[-1]), start, t_eval=times, rtol=1e-10, atol=1e-10).y


def overheating_probability(draws, duration, fins):
    """For each draw, the chance of a current above that which just reaches the limit."""

    def excess(current):
        return rise(current, [duration], *draws, fins)[:, 0] - 120

    critical = newton(excess, np.full(len(draws[0]), 18.0))
    return stats.lognorm.sf(critical, np.sqrt(np.log(1.01)), scale=15.5 / np.sqrt(1.01)).mean()


def test_the_overheating_motor_agrees_with_scipy(tmp_path, monkeypatch):
    made = run("overheating", tmp_path, monkeypatch)
    posterior, design, names = made["posterior"], made["DESIGN"], ("capacity", "cooling")
    grid = [x.ravel() for x in np.meshgrid(np.linspace(250, 600, 71), np.linspace(0.4, 1.2, 81))]
    misfit = (rise(10.0, made["TIMES"], *grid) - made["readings"]) / 1.5
    weights = softmax(-np.sum(misfit**2, 1) / 2)
    for name, values in zip(names, grid, strict=True):
        assert_within(posterior.mean[name], weights @ values, posterior.mean_error[name])

    draws = [np.ravel(posterior.draws[name]) for name in names]
    result = made["result"]
    assert result.ok
    assert_within(result.probability, overheating_probability(draws, **design), result.error)
    gradients = [made["gradient_and_result"](design, key)[0] for key in jax.random.split(KEY, 16)]
    for name, value in design.items():
        ends = [
            overheating_probability(draws, **design | {name: value * x}) for x in (0.999, 1.001)
        ]
        slopes = [gradient[name] for gradient in gradients]
        exact = (ends[1] - ends[0]) / (0.002 * value)
        assert_within(np.mean(slopes), exact, stats.sem(slopes))
