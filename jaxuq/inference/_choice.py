"""Which sampler a posterior gets. Fits, calibrations and networks all follow this one policy."""

from typing import Literal, NamedTuple

from ..errors import UQError
from ..runtime import is_eager
from ._quadrature import MAX_GRID_DIMENSION

MAX_TEMPERED_DIMENSION = 16
"""The most unknowns for which several modes lead to SMC. Beyond it NUTS runs, with a warning."""
MAX_EVIDENCE_GRID_DIMENSION = 3
"""Up to so many unknowns, a grid is the cheapest way to the evidence."""
_MAX_PRECAUTIONARY_SMC_DIMENSION = 12
_MAX_COSTLY_GRID_DIMENSION = 2


class PosteriorTraits(NamedTuple):
    """What is known of a posterior before it is sampled.

    Attributes:
        dimension: the number of unknown values.
        why_no_gradient: a clause that says why no gradient can guide a sampler; empty if one can.
        suits_grid: whether quadrature can resolve it, which needs smooth priors.
        needs_evidence: whether the marginal likelihood is always wanted, which a grid gives too.
        is_costly: whether evaluations are so dear that the method with the fewest wins.
        modes: what a search for the modes found, or "unknown" if there is none.
    """

    dimension: int
    why_no_gradient: str = ""
    suits_grid: bool = False
    needs_evidence: bool = False
    is_costly: bool = False
    modes: Literal["one", "several", "unknown"] = "one"


def _automatic(traits: PosteriorTraits) -> str:
    if traits.suits_grid:
        if traits.needs_evidence and traits.dimension <= MAX_EVIDENCE_GRID_DIMENSION:
            return "quadrature"
        if traits.is_costly and traits.dimension <= _MAX_COSTLY_GRID_DIMENSION:
            return "quadrature"
    max_tempered = {
        "one": -1,
        "unknown": _MAX_PRECAUTIONARY_SMC_DIMENSION,
        "several": MAX_TEMPERED_DIMENSION,
    }[traits.modes]
    return "smc" if traits.why_no_gradient or traits.dimension <= max_tempered else "nuts"


def choose_sampler(method: str, traits: PosteriorTraits) -> str:
    """The user's `method` if it can serve, or the best one for "auto".

    That is quadrature for very few unknowns; tempered SMC without a gradient, or where there may be
    several modes; and otherwise NUTS.
    """
    max_grid = MAX_EVIDENCE_GRID_DIMENSION if traits.needs_evidence else MAX_GRID_DIMENSION
    if method == "quadrature" and traits.dimension > max_grid:
        raise UQError(
            f'method="quadrature" serves up to {max_grid} parameters, but there are '
            f'{traits.dimension}. Fix some, or use method="auto".'
        )
    if method == "nuts" and traits.why_no_gradient:
        raise UQError(
            f"NUTS needs derivatives and a smooth posterior, but {traits.why_no_gradient}. "
            'Use method="smc", or fit a surrogate to a model that has no derivatives.'
        )
    if is_eager():
        return _automatic(traits) if method == "auto" else method
    if method not in ("auto", "nuts") or traits.why_no_gradient:
        raise UQError(
            "Under jit and vmap only NUTS runs, which needs derivatives. The other methods run "
            "on the host, so call them in a plain loop."
        )
    return "nuts"
