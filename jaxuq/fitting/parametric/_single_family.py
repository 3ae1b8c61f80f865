"""`Fit`, the result of fitting one family, and the call that builds it."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import (
    Block,
    Distribution,
    Family,
    HasMembers,
    RootQuantileFamily,
    Truncated,
    Uncertain,
    as_subclass,
    with_table,
)
from ...errors import UQError
from ...inference import ChainSettings, Posterior, issue_warnings
from ...numerics import Tails, as_float
from ...results import (
    Status,
    Summary,
    Table,
    analysis,
    format_number,
    jsonable,
    warning_lines,
)
from ...runtime import is_concrete, on_cpu_if_small, once_per_object
from .._data import Data, as_data
from .._padded import PaddedData
from ..likelihood._candidates import family_name
from ..likelihood._plan import FitPlan, StatedPriors, make_plan
from ..likelihood._sampling import NeedsChainsError, checked_settings, starts_with_grid
from ._estimation import estimate_family
from ._fitted import Fitted, member_cdfs, thin_draws
from ._gamma_series import gamma_log_ratio
from ._predictive import GridFit, Predictive, member_of, table_of

_MAX_EVIDENCE_ERROR = 0.05


class FitOrigin(eqx.Module):
    """The arguments of a fit to padded data, from which it can be redone without the padding.

    Its arrays have the same shapes for any data, so that what holds it still shares its kernels.
    """

    family: type[Family] = eqx.field(static=True)
    data: PaddedData
    stated: StatedPriors
    settings: ChainSettings = eqx.field(static=True)
    key_words: Any
    generator: str = eqx.field(static=True)
    fraction: Any

    @once_per_object
    def unpadded_fit(self) -> "Fit | None":
        """None if this is traced, or is a batch."""
        if not is_concrete(self) or np.ndim(self.fraction):
            return None
        data = self.data.unpadded()
        size = self.settings.num_chains * data.num_observations
        with jax.core.eval_context(), jax.enable_x64(True), on_cpu_if_small(size):
            plan = make_plan(self.family, data, self.stated.as_argument())
            key = jax.random.wrap_key_data(self.key_words, impl=self.generator)
            return _fit_as_planned(plan, self.settings, key, False, float(self.fraction))


class FitPosterior(Posterior):
    """Posterior draws from padded data."""

    _origin: FitOrigin
    _records: ClassVar[tuple[str, ...]] = ("_origin",)

    def select(self, *names: str) -> "FitPosterior":
        """The joint posterior of some of the parameters."""
        return as_subclass(super().select(*names), FitPosterior, _origin=self._origin)

    def for_store(self) -> Posterior:
        exact = self._origin and self._origin.unpadded_fit()
        return self if exact is None else exact.posterior.select(*self.names)


class Fit(Fitted, HasMembers):
    """A family fitted to data. As an input it has two sources, "variability" and "parameters"."""

    _METHODS: ClassVar[tuple[str, ...]] = ("quadrature", "nuts", "slice", "smc")

    family: type[Family] = eqx.field(static=True)
    """The class that was fitted."""
    data: Data
    """The observations."""
    posterior: Posterior
    """Draws of the parameters, with their diagnostics."""
    _predictive: Predictive
    max_log_likelihood: Any
    """The log likelihood at `mle`; NaN if the likelihood has no maximum."""
    log_evidence: Any
    """The log marginal likelihood: the likelihood integrated over the priors.

    Under flat priors it depends on units, and cannot compare families.
    """
    log_evidence_error: Any
    """A conservative estimate of the quadrature's error, or the standard error of SMC."""
    training_fraction: Any
    """The power of the likelihood that the fractional evidence counts as part of the prior.

    It is 0 except for a list of families with default priors.
    """
    _method: Any
    _mle: dict[str, Any]
    _fixed: dict[str, Any]
    _priors: dict[str, Distribution | None]
    _unidentified: dict[str, Any]
    _limited: dict[str, Any]
    _conflicting: dict[str, Any]
    _gamma_series: Any
    _stated: StatedPriors
    _settings: ChainSettings = eqx.field(static=True)
    _draw_names: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Pairs of a standard parameter of the family and the fitted or fixed one that equals it."""
    _truncation: Any = None

    @property
    def predictive(self) -> Predictive:
        """The posterior predictive distribution, which pools both sources."""
        return self._predictive

    @property
    def truncate(self) -> tuple[float, float] | None:
        """The (low, high) to which the family is truncated, or None."""
        return None if self._truncation is None else tuple(self._truncation.tolist())

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the fitted parameters."""
        return tuple(name for name in self.posterior.names if name in self._priors)

    @property
    def mle(self) -> dict[str, Any]:
        """The maximum-likelihood estimates, which ignore the priors; NaN if there are none."""
        return {name: self._mle[name][()] for name in self.posterior.names}

    @property
    def fixed(self) -> dict[str, Any]:
        """The values of the fixed parameters."""
        return {name: value[()] for name, value in self._fixed.items()}

    @property
    def priors(self) -> dict[str, Distribution | str]:
        """The prior that each parameter had, defaults included."""
        return {name: self._priors[name] or "flat" for name in self.names}

    @property
    def method(self) -> str:
        """The method that sampled the posterior."""
        return self._METHODS[int(self._method)]

    @property
    def best(self) -> Family | Truncated:
        """The distribution at `mle`, which ignores the uncertainty of the parameters."""
        if np.isnan(self.max_log_likelihood):
            raise UQError("These data have no maximum-likelihood estimate. Use .predictive.")
        # It keeps no link to this fit, and so has to be ready for a simulator's store.
        mle = self.for_store()._mle
        member = self.family.unchecked({**self._fixed, **{n: mle[n] for n in self.names}})
        return member if self.truncate is None else Truncated(member, *self.truncate)

    def _member(self, parameters: dict[str, Any]) -> Any:
        """The distribution for one draw of the posterior, or for arrays of draws."""
        known = {**self._fixed, **parameters}
        standard = {
            standard_name: as_float(known[name]) for standard_name, name in self._draw_names
        }
        return member_of(self.family, standard, self._truncation)

    def update(self, data: Any, *, key: Array, progress: bool | None = None) -> "Fit":
        """Refit with the same settings, on the old and the new data together.

        Priors that were given stay, and default ones are rescaled to all the data. The result has
        the same coordinates, so after `Inputs.replace` the other inputs keep their samples.
        """
        options = {"priors": self._stated.as_argument(), "truncate": self.truncate}
        options |= dataclasses.asdict(self._settings)
        return fit_single_family(
            self.family, self.data.joined(data), key=key, progress=progress, **options
        )

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of `num_curves` posterior draws, one per row."""
        known = {**self._fixed, **thin_draws(self.posterior._joint_draws, num_curves)}
        return member_cdfs(
            self.family,
            {standard_name: known[name] for standard_name, name in self._draw_names},
            x,
            self._truncation,
        )

    @property
    def is_integer(self) -> bool:
        return self.predictive.is_integer

    @property
    def blocks(self) -> tuple[Block, ...]:
        wants_score = self.family._wants_score or self._gamma_series is not None
        variability = Block("variability", "aleatory", wants_score=wants_score)
        return variability, Block("parameters", "epistemic", picks_draw=True)

    def for_store(self) -> "Fit":
        origin = self._predictive._origin
        exact = origin and origin.unpadded_fit()
        return self if exact is None else exact

    def for_rare_events(self) -> Uncertain:
        return GridFit.of(self.predictive) or self

    def realize(self, point: Sequence[Tails]) -> Array:
        member = self._member(self.posterior._row(point[1]))
        # A position given by log probabilities may lie beyond the range of the series.
        if self._gamma_series is None or point[0].known_logs is not None:
            return member.quantile(point[0])
        standard = member.own_values()
        log_ratio = gamma_log_ratio(
            self._gamma_series, self.posterior._index(point[1]), point[0].score
        )
        return standard["loc"] + standard["shape"] * standard["scale"] * jnp.exp(log_ratio)

    def _tabulated(self, by_score: bool) -> "Fit":
        has_series = self._gamma_series is not None and not by_score
        if has_series or not issubclass(self.family, RootQuantileFamily) or not is_concrete(self):
            return self
        known = {**self._fixed, **self.posterior._joint_draws}
        table = table_of(
            self.family, {standard_name: known[name] for standard_name, name in self._draw_names}
        )
        return self if table is None else as_subclass(self, _TabulatedFit, table=table)

    def _own_warnings(self) -> Iterator[str]:
        def flagged(flags: dict[str, Any]) -> str:
            return " and ".join(name for name in self.names if flags[name])

        if names := flagged(self._unidentified):
            cause = self.data._degeneracy or f"nothing in them pins down {names}"
            yield (
                f"The data cannot identify the parameters: {cause}. The likelihood has no single "
                "maximum, so mle is NaN and the answer rests on the priors. Add data that differ "
                "from one another, give priors of your own, or choose a simpler family."
            )
        elif names := flagged(self._limited):
            yield (
                f"The data say so little about {names} that the default prior limits it. Add "
                "data, or give a prior of your own."
            )
        if names := flagged(self._conflicting):
            yield (
                f"The data and the prior of {names} disagree: each is far out in the tail of the "
                "other. Check the prior's units, and whether its spread is an sd or a precision."
            )
        if not self.log_evidence_error < _MAX_EVIDENCE_ERROR and None in self._priors.values():
            yield (
                "The posterior's integral does not settle, so with flat priors it may not be a "
                "distribution at all. Use the default priors."
            )
        yield from self.posterior._own_warnings()

    @property
    def _title(self) -> str:
        cut = "" if self.truncate is None else " cut to [{:g}, {:g}]".format(*self.truncate)
        return self.family.__name__ + cut

    def _summary(self) -> Summary:
        rows = [
            (name, format_number(self.mle[name]), *row)
            for name, row in self.posterior._cells().items()
        ]
        stated = [f"{name} ~ {prior}" for name, prior in self.priors.items()]
        stated += [f"{name} = {format_number(value)}" for name, value in self.fixed.items()]
        error, fraction = format_number(self.log_evidence_error, 1), self.training_fraction
        trained = f" after training on {fraction:.3g} of the likelihood" if fraction else ""
        diverged = (
            f", {self.posterior.num_divergences} divergences" if self.method == "nuts" else ""
        )
        return [
            f"{self._title} fitted to {self.num_observations:,} observations",
            Table(("", "MLE", *Posterior._HEADER), rows),
            f"Priors: {'; '.join(stated)}",
            f"Log evidence {format_number(self.log_evidence, 6)} (+/- {error}){trained}; "
            f"draws by {self.method}{diverged}",
            *warning_lines(self.warnings),
        ]

    def _main_table(self) -> Table:
        records = self.posterior._main_table().records()
        rows = {name: {"mle": self.mle[name], **cells} for (name,), cells in records.items()}
        return Table.by_row("parameter", rows)

    def to_dict(self) -> dict[str, Any]:
        names = ("num_observations", "mle", "max_log_likelihood", "fixed", "method")
        return jsonable(
            {
                "family": family_name(self.family),
                **{name: getattr(self, name) for name in names},
                "priors": {name: f"{prior}" for name, prior in self.priors.items()},
                "posterior": self.posterior.to_dict(),
                "log_evidence": self.log_evidence,
                "log_evidence_error": self.log_evidence_error,
                "training_fraction": self.training_fraction,
                **({} if self.truncate is None else {"truncate": self.truncate}),
                **self._common(),
            }
        )


class _TabulatedFit(Fit):
    """A `Fit` that reads its quantiles from a table, in place of a root search."""

    table: Any = None

    def realize(self, point: Sequence[Tails]) -> Array:
        member = self._member(self.posterior._row(point[1]))
        return with_table(member, self.table).quantile(point[0])


def first_attempt(plan: FitPlan, settings: ChainSettings) -> FitPlan:
    """Quadrature runs on padded data, so that data of another size compile nothing."""
    if not starts_with_grid(settings, len(plan.roles)):
        return plan
    return dataclasses.replace(plan, padded=PaddedData.of(plan.data))


def fit_plan(
    plan: FitPlan, settings: ChainSettings, key: Array, progress: bool | None, fraction: float = 0.0
) -> Fit:
    """Fit one family. Call it in float64."""
    with contextlib.suppress(NeedsChainsError):
        return _fit_as_planned(first_attempt(plan, settings), settings, key, progress, fraction)
    return _fit_as_planned(plan, settings, key, progress, fraction)


def _fit_as_planned(
    plan: FitPlan, settings: ChainSettings, key: Array, progress: bool | None, fraction: float
) -> Fit:
    """Run `estimate_family`, and pack its results into a `Fit`."""
    estimate = estimate_family(plan, settings, key, progress, fraction)
    posterior, predictive = estimate.posterior, estimate.predictive
    if plan.padded is not None:
        words, generator = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
        origin = FitOrigin(
            plan.family, plan.padded, plan.stated, settings, words, generator, np.asarray(fraction)
        )
        posterior = as_subclass(posterior, FitPosterior, _origin=origin)
        predictive = as_subclass(predictive, Predictive, _origin=origin)
    prior_matters = estimate.unidentified or estimate.limited or estimate.conflicting
    status = posterior.status | (Status.PRIOR_MATTERS if prior_matters else 0)

    def flags(names: Sequence[str]) -> dict[str, np.ndarray]:
        return {name: np.asarray(name in names) for name in plan.roles}

    return Fit(
        status=np.asarray(status, np.int32),  # pyright: ignore
        cost=posterior.cost,
        family=plan.family,
        data=plan.data._with_truncation(None),
        posterior=posterior,
        _predictive=predictive,
        max_log_likelihood=np.float64(estimate.max_log_likelihood),
        log_evidence=np.float64(estimate.log_evidence),
        log_evidence_error=np.float64(estimate.log_evidence_error),
        training_fraction=np.float64(fraction),
        _method=np.array(Fit._METHODS.index(estimate.method), np.int32),
        _mle={name: np.asarray(value) for name, value in estimate.mle.items()},
        _fixed=estimate.target.fixed,
        _priors=estimate.target.priors,
        _unidentified=flags(estimate.unidentified),
        _limited=flags(estimate.limited),
        _conflicting=flags(estimate.conflicting),
        _gamma_series=estimate.gamma_series,
        _draw_names=tuple(estimate.draw_names.items()),
        _stated=plan.stated,
        _settings=settings,
        _truncation=plan.data._truncation,
    )


@analysis
def fit_single_family(
    family: Any,
    data: Any,
    *,
    key: Array,
    priors: Any,
    truncate: Any,
    progress: bool | None,
    **sampling: Any,
) -> Fit:
    """`fit` for one family. `sampling` holds the fields of `ChainSettings`."""
    settings = checked_settings(key, **sampling)
    data = as_data(data)._with_truncation(truncate)
    with jax.enable_x64(True), on_cpu_if_small(settings.num_chains * data.num_observations):
        return issue_warnings(fit_plan(make_plan(family, data, priors), settings, key, progress))
