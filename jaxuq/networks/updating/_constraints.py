"""Evidence that a computed node has exactly some value, or lies in an interval.

An exact value of a continuous function leaves a surface of no volume. One coordinate in which the
function is monotone is therefore solved for, and the others are sampled.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...errors import UQError
from ...kernels import brief_jit
from .._drawing import draw, is_costly
from .._vertex import Vertex, with_ancestors
from ._evidence import Case, SortedEvidence
from ._target import MAX_SOLVED_SCORE, NetworkTarget, SlotLayout

_NUM_PROBES, _MAX_CANDIDATES = 48, 32
_GRID = np.linspace(-MAX_SOLVED_SCORE, MAX_SOLVED_SCORE, 65)


def _is_hard(vertex: Vertex, kind: str) -> bool:
    return not vertex.form.has_density and (
        kind == "within" or (kind == "value" and not vertex.is_bare_root)
    )


def with_scales(
    vertices: Sequence[Vertex], evidence: SortedEvidence
) -> tuple[SortedEvidence, set[str]]:
    """Each constraint with its node's spread; and the nodes whose value has no probability."""
    owners = {name: vertex for vertex in vertices for name in vertex.names}
    cases = evidence.top, *evidence.cases
    hard = {n for case in cases for n, finding in case.items() if _is_hard(owners[n], finding.kind)}
    if not hard:
        return evidence, set()
    needed = with_ancestors(vertices, hard)
    probes = draw(needed, jax.random.key(0), 16 if is_costly(needed) else 1024)
    exact_nodes = set()

    def scaled(case: Case) -> Case:
        with_spreads = dict(case)
        for name in (
            name for name, finding in case.items() if _is_hard(owners[name], finding.kind)
        ):
            column, finding = probes[name].astype(float), case[name]
            column = np.where(np.isfinite(column), column, np.nan)
            spread = np.nanstd(column, 0)
            with_spreads[name] = eqx.tree_at(
                lambda x: x.scale, finding, np.where(spread > 0, spread, 1.0)
            )
            if finding.kind == "value" and not owners[name].is_discrete:
                is_hit = probes[name] == finding.points[0].astype(probes[name].dtype)
                is_atom = is_hit.reshape(len(column), -1).all(1).sum() > len(column) / 200
                if not is_atom and len(np.unique(column, axis=0)) > len(column) / 8:
                    exact_nodes.add(name)
        return with_spreads

    return SortedEvidence(
        evidence.common, scaled(evidence.top), tuple(map(scaled, evidence.cases))
    ), exact_nodes


@brief_jit
def _along(target: NetworkTarget, name: str, positions: Any, rows: Any, coordinates: Any) -> Array:
    """The miss, shaped (coordinate, probe, grid), as each coordinate in turn runs over the grid."""

    def at(coordinate: Array, position: Array, row: Array, t: Array) -> Array:
        scores = target.layout.unpack(position.at[coordinate].set(t))
        return target.miss(name, scores, target.summed.forced(row))

    over_grid = jax.vmap(at, (None, None, None, 0))
    over_probes = jax.vmap(over_grid, (None, 0, 0, None))
    return jax.vmap(over_probes, (0, None, None, None))(
        coordinates, positions, rows, jnp.asarray(_GRID)
    )


def _refusal(name: str, cause: str) -> UQError:
    return UQError(
        f"Evidence on {name!r}: without a density, an exact value can be used only {cause}. Give "
        f"the sd of the reading, as in noise={{{name!r}: 0.1}}, or an Interval."
    )


def pinned(target: NetworkTarget, names: set[str]) -> NetworkTarget:
    """With a coordinate to solve for each of these nodes, which no earlier one depends on."""
    generator, layout, used, pins = np.random.default_rng(0), target.layout, set(), []
    coordinates = [
        (slot, index)
        for slot, shape in zip(layout.slots, layout.shapes, strict=True)
        for index in np.ndindex(shape)
    ]
    blocks = {(v.name, k): (v, b) for v in target.vertices for k, b in enumerate(v.form.blocks)}
    for name in (name for vertex in target.vertices for name in vertex.names if name in names):
        ancestors = with_ancestors(target.vertices, [name])
        if name not in target.case or target.case[name].points.ndim > 1 or is_costly(ancestors):
            raise _refusal(name, "for one number that all cases share and that takes no simulator")
        # A jump downstream of the coordinate would hide from the slope.
        jumpy = [v.name for v in ancestors if v.is_discrete and v.name not in target.summed.names]
        barred = used | {v.name for v in with_ancestors(ancestors, set(jumpy) - set(target.case))}
        free = [
            k
            for k, (slot, _) in enumerate(coordinates)
            if slot[0] in {v.name for v in ancestors} - barred
            if not blocks[slot][1].picks_draw
        ][-_MAX_CANDIDATES:]
        if not free:
            raise _refusal(name, "if it has a continuous ancestor of its own")
        positions = generator.normal(size=(_NUM_PROBES, layout.size))
        rows = target.summed.rows[generator.integers(len(target.summed.rows), size=_NUM_PROBES)]
        misses = np.asarray(_along(target, name, positions, rows, np.array(free)), float)
        with np.errstate(invalid="ignore"):
            rises = np.diff(misses) / (1 + np.abs(misses[..., 1:]))
        is_monotone = ((rises >= -1e-5).all(-1) | (rises <= 1e-5).all(-1)).all(-1)
        # The coordinate that needs the least move leaves the smoothest density for the others.
        crosses = misses[..., 1:] * misses[..., :-1] <= 0
        moves = np.where(crosses, np.abs(_GRID[1:]), 2 * MAX_SOLVED_SCORE).min(-1).mean(-1)
        moves -= 1e-3 * np.tanh(np.abs(rises[..., len(_GRID) // 2]).mean(-1))
        is_monotone &= (rises != 0).any((-2, -1))
        if not is_monotone.any():
            raise _refusal(name, "if it rises or falls steadily with one of its ancestors")
        pins.append((name, *coordinates[free[np.argmin(np.where(is_monotone, moves, np.inf))]]))
        used |= {vertex.name for vertex in ancestors}
    # A solved coordinate of an array stays in the layout, where it is idle.
    kept = SlotLayout.of(
        target.vertices, set(layout.slots) - {s for _, s, index in pins if not index}
    )
    return dataclasses.replace(target, layout=kept, pins=tuple(pins))
