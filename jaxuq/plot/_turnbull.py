"""Where observations lie on a CDF, with no family assumed."""

import numpy as np

from ..fitting import Data

_MAX_ROUNDS = 500


def plotting_positions(data: Data, unseen: float = 0.0) -> tuple[np.ndarray, ...]:
    """The stretches that hold Turnbull's (1976) estimate of the CDF, and its middle in each.

    Points alone give (i - 1/2) / n, and right censoring the Kaplan-Meier estimate. Under left
    truncation the estimate starts from `unseen`, the share below the earliest entry.
    """
    lows, highs, counts = data.ranges
    entries = np.concatenate(data._entries())[
        np.concatenate([data.counts, data.interval_counts]) > 0
    ]
    lows = np.maximum(lows, entries)
    # An interval is open at its low end: a survivor outlasts a failure at the same time.
    ends = np.concatenate([lows, highs])
    kinds = np.concatenate([np.where(lows == highs, 0, 2), np.ones(len(highs))])
    order = np.lexsort((kinds, ends))
    starts = np.flatnonzero((kinds[order][:-1] != 1) & (kinds[order][1:] == 1))
    first, last = np.searchsorted(starts, order.argsort()).reshape(2, -1)
    low, high = ends[order][starts], ends[order][starts + 1]
    entered, size = np.minimum(np.searchsorted(high, entries), first), len(starts) + 1
    at_risk = np.bincount(entered, counts, size).cumsum()[:-1]
    masses = np.full(len(starts), 1 / len(starts))
    for _ in range(_MAX_ROUNDS):
        # The events expected in each stretch, over the units that have entered and are left.
        below = np.append(0, masses.cumsum())
        shares = counts / np.maximum(below[last] - below[first], 1e-300)
        factors = (np.bincount(first, shares, size) - np.bincount(last, shares, size)).cumsum()[:-1]
        events = masses * factors
        hazards = events / np.maximum(at_risk - events.cumsum() + events, events + 1e-300)
        hazards[:-1] = np.minimum(hazards[:-1], 1 - 1e-9)
        before, masses = masses, hazards * np.append(1, np.cumprod(1 - hazards[:-1]))
        if np.all(masses < before * (1 + 1e-7) + 1e-300):
            break
    kept = (masses > 0.01 / counts.sum()) & np.isfinite(high - low)
    return low[kept], high[kept], unseen + (1 - unseen) * (masses.cumsum() - masses / 2)[kept]
