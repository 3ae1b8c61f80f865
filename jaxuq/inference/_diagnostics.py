"""R-hat and the effective sample size, computed on ranks so that heavy tails do no harm.

The method is that of Vehtari et al. (2021). Draws are shaped (chain, draw), and may be traced.
"""

import functools
import math
from typing import Any

import numpy as np

from ..runtime import host_or_traced


@functools.lru_cache(maxsize=8)
def _scores_by_rank(count: int) -> np.ndarray:
    """Blom's normal scores, in steps of half a rank, since ties share their mean rank."""
    from scipy.special import ndtri

    return ndtri((np.arange(2 * count) / 2 + 0.625) / (count + 0.25))


def rank_normalize(draws: Any) -> Any:
    xp, draws = host_or_traced(draws)
    order = xp.argsort(draws.ravel())
    ranked = draws.ravel()[order]
    doubled = sum(xp.searchsorted(ranked, ranked, side=side) for side in ("left", "right")) - 1
    return xp.asarray(_scores_by_rank(draws.size))[doubled][xp.argsort(order)].reshape(draws.shape)


def _variances(chains: Any) -> tuple[Any, Any]:
    """The within-chain variance W, and the pooled one that adds the variance between chains."""
    within = chains.var(1, ddof=1).mean()
    pooled = within * (1 - 1 / chains.shape[1])
    return (within, pooled + chains.mean(1).var(ddof=1)) if len(chains) > 1 else (pooled, pooled)


def r_hat(draws: Any) -> Any:
    """The larger of the rank-normalized and the folded split R-hat; infinite for stuck chains."""
    (xp, draws), half, ratios = host_or_traced(draws), draws.shape[1] // 2, []
    with np.errstate(all="ignore"):
        for scores in map(rank_normalize, (draws, xp.abs(draws - xp.median(draws)))):
            within, pooled = _variances(xp.concatenate([scores[:, :half], scores[:, -half:]]))
            ratios.append(xp.sqrt(pooled / within))
    # Two equally frequent values have no spread about their median, and so no second ratio.
    return xp.nan_to_num(xp.fmax(*ratios), nan=np.inf, posinf=np.inf)


def effective_sample_size(draws: Any) -> Any:
    """The bulk effective sample size, from the autocorrelations of the rank-normalized draws."""
    xp, scores = host_or_traced(rank_normalize(draws))
    length = scores.shape[1]
    spectrum = xp.fft.rfft(scores - scores.mean(1, keepdims=True), 2 * length)
    covariances = xp.fft.irfft(xp.abs(spectrum) ** 2)[:, 1:length].mean(0) / length
    with np.errstate(all="ignore"):
        within, pooled = _variances(scores)
        correlations = xp.concatenate([xp.ones(1), 1 - (within - covariances) / pooled])
        # Geyer's initial monotone sequence.
        pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(1)
        autocorrelation_time = (
            2 * (pairs[0] + xp.minimum.accumulate(xp.maximum(pairs[1:], 0)).sum()) - 1
        )
        size = xp.nan_to_num(scores.size / autocorrelation_time)
    # Antithetic chains can make the estimate huge, or even negative.
    cap = scores.size * math.log10(scores.size)
    return xp.where(size < 0, cap, xp.minimum(size, cap))[()]
