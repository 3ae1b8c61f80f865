"""`fit_mixture` and its result, which is also an input."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...distributions import FAMILIES, Block, Distribution, Family
from ...errors import caution
from ...inference import ChainSettings, Posterior, issue_warnings
from ...numerics import NUM_REPLICATES, Tails, as_float
from ...results import Status, Summary, Table, analysis, format_number, jsonable, warning_lines
from .._data import Data, as_data
from ..likelihood._candidates import ByFamily, Families, Priors
from ..likelihood._plan import StatedPriors
from ..likelihood._sampling import checked_settings
from ..parametric._fitted import Fitted, member_cdfs, thin_draws
from ..parametric._predictive import PooledFamilies, Predictive
from ._mixture_posterior import components_of, estimate_mixture, plan_mixture, priors_by_component


def _stratify_draws(weights: list[np.ndarray], members: list[dict[str, np.ndarray]]) -> Any:
    """Arrange the draws in the shape (replicate, stratum of the weights, index in that stratum).

    Weights and parameters are dependent. One coordinate picks the stratum and another a draw inside
    it, so the coordinates are independent and the joint posterior is preserved.
    """
    count = len(weights[0])
    size = count // NUM_REPLICATES
    strata = max(k for k in range(1, math.isqrt(size) + 1) if size % k <= size // 64)
    kept = size - size % strata
    # Draws at the same index of different strata should be similar, so each stratum is sorted by a
    # parameter of the heaviest component.
    heaviest = members[int(np.argmax([weight.mean() for weight in weights]))]
    sort_key = heaviest[next(n for n in ("mean", "log_mean", "scale", "high") if n in heaviest)]
    rows = []
    for replicate in np.arange(size * NUM_REPLICATES).reshape(NUM_REPLICATES, size)[:, :kept]:
        order = replicate[weights[0][replicate].argsort()]
        if len(weights) > 2:
            # Strips of the first weight are sorted by the second, in alternating directions.
            strip = np.arange(kept) * math.isqrt(strata) // kept
            order = order[np.lexsort((weights[1][order] * (-1) ** strip, strip))]
        order = order.reshape(strata, -1)
        rows.append(np.take_along_axis(order, sort_key[order].argsort(1), 1))
    return jax.tree.map(lambda draws: draws[np.stack(rows)], (weights, members))


class MixtureFit(Fitted):
    """A finite mixture of families, fitted to data.

    As an input it has the sources "variability", "parameters" and "family". "family" covers the
    weights and the part of the parameters that depends on them. "parameters" covers the uncertainty
    that would remain if the weights were known.
    """

    families: tuple[str, ...] = eqx.field(static=True)
    """The names of the components: those of their families, numbered if one is listed twice."""
    data: Data
    """The observations."""
    posterior: Posterior
    """The joint draws, named like "weibull.weight" and "weibull.shape"."""
    log_evidence: Any
    """The log marginal likelihood: the likelihood integrated over the priors."""
    log_evidence_error: Any
    """Its standard error."""
    _weights: tuple[Any, ...]
    _members: tuple[dict[str, Any], ...]
    _priors: tuple[dict[str, Distribution], ...]
    _stated: tuple[StatedPriors, ...]
    _settings: ChainSettings = eqx.field(static=True)

    @property
    def weights(self) -> ByFamily[Any]:
        """The posterior mean of each family's weight."""
        return ByFamily((name, self.posterior.mean[f"{name}.weight"]) for name in self.families)

    @property
    def priors(self) -> ByFamily[dict[str, Distribution]]:
        """The prior that each parameter had, defaults included."""
        return ByFamily(zip(self.families, self._priors, strict=True))

    def _parts(self) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
        return zip(self._classes, self._weights, self._members, strict=True)

    @property
    def _classes(self) -> list[type[Family]]:
        return [FAMILIES[re.sub(r"_\d+$", "", name)] for name in self.families]

    @property
    def predictive(self) -> PooledFamilies:
        """The posterior predictive distribution, which pools all three sources."""
        parts = []
        for family, weights, members in self._parts():
            flat = {name: draws.ravel() for name, draws in members.items()}
            member_weights = weights.ravel() / weights.sum()
            parts.append(Predictive(family, flat, member_weights, np.zeros(weights.size, bool)))
        return PooledFamilies(tuple(parts), tuple(weights.mean() for weights in self._weights))

    def update(self, data: Any, *, key: Array, progress: bool | None = None) -> "MixtureFit":
        """Refit with the same settings, on the old and the new data together. See `Fit.update`."""
        return fit_mixture(
            self._classes,
            self.data.joined(data),
            key=key,
            priors={
                n: stated.as_argument()
                for n, stated in zip(self.families, self._stated, strict=True)
            },
            num_draws=self._settings.num_draws,
            num_chains=self._settings.num_chains,
            progress=progress,
        )

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (
            Block("variability", "aleatory"),
            Block("parameters", "epistemic", picks_draw=True),
            Block("family", "epistemic"),
        )

    def realize(self, point: Sequence[Tails]) -> Array:
        replicates, strata, per_stratum = self._weights[0].shape
        cell = point[1].cell(replicates * per_stratum)
        index = cell // per_stratum, point[2].cell(strata), cell % per_stratum
        weights, members = jax.tree.map(
            lambda x: as_float(x)[index], (self._weights, self._members)
        )
        parts = (family.unchecked(x) for family, x in zip(self._classes, members, strict=True))
        return PooledFamilies(tuple(parts), weights).quantile(point[0])

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of `num_curves` posterior draws of the mixture, one per row."""
        curves = []
        for family, weights, members in self._parts():
            draws = thin_draws(
                {n: x.ravel() for n, x in {**members, "weight": weights}.items()}, num_curves
            )
            curves.append(draws.pop("weight")[:, None] * member_cdfs(family, draws, x))
        return np.sum(curves, 0)

    def _own_warnings(self) -> Iterator[str]:
        if cause := self.data._degeneracy:
            yield (
                f"The data cannot identify the parameters: {cause}. The answer rests on the "
                "priors. Add data that differ from one another, or give priors of your own."
            )
        yield from self.posterior._own_warnings()

    def _order_note(self) -> Iterator[str]:
        if len(set(self._classes)) > 1:
            yield "Alike families can trade places, and these rows then average over both orders"

    def _summary(self) -> Summary:
        rows = [(name, *cells) for name, cells in self.posterior._cells().items()]
        stated = (f"{n}.{k} ~ {p}" for n, priors in self.priors.items() for k, p in priors.items())
        return [
            f"Mixture of {', '.join(self.families)} fitted to {self.num_observations:,} "
            "observations",
            Table(("", *Posterior._HEADER), rows),
            *self._order_note(),
            f"Priors: {'; '.join(stated)}",
            f"Log evidence {format_number(self.log_evidence, 6)} "
            f"(+/- {format_number(self.log_evidence_error, 1)})",
            *warning_lines(self.warnings),
        ]

    def _main_table(self) -> Table:
        return self.posterior._main_table()

    def to_dict(self) -> dict[str, Any]:
        names = ("families", "num_observations", "weights", "log_evidence", "log_evidence_error")
        return jsonable(
            {
                **{name: getattr(self, name) for name in names},
                "priors": {
                    n: {k: f"{p}" for k, p in priors.items()} for n, priors in self.priors.items()
                },
                "posterior": self.posterior.to_dict(),
                **self._common(),
            }
        )


@analysis
def fit_mixture(
    families: Families,
    data: Data | Any,
    *,
    key: Array,
    priors: Priors = None,
    num_draws: int = 4096,
    num_chains: int = 4,
    progress: bool | None = None,
) -> MixtureFit:
    """Fit a mixture: each observation may come from any of the families, with unknown weights.

    Use it for a population that has several subpopulations. If one family is the true one but it is
    not known which, use `fit` with the list. The weights have a flat Dirichlet prior, and the
    posterior is sampled by tempered sequential Monte Carlo (SMC).

    Args:
        families: classes such as `Weibull`, or their names in a study file. One that is listed
            twice gives the components "weibull_1" and "weibull_2", in order of their location.
        data: as for `fit`. A component's support need not cover every observation.
        key: a JAX key, for the posterior draws.
        priors: by family or component, a dict as for `fit`. None may be flat. They matter more than
            in `fit`, since the data say nothing about a component that has little weight.
        num_draws: the number of draws kept from each run of SMC.
        num_chains: the number of independent runs, which give R-hat and the error of the evidence.
        progress: show a bar. By default one appears in a terminal after two seconds.

    Returns:
        A `MixtureFit`, which is an input to any analysis.

    References:
        Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers.
    """
    settings = checked_settings(key, "smc", num_draws, 1, num_chains)
    with jax.enable_x64(True):
        data = as_data(data)
        plans = plan_mixture(families, data, priors)
        estimate = estimate_mixture(plans, data, settings, key, progress)
    if estimate.limited:
        caution(
            f"The default prior limits {' and '.join(estimate.limited)}: the data would go past "
            "its bound, as they do where many values are equal. Give a prior of your own, or give "
            "rounded values as intervals."
        )
    posterior = estimate.posterior
    status = posterior.status | (Status.PRIOR_MATTERS if data._degeneracy else 0)
    weights, members = _stratify_draws(estimate.weights, estimate.members)
    stated = priors_by_component(priors, components_of(families))
    result = MixtureFit(
        status=np.asarray(status, np.int32),  # pyright: ignore
        cost=posterior.cost,
        families=tuple(plans),
        data=data,
        posterior=posterior,
        log_evidence=np.float64(estimate.evidence.value),
        log_evidence_error=np.float64(estimate.evidence.error),
        _weights=tuple(weights),
        _members=tuple(members),
        _priors=estimate.priors,
        _stated=tuple(map(StatedPriors.of, stated.values())),
        _settings=settings,
    )
    return issue_warnings(result)
