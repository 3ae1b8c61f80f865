"""`fit_lots` and its result, which is also an input."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...distributions import Block, Distribution, Family
from ...inference import ChainSettings, Posterior, issue_warnings
from ...numerics import Tails
from ...results import Status, Summary, Table, analysis, format_number, jsonable, warning_lines
from ...runtime import on_cpu_if_small
from .._data import Data
from ..likelihood._candidates import family_name
from ..likelihood._plan import StatedPriors
from ..likelihood._sampling import Method, checked_settings
from ..parametric._fitted import Fitted, member_cdfs, thin_draws
from ..parametric._predictive import Predictive
from ._anova import Anova
from ._random_effects import named_lots, parameter_names, plan_lots, sample_lots

_MIN_LOTS = 4
"""With fewer lots, the posterior mean of the between-lot sd exists only through its prior."""


class LotFit(Fitted):
    """A random-effects model fitted to lots.

    As an input it is a specimen from a new lot, with the sources "variability" and "parameters".
    """

    family: type[Family] = eqx.field(static=True)
    """`Normal` or `LogNormal`."""
    lots: tuple[Any, ...] = eqx.field(static=True)
    """The names of the lots, or their numbers."""
    data: Data
    """The points of all lots."""
    anova: Anova
    """The analysis of variance; for a lognormal, of the logarithms."""
    posterior: Posterior
    """Draws of `mean`, `between_sd`, `within_sd` and `sd`, that of a specimen from a new lot.

    For a lognormal, each name starts with `log_`.
    """
    log_evidence: Any
    """The log marginal likelihood: the likelihood integrated over the priors."""
    log_evidence_error: Any
    """Its error, as for `Fit`."""
    _lot_indices: Any
    _records: ClassVar[tuple[str, ...]] = ("data", "_lot_indices")
    _priors: tuple[Distribution, ...]
    _stated: StatedPriors
    _settings: ChainSettings = eqx.field(static=True)

    @property
    def priors(self) -> dict[str, Distribution]:
        """The prior that each parameter had, defaults included."""
        return dict(zip(parameter_names(self.family)[:3], self._priors, strict=True))

    def _family_parameters(self, draws: dict[str, Any]) -> dict[str, Any]:
        return {name: draws[name] for name in self.family._names}

    @property
    def predictive(self) -> Predictive:
        """The posterior predictive distribution of a specimen from a new lot."""
        members = self._family_parameters(self.posterior._joint_draws)
        count = len(members[self.family._names[0]])
        return Predictive(self.family, members, np.full(count, 1 / count), np.zeros(count, bool))

    def update(self, lots: Any, *, key: Array, progress: bool | None = None) -> "LotFit":
        """Refit with more lots. Points under the name of an existing lot join that lot."""
        points, counts = np.asarray(self.data.points), np.asarray(self.data.counts)
        starts = np.flatnonzero(np.diff(self._lot_indices)) + 1
        pieces = zip(self.lots, np.split(points, starts), np.split(counts, starts), strict=True)
        merged = {name: Data(values, counts=repeats) for name, values, repeats in pieces}
        for name, lot in named_lots(lots, merged).items():
            merged[name] = merged[name].joined(lot) if name in merged else lot
        options = {"priors": self._stated.as_argument(), **dataclasses.asdict(self._settings)}
        return fit_lots(self.family, merged, key=key, progress=progress, **options)

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability = Block("variability", "aleatory", wants_score=True)
        return variability, Block("parameters", "epistemic", picks_draw=True)

    def realize(self, point: Sequence[Tails]) -> Array:
        return self.family.unchecked(
            self._family_parameters(self.posterior._row(point[1]))
        ).quantile(point[0])

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of `num_curves` posterior draws, one per row."""
        return member_cdfs(
            self.family,
            thin_draws(self._family_parameters(self.posterior._joint_draws), num_curves),
            x,
        )

    def _own_warnings(self) -> Iterator[str]:
        if self._has(Status.PRIOR_MATTERS):
            yield (
                f"{len(self.lots)} lots say so little about {parameter_names(self.family)[1]} that "
                "the default prior limits it. Add lots, or give a prior of your own."
            )
        yield from self.posterior._own_warnings()

    def _summary(self) -> Summary:
        rows = [(name, *cells) for name, cells in self.posterior._cells().items()]
        return [
            f"{self.family.__name__} fitted to {self.num_observations:,} observations in "
            f"{len(self.lots):,} lots",
            Table(("", *Posterior._HEADER), rows),
            f"Priors: {'; '.join(f'{name} ~ {prior}' for name, prior in self.priors.items())}",
            f"Correlation within a lot {format_number(self.anova.correlation, 3)}, so the data are "
            f"worth {format_number(self.anova.effective_size, 3)} independent observations",
            *warning_lines(self.warnings),
        ]

    def _main_table(self) -> Table:
        return self.posterior._main_table()

    def to_dict(self) -> dict[str, Any]:
        names = ("num_observations", "log_evidence", "log_evidence_error")
        return jsonable(
            {
                "family": family_name(self.family),
                "lots": [str(name) for name in self.lots],
                **{name: getattr(self, name) for name in names},
                "priors": {name: f"{prior}" for name, prior in self.priors.items()},
                "anova": self.anova.to_dict(),
                "posterior": self.posterior.to_dict(),
                **self._common(),
            }
        )


@analysis
def fit_lots(
    family: type[Family] | str,
    lots: Any,
    *,
    key: Array,
    priors: Mapping[str, Any] | None = None,
    method: Method = "auto",
    num_draws: int = 4096,
    num_warmup: int = 512,
    num_chains: int = 4,
    progress: bool | None = None,
) -> LotFit:
    """Fit a one-way random-effects model to data that come in lots, such as heats of steel.

    The model is value = mean + lot effect + specimen effect, with both effects normal. The other
    arguments are those of `fit`.

    Args:
        family: `Normal`, or `LogNormal` for the same model of the logarithms.
        lots: the points of each lot, as a list, a dict by name or a grouped Series. Lots may differ
            in size.
        priors: distributions for `mean`, `between_sd` and `within_sd`; for a lognormal, each name
            starts with `log_`. By default they are weak and scaled to the data.

    Returns:
        A `LotFit`. As an input, it is a specimen from a new lot.

    Examples:
        Each of these lots has variance 2. Their means have variance 15, of which 2 / 2 is due to
        the scatter within lots.

        >>> import jax
        >>> import jaxuq as uq
        >>> lots = [[1, 3], [4, 6], [7, 9], [10, 12]]
        >>> anova = uq.fit_lots(uq.Normal, lots, key=jax.random.key(0)).anova
        >>> print(f"{anova.within_variance:.1f} {anova.between_variance:.1f}")
        2.0 14.0

    References:
        Box and Tiao (1973), Bayesian Inference in Statistical Analysis.
    """
    settings = checked_settings(key, method, num_draws, num_warmup, num_chains)
    # The job is small whatever the data, since the likelihood needs only sufficient statistics.
    with jax.enable_x64(True), on_cpu_if_small(num_chains):
        plan = plan_lots(family, lots, priors)
        posterior, evidence = sample_lots(plan, settings, key, progress)
    stated = StatedPriors.of(priors)
    between_sd = parameter_names(plan.family)[1]
    prior_matters = len(plan.names) < _MIN_LOTS and between_sd not in stated.explicit
    status = posterior.status | (Status.PRIOR_MATTERS if prior_matters else 0)
    result = LotFit(
        status=np.asarray(status, np.int32),  # pyright: ignore
        cost=posterior.cost,
        family=plan.family,
        lots=plan.names,
        data=plan.data,
        anova=plan.anova,
        posterior=posterior,
        log_evidence=np.float64(evidence.value),
        log_evidence_error=np.float64(evidence.error),
        _lot_indices=plan.lots,
        _priors=plan.priors,
        _stated=stated,
        _settings=settings,
    )
    return issue_warnings(result)
