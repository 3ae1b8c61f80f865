"""The posterior of one parameter when everything else is given, by quadrature.

With one more uniform input, the subjectivity, its quantile is a function of independent inputs
(Sankararaman 2012, chapter 9). That makes it a model, which any analysis can take.
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..distributions import Uncertain, Uniform
from ..errors import UQError, check_count, suggest
from ..inputs import Inputs
from ..models import Arguments, Model
from ..numerics import Tails, as_float, normal_logpdf
from ._evidence import IMPOSSIBLE, RowSet
from ._views import select_inputs

SUBJECTIVITY = "subjectivity"
_MAX_SCORE = 12.0
"""Of the first grid, in the prior's normal scores."""
_NEGLIGIBLE = 16.0
_MOST_AT_A_NODE = 0.5


class ConditionalMoments(NamedTuple):
    """For each row of counts.

    Attributes:
        missed_variance: what the grid may have missed, where it is too coarse or too short.
    """

    mean: Any
    variance: Any
    log_evidence: Any
    missed_variance: Any


class GridPosterior(Model):
    """Gives each parameter's `ConditionalMoments` and a draw; if it is `bare`, only the draw.

    Attributes:
        counts: how often each row of the data counts, shaped (resample, row).
    """

    series: tuple[RowSet, ...]
    priors: tuple[Uncertain, ...]
    counts: Any
    names: tuple[str, ...] = eqx.field(static=True)
    num_nodes: int = eqx.field(static=True)
    bare: bool = eqx.field(static=True, default=False)
    num_passes: ClassVar[int] = 3

    @property
    def arguments(self) -> Arguments:
        return Arguments((), (), True)

    def explain_failure(self) -> str:
        return " There the model fails for every value of a parameter. Narrow the priors."

    def _grid(self, k: int, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Scores, and the log density of each resample there. Each pass zooms in on the mass."""

        def log_terms(score: Array) -> Array:
            at_node = {**values, self.names[k]: self.priors[k].realize([Tails.from_score(score)])}
            return jnp.concatenate([series.log_terms(at_node) for series in self.series])

        def zoom(_: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high = state[0]
            scores = low + (high - low) * as_float(np.linspace(0, 1, self.num_nodes))
            terms = jax.vmap(log_terms, out_axes=1)(scores)
            if len(self.counts) == 1:
                logs = (as_float(self.counts).T * terms).sum(0)[None]
            else:
                logs = jnp.matmul(as_float(self.counts), terms, precision="highest")
            logs = logs + normal_logpdf(scores)
            matters = (logs >= logs.max(1, keepdims=True) - _NEGLIGIBLE).any(0)
            cell = scores[1] - scores[0]
            first = jnp.where(matters, scores, high).min() - cell
            last = jnp.where(matters, scores, low).max() + cell
            return jnp.clip(jnp.stack([first, last]), -_MAX_SCORE, _MAX_SCORE), scores, logs

        blank = as_float(np.zeros((len(self.counts), self.num_nodes)))
        return lax.fori_loop(
            0, self.num_passes, zoom, (as_float([-_MAX_SCORE, _MAX_SCORE]), blank[0], blank)
        )[1:]

    def _posterior(self, k: int, values: Mapping[str, Array]) -> tuple[ConditionalMoments, Array]:
        scores, logs = self._grid(k, values)
        top, cell = logs.max(1), (scores[-1] - scores[0]) / (self.num_nodes - 1)
        masses = jnp.exp(logs - top[:, None])
        total = jnp.where(top > IMPOSSIBLE / 10, masses.sum(1), jnp.nan)
        masses = masses / total[:, None]

        def at(score: Array) -> Array:
            return self.priors[k].realize([Tails.from_score(score)])

        # Each node's mass is spread over its cell, and the variance that this adds is taken back.
        ends, share = jnp.cumsum(masses[0]), values[SUBJECTIVITY]
        passed = jnp.clip((share - ends + masses[0]) / jnp.maximum(masses[0], 1e-30), 0, 1).sum()
        centre = (masses[0] * scores).sum()
        spread = (masses[0] * (scores - centre) ** 2).sum()
        offset = scores[0] + (passed - 0.5) * cell - centre
        drawn = centre + offset * jnp.sqrt(spread / (spread + cell**2 / 12))
        marks = jax.vmap(at)(
            jnp.append(scores, jnp.stack([drawn, centre, as_float(-2), as_float(2)]))
        )
        nodes, (draw, origin, low, high) = marks[:-4], marks[-4:]
        shift = (masses * (nodes - origin)).sum(1)
        variance = (masses * (nodes - origin - shift[:, None]) ** 2).sum(1)
        widths = (masses[:, 1:] * jnp.diff(nodes) ** 2).sum(1) / 12
        missed_variance = jnp.where(masses.max(1) > _MOST_AT_A_NODE, widths, 0)
        is_cut_off = jnp.maximum(masses[:, 0], masses[:, -1]) > 1e-3
        missed_variance = jnp.where(is_cut_off, (high - low) ** 2, missed_variance)
        return ConditionalMoments(
            origin + shift, variance, top + jnp.log(total * cell), missed_variance
        ), draw

    def evaluate(self, values: Mapping[str, Array], needed: Array) -> Any:
        outputs = {}
        for k, name in enumerate(self.names):
            summary, outputs[name] = self._posterior(k, values)
            if self.bare:
                outputs[f"doubt of {name}"] = jnp.sqrt(summary.missed_variance[0])
            else:
                outputs[f"summary of {name}"] = jnp.stack(summary)
        return outputs


def conditional_posterior(
    series: tuple[RowSet, ...], priors: Inputs, parameters: str | Sequence[str], num_nodes: int
) -> tuple[GridPosterior, Inputs]:
    """The model for these parameters, and its inputs."""
    names = tuple(dict.fromkeys([parameters] if isinstance(parameters, str) else parameters))
    alone = {part.names[0]: part.quantity for part in priors.parts if not part.names[1:]}
    if not names:
        raise UQError('parameters must name at least one prior, as in parameters=["k"].')
    if SUBJECTIVITY in priors.keys():  # noqa: SIM118
        raise UQError(f"The name {SUBJECTIVITY!r} is taken by the analysis. Rename that input.")
    for name in names:
        if name not in priors.keys():  # noqa: SIM118
            raise UQError(f"parameters: {name!r} has no prior. {suggest(name, priors)}")
        prior = alone.get(name)
        is_plain = prior is not None and len(prior.blocks) == 1 and not prior.value_shape
        if prior is None or not is_plain or prior.has_atoms:
            raise UQError(
                f"parameters: {name!r} needs a continuous prior of its own for one number, with no "
                "correlation and no uncertain parameters. For a fit, give its predictive."
            )
    count = check_count("num_nodes", num_nodes, 4096, least=24)
    rows = np.ones((1, sum(row_set.size for row_set in series)))
    model = GridPosterior(series, tuple(alone[name] for name in names), rows, names, count)
    others = select_inputs(priors, lambda name: names != (name,))
    return model, Inputs(others, **{SUBJECTIVITY: Uniform(0, 1)})
