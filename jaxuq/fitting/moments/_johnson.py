"""Johnson's system: a transform of the normal for every possible skewness and kurtosis."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...distributions import JohnsonSB, JohnsonSL, JohnsonSU, Normal
from ._matched import NEAR_BOUNDARY, NEAR_NORMAL, MomentMatched, SystemMember, match


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return brentq(function, low, high, xtol=1e-300, rtol=1e-14, maxiter=500)  # pyright: ignore


# Throughout, e is exp(1 / delta**2) - 1, which keeps its digits next to the normal.


def _lognormal_excess(e: float) -> float:
    return e * (16 + e * (15 + e * (6 + e)))


def _unbounded(skewness: float, excess: float) -> SystemMember:
    """The reduction to one equation of Tuenter (2001)."""

    def m(e: float) -> float:
        w = 1 + e
        rise = 2 * (_lognormal_excess(e) - excess) / (w * w + 2 * w + 3)
        return rise / (2 + math.sqrt(4 + rise))

    symmetric = math.expm1(math.log1p(2 * math.expm1(math.log1p(excess / 2) / 2)) / 2)

    def mismatch(e: float) -> float:
        return (e - m(e)) * (e + 3 + m(e) / 2) ** 2 - skewness**2

    e, lean = symmetric, 0.0
    if skewness > 0 and mismatch(symmetric) < 0:
        lognormal = _root(lambda e: _lognormal_excess(e) - excess, 0, excess)
        e = _root(mismatch, lognormal, symmetric)
        lean = -math.asinh(math.sqrt((e + 2) / (2 * e + 2) / m(e)) * skewness / (e + 3 + m(e) / 2))
    delta = math.log1p(e) ** -0.5
    shapes = {"gamma": lean * delta, "delta": delta}
    sd = math.sqrt(e * ((1 + e) * math.cosh(2 * lean) + 1) / 2)
    return SystemMember("SU", JohnsonSU(**shapes), -math.sqrt(1 + e) * math.sinh(lean), sd, shapes)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _bounded_moments(gamma: float, delta: float) -> tuple[float, float, float, float]:
    """The mean, sd, skewness and excess kurtosis, by panels that crowd where the logistic turns."""
    turn = gamma + delta * np.outer([-1, 1], 2.0 ** np.arange(-1, 7)).ravel()
    edges = np.unique(np.clip(np.r_[np.arange(-10, 21), gamma, turn], -10, 20))
    half = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + half * (1 + _NODES)
    weights = half * _WEIGHTS * np.exp(-z * z / 2)
    weights /= weights.sum()
    logs = -np.logaddexp(0, (gamma - z) / delta)
    y = np.exp(logs - logs.max())
    mean = (weights * y).sum()
    sd = math.sqrt((weights * (y - mean) ** 2).sum())
    third, fourth = ((weights * ((y - mean) / sd) ** k).sum() for k in (3, 4))
    return mean * math.exp(logs.max()), sd * math.exp(logs.max()), third, fourth - 3


def _bounded(skewness: float, excess: float, lognormal: float) -> SystemMember:
    """At one skewness, the kurtosis rises with delta from two single values to the lognormal."""

    def gamma_at(delta: float) -> float:
        def mismatch(gamma: float) -> float:
            return _bounded_moments(gamma, delta)[2] - skewness

        if skewness == 0 or mismatch(0) >= 0:
            return 0.0
        high = 1.0 + delta
        while mismatch(high) < 0:
            if high > 20 + 40 * delta:
                return high
            high *= 1.5
        return _root(mismatch, 0, high)

    def mismatch(log_delta: float) -> float:
        delta = math.exp(log_delta)
        return _bounded_moments(gamma_at(delta), delta)[3] - excess

    largest = min(math.log1p(lognormal) ** -0.5 if lognormal else math.inf, 1e5)
    delta = math.exp(_root(mismatch, math.log(1e-5), math.log(largest)))
    shapes = {"gamma": gamma_at(delta), "delta": delta}
    return SystemMember("SB", JohnsonSB(**shapes), *_bounded_moments(**shapes)[:2], shapes)


def _find(skewness: float, kurtosis: float) -> SystemMember:
    excess = kurtosis - 3
    if max(skewness, abs(excess)) < NEAR_NORMAL:
        return SystemMember("normal", Normal(0, 1), 0, 1, {})
    e = (2 * math.sinh(math.asinh(skewness / 2) / 3)) ** 2
    gap = excess - _lognormal_excess(e)
    if abs(gap) < NEAR_BOUNDARY * kurtosis:
        shapes = {"gamma": 0.0, "delta": math.log1p(e) ** -0.5}
        return SystemMember(
            "SL", JohnsonSL(**shapes), math.sqrt(1 + e), math.sqrt(e * (1 + e)), shapes
        )
    return _unbounded(skewness, excess) if gap > 0 else _bounded(skewness, excess, e)


def johnson_from_moments(
    mean: Any,
    sd: Any,
    skewness: float,
    *unnamed: Any,
    kurtosis: float | None = None,
    excess_kurtosis: float | None = None,
) -> MomentMatched:
    """The Johnson distribution with these four moments: SB, SL, SU or the normal.

    Args:
        mean, sd: numbers or arrays, which may be traced or uncertain like any parameter.
        skewness: one number, of either sign.
        kurtosis: the fourth central moment over sd**4, which is 3 for a normal.
        excess_kurtosis: that less 3, as SciPy, pandas and spreadsheets give it. Give only one.
    """
    return match("Johnson", _find, (mean, sd, skewness), (unnamed, kurtosis, excess_kurtosis))
