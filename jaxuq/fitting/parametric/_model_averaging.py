"""Bayesian model averaging over several families, of which one is taken to be the true one."""

import dataclasses
import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...distributions import Block, Uncertain, as_subclass, for_store
from ...errors import UQError
from ...inference import ChainSettings, issue_warnings, log_sum_exp
from ...numerics import Tails, as_float
from ...results import Cost, Summary, Table, analysis, format_number, jsonable, warning_lines
from ...runtime import carry_settings, on_cpu_if_small
from .._data import Data, as_data
from ..likelihood._candidates import ByFamily, Candidates, check_fit, number_per_family
from ..likelihood._plan import StatedPriors, SupportError
from ..likelihood._sampling import checked_settings
from ._estimation import compile_plan
from ._fitted import Fitted
from ._matched_families import MatchedFamilies
from ._predictive import GridFit, PooledFamilies, categorical_index
from ._single_family import Fit, first_attempt, fit_plan

_MAX_PROBABILITY_ERROR = 0.02


def aic_of(fit: Fit, corrected: bool) -> float:
    """AIC = 2k - 2 log L at the maximum. AICc adds 2k (k + 1) / (n - k - 1)."""
    k, n = len(fit.names), fit.num_observations
    correction = 2 * k * (k + 1) / (n - k - 1) if corrected else 0
    return 2 * k - 2 * fit.max_log_likelihood + correction


class Weighing(eqx.Module):
    """How the families of a list got their probabilities, so that they can be weighed again.

    Attributes:
        criterion: "evidence", "aic" or "aicc".
        places: in the list, of the families that have a fit.
    """

    criterion: str = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)
    log_priors: Any
    log_weights: Any

    @classmethod
    def of(cls, criterion: str, fits: Sequence[Fit | None], priors: np.ndarray) -> "Weighing":
        places = tuple(k for k, fit in enumerate(fits) if fit is not None)
        unweighed = cls(criterion, places, np.log(priors), np.full(len(fits), -np.inf))
        return cls(criterion, places, np.log(priors), unweighed._logs([fits[k] for k in places]))

    def _logs(self, fits: Sequence[Fit | None]) -> np.ndarray:
        logs = np.array(self.log_weights)
        for place, fit in zip(self.places, fits, strict=True):
            if fit is not None and self.criterion == "evidence":
                logs[place] = fit.log_evidence + self.log_priors[place]
            elif fit is not None:
                logs[place] = -aic_of(fit, self.criterion == "aicc") / 2
        return logs

    @property
    def probabilities(self) -> np.ndarray:
        return np.exp(self.log_weights - log_sum_exp(self.log_weights))

    def with_fits(self, fits: Sequence[Fit | None]) -> np.ndarray:
        """The probability at each of `places` with these fits there. None keeps the old one."""
        logs = self._logs(fits)
        return np.exp(logs - log_sum_exp(logs))[list(self.places)]


class FamilyFit(Fitted):
    """Several families, weighted by their posterior probabilities.

    As an input it has the sources "variability", "parameters" and "family". Its dicts are keyed by
    study-file names, such as "lognormal". "LogNormal" and the class work too.
    """

    families: tuple[str, ...] = eqx.field(static=True)
    """The names of all families that were listed."""
    data: Data
    """The observations."""
    _fits: tuple[Fit | None, ...]
    _probabilities: Any
    _prior_probabilities: Any
    _excluded: tuple[tuple[str, str], ...] = eqx.field(static=True)
    _stated: tuple[StatedPriors, ...]
    _weighing: Weighing | None = eqx.field(default=None, kw_only=True)
    _records: ClassVar[tuple[str, ...]] = ("data", "_weighing")

    @classmethod
    def _of(
        cls,
        candidates: Candidates,
        fits: Mapping[str, Fit],
        criterion: str,
        prior_probabilities: np.ndarray,
        **fields: Any,
    ) -> Any:
        in_order = tuple(map(fits.get, candidates.names))
        weighing = Weighing.of(criterion, in_order, prior_probabilities)
        status = np.bitwise_or.reduce([fit.status for fit in fits.values()])
        points = np.concatenate([fit.cost.points for fit in fits.values()])
        return cls(
            status=np.asarray(status, np.int32),  # pyright: ignore
            cost=Cost(points, 0 * points),  # pyright: ignore
            families=candidates.names,
            data=candidates.data._with_truncation(None),
            _fits=in_order,
            _probabilities=weighing.probabilities,
            _prior_probabilities=prior_probabilities,
            _weighing=weighing,
            _excluded=tuple(candidates.excluded.items()),
            _stated=tuple(StatedPriors.of(candidates.priors[name]) for name in candidates.names),
            **fields,
        )

    def _by_family(self, values: Any) -> ByFamily[Any]:
        return ByFamily(zip(self.families, values, strict=True))

    @property
    def probabilities(self) -> ByFamily[Any]:
        """The posterior probability of each family; 0 if the data are impossible under it."""
        return self._by_family(self._probabilities)

    @property
    def prior_probabilities(self) -> ByFamily[Any]:
        """The prior probability of each family."""
        return self._by_family(self._prior_probabilities)

    @property
    def fits(self) -> ByFamily[Fit]:
        """Each family's `Fit`, which is an input too. Those that cannot give the data have none."""
        pairs = zip(self.families, self._fits, strict=True)
        return ByFamily((name, fit) for name, fit in pairs if fit is not None)

    @property
    def most_probable(self) -> str:
        """The name of the family with the greatest probability."""
        return self.families[int(np.argmax(self._probabilities))]

    def given(self, family: Any) -> "FamilyFit":
        """This input, conditional on one family being the true one.

        Unlike `fits[family]` it keeps its coordinates, so an analysis reuses its kernel and points.
        """
        chosen = self.fits[family]
        certain = np.array([float(fit is chosen) for fit in self._fits])
        return as_subclass(self, type(self), _probabilities=certain, _weighing=None)

    @property
    def predictive(self) -> PooledFamilies:
        """The posterior predictive distribution, which pools all three sources."""
        weights = [self.probabilities[name] for name in self.fits]
        parts = tuple(fit.predictive for fit in self.fits.values())
        return PooledFamilies(parts, tuple(weights), self._weighing)

    @property
    def log_evidence(self) -> float:
        """The log of the families' evidences, averaged with their prior probabilities."""
        prior_probabilities = self.prior_probabilities
        return log_sum_exp(
            np.array(
                [f.log_evidence + np.log(prior_probabilities[n]) for n, f in self.fits.items()]
            )
        )

    @property
    def probability_errors(self) -> ByFamily[Any]:
        """How far numerical errors in the evidences could move each probability, to first order."""
        p = np.asarray(self._probabilities)
        shifts = p * [0 if fit is None else fit.log_evidence_error for fit in self._fits]
        return self._by_family((1 - p) * shifts + p * (shifts.sum() - shifts))

    def update(self, data: Any, *, key: Array, progress: bool | None = None) -> "FamilyFit":
        """Refit with the same settings, on the old and the new data together. See `Fit.update`."""
        return self._refit(
            fit_family_list, data, key, progress, prior_probabilities=self._prior_probabilities
        )

    def _refit(
        self, function: Any, data: Any, key: Array, progress: bool | None, **extra: Any
    ) -> Any:
        priors = self._by_family(stated.as_argument() for stated in self._stated)
        first = next(iter(self.fits.values()))
        settings = dataclasses.asdict(first._settings) | {"truncate": first.truncate}
        options = {"key": key, "priors": priors, "progress": progress, **settings, **extra}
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

    def for_store(self) -> "FamilyFit":
        fits = for_store(self._fits)
        if fits is self._fits:
            return self
        probabilities = self._probabilities
        if (old := self._weighing) is not None:
            probabilities = Weighing.of(
                old.criterion, fits, self._prior_probabilities
            ).probabilities
        return as_subclass(
            self, type(self), _fits=fits, _probabilities=probabilities, _weighing=None
        )

    def for_rare_events(self) -> Uncertain:
        return GridFit.of(self.predictive) or self

    def with_matched_draws(self) -> MatchedFamilies:
        return MatchedFamilies.of(self)

    def realize(self, point: Sequence[Tails]) -> Array:
        fits = {k: fit for k, fit in enumerate(self._fits) if fit is not None}
        chosen, value = (
            categorical_index([self._probabilities[k] for k in fits], point[-1]),
            as_float(0),
        )
        for number, (k, fit) in enumerate(fits.items()):
            value = jnp.where(chosen == number, fit.realize([point[0], point[1 + k]]), value)
        return value

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of `num_curves` posterior draws of family and parameters, one per row."""
        cumulative = np.cumsum([self.probabilities[name] for name in self.fits])
        chosen = np.searchsorted(
            cumulative, (np.arange(num_curves) + 0.5) / num_curves * cumulative[-1]
        )
        curves = np.stack([fit.cdfs(x, num_curves) for fit in self.fits.values()])
        # The curves are shuffled, since each family's come sorted by its parameters.
        return curves[chosen, np.random.default_rng(0).permutation(num_curves)]

    def _own_warnings(self) -> Iterator[str]:
        for name, cause in self._excluded:
            yield f"{cause} So {name} has probability 0. Check the data, or leave it out."
        families_by_warning: dict[str, list[str]] = {}
        for name, fit in self.fits.items():
            for text in fit.warnings:
                families_by_warning.setdefault(text, []).append(name)
        yield from (f"{', '.join(names)}: {text}" for text, names in families_by_warning.items())
        if not (worst := max(self.probability_errors.values())) < _MAX_PROBABILITY_ERROR:
            yield (
                f"The evidence has not settled, so the probabilities may be off by {worst:.2g}. "
                "Give tighter priors, or fix a parameter."
            )

    def _columns(self, fit: Fit) -> dict[str, str]:
        return {"log evidence": format_number(fit.log_evidence, 6)}

    def _heading(self) -> tuple[str, str, list[str]]:
        """The summary's words for the criterion and for the weights, and its notes."""
        fraction = next(iter(self.fits.values())).training_fraction
        note = (
            f"Default priors were first trained on {fraction:.3g} of the likelihood, for fairness"
        )
        return "by their evidence", "probability", [note] if fraction else []

    def _summary(self) -> Summary:
        (basis, weight_label, notes), fits = self._heading(), self.fits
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
            f"{len(rows)} families weighed {basis}, on {self.num_observations:,} observations",
            Table(("", weight_label, *columns, "max log L", "MLE"), rows),
            *notes,
            *warning_lines(self.warnings),
        ]

    def _own_entries(self) -> dict[str, Any]:
        names = ("prior_probabilities", "probability_errors", "log_evidence")
        return {"weighing": "evidence", **{name: getattr(self, name) for name in names}}

    def _main_table(self) -> Table:
        columns: dict[str, Any] = {"probability": self.probabilities}
        for name in ("log_evidence", "max_log_likelihood"):
            columns[name] = {family: getattr(fit, name) for family, fit in self.fits.items()}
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


def _prior_probabilities(given: Any, names: list[str]) -> np.ndarray:
    if given is None:
        return np.full(len(names), 1 / len(names))
    probabilities = number_per_family("prior_probabilities", given, names)
    if abs(probabilities.sum() - 1) > 1e-5:
        raise UQError(
            f"prior_probabilities must add up to 1, but add up to {probabilities.sum():.6g}."
        )
    return probabilities / probabilities.sum()


def _training_fraction(candidates: Candidates) -> float:
    """The power of the likelihood on which default priors are trained (O'Hagan 1995).

    Their widths would otherwise decide between the families. It is min((k + 1) / n, 1/2), for the
    largest number of parameters k and n uncensored observations.
    """
    if not any("default" in plan.prior_keywords for _, plan in candidates):
        return 0.0
    training_size = 1 + max(len(plan.roles) for _, plan in candidates)
    return training_size / max(candidates.data._num_uncensored, 2 * training_size)


def fit_candidates(
    candidates: Candidates,
    settings: ChainSettings,
    key: Array,
    progress: bool | None,
    fraction: float,
) -> dict[str, Fit]:
    """Fit each family. One that proves unable to give the data is added to `excluded`."""
    fits = {}
    caller_settings = carry_settings()

    def compile_in_background(plan: Any) -> None:
        with caller_settings():
            compile_plan(first_attempt(plan, settings))

    with ThreadPoolExecutor(1) as pool:
        # Compiling takes most of the time, so a second thread compiles from the end of the list.
        compiling = {
            name: pool.submit(compile_in_background, plan) for name, plan in list(candidates)[:0:-1]
        }
        for name, plan in candidates:
            if name in compiling and not compiling[name].cancel():
                compiling[name].result()
            # The key depends on the name, so that the rest of the list does not change the draws.
            family_key = jax.random.fold_in(key, zlib.crc32(name.encode()) >> 1)
            try:
                fits[name] = fit_plan(plan, settings, family_key, progress, fraction)
            except SupportError as error:
                candidates.excluded[name] = error.cause
            except UQError as error:
                raise UQError(f"{name}: {error}") from None
    candidates.require(fits)
    return fits


@analysis
def fit_family_list(
    families: Any,
    data: Any,
    *,
    key: Array,
    priors: Any,
    truncate: Any,
    prior_probabilities: Any,
    progress: bool | None,
    **sampling: Any,
) -> FamilyFit:
    """`fit` for a list of families. `sampling` holds the fields of `ChainSettings`."""
    settings = checked_settings(key, **sampling)
    data = as_data(data)._with_truncation(truncate)
    with jax.enable_x64(True), on_cpu_if_small(settings.num_chains * data.num_observations):
        candidates = check_fit(families, data, priors)
        probabilities = _prior_probabilities(prior_probabilities, list(candidates.names))
        fits = fit_candidates(candidates, settings, key, progress, _training_fraction(candidates))
    return issue_warnings(FamilyFit._of(candidates, fits, "evidence", probabilities))
