"""Several families, of which one is the true one. The result is also an input."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Block, Uncertain
from ...inference import log_total
from ...numerics import Tails, as_float
from ...results import Cost, Summary, Table, format_number, jsonable, warning_lines
from .._data import Data
from ..likelihood._candidates import ByFamily, Candidates
from ..likelihood._plan import Stated
from ._fit_result import Fit, Fitted
from ._matched_families import MatchedFamilies
from ._predictive import OnGrid, PooledFamilies, pick

_LOOSE_PROBABILITY = 0.02


class FamilyFit(Fitted):
    """Families weighed by the data. Its sources are "variability", "parameters" and "family".

    Dicts by family have the names of study files as keys, and also know "LogNormal" and the class.
    """

    families: tuple[str, ...] = eqx.field(static=True)
    """The names of all families that were listed."""
    data: Data
    """The observations."""
    _fits: tuple[Fit | None, ...]
    _probabilities: Any
    _prior_probabilities: Any
    _excluded: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _stated: tuple[Stated, ...]

    @classmethod
    def _of(
        cls,
        candidates: Candidates,
        fits: Mapping[str, Fit],
        scores: Mapping[str, float],
        **own: Any,
    ) -> Any:
        logs = np.array([scores.get(name, -np.inf) for name in candidates.names])
        status = np.bitwise_or.reduce([fit.status for fit in fits.values()])
        points = np.concatenate([fit.cost.points for fit in fits.values()])
        return cls(
            status=np.asarray(status, np.int32),  # pyright: ignore
            cost=Cost(points, 0 * points),  # pyright: ignore
            families=candidates.names,
            data=candidates.data._within(None),
            _fits=tuple(map(fits.get, candidates.names)),
            _probabilities=np.exp(logs - log_total(logs)),
            _excluded=tuple(candidates.excluded.items()),
            _stated=tuple(Stated.of(candidates.priors[name]) for name in candidates.names),
            **own,
        )

    @classmethod
    def _weighed(
        cls, candidates: Candidates, fits: Mapping[str, Fit], before: np.ndarray
    ) -> "FamilyFit":
        odds = dict(zip(candidates.names, np.log(before), strict=True))
        scores = {name: fit.log_evidence + odds[name] for name, fit in fits.items()}
        return cls._of(candidates, fits, scores, _prior_probabilities=before)

    def _by_family(self, values: Any) -> ByFamily[Any]:
        return ByFamily(zip(self.families, values, strict=True))

    @property
    def probabilities(self) -> ByFamily[Any]:
        """The probability that each family is the true one; 0 if it cannot give the data."""
        return self._by_family(self._probabilities)

    @property
    def prior_probabilities(self) -> ByFamily[Any]:
        """The probability of each family before the data."""
        return self._by_family(self._prior_probabilities)

    @property
    def fits(self) -> ByFamily[Fit]:
        """Each family's own fit, which is an input too. One that cannot give the data has none."""
        pairs = zip(self.families, self._fits, strict=True)
        return ByFamily((name, fit) for name, fit in pairs if fit is not None)

    @property
    def most_probable(self) -> str:
        """The name of the family with the greatest probability."""
        return self.families[int(np.argmax(self._probabilities))]

    def given(self, family: Any) -> "FamilyFit":
        """This input with one family taken for certain.

        Unlike `fits[family]` it keeps its coordinates, so an analysis reuses its kernel and points.
        """
        chosen = self.fits[family]
        certain = np.array([float(fit is chosen) for fit in self._fits])
        return eqx.tree_at(lambda own: own._probabilities, self, certain)

    @property
    def predictive(self) -> PooledFamilies:
        """The distribution of the next observation, with all three sources pooled."""
        shares = [self.probabilities[name] for name in self.fits]
        return PooledFamilies(tuple(fit.predictive for fit in self.fits.values()), tuple(shares))

    @property
    def log_evidence(self) -> float:
        """The log evidence of the whole list: that of the fits, averaged with their priors."""
        before = self.prior_probabilities
        return log_total(
            np.array([f.log_evidence + np.log(before[n]) for n, f in self.fits.items()])
        )

    @property
    def probability_errors(self) -> ByFamily[Any]:
        """How far the errors in the evidence could move each probability."""
        p = np.asarray(self._probabilities)
        shifts = p * [0 if fit is None else fit.log_evidence_error for fit in self._fits]
        return self._by_family((1 - p) * shifts + p * (shifts.sum() - shifts))

    def update(self, data: Any, *, key: Array, progress: bool | None = None) -> "FamilyFit":
        """The same fit on the old and the new data together. See `Fit.update`."""
        from ._fit import fit

        return self._refit(fit, data, key, progress, prior_probabilities=self._prior_probabilities)

    def _refit(
        self, function: Any, data: Any, key: Array, progress: bool | None, **own: Any
    ) -> Any:
        priors = self._by_family(stated.again() for stated in self._stated)
        first = next(iter(self.fits.values()))
        settings = dataclasses.asdict(first._settings) | {"truncate": first.truncate}
        options = {"key": key, "priors": priors, "progress": progress, **settings, **own}
        return function(self.families, self.data.joined(data), **options)

    @property
    def is_integer(self) -> bool:
        return all(fit.is_integer for fit in self.fits.values())

    @property
    def blocks(self) -> tuple[Block, ...]:
        wants_score = any(fit.blocks[0].wants_score for fit in self.fits.values())
        # A family without a fit keeps its coordinate, so that an update moves no other input's.
        parameters = [Block("parameters", "epistemic", picks_draw=True)] * len(self.families)
        variability = Block("variability", "aleatory", wants_score=wants_score)
        return variability, *parameters, Block("family", "epistemic")

    def for_rare_events(self) -> Uncertain:
        return OnGrid.of(self.predictive) or self

    def with_matched_draws(self) -> MatchedFamilies:
        return MatchedFamilies.of(self)

    def realize(self, point: Sequence[Tails]) -> Array:
        own = {k: fit for k, fit in enumerate(self._fits) if fit is not None}
        chosen, value = pick([self._probabilities[k] for k in own], point[-1]), as_float(0)
        for number, (k, fit) in enumerate(own.items()):
            value = jnp.where(chosen == number, fit.realize([point[0], point[1 + k]]), value)
        return value

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of distributions that could be the true one, a row for each."""
        ends = np.cumsum([self.probabilities[name] for name in self.fits])
        chosen = np.searchsorted(ends, (np.arange(num_curves) + 0.5) / num_curves * ends[-1])
        curves = np.stack([fit.cdfs(x, num_curves) for fit in self.fits.values()])
        # Scattered, since a family's curves come in order of its parameters.
        return curves[chosen, np.random.default_rng(0).permutation(num_curves)]

    def _own_warnings(self) -> Iterator[str]:
        for name, cause in self._excluded:
            yield f"{cause} So {name} has probability 0. Check the data, or leave it out."
        sayers: dict[str, list[str]] = {}
        for name, fit in self.fits.items():
            for text in fit.warnings:
                sayers.setdefault(text, []).append(name)
        yield from (f"{', '.join(names)}: {text}" for text, names in sayers.items())
        if not (worst := max(self.probability_errors.values())) < _LOOSE_PROBABILITY:
            yield (
                f"The evidence has not settled, so the probabilities may be off by {worst:.2g}. "
                "Give tighter priors, or fix a parameter."
            )

    def _columns(self, fit: Fit) -> dict[str, str]:
        return {"log evidence": format_number(fit.log_evidence, 6)}

    def _heading(self) -> tuple[str, str, list[str]]:
        share = next(iter(self.fits.values())).training_fraction
        note = f"Default priors were first trained on {share:.3g} of the likelihood, for fairness"
        return "by their evidence", "probability", [note] * bool(share)

    def _summary(self) -> Summary:
        (how, share, notes), fits = self._heading(), self.fits
        columns = list(self._columns(next(iter(fits.values()))))
        rows = []
        for name, probability in self.probabilities.items():
            cells = [""] * (len(columns) + 2)
            if name in fits:
                mle = ", ".join(f"{n}={format_number(fits[name].mle[n])}" for n in fits[name].names)
                cells = [
                    *self._columns(fits[name]).values(),
                    format_number(fits[name].max_log_likelihood, 6),
                    mle,
                ]
            rows.append((name, format_number(probability, 4), *cells))
        return [
            f"{len(rows)} families weighed {how}, on {self.num_observations:,} observations",
            Table(("", share, *columns, "max log L", "MLE"), rows),
            *notes,
            *warning_lines(self.warnings),
        ]

    def _own_entries(self) -> dict[str, Any]:
        names = ("prior_probabilities", "probability_errors", "log_evidence")
        return {"weighing": "evidence", **{name: getattr(self, name) for name in names}}

    def _main_table(self) -> Table:
        columns: dict[str, Any] = {"probability": self.probabilities}
        for name in ("log_evidence", "max_log_likelihood"):
            columns[name] = {family: getattr(own, name) for family, own in self.fits.items()}
        return Table.by_column("family", columns)

    def to_dict(self) -> dict[str, Any]:
        return jsonable(
            {
                "families": self.families,
                "num_observations": self.num_observations,
                "probabilities": self.probabilities,
                **self._own_entries(),
                "fits": {name: fit.to_dict() for name, fit in self.fits.items()},
                **self._common(),
            }
        )


def _criterion(fit: Fit, corrected: bool) -> float:
    size, count = len(fit.names), fit.num_observations
    correction = 2 * size * (size + 1) / (count - size - 1) if corrected else 0
    return 2 * size - 2 * fit.max_log_likelihood + correction


class AkaikeFit(FamilyFit):
    """A `FamilyFit` whose `probabilities` are Akaike weights."""

    corrected: bool = eqx.field(static=True)
    """Whether `aic` is AICc."""

    @classmethod
    def _ranked(
        cls, candidates: Candidates, fits: Mapping[str, Fit], corrected: bool
    ) -> "AkaikeFit":
        scores = {name: -_criterion(fit, corrected) / 2 for name, fit in fits.items()}
        equal = np.full(len(candidates.names), 1 / len(candidates.names))
        return cls._of(candidates, fits, scores, _prior_probabilities=equal, corrected=corrected)

    @property
    def aic(self) -> ByFamily[Any]:
        """Akaike's criterion of each family. The least is the best."""
        return ByFamily((name, _criterion(fit, self.corrected)) for name, fit in self.fits.items())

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
        """The same fit on the old and the new data together. See `Fit.update`."""
        from ._fit import fit_akaike

        return self._refit(fit_akaike, data, key, progress, corrected=self.corrected)

    def _columns(self, fit: Fit) -> dict[str, str]:
        return {"AIC" + "c" * self.corrected: format_number(_criterion(fit, self.corrected), 6)}

    def _heading(self) -> tuple[str, str, list[str]]:
        return "by Akaike's criterion", "weight", []

    def _own_entries(self) -> dict[str, Any]:
        return {"weighing": "akaike", "corrected": self.corrected, "aic": self.aic}
