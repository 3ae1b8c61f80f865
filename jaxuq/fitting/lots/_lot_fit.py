"""The result of `fit_lots`, which is also an input."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import numpy as np
from jax import Array

from ...distributions import Block, Distribution, Family, LogNormal
from ...inference import ChainSettings, Posterior
from ...numerics import Tails
from ...results import Status, Summary, Table, format_number, jsonable, warning_lines
from .._data import Data
from ..likelihood._candidates import family_name
from ..likelihood._plan import Stated
from ..parametric._fit_result import Fitted, evenly, member_cdfs
from ..parametric._predictive import Predictive
from ._anova import Anova

FEW_LOTS = 4
"""With fewer, the data alone would leave the sd between lots without a mean."""


def parameter_names(family: type[Family]) -> tuple[str, ...]:
    prefix = "log_" * (family is LogNormal)
    return tuple(prefix + name for name in ("mean", "between_sd", "within_sd", "sd"))


class LotFit(Fitted):
    """A specimen from a new lot. Its sources are "variability" and "parameters"."""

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
    """The logarithm of the likelihood integrated over the priors."""
    log_evidence_error: Any
    """Its error, as for `Fit`."""
    _numbers: Any
    _records: ClassVar[tuple[str, ...]] = ("data", "_numbers")
    _priors: tuple[Distribution, ...]
    _stated: Stated
    _settings: ChainSettings = eqx.field(static=True)

    @property
    def priors(self) -> dict[str, Distribution]:
        """The prior that each parameter had, defaults included."""
        return dict(zip(parameter_names(self.family)[:3], self._priors, strict=True))

    def _own(self, draws: dict[str, Any]) -> dict[str, Any]:
        return {name: draws[name] for name in self.family._names}

    @property
    def predictive(self) -> Predictive:
        """The distribution of a specimen from a new lot, with both sources pooled."""
        members = self._own(self.posterior._joint_draws)
        count = len(members[self.family._names[0]])
        return Predictive(self.family, members, np.full(count, 1 / count), np.zeros(count, bool))

    def update(self, lots: Any, *, key: Array, progress: bool | None = None) -> "LotFit":
        """The same fit with more lots. Points under the name of an old lot join that lot."""
        from ._fit_lots import fit_lots, named_lots

        points, counts = np.asarray(self.data.points), np.asarray(self.data.counts)
        ends = np.flatnonzero(np.diff(self._numbers)) + 1
        pieces = zip(self.lots, np.split(points, ends), np.split(counts, ends), strict=True)
        known = {name: Data(own, counts=seen) for name, own, seen in pieces}
        for name, lot in named_lots(lots, known).items():
            known[name] = known[name].joined(lot) if name in known else lot
        options = {"priors": self._stated.again(), **dataclasses.asdict(self._settings)}
        return fit_lots(self.family, known, key=key, progress=progress, **options)

    @property
    def blocks(self) -> tuple[Block, ...]:
        variability = Block("variability", "aleatory", wants_score=True)
        return variability, Block("parameters", "epistemic", picks_draw=True)

    def realize(self, point: Sequence[Tails]) -> Array:
        return self.family.unchecked(self._own(self.posterior._row(point[1]))).quantile(point[0])

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of distributions that could be the true one, a row for each."""
        return member_cdfs(
            self.family, evenly(self._own(self.posterior._joint_draws), num_curves), x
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
