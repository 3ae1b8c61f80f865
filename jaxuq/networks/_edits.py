"""Reading a network's functions again, since they may have been edited after it was built."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax

from ..kernels import inspected, split, unbound
from ..models import Model
from ._vertex import NodeForm, Vertex, form_now, make_vertex, shapes_of

Shapes = Mapping[str, tuple[int, ...]]


def _has_code(vertex: Vertex) -> bool:
    return isinstance(vertex.source, Model) and bool(split(vertex.source)[1].functions)


def _forms(vertices: Sequence[Vertex], shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Any:
    known = dict(shapes)
    return [form_now(vertex, known) if _has_code(vertex) else vertex.form for vertex in vertices]


def _is_as_built(vertex: Vertex, traced: NodeForm, shapes: Shapes) -> bool:
    """A trace has its numbers lifted out, so the states of a discrete node take a second look."""
    if vertex.form.states is not None and _has_code(vertex):
        return form_now(unbound(vertex), shapes) == vertex.form
    return dataclasses.replace(traced, states=vertex.form.states) == vertex.form


def read_again(
    vertices: Sequence[Vertex], outside: Shapes | None = None
) -> tuple[tuple[Vertex, ...], list[str]]:
    """The nodes with their functions traced once for all kernels of an analysis.

    Also gives the names of those that no longer have the family, shape or states that they were
    built with. `outside` holds the shapes of parents that are not among `vertices`.
    """
    vertices, shapes = unbound(tuple(vertices)), {**(outside or {}), **shapes_of(vertices)}
    if not split(vertices)[1].functions:
        return vertices, []
    try:
        (bound, _), forms = inspected(_forms, vertices, tuple(shapes.items()))
    except (TypeError, ValueError, jax.errors.JAXTypeError):
        return vertices, [vertex.name for vertex in vertices if _has_code(vertex)]
    pairs = zip(bound, forms, strict=True)
    return bound, [vertex.name for vertex, form in pairs if not _is_as_built(vertex, form, shapes)]


def current(vertices: Sequence[Vertex]) -> tuple[Vertex, ...]:
    """The nodes as they would be if the network were built now."""
    bound, changed = read_again(vertices)
    if not changed:
        return bound
    rebuilt: list[Vertex] = []
    for vertex in unbound(bound):
        is_model = isinstance(vertex.source, Model)
        rebuilt.append(make_vertex(vertex.spec, rebuilt) if is_model else vertex)
    return read_again(rebuilt)[0]
