"""Arcs from tests of independence, by PC-stable (Colombo and Maathuis 2014) and Meek's rules."""

import itertools
from collections.abc import Callable, Iterable

from ._columns import Cases
from ._independence import conditional_independence_test
from ._knowledge import Knowledge, Parents, graph_of

Arc = tuple[str, str]
Neighbours = dict[str, set[str]]


def skeleton(
    columns: Cases, knowledge: Knowledge, alpha: float, tick: Callable[[int], None]
) -> tuple[Neighbours, dict[frozenset[str], set[str]]]:
    """The undirected skeleton; and for each pair that is not linked, its separating set."""
    allowed, required = knowledge.allowed, knowledge.required
    near = {a: {b for b in columns if b in allowed[a] or a in allowed[b]} for a in columns}
    separators, done = {}, itertools.count(1)
    for size in range(min(knowledge.max_parents, len(columns) - 2) + 1):
        before = {name: sorted(neighbours) for name, neighbours in near.items()}
        for a, b in itertools.combinations(sorted(columns), 2):
            if b not in near[a] or a in required[b] or b in required[a]:
                continue
            sides = ([n for n in before[one] if n not in (a, b)] for one in (a, b))
            sets = sorted(
                {subset for side in sides for subset in itertools.combinations(side, size)}
            )
            tests = (
                (conditional_independence_test(columns, a, b, subset), subset) for subset in sets
            )
            p_value, given = max(
                ((x.p_value, subset) for x, subset in tests if x.df), default=(0, ())
            )
            tick(next(done))
            if p_value > alpha:
                near[a].remove(b)
                near[b].remove(a)
                separators[frozenset((a, b))] = set(given)
    return near, separators


class PartiallyDirectedGraph:
    """Links, of which some have a direction. No direction is taken that would close a cycle."""

    def __init__(self, near: Neighbours, knowledge: Knowledge) -> None:
        self.near, self.knowledge, self.graph = near, knowledge, graph_of(knowledge.required)
        for a, b in self.open_links():
            if b not in knowledge.allowed[a]:
                self.orient(a, b)

    def is_open(self, a: str, b: str) -> bool:
        return b in self.near[a] and not (self.graph.has_edge(a, b) or self.graph.has_edge(b, a))

    def open_links(self) -> list[Arc]:
        """Each in both directions."""
        return [pair for pair in itertools.permutations(self.near, 2) if self.is_open(*pair)]

    def orient(self, a: str, b: str) -> bool:
        import networkx as nx

        is_free = self.is_open(a, b) and a in self.knowledge.allowed[b]
        if is_done := is_free and not nx.has_path(self.graph, b, a):
            self.graph.add_edge(a, b)
        return is_done

    def _is_compelled(self, a: str, b: str) -> bool:
        """Whether b -> a would make a new collider or a cycle (Meek 1995)."""
        graph, near = self.graph, self.near
        into_b, beside = set(graph.predecessors(b)), {c for c in near[a] if self.is_open(a, c)}
        return (
            any(c not in near[b] for c in graph.predecessors(a))
            or not into_b.isdisjoint(graph.successors(a))
            or any(d not in near[c] for c, d in itertools.combinations(beside & into_b, 2))
            or any(graph.has_edge(c, d) for c in beside - near[b] - {b} for d in into_b & near[a])
        )

    def apply_meek_rules(
        self, colliders: Iterable[tuple[str, str, str]] = ()
    ) -> "PartiallyDirectedGraph":
        for a, middle, b in colliders:
            self.orient(a, middle)
            self.orient(b, middle)
        while any(self._is_compelled(*pair) and self.orient(*pair) for pair in self.open_links()):
            pass
        return self

    def unshielded(self) -> list[tuple[str, str, str]]:
        return [
            (a, middle, b)
            for middle in sorted(self.near)
            for a, b in itertools.combinations(sorted(self.near[middle]), 2)
            if b not in self.near[a]
        ]

    def completed(self) -> Parents:
        while any(self.orient(*pair) for pair in self.open_links()):
            self.apply_meek_rules()
        return {name: frozenset(self.graph.predecessors(name)) for name in self.near}


def pc_stable(
    columns: Cases, knowledge: Knowledge, alpha: float, tick: Callable[[int], None]
) -> Parents:
    near, separators = skeleton(columns, knowledge, alpha, tick)
    pattern = PartiallyDirectedGraph(near, knowledge)
    return pattern.apply_meek_rules(
        (a, middle, b)
        for a, middle, b in pattern.unshielded()
        if middle not in separators.get(frozenset((a, b)), {middle})
    ).completed()


def reversible_arcs(parents: Parents, knowledge: Knowledge) -> tuple[Arc, ...]:
    """Those that point the other way in some graph with the same independences."""
    near = {a: {b for b in parents if b in parents[a] or a in parents[b]} for a in parents}
    pattern = PartiallyDirectedGraph(near, knowledge)
    pattern.apply_meek_rules(
        triple for triple in pattern.unshielded() if {triple[0], triple[2]} <= parents[triple[1]]
    )
    return tuple((a, b) for a, b in pattern.open_links() if a in parents[b])
