"""The result of `fit`, which is also an input."""

import abc
import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import (
    Block,
    Distribution,
    Family,
    HasMembers,
    Iterated,
    Truncated,
    Uncertain,
    extended,
    with_table,
)
from ...errors import UQError
from ...inference import ChainSettings, Posterior
from ...kernels import brief_jit
from ...numerics import Tails, as_float
from ...results import Result, Summary, Table, format_number, jsonable, warning_lines
from ...runtime import is_concrete
from .._data import Data
from ..likelihood._candidates import family_name
from ..likelihood._plan import Stated
from ._gamma_series import gamma_log_ratio
from ._predictive import OnGrid, Predictive, member_of, table_of

_LOOSE_EVIDENCE = 0.05


class Fitted(Result, Uncertain):
    """What every parametric fit is: a result, and an input of one value.

    Each also has `predictive`, the distribution of the next observation, and `update`.
    """

    data: eqx.AbstractVar[Data]
    has_predictive: ClassVar[bool] = True
    _records: ClassVar[tuple[str, ...]] = ("data",)

    @property
    def num_observations(self) -> int:
        """The number of observations, with their counts."""
        return self.data.num_observations

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    def as_predictive(self) -> Uncertain:
        return self.predictive  # pyright: ignore[reportAttributeAccessIssue]

    @abc.abstractmethod
    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of distributions that could be the true one, a row for each."""


def evenly(rows: dict[str, Any], count: int) -> dict[str, np.ndarray]:
    """`count` of the draws of each parameter, from all over them."""
    size = len(next(iter(rows.values())))
    picks = ((np.arange(count) + 0.5) * size / count).astype(int)
    return {name: np.asarray(values)[picks] for name, values in rows.items()}


@brief_jit
def _cdfs(family: type[Family], members: dict[str, Any], x: Any, truncation: Any) -> Array:
    return jax.vmap(lambda own: jnp.exp(member_of(family, own, truncation).log_tails(x)[0]))(
        members
    )


def member_cdfs(
    family: type[Family], members: dict[str, Any], x: Any, truncation: Any = None
) -> np.ndarray:
    """The CDF at `x` of each of many members of a family, in float64."""
    with jax.enable_x64(True):
        columns = np.broadcast_arrays(*(np.asarray(own, float) for own in members.values()))
        members = dict(zip(members, columns, strict=True))
        return np.asarray(_cdfs(family, members, np.atleast_1d(np.asarray(x, float)), truncation))


class Fit(Fitted, HasMembers):
    """A family fitted to data. As an input it has two sources, "variability" and "parameters"."""

    _METHODS: ClassVar[tuple[str, ...]] = ("quadrature", "nuts", "slice", "smc")

    family: type[Family] = eqx.field(static=True)
    """The class that was fitted."""
    data: Data
    """The observations."""
    posterior: Posterior
    """Draws of the parameters, with their diagnostics."""
    predictive: Predictive
    """The distribution of the next observation, with both sources pooled."""
    max_log_likelihood: Any
    """The log likelihood at `mle`; NaN if it has no maximum."""
    log_evidence: Any
    """The logarithm of the likelihood integrated over the priors.

    Under flat priors it depends on units, and cannot compare families.
    """
    log_evidence_error: Any
    """An estimate, on the high side, of the quadrature's error; or the standard error of SMC."""
    training_fraction: Any
    """The power of the likelihood that counts as part of the prior, and not toward the evidence.

    It is 0 except for a list of families with default priors.
    """
    _method: Any
    _mle: dict[str, Any]
    _fixed: dict[str, Any]
    _priors: dict[str, Distribution | None]
    _unidentified: dict[str, Any]
    _limited: dict[str, Any]
    _conflicting: dict[str, Any]
    _series: Any
    _stated: Stated
    _settings: ChainSettings = eqx.field(static=True)
    _own_names: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Pairs of one of the family's own parameters and the fitted or fixed one that equals it."""
    _truncation: Any = None

    @property
    def truncate(self) -> tuple[float, float] | None:
        """The (low, high) to which the family is cut, if it is."""
        return None if self._truncation is None else tuple(self._truncation.tolist())

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that were fitted."""
        return tuple(name for name in self.posterior.names if name in self._priors)

    @property
    def mle(self) -> dict[str, Any]:
        """The maximum-likelihood estimates, which ignore the priors; NaN if there are none."""
        return {name: self._mle[name][()] for name in self.posterior.names}

    @property
    def fixed(self) -> dict[str, Any]:
        """The parameters that were held, with their values."""
        return {name: value[()] for name, value in self._fixed.items()}

    @property
    def priors(self) -> dict[str, Distribution | str]:
        """The prior that each parameter had, defaults included."""
        return {name: self._priors[name] or "flat" for name in self.names}

    @property
    def method(self) -> str:
        """How the posterior was drawn."""
        return self._METHODS[int(self._method)]

    @property
    def best(self) -> Family | Truncated:
        """The member at `mle`. It leaves out all doubt about the parameters."""
        if np.isnan(self.max_log_likelihood):
            raise UQError("These data have no maximum-likelihood estimate. Use .predictive.")
        member = self.family.unchecked({**self._fixed, **{n: self._mle[n] for n in self.names}})
        return member if self.truncate is None else Truncated(member, *self.truncate)

    def _member(self, parameters: dict[str, Any]) -> Any:
        """The distribution for one draw of the posterior, or for arrays of draws."""
        known = {**self._fixed, **parameters}
        standard = {own: as_float(known[name]) for own, name in self._own_names}
        return member_of(self.family, standard, self._truncation)

    def update(self, data: Any, *, key: Array, progress: bool | None = None) -> "Fit":
        """The same fit on the old and the new data together.

        The priors that were given stay, and default ones are scaled to all the data. The result
        takes the same coordinates, so after `Inputs.replace` the other inputs keep their draws.
        """
        from ._fit import fit

        options = {"priors": self._stated.again(), "truncate": self.truncate}
        options |= dataclasses.asdict(self._settings)
        return fit(self.family, self.data.joined(data), key=key, progress=progress, **options)

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of distributions that could be the true one, a row for each."""
        known = {**self._fixed, **evenly(self.posterior._joint_draws, num_curves)}
        return member_cdfs(
            self.family, {own: known[name] for own, name in self._own_names}, x, self._truncation
        )

    @property
    def is_integer(self) -> bool:
        return self.predictive.is_integer

    @property
    def blocks(self) -> tuple[Block, ...]:
        wants_score = self.family._wants_score or self._series is not None
        variability = Block("variability", "aleatory", wants_score=wants_score)
        return variability, Block("parameters", "epistemic", picks_draw=True)

    def for_rare_events(self) -> Uncertain:
        return OnGrid.of(self.predictive) or self

    def realize(self, point: Sequence[Tails]) -> Array:
        member = self._member(self.posterior._row(point[1]))
        # A position that comes with its logarithms may lie beyond the reach of the series.
        if self._series is None or point[0].known_logs is not None:
            return member.quantile(point[0])
        own = member.own_values()
        log_ratio = gamma_log_ratio(self._series, self.posterior._index(point[1]), point[0].score)
        return own["loc"] + own["shape"] * own["scale"] * jnp.exp(log_ratio)

    def _tabulated(self, by_score: bool) -> "Fit":
        has_series = self._series is not None and not by_score
        if has_series or not issubclass(self.family, Iterated) or not is_concrete(self):
            return self
        known = {**self._fixed, **self.posterior._joint_draws}
        table = table_of(self.family, {own: known[name] for own, name in self._own_names})
        return self if table is None else extended(self, _TabulatedFit, table=table)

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
        if not self.log_evidence_error < _LOOSE_EVIDENCE and None in self._priors.values():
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
        error, share = format_number(self.log_evidence_error, 1), self.training_fraction
        trained = f" after training on {share:.3g} of the likelihood" * bool(share)
        diverged = f", {self.posterior.num_divergences} divergences" * (self.method == "nuts")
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
    table: Any = None

    def realize(self, point: Sequence[Tails]) -> Array:
        member = self._member(self.posterior._row(point[1]))
        return with_table(member, self.table).quantile(point[0])
