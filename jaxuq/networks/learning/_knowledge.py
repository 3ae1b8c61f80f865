"""What is known of the arcs before the data are seen."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ...errors import UQError, check_count
from .._wiring import as_names
from ._columns import Cases

Parents = dict[str, frozenset[str]]


class Knowledge(NamedTuple):
    """By child, the parents that it must have, and all that it may have."""

    required: Parents
    allowed: Parents
    max_parents: int

    def admits(self, child: str, parents: frozenset[str]) -> bool:
        is_small = len(parents) <= max(self.max_parents, len(self.required[child]))
        return is_small and self.required[child] <= parents <= self.allowed[child]


def graph_of(parents: Mapping[str, Any]) -> Any:
    import networkx as nx

    graph = nx.DiGraph()
    graph.add_nodes_from(parents)
    graph.add_edges_from((p, child) for child, names in parents.items() for p in sorted(names))
    return graph


def read_arcs(columns: Cases, arcs: Any, what: str) -> set[tuple[str, str]]:
    pairs = set()
    for arc in arcs if isinstance(arcs, list | tuple | set | frozenset) else [arcs]:
        if not isinstance(arc, list | tuple) or len(arc) != 2:
            raise UQError(f'{what} must list pairs, as in [("parent", "child")], but has {arc!r}.')
        for name in arc:
            columns.check(name, what)
        pairs.add((arc[0], arc[1]))
    return pairs


def read_knowledge(
    columns: Cases, required: Any, forbidden: Any, allowed: Any, order: Any, max_parents: Any
) -> Knowledge:
    import networkx as nx

    needed, barred = (
        read_arcs(columns, required, "required"),
        read_arcs(columns, forbidden, "forbidden"),
    )
    if allowed is not None and not isinstance(allowed, Mapping):
        raise UQError('allowed must map nodes to their possible parents, as in {"b": ["a"]}.')
    for child, possible in (allowed or {}).items():
        possible = as_names(possible, "allowed")
        for name in (child, *possible):
            columns.check(name, "allowed")
        barred |= {(parent, child) for parent in columns if parent not in possible}
    tiers = [
        as_names(tier, "order") for tier in ([order] if isinstance(order, str) else order or ())
    ]
    for k, tier in enumerate(tiers):
        for name in tier:
            columns.check(name, "order")
        barred |= {(late, early) for late in tier for before in tiers[:k] for early in before}
    if conflicts := needed & barred:
        parent, child = min(conflicts)
        raise UQError(
            f"The arc {parent} -> {child} is required, but another argument rules it out."
        )
    must = {child: frozenset(p for p, c in needed if c == child) for child in columns}
    if not nx.is_directed_acyclic_graph(graph := graph_of(must)):
        ring = [arc[0] for arc in nx.find_cycle(graph)]
        raise UQError(
            f"The arcs have a cycle: {' -> '.join([*ring, ring[0]])}. Remove one of them."
        )
    barred |= {(child, parent) for parent, child in needed}
    may = {c: frozenset(p for p in columns if p != c and (p, c) not in barred) for c in columns}
    most = len(columns) if max_parents is None else check_count("max_parents", max_parents, 10**6)
    return Knowledge(must, may, most)
