"""Distributions for a continuous node that has no continuous parent."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...distributions import Distribution, JohnsonSB, JohnsonSU, LogNormal, Mixture, Normal, Uniform
from ...inference import expectation_maximization

_MAX_SEARCHED = 2000


class ShapeFamily(NamedTuple):
    """`fit` gives a row of parameters, `logs` each value's log density, and `build` the member."""

    fit: Callable[[np.ndarray], np.ndarray]
    logs: Callable[[np.ndarray, np.ndarray], np.ndarray]
    build: Callable[[Any], Distribution]
    least: int


def _normal_logs(x: Any, mean: Any, sd: Any) -> np.ndarray:
    return -(((x - mean) / sd) ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi))


def _moments(x: np.ndarray) -> np.ndarray:
    return np.array([x.mean(), x.std(ddof=1)])


def _ends(x: np.ndarray) -> np.ndarray:
    """Unbiased: as far beyond the extremes as neighbours lie apart."""
    return np.array([x.min(), x.max()]) + np.array([-1, 1]) * np.ptp(x) / (len(x) - 1)


def _johnson(family: Any, link: Callable, loc_and_scale: Callable) -> ShapeFamily:
    """`loc_and_scale` turns two free numbers into those; the rest is then a normal fit."""

    def row_at(free: np.ndarray, x: np.ndarray, frame: np.ndarray) -> np.ndarray:
        loc, scale = loc_and_scale(np.clip(free, -5, 5), frame)
        linked = link((x - loc) / scale)[0]
        return np.array([-linked.mean() / linked.std(), 1 / linked.std(), loc, scale])

    def logs(row: np.ndarray, x: np.ndarray) -> np.ndarray:
        linked, log_slope = link((x - row[2]) / row[3])
        return _normal_logs(linked, -row[0] / row[1], 1 / row[1]) + log_slope - np.log(row[3])

    def fit(x: np.ndarray) -> np.ndarray:
        from scipy.optimize import minimize

        some = np.sort(x)[:: -(-len(x) // _MAX_SEARCHED)]
        frame = np.array([*_ends(x), np.median(x), x.std()])
        options = {"initial_simplex": [[0, 0], [-1, 0], [0, -1]], "fatol": 0.01, "xatol": 0.05}
        optimum = minimize(
            lambda free: -logs(row_at(free, some, frame), some).sum(),
            np.zeros(2),
            method="Nelder-Mead",
            options=options,
        )
        return row_at(optimum.x, x, frame)

    names = "gamma", "delta", "loc", "scale"
    return ShapeFamily(fit, logs, lambda row: family(**dict(zip(names, row, strict=True))), 30)


def _bounds(free: np.ndarray, frame: np.ndarray) -> tuple[float, float]:
    low, high = frame[:2] + np.array([-1, 1]) * frame[3] * np.exp(1.5 * free)
    return low, high - low


def _mixture(count: int) -> ShapeFamily:
    def parts(row: np.ndarray, x: np.ndarray) -> np.ndarray:
        weights, means, sds = row.reshape(3, count, 1)
        return np.log(weights) + _normal_logs(x, means, sds)

    def logs(row: np.ndarray, x: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(parts(row, x))

    def fit(x: np.ndarray) -> np.ndarray:
        """By expectation-maximization. A floor on the sds keeps ties from collapsing one."""
        x = np.sort(x)[:: -(-len(x) // _MAX_SEARCHED)]
        shares = np.eye(count)[:, np.arange(len(x)) * count // len(x)]
        mixture = expectation_maximization(
            x[None], shares, 60, ridge=1e-4 * x.var(), tolerance=-np.inf
        )
        return np.concatenate(
            [mixture.weights, mixture.means[:, 0], mixture.covariances[:, 0, 0] ** 0.5]
        )

    def build(row: Any) -> Distribution:
        weights, means, sds = (row[k * count : (k + 1) * count] for k in range(3))
        return Mixture([Normal(means[k], sds[k]) for k in range(count)], weights)

    return ShapeFamily(fit, logs, build, 20 * count)


SHAPES = {
    "normal": ShapeFamily(
        _moments, lambda row, x: _normal_logs(x, *row), lambda r: Normal(r[0], r[1]), 5
    ),
    "lognormal": ShapeFamily(
        lambda x: _moments(np.log(x)),
        lambda row, x: _normal_logs(np.log(x), *row) - np.log(x),
        lambda row: LogNormal(log_mean=row[0], log_sd=row[1]),
        15,
    ),
    "uniform": ShapeFamily(
        _ends,
        lambda row, x: np.where((x >= row[0]) & (x <= row[1]), -np.log(row[1] - row[0]), -np.inf),
        lambda row: Uniform(row[0], row[1]),
        100,
    ),
    "johnson_su": _johnson(
        JohnsonSU,
        lambda z: (np.arcsinh(z), -np.log(np.hypot(1, z))),
        lambda free, frame: (frame[2] + frame[3] * free[0], frame[3] * np.exp(free[1] / 2)),
    ),
    "johnson_sb": _johnson(
        JohnsonSB, lambda z: (np.log(z / (1 - z)), -np.log(z * (1 - z))), _bounds
    )._replace(least=100),
    **{f"mixture of {count}": _mixture(count) for count in (2, 3, 5)},
}
"""Bounded families need many cases, since a wrong bound makes real values impossible."""
