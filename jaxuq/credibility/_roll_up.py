"""Parameters from several levels of tests, each of which counts only if valid and relevant."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..calibration import Calibration, Experiment, Method, SamplerSettings, run_calibration
from ..distributions import Block, Uncertain, as_number
from ..errors import UQError, check_choice, check_level, suggest
from ..inference import Posterior, by_name, check_host, issue_warnings, weighted_quantile
from ..numerics import Tails, as_float
from ..results import (
    Cost,
    Outputs,
    Result,
    Summary,
    Table,
    analysis,
    attributes,
    format_number,
    jsonable,
)
from ..runtime import Progress, check_key, host_errors
from ..sensitivity import SobolIndices
from ._levels import RollUpPlan
from ._validity import read_validity

_MAX_SUBSETS = 2**10
_EXPECTED = ("The data say little about", "The data cannot tell")
Subset = tuple[str, ...]


class RollUp(Result, Uncertain):
    """A mixture of posteriors, one for each subset of the levels. The empty one is the prior.

    As an input it is one joint belief, `Inputs(rolled, load=...)`, with the sources "parameters"
    and "validity".
    """

    _weights: Any
    _posteriors: tuple[Posterior, ...]
    _subsets: tuple[Subset, ...] = eqx.field(static=True)
    levels: tuple[str, ...] = eqx.field(static=True)
    """The names of the experiments."""
    _findings: tuple[str, ...] = eqx.field(static=True)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the parameters."""
        return self._posteriors[0].names

    @property
    def labels(self) -> tuple[str, ...]:
        """`names`, with a vector spelt out as "w[0]", "w[1]" and so on."""
        return self._posteriors[0].labels

    @property
    def weights(self) -> dict[Subset, float]:
        """The probability that exactly these levels count, for each subset where it is not 0."""
        return dict(zip(self._subsets, np.asarray(self._weights).tolist(), strict=True))

    @property
    def components(self) -> dict[Subset, Posterior]:
        """The posterior of each subset of the levels, with the keys of `weights`."""
        return dict(zip(self._subsets, self._posteriors, strict=True))

    def _moments(self) -> tuple[Any, Any]:
        means, sds = np.array([posterior._moments() for posterior in self._posteriors]).swapaxes(
            0, 1
        )
        mean = self._weights @ means
        return mean, np.sqrt(self._weights @ (sds**2 + (means - mean) ** 2))

    def _by_name(self, flat: Any) -> dict[str, Any]:
        return by_name(self.names, self._posteriors[0].shapes, flat)

    @property
    def mean(self) -> dict[str, Any]:
        """The mean of each parameter under the mixture."""
        return self._by_name(self._moments()[0])

    @property
    def sd(self) -> dict[str, Any]:
        """The standard deviation of each parameter under the mixture."""
        return self._by_name(self._moments()[1])

    @property
    def mean_error(self) -> dict[str, Any]:
        """The standard error that finite chains leave in the mean."""
        squares = np.array(
            [posterior._moments()[1] ** 2 / posterior._ess for posterior in self._posteriors]
        )
        return self._by_name(np.sqrt(self._weights**2 @ squares))

    def credible_interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """The central (low, high) of each parameter under the mixture, from the draws."""
        check_level(level)
        rows = np.concatenate([posterior._rows for posterior in self._posteriors], 1)
        weights = np.repeat(self._weights, rows.shape[1] // len(self._weights))
        ends = weighted_quantile(rows, weights, [(1 - level) / 2, (1 + level) / 2])
        low, high = map(self._by_name, ends)
        return {name: (low[name], high[name]) for name in self.names}

    def items(self) -> Iterator[tuple[tuple[str, ...], Any]]:
        """The entries that `Inputs` takes from this."""
        yield self.names, self

    @property
    def blocks(self) -> tuple[Block, ...]:
        return Block("parameters", "epistemic", picks_draw=True), Block("validity", "epistemic")

    @property
    def value_shape(self) -> tuple[int, ...]:
        return self._posteriors[0].value_shape

    def realize(self, point: Sequence[Tails]) -> Any:
        rows = jnp.stack([as_float(posterior._rows) for posterior in self._posteriors])
        # Counted from the far end, where the lightest subsets are and `upper` is exact.
        beyond = jnp.cumsum(as_float(self._weights)[::-1])[:-1]
        subset = (point[1].upper <= beyond).sum()
        values = list(self._by_name(rows[subset, :, point[0].cell(rows.shape[2])]).values())
        if len(values) == 1:
            return values[0]
        return values if any(self._posteriors[0].shapes) else as_float(values)

    def _run_warnings(self) -> Iterator[str]:
        yield from ()

    def _own_warnings(self) -> Iterator[str]:
        yield from self._findings

    def _cells(self) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
        """A header, and a row for each subset and for their mixture."""
        each = zip(self._subsets, self._weights, self._posteriors, strict=True)
        rows = [
            (subset_name(subset), weight, posterior._moments())
            for subset, weight, posterior in each
        ]
        cells = [
            (
                name,
                format_number(weight, 4),
                *(
                    f"{format_number(m)} ± {format_number(s, 3)}"
                    for m, s in zip(*both, strict=True)
                ),
            )
            for name, weight, both in [*rows, ("rolled up", 1, self._moments())]
        ]
        return (
            "levels that count",
            "weight",
            *(f"{label}: mean ± sd" for label in self.labels),
        ), cells

    def _summary(self) -> Summary:
        return [Table(*self._cells()), *self._footer()]

    def _main_table(self) -> Table:
        return Table.by_column("parameter", attributes(self, "mean mean_error sd"))

    def to_dict(self) -> dict[str, Any]:
        components = [
            {
                "levels": subset,
                "weight": self.weights[subset],
                "mean": posterior.mean,
                "sd": posterior.sd,
            }
            for subset, posterior in self.components.items()
        ]
        fields = {name: getattr(self, name) for name in ("levels", "mean", "mean_error", "sd")}
        fields["credible_interval"] = self.credible_interval()
        return jsonable(fields | {"components": components, **self._common()})


def subset_name(subset: Subset) -> str:
    return " & ".join(subset) or "none: the prior"


def _by_level(given: Any, levels: Sequence[str], what: str) -> list[float]:
    if isinstance(given, Mapping):
        for name in given:
            check_choice(what, name, levels)
        given = [given[name] for name in levels if name in given]
    if not isinstance(given, list | tuple | np.ndarray) or len(given) != len(levels):
        raise UQError(
            f"{what} needs a list or a dict, with an entry for each of {', '.join(levels)}."
        )
    return [float(read_validity(entry, what)) for entry in given]


def _joint_table(given: Any, levels: Sequence[str]) -> dict[Subset, float]:
    table: dict[Subset, float] = {}
    for key, weight in given.items():
        for name in (names := (key,) if isinstance(key, str) else key):
            check_choice("weights", name, levels)
        subset = tuple(name for name in levels if name in names)
        table[subset] = table.get(subset, 0) + float(read_validity(weight, "Each of weights"))
    if abs(sum(table.values()) - 1) > 1e-6:
        raise UQError(f"weights add up to {sum(table.values()):g}, not 1. The key () is the prior.")
    return table


def subset_weights(
    levels: Sequence[str], validity: Any, relevance: Any, weights: Any
) -> dict[Subset, float]:
    """The probability that exactly each subset counts, the heaviest first."""
    if (validity is None) == (weights is None) or not isinstance(weights or {}, Mapping):
        raise UQError("Give either validity, by level, or weights, a dict by tuples of levels.")
    chances = np.ones(len(levels))
    for what, given in (("validity", validity), ("relevance", relevance)):
        chances *= 1 if given is None else np.array(_by_level(given, levels, what))
    table = {tuple(levels): 1.0} if weights is None else _joint_table(weights, levels)
    for name, chance in zip(levels, chances.tolist(), strict=True):
        thinned: dict[Subset, float] = {}
        for subset, weight in table.items():
            without = tuple(other for other in subset if other != name)
            for candidate, share in ((subset, chance), (without, 1 - chance)):
                thinned[candidate] = thinned.get(candidate, 0) + weight * share
        table = {subset: weight for subset, weight in thinned.items() if weight > 0}
        if len(table) > _MAX_SUBSETS:
            raise UQError(
                f"These levels need more than {_MAX_SUBSETS:,} calibrations, the limit. Give a "
                "validity of 1 or 0 to those that are not in doubt."
            )
    return dict(sorted(table.items(), key=lambda pair: -pair[1]))


def _unexpected_warnings(posterior: Calibration) -> Iterator[str]:
    """A subset that says little of a parameter is expected here, and no cause for a warning."""
    return (text for text in posterior.warnings if not text.startswith(_EXPECTED))


@analysis
def roll_up(
    priors: Any,
    levels: Sequence[Experiment],
    *,
    key: Array,
    validity: Any = None,
    relevance: Any = None,
    weights: Mapping[Any, float] | None = None,
    method: Method = "auto",
    num_draws: int = 1024,
    num_warmup: int = 384,
    num_chains: int = 4,
    num_nodes: int | None = None,
    target_acceptance: float = 0.85,
    progress: bool | None = None,
) -> RollUp:
    """The parameters that a system shares with lower levels, whose models may be wrong.

    Each subset of the levels is calibrated by itself, with one compiled kernel, and weighs as much
    as the probability that exactly those levels count (Sankararaman 2012; Li and Mahadevan 2016).

    Args:
        priors: as in `calibrate`.
        levels: an `Experiment` for each, with its own `model`, `noise` and best a `name`.
        validity: for each level a probability or a `Validation`; a list, or a dict by name.
        relevance: likewise, such as from `relevance`. A level counts with their product.
        weights: in place of `validity`, if the levels stand or fall together: the probability of
            each subset being the valid ones, as in {("coupon", "joint"): 0.7, (): 0.3}.

    The other arguments are those of `calibrate`.

    Returns:
        A `RollUp`: the mixture of the posteriors, which can be an input of any analysis.

    References:
        Sankararaman and Mahadevan (2015); Li and Mahadevan (2016).
    """
    check_key(key)
    check_host("roll_up")
    is_listed = isinstance(levels, list | tuple) and levels
    if not is_listed or any(
        not isinstance(level, Experiment) or level.model is None for level in levels
    ):
        raise UQError("levels must be a list of Experiment(model=..., x=..., y=..., noise=...).")
    names = tuple(level.name or f"experiment{k + 1}" for k, level in enumerate(levels))
    settings = SamplerSettings.checked(
        method, (num_draws, num_warmup, num_chains), target_acceptance, False
    )
    with host_errors():
        plan = RollUpPlan(levels[0].model, priors, x=None, y=None, noise=None, experiments=levels)
        shares, posteriors = subset_weights(names, validity, relevance, weights), []
        with Progress("roll up", len(shares), progress, "subsets") as bar:
            for subset in shares:
                plan.mask = [name in subset for name in names]
                subset_key = jax.random.fold_in(key, len(posteriors))
                posteriors.append(
                    run_calibration(
                        plan,
                        settings,
                        subset_key,
                        modular=False,
                        evidence=False,
                        num_nodes=num_nodes,
                    )
                )
                bar.update(len(posteriors))
    kept = posteriors[0].parameter_names
    if not kept:
        raise UQError(
            "No argument of the models is inferred. Give one a prior, such as Normal(5, 1)."
        )
    findings = [
        f"With {subset_name(subset)}: {text}"
        for subset, posterior in zip(shares, posteriors, strict=True)
        for text in _unexpected_warnings(posterior)
    ]
    status = np.bitwise_or.reduce(
        [posterior.status * any(_unexpected_warnings(posterior)) for posterior in posteriors]
    )
    counts = np.array(
        [[posterior.num_evaluations, posterior.num_failed] for posterior in posteriors]
    ).T
    result = RollUp(
        np.asarray(status, np.int32),  # pyright: ignore[reportArgumentType]
        Cost(*counts),
        np.array(list(shares.values())) / math.fsum(shares.values()),
        tuple(posterior.select(*kept) for posterior in posteriors),
        tuple(shares),
        names,
        tuple(findings),
    )
    return issue_warnings(result)


def relevance(
    level: Any,
    system: Any,
    *,
    parameters: Sequence[str] | None = None,
    measure: Literal["first", "total"] = "first",
) -> float:
    """How alike two outputs depend on their shared parameters, from 0 to 1.

    It is the squared cosine between their Sobol indices (Li and Mahadevan 2016). Find those under
    the same distribution of the parameters, which is the prior.

    Args:
        level, system: results of `sobol`, or dicts of indices by name.
        parameters: the shared ones; by default those that both have. A parameter that only one of
            them has counts with an index of 0 in the other.

    Returns:
        A number from 0 to 1, for `roll_up(..., relevance=)`.
    """
    check_choice("measure", measure, ("first", "total"))
    both = [
        getattr(indices, measure) if isinstance(indices, SobolIndices) else indices
        for indices in (level, system)
    ]
    if any(isinstance(indices, Outputs) or not isinstance(indices, Mapping) for indices in both):
        raise UQError("relevance takes the Sobol indices of one output each, or dicts of them.")
    names = [n for n in both[0] if n in both[1]] if parameters is None else list(parameters)
    if unknown := [name for name in names if name not in both[0] and name not in both[1]]:
        hint = suggest(unknown[0], itertools.chain(*both))
        raise UQError(f"There is no index of {unknown[0]!r}. {hint}")
    vectors = np.maximum(
        as_number([[indices.get(n, 0.0) for n in names] for indices in both], "indices"), 0
    )
    if vectors.ndim != 2 or not np.all(vectors.sum(1) > 0):
        raise UQError(
            "Each output must be one number that depends on a shared parameter. A level that does "
            "not has no bearing on the system: leave it out."
        )
    return min(float((vectors[0] @ vectors[1]) ** 2 / (vectors**2).sum(1).prod()), 1.0)
