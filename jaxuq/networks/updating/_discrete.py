"""The exact posterior by variable elimination, where all that leads to the evidence is discrete."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array

from ...errors import EvaluationError, UQError
from ...inference import normal_log_likelihood
from ...kernels import brief_jit
from ...numerics import as_float, epsilon
from ...runtime import host_errors
from .._drawing import draw
from .._tables import ConditionalTable
from .._vertex import Values, Vertex, with_ancestors
from ._elimination import MAX_CELLS, Factor, TooLargeError, eliminate, marginals, sample_states
from ._evidence import Case, NodeFinding, SortedEvidence
from ._gaussian import IMPOSSIBLE
from ._posterior import Inferred
from ._terms import forward_with_likelihood, point_of

States = dict[str, np.ndarray]


def _is_tabular(vertex: Vertex, case: Case, states: Any) -> bool:
    """Whether a table over its parents' states describes it."""
    form, finding = vertex.form, case.get(vertex.name)
    if vertex.names[1:] or not all(name in states for name in vertex.parent_names):
        return False
    if vertex.is_random and not form.has_density:
        return vertex.is_bare_root and finding is not None and finding.kind == "value"
    if len(form.blocks) > vertex.is_random:
        return False
    return (
        not vertex.is_random
        or bool(form.states)
        or (finding is not None and finding.kind in ("value", "draws"))
    )


@brief_jit
def _over_rows(vertex: Vertex, rows: Any, numbers: Any, case: Any) -> Array:
    """For each row of parents: the log probabilities of its states, its value, or a likelihood."""

    def one(values: Values, _: Array) -> Array:
        point = point_of(vertex, {})
        if case:
            return forward_with_likelihood([vertex], values, {}, case, {})[1].total(0.0)
        if not vertex.is_random:
            return vertex.realize(values, point)[vertex.name]
        distribution = vertex.distribution(values, point)
        return jax.numpy.where(
            distribution.is_valid(), distribution.log_density(as_float(vertex.form.states)), np.nan
        )

    return jax.vmap(one)(rows, numbers)


def _looked_up(vertex: Vertex, rows: States, count: int) -> np.ndarray:
    """`_over_rows` for a table, on the host and in float64."""
    table, index, is_known = vertex.source, np.zeros(count, int), np.ones(count, bool)
    for (_, name), axis_states in zip(
        sorted(vertex.parents, key=lambda p: table.parents.index(p[0])),
        table.parent_states,
        strict=True,
    ):
        matches = np.float32(rows[name])[:, None] == np.float32(axis_states)  # pyright: ignore
        index, is_known = index * len(axis_states) + matches.argmax(1), is_known & matches.any(1)
    probabilities = np.asarray(table.probabilities, float).reshape(-1, len(table.states))[index]
    probabilities = probabilities[:, np.argsort(table.states)] / probabilities.sum(1, keepdims=True)
    with np.errstate(divide="ignore"):
        return np.where(is_known[:, None], np.log(probabilities), np.nan)


def _matching(states: np.ndarray, finding: NodeFinding) -> tuple[Any, np.ndarray]:
    """Shaped (reading, state): which states each point or interval allows; and their counts."""
    low, high = (
        np.concatenate([finding.points, end])[:, None] for end in (finding.low, finding.high)
    )
    slack = 4 * epsilon() * np.abs(states)
    allowed = ((states + slack >= low) & (states - slack <= high)).reshape(
        len(low), len(states), -1
    )
    return allowed.all(-1), np.concatenate([finding.counts, finding.interval_counts])


def _seen(name: str, states: np.ndarray, finding: NodeFinding) -> Factor:
    """The likelihood of each state, given evidence on the node's own value."""
    if finding.kind != "noisy":
        return Factor((name,), np.where(_matching(states, finding)[0][0], 0, -np.inf))
    low, high = (
        np.concatenate([finding.points, end])[:, None] for end in (finding.low, finding.high)
    )
    logs = normal_log_likelihood(low, high, states, finding.scale)
    counts = np.concatenate([finding.counts, finding.interval_counts])
    return Factor((name,), counts @ logs.reshape(len(counts), len(states), -1).sum(-1))


def _factors(vertex: Vertex, case: Case, states: States) -> list[Factor]:
    """Also adds the node's states to `states`, unless it has too many to list."""
    name, parents, finding = vertex.name, vertex.parent_names, case.get(vertex.name)
    sizes = tuple(len(states[parent]) for parent in parents)
    count = math.prod(sizes)
    if count * len(vertex.form.states or "1") > MAX_CELLS:
        raise TooLargeError
    indices = np.unravel_index(np.arange(count), sizes) if parents else ()
    rows = {parent: states[parent][k] for parent, k in zip(parents, indices, strict=True)}
    is_continuous = vertex.is_random and not vertex.form.states
    if isinstance(vertex.source, ConditionalTable):
        table = _looked_up(vertex, rows, count)
    else:
        own_case = {name: finding} if is_continuous else {}
        with host_errors():
            table = np.asarray(_over_rows(vertex, rows, np.arange(count), own_case), float)
    is_undefined = np.isnan(table).reshape(count, -1).any(1)
    if is_undefined.any():
        row = is_undefined.argmax()
        where = ", ".join(f"{parent}={x[row]}" for parent, x in rows.items())
        raise EvaluationError(
            f"Node {name!r} is not defined at {where}. Cover every combination. A table's axis "
            'stands for 0, 1, 2 and so on, unless parents= gives its values, as in {"a": [1, 2]}.'
        )
    if is_continuous:
        if finding is not None and finding.kind == "value":
            states[name] = finding.points
        likelihood = Factor(parents, table.reshape(sizes))
        return [likelihood, Factor((name,), np.zeros(1))] if name in states else [likelihood]
    if vertex.is_random:
        states[name] = np.array(vertex.form.states)
    else:
        states[name], which = np.unique(table, axis=0, return_inverse=True)
        if count * len(states[name]) > MAX_CELLS:
            raise TooLargeError
        table = np.where(which.reshape(-1, 1) == np.arange(len(states[name])), 0, -np.inf)
    factor = Factor((*parents, name), table.reshape(*sizes, -1))
    if finding is None:
        return [factor]
    if finding.kind != "draws":
        return [factor, _seen(name, states[name], finding)]
    allowed, counts = _matching(states[name], finding)
    with np.errstate(divide="ignore"):
        logs = (np.log(np.exp(table) @ allowed.T) * counts).sum(1)
    return [factor, Factor(parents, logs.reshape(sizes))]


def _covered(vertices: Sequence[Vertex], case: Case, known: Any) -> list[Vertex]:
    """The nodes that tables describe."""
    listed, covered = set(known), []
    for vertex in (vertex for vertex in vertices if _is_tabular(vertex, case, listed)):
        covered.append(vertex)
        is_open = vertex.is_random and not vertex.form.states and case[vertex.name].kind == "draws"
        listed.update(() if is_open else vertex.names)
    return covered


def solve_discrete(
    vertices: Sequence[Vertex], evidence: SortedEvidence, key: Array, generator: Any, count: int
) -> Inferred | None:
    """None if the network is not of this sort, or if its tables would be too large."""
    common = [vertex for vertex in vertices if vertex.name in evidence.common]
    top = _covered(common, evidence.top, ())
    known, plans = {vertex.name for vertex in top}, {}
    if not known.issuperset(evidence.top):
        return None
    for case in evidence.cases:
        mark = tuple(
            (n, finding.kind, *(x.tobytes() for x in jax.tree.leaves(finding)))
            for n, finding in case.items()
        )
        below = [v for v in with_ancestors(vertices, case) if v.name not in evidence.common]
        has_beliefs = any(b.kind == "epistemic" for v in below for b in v.form.blocks)
        if has_beliefs or len(_covered(below, case, known)) < len(below):
            return None
        plans.setdefault(mark, [below, case, 0])[2] += 1
    try:
        states: States = {}
        factors = [factor for vertex in top for factor in _factors(vertex, evidence.top, states)]
        for below, case, times in plans.values():
            inner = dict(states)
            case_factors = [factor for vertex in below for factor in _factors(vertex, case, inner)]
            factors += [Factor(f.names, times * f.logs) for f in eliminate(case_factors, states)[0]]
        left, conditionals = eliminate(factors)
    except TooLargeError:
        return None
    if not np.isfinite(log_evidence := float(sum(factor.logs for factor in left))):
        raise UQError(IMPOSSIBLE)
    picks = sample_states(conditionals, generator, count)
    values = {name: states[name][indices] for name, indices in picks.items()}
    if not values.keys() >= set(evidence.common):
        values = draw(common, key, count, values) | values
    tables = {name: (states[name], marginal) for name, marginal in marginals(conditionals).items()}
    return Inferred("exact", values, (log_evidence, 0.0), 1, tables=tables)
