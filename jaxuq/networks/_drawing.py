"""Ancestral sampling of a network's nodes."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine import Points, replicate_sizes
from ..errors import EvaluationError, UQError
from ..kernels import brief_jit
from ..models import Model
from ..runtime import host_errors, is_concrete, is_eager, map_batches
from ._vertex import Spec, Values, Vertex, forward, with_ancestors

_CHUNK = 2**16


def is_costly(vertices: Sequence[Vertex]) -> bool:
    return any(isinstance(v.source, Model) and v.source.is_costly for v in vertices)


def refuse_intervals(vertices: Sequence[Vertex], what: str) -> None:
    bounded = [b.input for vertex in vertices for b in vertex.form.blocks if b.is_interval]
    if bounded:
        raise UQError(
            f"{what} needs distributions, but only bounds are known for {bounded[0]}. State a "
            "belief, such as epistemic(Uniform(low, high))."
        )


@brief_jit
def _rows(
    vertices: Sequence[Vertex], sampler: str, key: Array, sizes: Any, rows: Any, given: Values
) -> Values:
    blocks = [block for vertex in vertices for block in vertex.form.blocks]
    points = Points.create(blocks, sampler, key, sizes) if blocks else None
    return jax.vmap(
        lambda k, given_row: forward(vertices, points.at(k) if points else [], given_row)
    )(rows, given)


def draw(
    vertices: Sequence[Vertex], key: Array, count: int, given: Any = None, sampler: str = "random"
) -> dict[str, Any]:
    """Columns of floats. Nodes that are `given`, as columns, keep those values."""
    sizes, given = np.asarray(replicate_sizes(count)), given or {}
    if not is_eager():
        return _rows(vertices, sampler, key, sizes, jnp.arange(count), given)

    def at(rows: np.ndarray) -> Values:
        return _rows(vertices, sampler, key, sizes, rows, {n: x[rows] for n, x in given.items()})

    with host_errors():
        return map_batches(lambda batch: at(batch.rows), count, min(count, _CHUNK))


def check_valid(vertices: Sequence[Vertex], values: dict[str, Any]) -> None:
    """Name the first node that has no value at some draw."""
    for vertex in vertices:
        for name in (name for name in vertex.names if name in values):
            bad = np.isnan(values[name]).reshape(len(values[name]), -1).any(1)
            if bad.any():
                shown = (n for n in vertex.parent_names if n in values)
                where = ", ".join(f"{n}={values[n][bad.argmax()]}" for n in shown)
                raise EvaluationError(
                    f"Node {name!r} is NaN at {bad.sum():,} of {bad.size:,} draws"
                    + (f", such as at {where}" if where else "")
                    + ". Its function fails there, or gives invalid parameters such as a negative "
                    "sd. Keep its parents in range."
                )


def typed(vertices: Sequence[Vertex], values: dict[str, Any]) -> dict[str, Any]:
    """`values` in the nodes' order, with integer and boolean nodes cast to those types."""
    kinds = {n: kind for v in vertices for n, kind in zip(v.names, v.form.types, strict=True)}
    return {
        name: values[name] if kind == "f" else values[name].astype(int if kind == "i" else bool)
        for name, kind in kinds.items()
        if name in values
    }


def typical_arguments(vertices: Sequence[Vertex], spec: Spec) -> dict[str, np.ndarray] | None:
    """Columns of a model's arguments. None if they are traced, or would take real runs."""
    needed = with_ancestors(vertices, (name for _, name in spec.parents))
    if not needed or not is_concrete(needed):
        return None
    with jax.core.eval_context():
        values = draw(needed, jax.random.key(0), 4 if is_costly(needed) else 256)
    check_valid(needed, values)
    values = typed(needed, values)
    return {argument: values[name] for argument, name in spec.parents}
