"""The graph with the best score: exactly for few nodes, and by tabu search for more."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from ._knowledge import Knowledge, Parents, graph_of

Score = Callable[[str, frozenset[str]], float]

_MAX_EXACT_NODES = 14
_MAX_EXACT_FAMILIES = 5200
_PATIENCE = 20
_NUM_RESTARTS = 8


def num_families(knowledge: Knowledge) -> int:
    return sum(
        math.comb(len(allowed - knowledge.required[child]), size)
        for child, allowed in knowledge.allowed.items()
        for size in range(max(knowledge.max_parents - len(knowledge.required[child]), 0) + 1)
    )


def is_small(knowledge: Knowledge) -> bool:
    few_nodes = len(knowledge.allowed) <= _MAX_EXACT_NODES
    return few_nodes and num_families(knowledge) <= _MAX_EXACT_FAMILIES


def _with_tie_break(score: Score, names: list[str]) -> Score:
    """Among equivalent graphs, arcs then follow the order of the columns, and not rounding."""
    position = {name: k for k, name in enumerate(names)}
    return lambda child, parents: (
        score(child, parents) - 1e-5 * sum(position[p] > position[child] for p in parents)
    )


def exact_search(score: Score, knowledge: Knowledge) -> Parents:
    """Dynamic programming over subsets of the nodes (Silander and Myllymaki 2006)."""
    names = list(knowledge.allowed)
    score, bits = _with_tie_break(score, names), {name: 1 << k for k, name in enumerate(names)}
    subsets = np.arange(1 << len(names))
    best = np.full((len(names), len(subsets)), -np.inf)
    chosen = np.tile(subsets, (len(names), 1))
    for k, child in enumerate(names):
        must = knowledge.required[child]
        free = sorted(knowledge.allowed[child] - must)
        for size in range(min(max(knowledge.max_parents - len(must), 0), len(free)) + 1):
            for parents in map(must.union, itertools.combinations(free, size)):
                best[k, sum(bits[name] for name in parents)] = max(score(child, parents), -1e300)
        for bit in bits.values():
            smaller = subsets & ~bit
            is_better = best[k, smaller] > best[k]
            best[k], chosen[k] = (np.where(is_better, x[smaller], x) for x in (best[k], chosen[k]))
    totals, last = [0.0], [0]
    for subset in range(1, len(subsets)):
        options = (
            (totals[subset ^ bit] + best[k, subset ^ bit], k)
            for k, bit in enumerate(bits.values())
            if subset & bit
        )
        total, k = max(options)
        totals.append(total)
        last.append(k)
    subset, best_parents = len(subsets) - 1, {}
    while subset:
        k = last[subset]
        subset ^= 1 << k
        best_parents[names[k]] = frozenset(name for name in names if chosen[k, subset] & bits[name])
    return {name: best_parents[name] for name in names}


def _moves(parents: Parents, knowledge: Knowledge) -> Iterator[Parents]:
    """The families that change by adding, deleting or reversing one arc."""
    import networkx as nx

    graph = graph_of(parents)
    below = {name: nx.descendants(graph, name) for name in parents}
    for a, b in itertools.permutations(parents, 2):
        if a in parents[b]:
            options = [{b: parents[b] - {a}}]
            if not any(b in below[child] for child in graph.successors(a)):
                options.append({b: parents[b] - {a}, a: parents[a] | {b}})
        else:
            options = [] if a in below[b] else [{b: parents[b] | {a}}]
        yield from (x for x in options if all(knowledge.admits(*pair) for pair in x.items()))


def tabu_search(score: Score, knowledge: Knowledge) -> Parents:
    """Tabu search: always the best move to a graph not seen lately, with random restarts."""
    score, generator = _with_tie_break(score, list(knowledge.allowed)), np.random.default_rng(0)

    def total(parents: Parents) -> float:
        return sum(score(*family) for family in parents.items())

    best = current = dict(knowledge.required)
    for _ in range(_NUM_RESTARTS):
        recent, waited, peak = deque([current], 100), 0, total(current)
        while waited < _PATIENCE:
            moves = list(_moves(current, knowledge))
            gains = [total(move) - total({n: current[n] for n in move}) for move in moves]
            ranked = (current | moves[k] for k in np.argsort(-np.nan_to_num(gains), kind="stable"))
            if (current := next((graph for graph in ranked if graph not in recent), None)) is None:
                break
            recent.append(current)
            waited, peak = (0, total(current)) if total(current) > peak else (waited + 1, peak)
            best = current if total(current) > total(best) else best
        current = best
        for _ in range(len(best)):
            moves = [move for move in _moves(current, knowledge) if len(move) == 2]
            current = current | moves[generator.integers(len(moves))] if moves else current
    return best
