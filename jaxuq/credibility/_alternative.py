"""The probability of observations if the model is wrong, and the truth has another density."""

from typing import Any

import numpy as np

from ..calibration import for_output
from ..distributions import Distribution, as_predictive, unknowns_in
from ..errors import UQError
from ..inference import normal_log_likelihood
from ._setup import Setup
from ._wrappers import as_uncertain

_SCORES = np.array([-38, -30, -23, -17, -12, -8.5, -6, -4, -2.5, -1.2, 0])
_SCORES = np.concatenate([_SCORES, -_SCORES[-2::-1]])
_TAILS = np.array([1e-30, 1e-20, 1e-12, 1e-7, 1e-4, 3e-3, 0.03, 0.12, 0.3, 0.5])


def read_alternatives(given: Any, setup: Setup) -> dict[str, Distribution]:
    densities = {}
    for name, shape in setup.shapes.items():
        density = for_output(given, name, "alternative", list(setup.shapes))
        density = as_uncertain(as_predictive(density))
        if not isinstance(density, Distribution) or unknowns_in(density) or density.has_atoms:
            label = f"alternative[{name!r}]" if name else "alternative"
            raise UQError(
                f"{label} must be one continuous distribution of "
                "the output, such as Uniform(0, 12), or the Validation of a rival model."
            )
        wanted = (len(setup.low), *shape)
        if density.value_shape not in [wanted[k:] for k in range(len(wanted) + 1)]:
            raise UQError(
                f"alternative has shape {density.value_shape}, but the observations have {wanted}."
            )
        densities[name] = density
    return densities


def log_alternative(density: Distribution, low: Any, high: Any, sd: Any, relative: Any) -> Any:
    """The log probability of each observation: the density convolved with the noise.

    It is integrated by Gauss-Legendre quadrature between quantiles of both.
    """
    from scipy.special import logsumexp

    axes = (-1, *[1] * low.ndim)
    tails = np.broadcast_to(_TAILS.reshape(axes), (len(_TAILS), *low.shape))
    edges = [np.asarray(density.ppf(tails), float), np.asarray(density.isf(tails), float)]
    lower, upper = edges[0][0], edges[1][0]
    with np.errstate(all="ignore"):
        for end in (low, high):
            near = end + _SCORES.reshape(axes) * np.hypot(sd, relative * end)
            edges.append(np.clip(np.where(np.isfinite(end), near, lower), lower, upper))
        ends = np.sort(np.concatenate(edges), 0)
        nodes, weights = (x.reshape(-1, 1, *axes[1:]) for x in np.polynomial.legendre.leggauss(12))
        truths = ends[:-1] + np.diff(ends, axis=0) * (nodes + 1) / 2
        logs = np.log(np.diff(ends, axis=0) * weights / 2) + np.asarray(
            density.logpdf(truths), float
        )
        logs += normal_log_likelihood(low, high, truths, np.hypot(sd, relative * truths))
        log_probability: Any = logsumexp(np.where(logs < np.inf, logs, -np.inf), (0, 1))
    if (is_sharp := (sd == 0) & (relative == 0)).any():
        sharp = np.where(low == high, density.logpdf(low), density.log_probability(low, high))
        log_probability = np.where(is_sharp, sharp, log_probability)
    return np.where(np.isinf(low) & np.isinf(high), 0, log_probability)


def is_beyond(density: Distribution, low: Any, high: Any, sd: Any) -> Any:
    """Where an observation, even allowing for its noise, lies outside the alternative."""
    return np.minimum(density.cdf(high + 2 * sd), density.sf(low - 2 * sd)) < 1e-4
