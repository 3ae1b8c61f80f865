"""Whether Markov chains have mixed, judged on ranks so that heavy tails do no harm.

The method is that of Vehtari et al. (2021). Draws are shaped (chain, draw).
"""

import numpy as np


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    from scipy import special, stats

    ranks = stats.rankdata(draws).reshape(draws.shape)
    return special.ndtri((ranks - 0.375) / (draws.size + 0.25))


def r_hat(draws: np.ndarray) -> float:
    """The worse of the split R-hats for location and for spread; infinite for stuck chains."""
    from numpyro.diagnostics import split_gelman_rubin

    folded = np.abs(draws - np.median(draws))
    with np.errstate(all="ignore"):
        worst = np.max([split_gelman_rubin(_normal_scores(x)) for x in (draws, folded)])
    return float(np.nan_to_num(worst, nan=np.inf, posinf=np.inf))


def effective_size(draws: np.ndarray) -> float:
    """The number of independent draws that would locate the bulk as well."""
    from numpyro.diagnostics import effective_sample_size

    with np.errstate(all="ignore"):
        size = float(np.nan_to_num(effective_sample_size(_normal_scores(draws))))
    # Antithetic chains can make the estimate huge, or even negative.
    cap = draws.size * float(np.log10(draws.size))
    return cap if size < 0 else min(size, cap)
