"""Fitting a family to data, or weighing several."""

import zlib
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Literal, overload

import jax
import numpy as np
from jax import Array

from ...distributions import Family
from ...errors import UQError
from ...inference import ChainSettings, announced
from ...results import analysis
from ...runtime import carry_settings, on_cpu_if_small
from .._data import Data, as_data
from ..likelihood._candidates import Candidates, as_families, check_fit, is_list, one_for_each
from ..likelihood._plan import SupportError, make_plan
from ..likelihood._sampling import Method, checked_settings
from ._fit_result import Fit
from ._model_averaging import AkaikeFit, FamilyFit
from ._single_family import compile_plan, fit_plan

Families = list[Any] | tuple[Any, ...]
Priors = Mapping[Any, Any] | Literal["flat", "default"] | None
Ends = Sequence[float | None] | None


@overload
def fit(family: type[Family] | str, data: Any, *, key: Array, **options: Any) -> Fit: ...
@overload
def fit(family: Families, data: Any, *, key: Array, **options: Any) -> FamilyFit: ...
@analysis
def fit(  # pyright: ignore[reportInconsistentOverload]
    family: type[Family] | str | Families,
    data: Data | Any,
    *,
    key: Array,
    priors: Priors = None,
    truncate: Ends = None,
    prior_probabilities: Mapping[Any, float] | Sequence[float] | None = None,
    method: Method = "auto",
    num_draws: int = 4096,
    num_warmup: int = 512,
    num_chains: int = 4,
    progress: bool | None = None,
) -> Fit | FamilyFit:
    """Fit a family to data, and keep the doubt that so few data leave about its parameters.

    Given a list, it also keeps the doubt about which family is the true one. The work is done in
    float64 whatever JAX's setting, and outside `jit`. The result is an input to any analysis,
    under any transformation.

    Args:
        family: a class such as `LogNormal`, its name in a study file, or a list of those.
        data: a `Data`, or points as a list, an array, a Series or a one-column DataFrame.
        key: a JAX key, for the draws.
        priors: by parameter, a distribution, a number that fixes it, "flat" or "default". The
            names choose the form that is fitted, such as `log_var` in place of `log_sd`. Those
            left out get proper, weak priors scaled to the data. "flat" alone is for all of them.
            For a list it is a dict of such dicts by family, and none may be flat.
        truncate: (low, high), with None for an open end. The population itself has no values
            outside, as after a proof test, and so the result is the truncated family.
        prior_probabilities: of the families in a list, by family or in order. Equal by default.
        method: of drawing from the posterior: "quadrature", "nuts", "slice" or "smc". "auto" takes
            the first for up to three parameters if its grid settles, and otherwise the second.
        num_draws: kept from each chain.
        num_warmup: draws with which a chain of NUTS or of slices first tunes itself.
        num_chains: independent chains, which R-hat compares.
        progress: show a bar. By default one appears in a terminal after two seconds.
    """
    settings = checked_settings(key, method, num_draws, num_warmup, num_chains)
    data = as_data(data)._within(truncate)
    with jax.enable_x64(True), on_cpu_if_small(num_chains * data.num_observations):
        if not is_list(family):
            if prior_probabilities is not None:
                raise UQError("prior_probabilities are for a list of families. Leave them out.")
            return announced(fit_plan(make_plan(family, data, priors), settings, key, progress))
        candidates = check_fit(family, data, priors)
        before = _prior_probabilities(prior_probabilities, list(candidates.names))
        fits = _fit_each(candidates, settings, key, progress, _training_fraction(candidates))
    return announced(FamilyFit._weighed(candidates, fits, before))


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
    """Weigh families by Akaike's criterion, which needs their maximum likelihoods and no priors.

    The weights serve as the probabilities of the families, and each family's parameters come from
    its own posterior. The other arguments are those of `fit`; here priors may be flat.

    Args:
        corrected: use AICc, which penalizes parameters more when there are few data.
    """
    settings = checked_settings(key, method, num_draws, num_warmup, num_chains)
    data = as_data(data)._within(truncate)
    with jax.enable_x64(True), on_cpu_if_small(num_chains * data.num_observations):
        candidates = check_fit(list(as_families(families)), data, priors, allow_flat=True)
        count = candidates.data.num_observations
        for name, plan in candidates if corrected else ():
            if count < len(plan.roles) + 2:
                raise UQError(
                    f"AICc needs at least {len(plan.roles) + 2} observations for {name}, but there "
                    f"are {count}. Use fit, which needs no such correction."
                )
        fits = _fit_each(candidates, settings, key, progress, 0.0)
    for name, own in fits.items():
        if np.isnan(own.max_log_likelihood):
            raise UQError(
                f"The data cannot identify the parameters of {name}: "
                f"{own.data._degeneracy or 'the likelihood never falls'}, so it has no maximum "
                "likelihood and no AIC. Use fit with the list, which rests on priors instead."
            )
    return announced(AkaikeFit._ranked(candidates, fits, bool(corrected)))


def _prior_probabilities(given: Any, names: list[str]) -> np.ndarray:
    if given is None:
        return np.full(len(names), 1 / len(names))
    probabilities = one_for_each("prior_probabilities", given, names)
    if abs(probabilities.sum() - 1) > 1e-5:
        raise UQError(
            f"prior_probabilities must add up to 1, but add up to {probabilities.sum():.6g}."
        )
    return probabilities / probabilities.sum()


def _training_fraction(candidates: Candidates) -> float:
    """The power of the likelihood that gives default priors equal information (O'Hagan 1995).

    Their widths would otherwise decide between the families. It is worth one observation more
    than the largest family has parameters, and censored ones do not count.
    """
    if not any("default" in plan.kinds for _, plan in candidates):
        return 0.0
    worth = 1 + max(len(plan.roles) for _, plan in candidates)
    return worth / max(candidates.data._num_uncensored, 2 * worth)


def _fit_each(
    candidates: Candidates,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
    fraction: float,
) -> dict[str, Fit]:
    fits = {}
    settings_here = carry_settings()

    def compile_aside(plan: Any) -> None:
        with settings_here():
            compile_plan(plan)

    with ThreadPoolExecutor(1) as pool:
        # Compiling takes most of the time, so the later families' is done on the side.
        ahead = {name: pool.submit(compile_aside, plan) for name, plan in list(candidates)[:0:-1]}
        for name, plan in candidates:
            if name in ahead and not ahead[name].cancel():
                ahead[name].result()
            # By name, so that a family's draws do not depend on the rest of the list.
            own_key = jax.random.fold_in(key, zlib.crc32(name.encode()) >> 1)
            try:
                fits[name] = fit_plan(plan, settings, own_key, progress, fraction)
            except SupportError as error:
                candidates.excluded[name] = error.cause
            except UQError as error:
                raise UQError(f"{name}: {error}") from None
    candidates.require(fits)
    return fits
