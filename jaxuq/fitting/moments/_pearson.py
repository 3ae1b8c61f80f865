"""Pearson's system: the densities whose log slope is a line over a quadratic."""

import math
from typing import Any

import numpy as np

from ...distributions import Beta, Gamma, Normal, StudentT
from ._matched import NEAR_BOUNDARY, NEAR_NORMAL, MomentMatched, SystemMember, match
from ._units import BetaPrime, InverseGamma, PearsonIV


def _find(skewness: float, kurtosis: float) -> SystemMember:
    if max(skewness, abs(kurtosis - 3)) < NEAR_NORMAL:
        return SystemMember("normal", Normal(0, 1), 0, 1, {})
    square = skewness**2
    past_gamma = 2 * kurtosis - 3 * square - 6
    if abs(past_gamma) < NEAR_BOUNDARY * kurtosis:
        shape = 4 / square
        return SystemMember("III", Gamma(shape=shape, scale=1), shape, shape**0.5, {"shape": shape})
    # The sum of a beta's two shapes. The other types continue it to negative values.
    total = -6 * (kurtosis - square - 1) / past_gamma
    if past_gamma > 0 and skewness == 0:
        df = 1 - total
        return SystemMember("VII", StudentT(df), 0, math.sqrt(df / (df - 2)), {"df": df})
    lean = (total + 2) * skewness
    discriminant = lean**2 + 16 * (total + 1)
    if abs(discriminant) < NEAR_BOUNDARY * lean**2:
        shape = 3 + (8 + 4 * math.sqrt(4 + square)) / square
        mean = 1 / (shape - 1)
        unit = InverseGamma(np.asarray(shape))
        return SystemMember("V", unit, mean, mean / math.sqrt(shape - 2), {"shape": shape})
    root = math.sqrt(abs(discriminant))
    if discriminant < 0:
        shapes = {"m": 1 - total / 2, "nu": -total * lean / root}
        return SystemMember("IV", PearsonIV.create(**shapes), 0, 1, shapes)
    # Written so that the smaller shape does not cancel next to the gamma's line.
    far = total / 2 * (1 + abs(lean) / root)
    a = 4 * total**2 * (total + 1) / discriminant / far
    if past_gamma < 0:
        sd = math.sqrt(a * far / (total + 1)) / total
        return SystemMember(
            "I" if skewness else "II", Beta(a, far), a / total, sd, {"a": a, "b": far}
        )
    b = 1 - total
    sd = math.sqrt(a * (a + b - 1) / (b - 2)) / (b - 1)
    return SystemMember(
        "VI", BetaPrime(np.asarray(a), np.asarray(b)), a / (b - 1), sd, {"a": a, "b": b}
    )


def pearson_from_moments(
    mean: Any,
    sd: Any,
    skewness: float,
    *unnamed: Any,
    kurtosis: float | None = None,
    excess_kurtosis: float | None = None,
) -> MomentMatched:
    """The Pearson distribution with these four moments: type I to VII, or the normal.

    Args:
        mean, sd: numbers or arrays, which may be traced or uncertain like any parameter.
        skewness: one number, of either sign.
        kurtosis: the fourth central moment over sd**4, which is 3 for a normal.
        excess_kurtosis: that less 3, as SciPy, pandas and spreadsheets give it. Give only one.
    """
    return match("Pearson", _find, (mean, sd, skewness), (unnamed, kurtosis, excess_kurtosis))
