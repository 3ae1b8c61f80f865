"""`fit`, which fits one family or averages over a list of them."""

from collections.abc import Mapping, Sequence
from typing import Any, overload

from jax import Array

from ...distributions import Family
from ...errors import UQError
from ...results import analysis
from .._data import Data
from ..likelihood._candidates import (
    Ends,
    Families,
    Priors,
    is_list,
)
from ..likelihood._sampling import Method
from ._model_averaging import FamilyFit, fit_family_list
from ._single_family import Fit, fit_single_family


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
    """Fit a distribution family to data by Bayesian inference.

    The result keeps the uncertainty of the parameters apart from the quantity's variability. Given
    a list of families, it also keeps the uncertainty about which is the true one (Bayesian model
    averaging). The work is done in float64 whatever JAX's setting, and outside `jit`.

    Args:
        family: a class such as `LogNormal`, its name in a study file, or a list of those.
        data: a `Data`, or points as a list, an array, a Series or a one-column DataFrame.
        key: a JAX key, for the posterior draws.
        priors: a dict by parameter. Each entry is a distribution, a number that fixes the
            parameter, "flat" or "default". The names choose the parameterization, such as `log_var`
            in place of `log_sd`. Parameters that are left out get proper, weak priors scaled to the
            data. "flat" alone applies to all of them. For a list of families, give a dict of such
            dicts by family, with no flat prior.
        truncate: (low, high), with None for an open end. The population itself has no values
            outside, as after a proof test, and so the result is the truncated family.
        prior_probabilities: of the families in a list, by family or in order. Equal by default.
        method: the posterior sampler: "quadrature", "nuts", "slice" or "smc". "auto" uses
            quadrature for up to three parameters if its grid converges, and otherwise NUTS.
        num_draws: the number of draws kept from each chain.
        num_warmup: the number of tuning draws in each chain of NUTS or slice sampling.
        num_chains: the number of independent chains, which R-hat compares.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `Fit`, or a `FamilyFit` for a list. Either is an input to any analysis, under any JAX
        transformation.

    Examples:
        A normal's maximum-likelihood estimates are the sample's mean and its sd with divisor n.

        >>> import jax
        >>> import jaxuq as uq
        >>> result = uq.fit(uq.Normal, [2, 4, 4, 4, 5, 5, 7, 9], key=jax.random.key(0))
        >>> print(f"{result.mle['mean']:.2f} {result.mle['sd']:.2f}")
        5.00 2.00

    References:
        Hoeting, Madigan, Raftery and Volinsky (1999), for Bayesian model averaging.

        O'Hagan (1995), for the fractional evidence that is used with default priors.
    """
    options: dict[str, Any] = {
        "key": key,
        "priors": priors,
        "truncate": truncate,
        "method": method,
        "num_draws": num_draws,
        "num_warmup": num_warmup,
        "num_chains": num_chains,
        "progress": progress,
    }
    if is_list(family):
        return fit_family_list(family, data, prior_probabilities=prior_probabilities, **options)
    if prior_probabilities is not None:
        raise UQError("prior_probabilities are for a list of families. Leave them out.")
    return fit_single_family(family, data, **options)
