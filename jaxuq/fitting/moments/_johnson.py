"""Johnson's system: a transform of the normal for every possible skewness and kurtosis."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ...distributions import JohnsonSB, JohnsonSL, JohnsonSU, Normal
from ._matched import NEAR_BOUNDARY, NEAR_NORMAL, MomentMatched, SystemMember, match_moments


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return brentq(function, low, high, xtol=1e-300, rtol=1e-14, maxiter=500)  # pyright: ignore


# Throughout, e = w - 1 for Johnson's w = exp(1 / delta**2), to avoid cancellation near the normal.


def _lognormal_excess(e: float) -> float:
    """The excess kurtosis of a lognormal: w**4 + 2 w**3 + 3 w**2 - 6, at w = 1 + e."""
    return e * (16 + e * (15 + e * (6 + e)))


def _solve_su(skewness: float, excess: float) -> SystemMember:
    """The unbounded type SU, by Tuenter's (2001) reduction to one equation. `m` is his m(w)."""

    def m(e: float) -> float:
        w = 1 + e
        increment = 2 * (_lognormal_excess(e) - excess) / (w * w + 2 * w + 3)
        return increment / (2 + math.sqrt(4 + increment))

    e_symmetric = math.expm1(math.log1p(2 * math.expm1(math.log1p(excess / 2) / 2)) / 2)

    def residual(e: float) -> float:
        return (e - m(e)) * (e + 3 + m(e) / 2) ** 2 - skewness**2

    e, omega = e_symmetric, 0.0
    if skewness > 0 and residual(e_symmetric) < 0:
        e_lognormal = _root(lambda e: _lognormal_excess(e) - excess, 0, excess)
        e = _root(residual, e_lognormal, e_symmetric)
        omega = -math.asinh(math.sqrt((e + 2) / (2 * e + 2) / m(e)) * skewness / (e + 3 + m(e) / 2))
    delta = math.log1p(e) ** -0.5
    shapes = {"gamma": omega * delta, "delta": delta}
    sd = math.sqrt(e * ((1 + e) * math.cosh(2 * omega) + 1) / 2)
    return SystemMember("SU", JohnsonSU(**shapes), -math.sqrt(1 + e) * math.sinh(omega), sd, shapes)


_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


def _sb_moments(gamma: float, delta: float) -> tuple[float, float, float, float]:
    """The mean, sd, skewness and excess kurtosis of a standard SB distribution.

    They come from composite Gauss-Legendre quadrature over the normal score. The panels shrink
    geometrically toward z = gamma, where the logistic function is steepest.
    """
    breakpoints = gamma + delta * np.outer([-1, 1], 2.0 ** np.arange(-1, 7)).ravel()
    edges = np.unique(np.clip(np.r_[np.arange(-10, 21), gamma, breakpoints], -10, 20))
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


def _solve_sb(skewness: float, excess: float, e_lognormal: float) -> SystemMember:
    """The bounded type SB, by nested root searches: gamma for skewness, and delta for kurtosis.

    At a fixed skewness, the kurtosis rises with delta from that of a two-point distribution to that
    of the lognormal, which brackets the root.
    """

    def gamma_at(delta: float) -> float:
        def skewness_residual(gamma: float) -> float:
            return _sb_moments(gamma, delta)[2] - skewness

        if skewness < 1e-15 or skewness_residual(0) >= 0:  # The residual cannot resolve less.
            return 0.0
        high = 1.0 + delta
        while skewness_residual(high) < 0:
            if high > 20 + 40 * delta:
                return high
            high *= 1.5
        return _root(skewness_residual, 0, high)

    def kurtosis_residual(log_delta: float) -> float:
        delta = math.exp(log_delta)
        return _sb_moments(gamma_at(delta), delta)[3] - excess

    max_delta = min(math.log1p(e_lognormal) ** -0.5 if e_lognormal else math.inf, 1e5)
    delta = math.exp(_root(kurtosis_residual, math.log(1e-5), math.log(max_delta)))
    shapes = {"gamma": gamma_at(delta), "delta": delta}
    return SystemMember("SB", JohnsonSB(**shapes), *_sb_moments(**shapes)[:2], shapes)


def _select_member(skewness: float, kurtosis: float) -> SystemMember:
    """The Johnson distribution with this skewness, which is not negative, and this kurtosis.

    It is SU if the kurtosis exceeds that of the lognormal of this skewness, and SB if it is less.
    """
    excess = kurtosis - 3
    if max(skewness, abs(excess)) < NEAR_NORMAL:
        return SystemMember("normal", Normal(0, 1), 0, 1, {})
    e = (2 * math.sinh(math.asinh(skewness / 2) / 3)) ** 2
    above_lognormal = excess - _lognormal_excess(e)
    if abs(above_lognormal) < NEAR_BOUNDARY * kurtosis:
        shapes = {"gamma": 0.0, "delta": math.log1p(e) ** -0.5}
        return SystemMember(
            "SL", JohnsonSL(**shapes), math.sqrt(1 + e), math.sqrt(e * (1 + e)), shapes
        )
    return _solve_su(skewness, excess) if above_lognormal > 0 else _solve_sb(skewness, excess, e)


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
        mean: a number or an array, which may be traced or uncertain like any parameter.
        sd: the standard deviation, likewise.
        skewness: one number, of either sign.
        kurtosis: the fourth central moment over sd**4, which is 3 for a normal.
        excess_kurtosis: the kurtosis minus 3, as SciPy, pandas and spreadsheets give it. Give only
            one of the two.

    Returns:
        A `MomentMatched` distribution, whose `type` says which was chosen.

    References:
        Johnson (1949), Systems of frequency curves generated by methods of translation.

        Tuenter (2001), for the parameters of type SU.
    """
    return match_moments(
        "Johnson", _select_member, (mean, sd, skewness), (unnamed, kurtosis, excess_kurtosis)
    )
