"""One pass down a network, which gives its values and the likelihood of the evidence."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ...distributions import Distribution, Normal
from ...numerics import Tails, as_float, log_add, normal_logpdf
from .._vertex import Values, Vertex, normal_parameters
from ._evidence import Case, NodeFinding

Slot = tuple[str, int]
"""One block of coordinates: the first name of its node, and its index there."""
Scores = dict[Slot, Array]


class NormalResiduals(NamedTuple):
    """Normal readings less their mean, with their sd and how often each was seen."""

    residual: Array
    sd: Array
    counts: Array

    @property
    def log(self) -> Array:
        return (self.counts * (normal_logpdf(self.residual / self.sd) - jnp.log(self.sd))).sum()


class LikelihoodTerms(NamedTuple):
    """The parts of a likelihood.

    Attributes:
        logs: of densities and probabilities.
        misses: by node, how far a computed value is from the one it must have, in its spreads.
        excesses: likewise, how far values lie outside the intervals that must hold them.
    """

    residuals: list[NormalResiduals]
    logs: list[Array]
    misses: dict[str, Array]
    excesses: list[Array]

    def total(self, penalty: Any, solved: Sequence[str] = ()) -> Array:
        """A broken constraint costs `penalty` and more, on a slope that leads tempering inside."""
        total = sum(
            (readings.log for readings in self.residuals), start=sum(self.logs, as_float(0))
        )
        misses = (jnp.abs(miss) for name, miss in self.misses.items() if name not in solved)
        for distance in (*misses, *self.excesses):
            total -= jnp.where(distance == 0, 0, penalty + 1e6 * distance).sum()
        return total


def point_of(vertex: Vertex, scores: Mapping[Slot, Array]) -> list[Tails]:
    """Blocks that have no score stand at their median."""
    return [
        Tails.from_score(scores[vertex.name, k])
        if (vertex.name, k) in scores
        else Tails(half := jnp.full(block.shape, 0.5), half, 0 * half)
        for k, block in enumerate(vertex.form.blocks)
    ]


def _counted(counts: Any, like: Array) -> Array:
    return jnp.broadcast_to(as_float(counts).reshape(-1, *[1] * (like.ndim - 1)), like.shape)


def _add_readings(terms: LikelihoodTerms, distribution: Distribution, finding: NodeFinding) -> None:
    points = as_float(finding.points)
    if len(points) and type(distribution) is Normal:
        mean, sd = normal_parameters(distribution)
        sd = jnp.broadcast_to(sd, points.shape)
        terms.residuals.append(NormalResiduals(mean - points, sd, _counted(finding.counts, points)))
    elif len(points):
        logs = _counted(finding.counts, points) * distribution.log_density(points)
        terms.logs.append(jnp.where(distribution.is_valid(), logs.sum(), jnp.nan))
    if len(finding.low):
        masses = distribution.log_mass(as_float(finding.low), as_float(finding.high))
        logs = _counted(finding.interval_counts, masses) * masses
        terms.logs.append(jnp.where(distribution.is_valid(), logs.sum(), jnp.nan))


def _within(distribution: Distribution, low: Array, high: Array, position: Tails) -> Array:
    """The quantile of `distribution` cut to an interval, accurate also far in a tail."""
    mass = distribution.log_mass(low, high)
    is_possible = mass > -jnp.inf
    mass = jnp.where(is_possible, mass, 0)
    below = log_add(distribution.log_tails_before(low)[0], position.log_lower + mass)
    above = log_add(distribution.log_tails(high)[1], position.log_upper + mass)
    safe = (jnp.where(is_possible, log_tail, jnp.log(0.5)) for log_tail in (below, above))
    return jnp.clip(distribution.quantile(Tails.from_logs(*safe)), low, high)


def _observe(
    vertex: Vertex, values: Values, point: list[Tails], finding: NodeFinding, terms: LikelihoodTerms
) -> Any:
    """For a node with a density. Gives its value, or None if that is still to be drawn."""
    distribution = vertex.distribution(values, point)
    _add_readings(terms, distribution, finding)
    if finding.kind == "within":
        return _within(distribution, as_float(finding.low[0]), as_float(finding.high[0]), point[0])
    return as_float(finding.points[0]) if finding.kind == "value" else None


def forward_with_likelihood(
    vertices: Sequence[Vertex], start: Values, scores: Scores, case: Case, forced: Values
) -> tuple[Values, LikelihoodTerms]:
    """Nodes in `forced` take those states, and their probabilities join the likelihood."""
    values, terms = dict(start), LikelihoodTerms([], [], {}, [])
    for vertex in vertices:
        point, finding, value = point_of(vertex, scores), case.get(vertex.name), None
        is_direct = finding is not None and finding.kind != "noisy" and vertex.form.has_density
        if vertex.name in forced:
            distribution, value = vertex.distribution(values, point), forced[vertex.name]
            terms.logs.append(
                jnp.where(distribution.is_valid(), distribution.log_density(value), jnp.nan)
            )
        elif finding is not None and is_direct:
            value = _observe(vertex, values, point, finding, terms)
        elif finding is not None and finding.kind == "value" and vertex.is_bare_root:
            value, is_direct = as_float(finding.points[0]), True
        values |= vertex.realize(values, point) if value is None else {vertex.name: value}
        for name in (name for name in vertex.names if name in case and not is_direct):
            reading, x = case[name], values[name]
            if reading.kind == "noisy":
                _add_readings(terms, Normal.unchecked({"mean": x, "sd": reading.scale}), reading)
            elif reading.kind == "value":
                terms.misses[name] = (x - as_float(reading.points[0])) / reading.scale
                values[name] = as_float(reading.points[0])
            else:
                outside = jnp.maximum(as_float(reading.low[0]) - x, x - as_float(reading.high[0]))
                terms.excesses.append(jnp.maximum(outside, 0) / reading.scale)
    return values, terms
