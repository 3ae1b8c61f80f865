"""The result of `fit_mixture`, which is also an input."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from ...distributions import FAMILIES, Block, Distribution, Family
from ...inference import ChainSettings, Posterior
from ...numerics import NUM_REPLICATES, Tails, as_float
from ...results import Summary, Table, format_number, jsonable, warning_lines
from .._data import Data
from ..likelihood._candidates import ByFamily
from ..likelihood._plan import Stated
from ..parametric._fit_result import Fitted, evenly, member_cdfs
from ..parametric._predictive import PooledFamilies, Predictive


def arrange(weights: list[np.ndarray], members: list[dict[str, np.ndarray]]) -> Any:
    """The draws, shaped (replicate, stratum of the weights, place in that stratum).

    Weights and parameters are dependent. One coordinate picks the stratum and another a draw
    inside it, so the coordinates are independent and the joint posterior is kept.
    """
    count = len(weights[0])
    size = count // NUM_REPLICATES
    strata = max(k for k in range(1, math.isqrt(size) + 1) if size % k <= size // 64)
    kept = size - size % strata
    # Draws at one place in different strata should be alike, so they are sorted by the main part.
    main = members[int(np.argmax([own.mean() for own in weights]))]
    guide = main[next(n for n in ("mean", "log_mean", "scale", "high") if n in main)]
    rows = []
    for stretch in np.arange(size * NUM_REPLICATES).reshape(NUM_REPLICATES, size)[:, :kept]:
        order = stretch[weights[0][stretch].argsort()]
        if len(weights) > 2:
            strip = np.arange(kept) * math.isqrt(strata) // kept
            order = order[np.lexsort((weights[1][order] * (-1) ** strip, strip))]
        order = order.reshape(strata, -1)
        rows.append(np.take_along_axis(order, guide[order].argsort(1), 1))
    return jax.tree.map(lambda draws: draws[np.stack(rows)], (weights, members))


class MixtureFit(Fitted):
    """A mixture of families. Its sources are "variability", "parameters" and "family".

    The last is the doubt about the weights, with whatever the parameters do in step with them;
    "parameters" is the doubt that would remain if the weights were known.
    """

    families: tuple[str, ...] = eqx.field(static=True)
    """The names of the components: their families', numbered where one is listed twice."""
    data: Data
    """The observations."""
    posterior: Posterior
    """The joint draws, named like "weibull.weight" and "weibull.shape"."""
    log_evidence: Any
    """The logarithm of the likelihood integrated over the priors."""
    log_evidence_error: Any
    """Its standard error."""
    _weights: tuple[Any, ...]
    _members: tuple[dict[str, Any], ...]
    _priors: tuple[dict[str, Distribution], ...]
    _stated: tuple[Stated, ...]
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
        """The distribution of the next observation, with all three sources pooled."""
        parts = []
        for family, weights, members in self._parts():
            flat = {name: draws.ravel() for name, draws in members.items()}
            shares = weights.ravel() / weights.sum()
            parts.append(Predictive(family, flat, shares, np.zeros(weights.size, bool)))
        return PooledFamilies(tuple(parts), tuple(weights.mean() for weights in self._weights))

    def update(self, data: Any, *, key: Array, progress: bool | None = None) -> "MixtureFit":
        """The same fit on the old and the new data together. See `Fit.update`."""
        from ._fit_mixture import fit_mixture

        return fit_mixture(
            self._classes,
            self.data.joined(data),
            key=key,
            priors={n: own.again() for n, own in zip(self.families, self._stated, strict=True)},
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
        replicates, strata, places = self._weights[0].shape
        cell = point[1].cell(replicates * places)
        index = cell // places, point[2].cell(strata), cell % places
        weights, members = jax.tree.map(
            lambda x: as_float(x)[index], (self._weights, self._members)
        )
        parts = (family.unchecked(x) for family, x in zip(self._classes, members, strict=True))
        return PooledFamilies(tuple(parts), weights).quantile(point[0])

    def cdfs(self, x: Any, num_curves: int) -> np.ndarray:
        """The CDFs at `x` of mixtures that could be the true one, a row for each."""
        curves = []
        for family, weights, members in self._parts():
            own = evenly(
                {n: x.ravel() for n, x in {**members, "weight": weights}.items()}, num_curves
            )
            curves.append(own.pop("weight")[:, None] * member_cdfs(family, own, x))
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
        stated = (f"{n}.{k} ~ {p}" for n, own in self.priors.items() for k, p in own.items())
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
                    n: {k: f"{p}" for k, p in own.items()} for n, own in self.priors.items()
                },
                "posterior": self.posterior.to_dict(),
                **self._common(),
            }
        )
