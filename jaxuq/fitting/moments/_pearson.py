"""Pearson's system: the densities f for which f' / f is a linear function over a quadratic."""

import math
from typing import Any

import numpy as np

from ...distributions import Beta, Gamma, Normal, StudentT
from ._matched import NEAR_BOUNDARY, NEAR_NORMAL, MomentMatched, SystemMember, match_moments
from ._pearson_types import BetaPrime, InverseGamma, PearsonIV


def _select_member(skewness: float, kurtosis: float) -> SystemMember:
    """The Pearson distribution with this skewness, which is not negative, and this kurtosis.

    `criterion` is negative for a beta (I, II) and zero for a gamma (III). Where it is positive, the
    sign of the quadratic's discriminant separates types IV, V and VI.
    """
    if max(skewness, abs(kurtosis - 3)) < NEAR_NORMAL:
        return SystemMember("normal", Normal(0, 1), 0, 1, {})
    beta1 = skewness**2
    criterion = 2 * kurtosis - 3 * beta1 - 6
    if abs(criterion) < NEAR_BOUNDARY * kurtosis:
        shape = 4 / beta1
        return SystemMember("III", Gamma(shape=shape, scale=1), shape, shape**0.5, {"shape": shape})
    # Pearson's r is the sum of a beta's two shapes. The other types continue it to negative values.
    r = -6 * (kurtosis - beta1 - 1) / criterion
    if criterion > 0 and skewness == 0:
        df = 1 - r
        return SystemMember("VII", StudentT(df), 0, math.sqrt(df / (df - 2)), {"df": df})
    asymmetry = (r + 2) * skewness
    discriminant = asymmetry**2 + 16 * (r + 1)
    if abs(discriminant) < NEAR_BOUNDARY * asymmetry**2:
        shape = 3 + (8 + 4 * math.sqrt(4 + beta1)) / beta1
        mean = 1 / (shape - 1)
        unit = InverseGamma(np.asarray(shape))
        return SystemMember("V", unit, mean, mean / math.sqrt(shape - 2), {"shape": shape})
    root = math.sqrt(abs(discriminant))
    if discriminant < 0:
        shapes = {"m": 1 - r / 2, "nu": -r * asymmetry / root}
        return SystemMember("IV", PearsonIV.create(**shapes), 0, 1, shapes)
    # The shapes are the roots of a quadratic. The smaller comes from their product, which avoids
    # cancellation near the type III line.
    larger = r / 2 * (1 + abs(asymmetry) / root)
    a = 4 * r**2 * (r + 1) / discriminant / larger
    if criterion < 0:
        sd = math.sqrt(a * larger / (r + 1)) / r
        return SystemMember(
            "I" if skewness else "II", Beta(a, larger), a / r, sd, {"a": a, "b": larger}
        )
    b = 1 - r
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
        mean: a number or an array, which may be traced or uncertain like any parameter.
        sd: the standard deviation, likewise.
        skewness: one number, of either sign.
        kurtosis: the fourth central moment over sd**4, which is 3 for a normal.
        excess_kurtosis: the kurtosis minus 3, as SciPy, pandas and spreadsheets give it. Give only
            one of the two.

    Returns:
        A `MomentMatched` distribution, whose `type` says which was chosen.

    References:
        Pearson (1895).
    """
    return match_moments(
        "Pearson", _select_member, (mean, sd, skewness), (unnamed, kurtosis, excess_kurtosis)
    )
