"""The posterior density of a network over the normal scores of its coordinates."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...inference import by_name
from ...numerics import as_float, default_float, log_sum, normal_logpdf
from .._vertex import Values, Vertex, with_ancestors
from ._evidence import Case, SortedEvidence
from ._terms import LikelihoodTerms, Scores, Slot, forward_with_likelihood

MAX_COMBINATIONS = 256
MAX_SOLVED_SCORE = 8.0
"""The greatest normal score at which a coordinate is solved for."""


class SlotLayout(eqx.Module):
    """Some blocks of coordinates, side by side in a vector."""

    slots: tuple[Slot, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, vertices: Sequence[Vertex], slots: Any) -> "SlotLayout":
        wanted = set(slots)
        shapes = {
            (vertex.name, k): block.shape
            for vertex in vertices
            for k, block in enumerate(vertex.form.blocks)
            if (vertex.name, k) in wanted
        }
        return cls(tuple(shapes), tuple(shapes.values()))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unpack(self, flat: Array) -> Any:
        return by_name(self.slots, self.shapes, flat)  # pyright: ignore[reportArgumentType]


class Summed(eqx.Module):
    """Discrete nodes that are summed over, with each combination of their states as a row."""

    names: tuple[str, ...] = eqx.field(static=True)
    rows: Any

    @classmethod
    def of(cls, vertices: Sequence[Vertex], case: Case, limit: int) -> "Summed":
        summed: dict[str, Any] = {}
        for vertex in vertices:
            states, finding = vertex.form.states, case.get(vertex.name)
            is_free = states and (finding is None or finding.kind == "noisy")
            if is_free and len(states or ()) * math.prod(map(len, summed.values())) <= limit:
                summed[vertex.name] = states
        return cls(tuple(summed), np.array(list(itertools.product(*summed.values())), float))

    def forced(self, row: Array) -> Values:
        return {name: row[k] for k, name in enumerate(self.names)}

    def each(self, function: Any) -> Array:
        """A log probability for each row. NaN in a combination counts as impossible."""
        if not self.names:
            return function({})[None]
        logs = jax.vmap(lambda row: function(self.forced(row)))(as_float(self.rows))
        return jnp.where(jnp.isnan(logs), -jnp.inf, logs)

    def total(self, function: Any) -> Array:
        return log_sum(self.each(function)) if self.names else function({})


class Group(eqx.Module):
    """Cases whose evidence has one form, stacked along a first axis."""

    names: tuple[str, ...] = eqx.field(static=True)
    count: int = eqx.field(static=True)
    case: Case
    layout: SlotLayout
    summed: Summed


class NetworkTarget(eqx.Module):
    """A position holds the coordinates in `layout`, and then each case's own.

    Attributes:
        above: the common nodes that lead to evidence.
        rest: the coordinates that the evidence does not touch.
        pins: computed nodes of known value, each with the coordinate that is solved to give it.
    """

    vertices: tuple[Vertex, ...]
    common: tuple[str, ...] = eqx.field(static=True)
    above: tuple[str, ...] = eqx.field(static=True)
    case: Case
    layout: SlotLayout
    rest: SlotLayout
    summed: Summed
    groups: tuple[Group, ...]
    penalty: Any
    pins: tuple[tuple[str, Slot, tuple[int, ...]], ...] = eqx.field(static=True, default=())

    @property
    def size(self) -> int:
        return self.layout.size + sum(group.count * group.layout.size for group in self.groups)

    def some(self, names: Sequence[str]) -> list[Vertex]:
        return [vertex for vertex in self.vertices if vertex.name in names]

    def locals(self, position: Array) -> list[Array]:
        """For each group, a row of coordinates for each case."""
        shapes = ((self.layout.size,), *((g.count, g.layout.size) for g in self.groups))
        ends = itertools.pairwise(itertools.accumulate(map(math.prod, shapes), initial=0))
        return [position[a:b].reshape(s) for (a, b), s in zip(ends, shapes, strict=True)][1:]

    def miss(self, name: str, scores: Scores, forced: Values) -> Array:
        ancestors = with_ancestors(self.vertices, [name])
        return forward_with_likelihood(ancestors, {}, scores, self.case, forced)[1].misses[name]

    def _solved(self, scores: Scores, forced: Values) -> tuple[Scores, Array]:
        """The pinned coordinates by bisection, and the log density of that change of variables."""
        weight = as_float(0)
        for name, slot, index in self.pins:

            def placed(t: Array, slot: Slot = slot, index: Any = index, known: Any = scores) -> Any:
                return known | {slot: known[slot].at[index].set(t) if index else t}

            def miss(t: Array, name: str = name, placed: Any = placed) -> Array:
                return self.miss(name, placed(t), forced)

            def halve(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                # The first pass is at the lower end, and only learns the sign there.
                t, first = state
                sign = jnp.sign(miss(t))
                first = jnp.where(k == 0, sign, first)
                return t + jnp.where(
                    sign == first, MAX_SOLVED_SCORE, -MAX_SOLVED_SCORE
                ) * 0.5 ** as_float(k), first

            steps = np.finfo(default_float()).nmant + 2
            t = lax.fori_loop(0, steps, halve, (as_float(-MAX_SOLVED_SCORE), as_float(0)))[0]
            left, slope = jax.jvp(miss, (t,), (as_float(1),))
            density = normal_logpdf(t) - jnp.log(jnp.abs(slope) * self.case[name].scale)
            is_root = (jnp.abs(left) <= 0.02 * jnp.abs(slope)) & (slope != 0)
            scores, weight = placed(t), weight + jnp.where(is_root, density, -jnp.inf)
        return scores, weight

    def case_terms(
        self, group: Group, values: Values, scores: Scores, row: Array, case: Case, forced: Values
    ) -> LikelihoodTerms:
        case_scores = scores | group.layout.unpack(row)
        return forward_with_likelihood(self.some(group.names), values, case_scores, case, forced)[1]

    def likelihood(self, position: Array, forced: Values) -> Array:
        scores, total = self._solved(self.layout.unpack(position), forced)
        values, terms = forward_with_likelihood(
            self.some(self.above), {}, scores, self.case, forced
        )
        total += terms.total(self.penalty, [pin[0] for pin in self.pins])
        for group, rows in zip(self.groups, self.locals(position), strict=True):

            def one(row: Array, case: Case, group: Group = group) -> Array:
                return group.summed.total(
                    lambda f: self.case_terms(group, values, scores, row, case, f).total(
                        self.penalty
                    )
                )

            total += jax.vmap(one)(rows, group.case).sum()
        return total

    def __call__(self, position: Array) -> Array:
        total = self.summed.total(lambda forced: self.likelihood(position, forced))
        return total + normal_logpdf(position).sum()

    def report(self, position: Array, rest: Array, uniform: Array) -> tuple[Values, Array]:
        """The common nodes at one draw, and the probability of each combination of states."""
        shares, forced = jnp.ones(1), {}
        if self.summed.names:
            shares = jax.nn.softmax(self.summed.each(lambda f: self.likelihood(position, f)))
            totals = jnp.cumsum(shares)
            forced = self.summed.forced(
                as_float(self.summed.rows)[(totals < uniform * totals[-1]).sum()]
            )
        scores = self._solved(self.layout.unpack(position), forced)[0] | self.rest.unpack(rest)
        return forward_with_likelihood(self.some(self.common), {}, scores, self.case, forced)[
            0
        ], shares


def _slots(vertex: Vertex, case: Case, summed: Summed, has_children: bool) -> list[Slot]:
    """The blocks that the likelihood depends on."""
    finding, count = case.get(vertex.name), len(vertex.form.blocks)
    is_known = finding is not None and finding.kind == "value"
    if is_known and vertex.is_bare_root:
        return []
    is_known = is_known and vertex.form.has_density
    is_idle = finding is not None and vertex.form.has_density and finding.kind != "noisy"
    skips_first = is_known or vertex.name in summed.names or (is_idle and not has_children)
    return [(vertex.name, k) for k in range(skips_first, count)]


def _active(vertices: Sequence[Vertex], case: Case, summed: Summed, taken: set[str]) -> list[Slot]:
    taken = taken | {name for vertex in vertices for name in vertex.parent_names}
    return [slot for v in vertices for slot in _slots(v, case, summed, v.name in taken)]


def make_target(vertices: Sequence[Vertex], evidence: SortedEvidence) -> NetworkTarget:
    by_form: dict[Any, list[Case]] = {}
    for case in evidence.cases:
        leaves, structure = jax.tree.flatten(case)
        by_form.setdefault((structure, *map(np.shape, leaves)), []).append(case)
    seen = [*evidence.top, *(name for cases in by_form.values() for name in cases[0])]
    above = [vertex for vertex in with_ancestors(vertices, seen) if vertex.name in evidence.common]
    summed = Summed.of(above, evidence.top, MAX_COMBINATIONS)
    kinds = {(v.name, k): b.kind for v in vertices for k, b in enumerate(v.form.blocks)}
    groups, slots, taken = [], [], set()
    for cases in by_form.values():
        below = [v for v in with_ancestors(vertices, cases[0]) if v.name not in evidence.common]
        # A belief is the same in every case, so it cannot be summed over in each.
        free = [v for v in below if kinds.get((v.name, 0)) == "aleatory"]
        case_summed = Summed.of(free, cases[0], MAX_COMBINATIONS // len(summed.rows))
        active = _active(below, cases[0], case_summed, set())
        slots += [slot for slot in active if kinds[slot] == "epistemic"]
        layout = SlotLayout.of(below, (slot for slot in active if kinds[slot] == "aleatory"))
        stacked = jax.tree.map(lambda *arrays: np.stack(arrays), *cases)
        groups.append(Group(tuple(v.name for v in below), len(cases), stacked, layout, case_summed))
        taken |= {name for vertex in below for name in vertex.parent_names}
    slots += _active(above, evidence.top, summed, taken)
    rest = (slot for slot in kinds if slot[0] in evidence.common and slot not in slots)
    return NetworkTarget(
        tuple(vertices),
        evidence.common,
        tuple(vertex.name for vertex in above),
        evidence.top,
        SlotLayout.of(vertices, slots),
        SlotLayout.of(vertices, rest),
        summed,
        tuple(groups),
        np.asarray(1e3),
    )
