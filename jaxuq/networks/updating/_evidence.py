"""Evidence as users state it, checked and sorted by the cases that it belongs to."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from ...distributions import as_number
from ...errors import UQError, suggest
from ...fitting import Data
from ...inputs import Interval
from ...runtime import is_concrete
from .._vertex import Vertex, names_of, with_ancestors, with_descendants
from .._wiring import as_names, check_node


class NodeFinding(eqx.Module):
    """What is known of one node in one case. Arrays have the readings along their first axis.

    `kind` is "value" (its one point), "within" (its one interval), "draws" (further values with
    the same parents) or "noisy" (readings of its value, whose sd is `scale`). For a node without
    a density, `scale` is its typical spread.
    """

    kind: str = eqx.field(static=True)
    points: Any
    counts: Any
    low: Any
    high: Any
    interval_counts: Any
    scale: Any

    @property
    def is_reading(self) -> bool:
        return self.kind in ("draws", "noisy")


Case = dict[str, NodeFinding]


class NetworkEvidence(eqx.Module):
    """All that a posterior rests on. `has_cases` is false if it is about one unit alone."""

    cases: tuple[Case, ...]
    has_cases: bool = eqx.field(static=True)
    shared: tuple[str, ...] = eqx.field(static=True)


class SortedEvidence(NamedTuple):
    """The nodes that all cases have in `common`, the evidence on them, and that on the others."""

    common: tuple[str, ...]
    top: Case
    cases: tuple[Case, ...]


def as_state(value: Any, labels: Sequence[str] | None) -> Any:
    """Names of states as their positions, and None as NaN."""
    if isinstance(value, str):
        if value not in (labels or ()):
            hint = suggest(value, labels) if labels else "Give a number."
            raise UQError(f"it has no state {value!r}. {hint}")
        return list(labels or ()).index(value)
    if isinstance(value, list | tuple) or getattr(getattr(value, "dtype", 0), "kind", 0) in (
        "U",
        "O",
    ):
        return [as_state(x, labels) for x in value]  # pyright: ignore[reportGeneralTypeIssues]
    return np.nan if value is None else value


def _ends(given: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    ends = {"low": given.low, "high": given.high} if isinstance(given, Interval) else given
    if not ends or set(ends) - {"low", "high"}:
        raise UQError(f'bounds need the key "low", "high" or both, but got {given!r}.')
    low, high = (as_number(ends.get(n, end), n) for n, end in (("low", -np.inf), ("high", np.inf)))
    if {low.shape, high.shape} - {(), shape} or not np.all(low <= high):
        raise UQError(f"bounds must have the node's shape, with low <= high, but got {given!r}.")
    return np.broadcast_to(low, (1, *shape)), np.broadcast_to(high, (1, *shape))


def _finding(vertex: Vertex, shape: tuple[int, ...], given: Any, noise: Any) -> NodeFinding | None:
    none = np.zeros((0, *shape))
    points, low, high, counts, weights, kind = none, none, none, None, None, "draws"
    if isinstance(given, tuple) and len(given) == 2:
        raise UQError("a pair is ambiguous. Write Interval(low, high), or a list of readings.")
    if isinstance(given, Interval | Mapping):
        low, high = _ends(given, shape)
        points, low, high, kind = (
            (low, none, none, "value") if np.all(low == high) else (none, low, high, "within")
        )
    elif isinstance(given, Data):
        if shape:
            raise UQError(f"Data holds numbers, but the node has the shape {shape}. Give an array.")
        seen, spans = given._refusing_entry().counts > 0, given.interval_counts > 0
        points, counts = given.points[seen], given.counts[seen]
        (low, high), weights = given.intervals[spans].T, given.interval_counts[spans]
    else:
        points = as_number(as_state(given, vertex.labels), "evidence")
        if points.shape == shape:
            points, kind = points[None], "value"
        if points.shape[1:] != shape:
            raise UQError(f"the node has the shape {shape}, but the evidence has {points.shape}.")
        points = points[~np.isnan(points).all(tuple(range(1, points.ndim)))]
        if not np.isfinite(points).all():
            raise UQError('it must be finite. For a bound on one side, write {"low": 3}.')
        if not len(points):
            return None
    counts = np.ones(len(points)) if counts is None else counts
    weights = np.ones(len(low)) if weights is None else weights
    scale = np.ones(shape)
    if noise is not None:
        scale, kind = as_number(noise, "noise") * scale, "noisy"
        if not np.all((scale > 0) & (scale < np.inf)):
            raise UQError(f"its noise must be a positive sd, but got {noise!r}.")
    elif kind == "draws" and not vertex.form.has_density:
        raise UQError(
            "repeated readings need a distribution to scatter by. Give their sd, as in "
            f"noise={{{vertex.name!r}: 0.1}}, or give one value."
        )
    return NodeFinding(kind, points, counts, low, high, weights, scale)


def _case(vertices: Sequence[Vertex], given: Any, noise: Mapping[str, Any]) -> Case:
    if not hasattr(given, "items"):
        raise UQError(
            f'Evidence must map nodes to values, as in {{"b": 1.0}}, or be a list of such '
            f"mappings, but got {given!r:.60}."
        )
    case = {}
    for name, value in given.items():
        vertex = check_node(name, vertices, "evidence")
        shape = vertex.form.shapes[vertex.names.index(name)]
        if not is_concrete(value):
            raise UQError("infer runs on the host. Call it outside jit, vmap and grad.")
        try:
            finding = _finding(vertex, shape, value, noise.get(name))
        except UQError as error:
            raise UQError(f"Evidence on {name!r}: {error}") from None
        case |= {} if finding is None else {name: finding}
    return case


def _merged(first: Case, second: Case) -> Case:
    merged = first | second
    for name in first.keys() & second.keys():
        old, new = first[name], second[name]
        if old.is_reading and old.kind == new.kind and np.array_equal(old.scale, new.scale):
            parts = "points", "counts", "low", "high", "interval_counts"
            arrays = (np.concatenate([getattr(old, n), getattr(new, n)]) for n in parts)
            merged[name] = NodeFinding(old.kind, *arrays, scale=old.scale)  # pyright: ignore
        elif not eqx.tree_equal(old, new):
            raise UQError(
                f"{name!r} has one value, but its evidence is given twice and differs. Give lists "
                "of readings with one noise, or make it a node that differs from case to case."
            )
    return merged


def read_evidence(
    vertices: Sequence[Vertex],
    given: Any,
    noise: Mapping[str, Any],
    shared: Any,
    earlier: NetworkEvidence | None,
) -> NetworkEvidence:
    if not isinstance(noise, Mapping):
        raise UQError(f'noise must map nodes to sds, as in {{"b": 0.1}}, but got {noise!r}.')
    shared = as_names(shared, "shared")
    for what, names in ("noise", noise), ("shared", shared):
        for name in names:
            check_node(name, vertices, what)
    if hasattr(given, "iloc") and hasattr(given, "columns"):
        given = given.to_dict("records")
    has_cases = isinstance(given, list | tuple)
    cases = tuple(_case(vertices, case, noise) for case in (given if has_cases else [given]))
    if earlier is None:
        return NetworkEvidence(cases, has_cases, shared)
    for name in (name for case in earlier.cases for name in case):
        check_node(name, vertices, "after")
    if not has_cases and not earlier.has_cases:
        return NetworkEvidence((_merged(earlier.cases[0], cases[0]),), False, ())
    return NetworkEvidence(
        earlier.cases + cases, True, tuple(dict.fromkeys(earlier.shared + shared))
    )


def _common(vertices: Sequence[Vertex], shared: Sequence[str]) -> tuple[str, ...]:
    """A node is common if it was named, or if it does not vary once its parents are common."""
    named, common = set(names_of(with_ancestors(vertices, shared))), []
    for vertex in vertices:
        varies = any(block.kind == "aleatory" for block in vertex.form.blocks)
        if vertex.name in named or not (varies or set(vertex.parent_names) - set(common)):
            common += vertex.names
    return tuple(common)


def sort_evidence(vertices: Sequence[Vertex], evidence: NetworkEvidence) -> SortedEvidence:
    for case in evidence.cases:
        for name in (name for name, finding in case.items() if finding.kind == "draws"):
            if below := (with_descendants(vertices, [name]) - {name}) & set(case):
                other = min(below)
                raise UQError(
                    f"{name!r} has several values, so it is unclear which one led to {other!r}. "
                    f"Give a list of cases, as in [{{{name!r}: 1, {other!r}: 2}}, ...], or give "
                    "noise= if they are readings of one value."
                )
    if not evidence.has_cases:
        return SortedEvidence(names_of(vertices), evidence.cases[0], ())
    common, top = _common(vertices, evidence.shared), {}
    if not any(vertex.form.blocks for vertex in vertices if vertex.name in common):
        raise UQError(
            "The cases share no uncertain node, so they say nothing about each other. Make each "
            "unknown parameter an epistemic(...) node of its own, or name it in shared=."
        )
    for case in evidence.cases:
        top = _merged(top, {name: finding for name, finding in case.items() if name in common})
    rest = (
        {n: finding for n, finding in case.items() if n not in common} for case in evidence.cases
    )
    return SortedEvidence(common, top, tuple(case for case in rest if case))
