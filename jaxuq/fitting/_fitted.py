"""The result of `fit`, which is also an input."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._errors import UQError
from .._results import Result, note_lines, plain, show, table
from ..distributions import FAMILIES, Block, Distribution, Family, Uncertain
from ..inference import Posterior
from ..numerics import Tails, as_float
from ._data import Data
from ._predictive import Predictive

_LOOSE_EVIDENCE = 0.05


class Fit(Result, Uncertain):
    """A family fitted to data. As an input it has two sources, "variability" and "parameters".

    Attributes:
        posterior: draws of the parameters, with their diagnostics.
        predictive: the distribution of the next observation, with both sources pooled.
        max_log_likelihood: at `mle`; NaN if the likelihood has no maximum.
        log_evidence: the logarithm of the likelihood integrated over the priors. Under flat
            priors it depends on units, and cannot compare families.
        log_evidence_error: an estimate, on the high side, of the quadrature's error in that.
    """

    family: type[Family] = eqx.field(static=True)
    data: Data
    posterior: Posterior
    predictive: Predictive
    max_log_likelihood: Any
    log_evidence: Any
    log_evidence_error: Any
    _mle: dict[str, Any]
    _fixed: dict[str, Any]
    _priors: dict[str, Distribution | None]
    _unidentified: dict[str, Any]
    _limited: dict[str, Any]
    _conflicting: dict[str, Any]
    _own_names: tuple[tuple[str, str], ...] = eqx.field(static=True)
    """Pairs of one of the family's own parameters and the fitted or fixed one that equals it."""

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
    def num_observations(self) -> int:
        return self.data.num_observations

    @property
    def best(self) -> Family:
        """The member at `mle`. It leaves out all doubt about the parameters."""
        if np.isnan(self.max_log_likelihood):
            raise UQError("These data have no maximum-likelihood estimate. Use .predictive.")
        return self.family.unchecked({**self._fixed, **{n: self._mle[n] for n in self.names}})

    def member(self, parameters: dict[str, Any]) -> Family:
        """The distribution for one draw of the posterior, or for arrays of draws."""
        known = {**self._fixed, **parameters}
        return self.family.unchecked({own: as_float(known[name]) for own, name in self._own_names})

    @property
    def value_shape(self) -> tuple[int, ...]:
        return ()

    @property
    def is_integer(self) -> bool:
        return self.predictive.is_integer

    @property
    def blocks(self) -> tuple[Block, ...]:
        return self.predictive.blocks[0], Block("parameters", "epistemic", picks_draw=True)

    def realize(self, point: Sequence[Tails]) -> Array:
        return self.member(self.posterior.row(point[1])).quantile(point[0])

    def _own_warnings(self) -> Iterator[str]:
        def flagged(flags: dict[str, Any]) -> str:
            return " and ".join(name for name in self.names if flags[name])

        if names := flagged(self._unidentified):
            yield (
                f"The data cannot identify {names}: the likelihood has no maximum, so mle is NaN "
                "and the answer rests on the priors. Add data that differ from one another, give "
                "priors of your own, or choose a family with fewer parameters."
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

    def summary(self) -> str:
        rows = [(name, show(self.mle[name]), *row) for name, row in self.posterior.cells().items()]
        stated = [f"{name} ~ {prior}" for name, prior in self.priors.items()]
        stated += [f"{name} = {show(value)}" for name, value in self.fixed.items()]
        error = show(self.log_evidence_error, 1)
        return "\n".join(
            [
                f"{self.family.__name__} fitted to {self.num_observations:,} observations",
                *table(("", "MLE", *Posterior.HEADER), rows),
                f"Priors: {'; '.join(stated)}",
                f"Log evidence {show(self.log_evidence, 6)} (+/- {error}), "
                f"{self.posterior.num_divergences} divergences",
                *note_lines(self.warnings),
            ]
        )

    def to_dict(self) -> dict[str, Any]:
        names = ("num_observations", "mle", "max_log_likelihood", "fixed")
        return plain(
            {
                "family": next(name for name, family in FAMILIES.items() if family is self.family),
                **{name: getattr(self, name) for name in names},
                "priors": {name: str(prior) for name, prior in self.priors.items()},
                "posterior": self.posterior.to_dict(),
                "log_evidence": self.log_evidence,
                "log_evidence_error": self.log_evidence_error,
                **self._common(),
            }
        )
