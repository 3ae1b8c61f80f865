"""Draws from a posterior, with their diagnostics."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._errors import check_level
from .._results import Cost, Result, Status, plain, show, table
from .._tracing import host_or_traced
from ..distributions import Block, Uncertain
from ..numerics import NUM_REPLICATES, Tails, as_float
from ._diagnostics import effective_size, r_hat
from ._nuts import Chains

_MAX_R_HAT = 1.01
_MIN_ESS = 400


class Posterior(Result, Uncertain):
    """What is believed about some parameters, given data. Attributes are dicts by name.

    As an input it is one joint belief: `Inputs({posterior.names: posterior})`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    _draws: Any
    _rows: Any
    _r_hat: Any
    _ess: Any
    _divergences: Any

    @classmethod
    def of(cls, draws: Mapping[str, np.ndarray], chains: Chains) -> "Posterior":
        """From draws shaped (chain, draw), by name, and the chains that they came from."""
        stacked = np.stack(list(draws.values()))
        r_hats, sizes = (np.array([f(x) for x in stacked]) for f in (r_hat, effective_size))
        poor = chains.divergences.any() or r_hats.max() > _MAX_R_HAT or sizes.min() < _MIN_ESS
        return cls(
            status=np.array(Status.NOT_CONVERGED * bool(poor), np.int32),  # pyright: ignore
            cost=Cost(chains.evaluations, 0 * chains.evaluations),  # pyright: ignore
            names=tuple(draws),
            _draws=stacked,
            _rows=_arranged(stacked.reshape(len(stacked), -1)),
            _r_hat=r_hats,
            _ess=sizes,
            _divergences=chains.divergences,
        )

    def _by_name(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, values, strict=True))

    @property
    def draws(self) -> dict[str, Any]:
        """Shaped (chain, draw)."""
        return self._by_name(self._draws)

    @property
    def mean(self) -> dict[str, Any]:
        return self._by_name(self._draws.mean((1, 2)))

    @property
    def sd(self) -> dict[str, Any]:
        return self._by_name(self._draws.std((1, 2), ddof=1))

    @property
    def mean_error(self) -> dict[str, Any]:
        """The standard error that finite chains leave in `mean`."""
        return self._by_name(self._draws.std((1, 2), ddof=1) / (self._ess + 1e-30) ** 0.5)

    @property
    def r_hat(self) -> dict[str, Any]:
        """Rank-normalized split R-hat. Chains that agree give at most 1.01."""
        return self._by_name(self._r_hat)

    @property
    def ess(self) -> dict[str, Any]:
        """The bulk effective sample size."""
        return self._by_name(self._ess)

    @property
    def num_divergences(self) -> int:
        return int(self._divergences.sum())

    def interval(self, level: float = 0.95) -> dict[str, tuple[Any, Any]]:
        """Central credible intervals."""
        check_level(level)
        xp, draws = host_or_traced(self._draws)
        low, high = xp.quantile(draws, xp.array([1 - level, 1 + level]) / 2, axis=(1, 2))
        return self._by_name(zip(low, high, strict=True))

    @property
    def blocks(self) -> tuple[Block, ...]:
        return (Block("value", "epistemic", picks_draw=True),)

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (len(self.names),) if len(self.names) > 1 else ()

    @property
    def rows(self) -> dict[str, Any]:
        """All draws, in the order in which the cube reads them."""
        return self._by_name(self._rows)

    def index(self, position: Tails) -> Array:
        return position.cell(self._rows.shape[1])

    def row(self, position: Tails) -> dict[str, Array]:
        """The one joint draw at this position of the cube."""
        index = self.index(position)
        return self._by_name(as_float(column).at[index].get(mode="clip") for column in self._rows)

    def realize(self, point: Sequence[Tails]) -> Array:
        return as_float(list(self.row(point[0]).values())).reshape(self.value_shape)

    def _own_warnings(self) -> Iterator[str]:
        if self.num_divergences:
            yield (
                f"{self.num_divergences:,} of {self._draws[0].size:,} draws diverged, so part of "
                "the posterior may be missing. Give tighter priors, or fix a parameter."
            )
        worst, fewest = np.argmax(self._r_hat), np.argmin(self._ess)
        if self._r_hat[worst] > _MAX_R_HAT:
            yield (
                f"The chains disagree about {self.names[worst]} (R-hat {self._r_hat[worst]:.3f}). "
                "Raise num_warmup and num_draws, or give tighter priors."
            )
        if self._ess[fewest] < _MIN_ESS:
            yield (
                f"The chains hold only {self._ess[fewest]:.0f} effective draws of "
                f"{self.names[fewest]}, and {_MIN_ESS} are needed. Raise num_draws."
            )

    def cells(self) -> dict[str, list[str]]:
        """The printed row of each parameter, under `HEADER`."""
        columns = self.mean, self.sd, self.interval(), self.r_hat, self.ess
        return {
            name: [show(mean), show(sd, 3), *map(show, ends), f"{ratio:.3f}", f"{size:.0f}"]
            for name in self.names
            for mean, sd, ends, ratio, size in [[column[name] for column in columns]]
        }

    HEADER = ("mean", "sd", "2.5%", "97.5%", "R-hat", "ESS")

    def summary(self) -> str:
        rows = [(name, *cells) for name, cells in self.cells().items()]
        return "\n".join([*table(("", *self.HEADER), rows), *self._footer()])

    def to_dict(self) -> dict[str, Any]:
        names = ("mean", "mean_error", "sd", "r_hat", "ess", "num_divergences")
        num_chains, num_draws = self._draws.shape[1:]
        sizes = {"num_chains": num_chains, "num_draws": num_draws}
        own = {name: getattr(self, name) for name in names}
        return plain({**own, "interval": self.interval(), **sizes, **self._common()})


def _arranged(draws: np.ndarray) -> np.ndarray:
    """Draws (parameter, draw), sorted into strips inside each replicate's stretch of the chains.

    Neighbouring rows are then alike, so that evenly spread points pick an even sample of them.
    """
    stretches = []
    for stretch in np.array_split(draws, NUM_REPLICATES, axis=1):
        rank = stretch[0].argsort().argsort()
        strip = rank // max(4 * math.isqrt(rank.size), 1)
        within = stretch[min(1, len(stretch) - 1)] * (-1) ** strip
        stretches.append(stretch[:, np.lexsort((within, strip))])
    return np.concatenate(stretches, axis=1)
