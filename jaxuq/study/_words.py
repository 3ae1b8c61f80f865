"""Numbers as they stand in a sentence."""

import math

MAX_SPOKEN_THRESHOLDS = 3


def chance(probability: float) -> str:
    """With two digits of the nearer of 0 and 1."""
    nearer = min(probability, 1 - probability)
    digits = max(1 - math.floor(math.log10(nearer)), 2) if nearer > 0 else 0
    if probability < 1e-4:
        return f"{probability:.1e}".replace("e-0", "e-") if probability > 0 else "0"
    return f"{probability:.{digits}f}"


def odds(probability: float) -> str:
    if not 0 < probability < 0.05:
        return chance(probability)
    return f"{chance(probability)} (1 in {float(f'{1 / probability:.2g}'):,.0f})"


def numbers(*values: float, spread: float) -> list[str]:
    """With enough digits to show a change of `spread`."""
    size = max(map(abs, values))
    extra = math.ceil(math.log10(size / spread)) if 0 < spread < size < math.inf else 0
    return [f"{float(f'{value:.{min(extra + 2, 15) if extra else 4}g}'):.15g}" for value in values]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(share: float) -> str:
    percent = 100 * min(max(share, 0), 1)
    return f"{percent:.0f}%" if percent >= 9.95 else f"{percent:.1f}%"
