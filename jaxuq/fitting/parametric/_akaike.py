"""Model averaging with Akaike weights."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...errors import UQError
from ...inference import issue_warnings
from ...results import analysis, format_number
from ...runtime import on_cpu_if_small
from .._data import Data, as_data
from ..likelihood._candidates import (
    ByFamily,
    Candidates,
    Ends,
    Families,
    Priors,
    as_families,
    check_fit,
)
from ..likelihood._sampling import Method, checked_settings
from ._model_averaging import FamilyFit, aic_of, fit_candidates
from ._single_family import Fit


class AkaikeFit(FamilyFit):
    """A `FamilyFit` whose `probabilities` are Akaike weights."""

    corrected: bool = eqx.field(static=True)
    """Whether `aic` is AICc."""

    @classmethod
    def _from_aic(
        cls, candidates: Candidates, fits: Mapping[str, Fit], corrected: bool
    ) -> "AkaikeFit":
        equal = np.full(len(candidates.names), 1 / len(candidates.names))
        return cls._of(candidates, fits, "aicc" if corrected else "aic", equal, corrected=corrected)

    @property
    def aic(self) -> ByFamily[Any]:
        """Akaike's information criterion for each family. Lower is better."""
        return ByFamily((name, aic_of(fit, self.corrected)) for name, fit in self.fits.items())

    @property
    def weights(self) -> ByFamily[Any]:
        """The same as `probabilities`."""
        return self.probabilities

    @property
    def log_evidence(self) -> float:
        """NaN, since no evidence enters the weights."""
        return np.nan

    @property
    def probability_errors(self) -> ByFamily[Any]:
        """Zeros, since no evidence enters the weights."""
        return self._by_family(np.zeros(len(self.families)))

    def update(self, data: Any, *, key: Array, progress: bool | None = None) -> "AkaikeFit":
        """Refit with the same settings, on the old and the new data together. See `Fit.update`."""
        return self._refit(fit_akaike, data, key, progress, corrected=self.corrected)

    def _columns(self, fit: Fit) -> dict[str, str]:
        return {"AICc" if self.corrected else "AIC": format_number(aic_of(fit, self.corrected), 6)}

    def _heading(self) -> tuple[str, str, list[str]]:
        return "by Akaike's criterion", "weight", []

    def _own_entries(self) -> dict[str, Any]:
        return {"weighing": "akaike", "corrected": self.corrected, "aic": self.aic}


@analysis
def fit_akaike(
    families: Families,
    data: Data | Any,
    *,
    key: Array,
    priors: Priors = None,
    truncate: Ends = None,
    corrected: bool = False,
    method: Method = "auto",
    num_draws: int = 4096,
    num_warmup: int = 512,
    num_chains: int = 4,
    progress: bool | None = None,
) -> AkaikeFit:
    """Average over families with Akaike weights, which are proportional to exp(-AIC / 2).

    The weights depend on the maximum likelihoods and not on priors, and serve as the probabilities
    of the families. Each family's parameters come from its own posterior. The other arguments are
    those of `fit`, but here priors may be flat.

    Args:
        families: a list of classes such as `LogNormal`, or of their names in a study file.
        corrected: use AICc, which penalizes parameters more when there are few data.

    Returns:
        An `AkaikeFit`, which is an input to any analysis.

    References:
        Akaike (1974), for AIC.

        Hurvich and Tsai (1989), for AICc.

        Burnham and Anderson (2002), for the weights.
    """
    settings = checked_settings(key, method, num_draws, num_warmup, num_chains)
    data = as_data(data)._with_truncation(truncate)
    with jax.enable_x64(True), on_cpu_if_small(num_chains * data.num_observations):
        candidates = check_fit(list(as_families(families)), data, priors, allow_flat=True)
        count = candidates.data.num_observations
        for name, plan in candidates:
            if corrected and count < len(plan.roles) + 2:
                raise UQError(
                    f"AICc needs at least {len(plan.roles) + 2} observations for {name}, but there "
                    f"are {count}. Use fit, which needs no such correction."
                )
        fits = fit_candidates(candidates, settings, key, progress, 0.0)
    for name, result in fits.items():
        if np.isnan(result.max_log_likelihood):
            raise UQError(
                f"The data cannot identify the parameters of {name}: "
                f"{result.data._degeneracy or 'the likelihood never falls'}, so it has no maximum "
                "likelihood and no AIC. Use fit with the list, which rests on priors instead."
            )
    return issue_warnings(AkaikeFit._from_aic(candidates, fits, bool(corrected)))
