"""The entries of a study file's [inputs] table. A table's leading key names what makes it."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from ..distributions import (
    FAMILIES,
    Categorical,
    Empirical,
    LogNormal,
    Mixture,
    RandomField,
    Truncated,
    Uniform,
)
from ..errors import UQError, check_choice, check_count, collecting_warnings, suggest, warn
from ..fitting import (
    Data,
    check_fit,
    check_lots,
    check_mixture,
    fit,
    fit_akaike,
    fit_lots,
    fit_mixture,
)
from ..fitting.experts import cooke_weights, fit_quantiles, linear_pool, log_pool
from ..fitting.moments import johnson_from_moments, pearson_from_moments
from ..fitting.nonparametric import (
    BASES,
    empirical_box,
    fit_density,
    fit_kernel_density,
    read_limits,
)
from ..inputs import DempsterShafer, DistributionFree, Interval, epistemic, membership
from ..kernels import kept_on_disk
from ._analysis import Job
from ._entries import as_pair, check_keys, is_numeric, key_for
from ._files import DATA_KEYS, Files
from ._schema import StudyError, at_key

_DISTRIBUTIONS: dict[str, Callable[..., Any]] = {
    **FAMILIES,
    "categorical": Categorical,
    "empirical": Empirical,
    "mixture": Mixture,
    "dempster_shafer": DempsterShafer,
    "distribution_free": DistributionFree,
    "johnson": johnson_from_moments,
    "pearson": pearson_from_moments,
}
_SAMPLED: dict[str, Callable[..., Any]] = {
    f.__name__: f for f in (fit, fit_akaike, fit_mixture, fit_lots)
}
_NONPARAMETRIC: dict[str, tuple[Callable[..., Any], str | None]] = {
    "fit_density": (fit_density, "basis"),
    "fit_kernel_density": (fit_kernel_density, "bandwidth"),
    "empirical_box": (empirical_box, None),
}
_POOLS = {"linear_pool": linear_pool, "log_pool": log_pool}
_MAKERS = ("dist", "interval", *_SAMPLED, *_NONPARAMETRIC, "fit_quantiles", *_POOLS, "field")


class Made(NamedTuple):
    """Something that was fitted or built, for the report."""

    result: Any
    data: Data | None = None


class InputBuilder:
    """Builds quantities, and lists in `made` those that the report describes.

    While `is_rehearsal`, slow fits are only checked, and a stand-in takes their place, which
    `stand_ins` describes by key. Every mistake in a file is thus found before any of them runs.
    """

    def __init__(
        self, files: Files, seed: int, progress: bool | None, *, is_rehearsal: bool
    ) -> None:
        self.files, self.seed, self.progress = files, seed, progress
        self.is_rehearsal = is_rehearsal or files.is_check
        self.made: dict[str, Made] = {}
        self.stand_ins: dict[str, str] = {}
        self._finished: dict[str, Any] = {}

    @classmethod
    def of(cls, job: Job, *, is_rehearsal: bool = False) -> Self:
        """For the quantities that a step or an analysis states."""
        return cls(job.files, 0, job.progress, is_rehearsal=is_rehearsal)

    def quantity(self, key: str, entry: Any) -> Any:
        """A number, an array, or anything uncertain, whose parameters are any of these."""
        if is_numeric(entry) or isinstance(entry, bool):
            return entry
        if not isinstance(entry, dict):
            raise StudyError(
                f"{key}: should be a number without quotes, a list of numbers, or a table such as "
                f'{{ dist = "normal", mean = 1, sd = 0.1 }}, but is {entry!r}.'
            )
        if key in self._finished:
            return self._finished[key]
        built = self._table(key, dict(entry))
        if not any(own.startswith(key) for own in self.stand_ins):
            self._finished[key] = built
        return built

    def _table(self, key: str, given: dict[str, Any]) -> Any:
        makers = [word for word in given if word in _MAKERS]
        if len(makers) != 1:
            near = (f"{key}.{word}: {suggest(word, _MAKERS)}" for word in given if not makers)
            fallback = f"{key}: the table needs exactly one of the keys {', '.join(_MAKERS)}."
            raise StudyError(next((text for text in near if text.endswith("?")), fallback))
        (maker,), is_belief, cut = (
            makers,
            given.pop("epistemic", False),
            given.pop("truncate", None),
        )
        if not isinstance(is_belief, bool):
            raise StudyError(f"{key}.epistemic: should be true or false, but is {is_belief!r}.")
        weight = given.pop("aleatory", None)
        if weight is not None and is_belief:
            raise StudyError(f"{key}.aleatory: this weighs both kinds, so leave out epistemic.")
        if cut is not None and maker in _SAMPLED:
            if maker not in ("fit", "fit_akaike"):
                raise StudyError(f"{key}.truncate: {maker} cannot be truncated. Use fit.")
            with at_key(f"{key}.truncate"):
                given["truncate"], cut = as_pair(cut), None
        with at_key(key):
            built = self._make(key, maker, given.pop(maker), given)
        if cut is not None:
            with at_key(f"{key}.truncate"):
                built = Truncated(built, *as_pair(cut))
        if weight is not None:
            with at_key(f"{key}.aleatory"):
                return membership(built, aleatory=weight)
        return epistemic(built) if is_belief and maker != "interval" else built

    def _make(self, key: str, maker: str, value: Any, given: dict[str, Any]) -> Any:
        if maker == "interval":
            for word in given:
                raise StudyError(f"{key}.{word}: an interval takes no other key. Remove it.")
            with at_key(f"{key}.interval"):
                return Interval(*as_pair(value))
        if maker == "dist":
            return self._distribution(key, value, given)
        if maker in _SAMPLED:
            return self._sampled(key, maker, value, given)
        if maker in _NONPARAMETRIC:
            return self._nonparametric(key, maker, value, given)
        if maker in _POOLS:
            return self._pool(key, maker, value, given)
        return (self._field if maker == "field" else self._elicited)(key, value, given)

    def _keep(self, key: str, result: Any, data: Data | None = None) -> Any:
        self.made[key] = Made(result, data)
        return result

    def _each(self, key: str, entries: Any) -> Any:
        """A quantity, or a list of them."""
        if isinstance(entries, list) and not is_numeric(entries):
            return [self.quantity(f"{key}[{k}]", entry) for k, entry in enumerate(entries)]
        return self.quantity(key, entries)

    def _distribution(self, key: str, name: Any, given: dict[str, Any]) -> Any:
        with at_key(f"{key}.dist"):
            check_choice("dist", name, _DISTRIBUTIONS)
        build = _DISTRIBUTIONS[name]
        signed = build.__init__ if isinstance(build, type) else build
        check_keys(key, given, signed, name=name, others=["truncate"])
        built = build(**{word: self._each(f"{key}.{word}", x) for word, x in given.items()})
        return built if isinstance(build, type) else self._keep(key, built)

    def _priors(self, key: str, priors: Any, depth: int) -> Any:
        """Tables nested `depth` deep, by family and then by parameter, around the priors."""
        if isinstance(priors, str):
            return priors
        if depth == 0 or not isinstance(priors, dict):
            return self.quantity(key, priors)
        return {name: self._priors(f"{key}.{name}", own, depth - 1) for name, own in priors.items()}

    def _sampled(self, key: str, maker: str, family: Any, given: dict[str, Any]) -> Any:
        is_list = isinstance(family, list)
        with at_key(f"{key}.{maker}"):
            if isinstance(family, str) and "," in family:
                raise UQError('write several families as a list, such as ["lognormal", "weibull"].')
            if maker != "fit_lots" and "lot" in given:
                raise UQError("data in lots need fit_lots in place of this key.")
            for name in family if is_list else [family]:
                check_choice(maker, name, FAMILIES)
        entry = {word: given.pop(word) for word in DATA_KEYS if word in given}
        lots, lot = (given.pop(w, None) if maker == "fit_lots" else None for w in ("lots", "lot"))
        filled = ("family", "families", "data", "lots")
        check_keys(key, given, _SAMPLED[maker], name=maker, filled=filled, others=DATA_KEYS)
        if "priors" in given:
            given["priors"] = self._priors(f"{key}.priors", given["priors"], 1 + is_list)
        if maker == "fit_lots":
            data = lots if lots is not None and not entry else self.files.lots(key, entry, lot)
        else:
            data = self.files.data(key, entry)
        if self.is_rehearsal:
            if maker in ("fit", "fit_akaike"):
                within = data._within(given.get("truncate"))  # pyright: ignore
                check_fit(family, within, given.get("priors"), allow_flat=maker == "fit_akaike")
            else:
                (check_lots if maker == "fit_lots" else check_mixture)(
                    family, data, given.get("priors")
                )
            families = " or ".join(family) if is_list else family
            self.stand_ins[key] = f"{families}, to be fitted to {_amount(data)}"
            # Positive and narrow, so that it passes wherever the fit might.
            return LogNormal(mean=1, sd=0.01)
        return self._keep(key, self._fitted(key, maker, family, data, given))

    def _fitted(self, key: str, maker: str, family: Any, data: Any, given: dict[str, Any]) -> Any:
        """An edit of the model leaves a fit as it was, so the one of an earlier run is reused."""

        def run() -> tuple[Any, list[str]]:
            options = {"key": key_for(self.seed, key), "progress": self.progress, **given}
            with collecting_warnings() as issued:
                result = _SAMPLED[maker](family, data, **options)
            return result, issued

        result, issued = kept_on_disk(run, (maker, family, data, given, self.seed, key))
        for text in issued:
            warn(text)
        return result

    def _nonparametric(self, key: str, maker: str, value: Any, given: dict[str, Any]) -> Any:
        function, argument = _NONPARAMETRIC[maker]
        entry = {word: given.pop(word) for word in DATA_KEYS if word in given}
        for word in ("low", "high"):
            if is_numeric(entry.get(word)) and (
                "column" in entry or not isinstance(entry.get("data"), str)
            ):
                raise StudyError(
                    f"{key}.{word}: this names a column. For limits, write limits = [0, inf]."
                )
        with at_key(f"{key}.limits"):
            low, high = as_pair(given.pop("limits", [-np.inf, np.inf]))
        filled, others = ("data", "low", "high"), [*DATA_KEYS, "limits"]
        check_keys(key, given, function, name=maker, filled=filled, others=others)
        if value is not True:
            if argument is None or value is False:
                raise StudyError(f"{key}.{maker}: should be true, but is {value!r}.")
            given[argument] = value
        data = self.files.data(key, entry)
        if self.files.is_check and argument is not None:
            self.stand_ins[key] = f"a density of no family, to be fitted to {_amount(data)}"
            return _covering(data, given, low, high)
        return self._keep(key, function(data, low=low, high=high, **given), data)

    def _elicited(self, key: str, family: Any, given: dict[str, Any]) -> Any:
        check_keys(key, given, fit_quantiles, name="fit_quantiles", filled=["family"])
        stated = given.pop("quantiles")
        try:
            quantiles = {float(p): float(x) for p, x in dict(stated).items()}
        except (TypeError, ValueError):
            quantiles = {}
        if not quantiles or len(quantiles) != len(stated):
            raise StudyError(
                f"{key}.quantiles: should be pairs of a probability and a value, each probability "
                f"once, as in [[0.05, 10], [0.5, 15], [0.95, 20]], but is {stated!r}."
            )
        return self._keep(key, fit_quantiles(family, quantiles, **given))

    def _pool(self, key: str, maker: str, experts: Any, given: dict[str, Any]) -> Any:
        cooke = given.pop("cooke_weights", None)
        check_keys(
            key,
            given,
            _POOLS[maker],
            name=maker,
            filled=["distributions"],
            others=["cooke_weights"],
        )
        if cooke is not None:
            own = f"{key}.cooke_weights"
            if given or not isinstance(cooke, dict):
                raise StudyError(
                    f"{own}: should be a table with quantiles and truths, in place of weights."
                )
            check_keys(own, cooke, cooke_weights, name="cooke_weights")
            with at_key(own):
                given["weights"] = self._keep(own, cooke_weights(**cooke))
        if isinstance(experts, dict):
            experts = {n: self.quantity(f"{key}.{maker}.{n}", x) for n, x in experts.items()}
        else:
            experts = self._each(f"{key}.{maker}", experts)
        return self._keep(key, _POOLS[maker](experts, **given))

    def _field(self, key: str, marginal: Any, given: dict[str, Any]) -> Any:
        check_keys(key, given, RandomField.__init__, name="a field", filled=["marginal"])
        with at_key(f"{key}.points"):
            points = _points(given.pop("points"))
        given["length"] = self.quantity(f"{key}.length", given["length"])
        marginal = self.quantity(f"{key}.field", marginal)
        return self._keep(key, RandomField(points, marginal, progress=self.progress, **given))


def _amount(data: Any) -> str:
    return f"{data.num_observations:,} observations" if isinstance(data, Data) else "data in lots"


def _covering(data: Data, given: dict[str, Any], low: float, high: float) -> Uniform:
    """A stand-in for a density of no family, once its options are checked."""
    read_limits(data, low, high)
    if "basis" in given:
        check_choice("basis", given["basis"], BASES)
    ends = np.concatenate(data.ranges[:2])
    first, last = np.min(ends[np.isfinite(ends)]), np.max(ends[np.isfinite(ends)])
    return Uniform(first, last if last > first else first + (abs(first) or 1))


def _points(entry: Any) -> Any:
    """A list of them, or an even grid: { start, stop, num } for each dimension."""
    axes = entry if isinstance(entry, list) else [entry]
    if is_numeric(axes):
        return entry
    if not all(
        isinstance(x, dict)
        and set(x) == {"start", "stop", "num"}
        and all(type(own) in (int, float) for own in x.values())
        for x in axes
    ):
        raise UQError(
            "should be a list of points, or { start = 0, stop = 1, num = 21 } for each axis."
        )
    sizes = [check_count("num", axis["num"], 10**4) for axis in axes]
    check_count("the number of points", int(np.prod(sizes, dtype=float)), 10**6)
    lines = [np.linspace(x["start"], x["stop"], size) for x, size in zip(axes, sizes, strict=True)]
    return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
