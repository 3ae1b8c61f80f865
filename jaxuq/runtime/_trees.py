"""Users' containers, taken apart and put together again as they were.

JAX's own flattening sorts a dict's keys, and does not know a plain dataclass.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax

Structure = tuple[Any, ...] | None
"""None for a leaf; otherwise the kind of container, its keys, and the structure of each entry."""


def is_plain_dataclass(value: Any) -> bool:
    is_instance = dataclasses.is_dataclass(value) and not isinstance(value, type)
    return is_instance and jax.tree_util.all_leaves([value])


def _step(key: Any) -> str:
    return f".{key}" if isinstance(key, str) else f"[{key}]"


def _entries(node: Any) -> tuple[Any, Sequence[Any], Sequence[Any]] | None:
    """The kind, the keys and the entries of a container; None for anything else."""
    if type(node) is dict or (isinstance(node, Mapping) and jax.tree_util.all_leaves([node])):
        return "dict", tuple(node), tuple(node.values())
    if type(node) in (list, tuple):
        return type(node).__name__, range(len(node)), list(node)
    if is_plain_dataclass(node):
        names = tuple(field.name for field in dataclasses.fields(node))  # pyright: ignore
        return type(node), names, [getattr(node, name) for name in names]
    if node is None or jax.tree_util.all_leaves([node]):
        return None
    pairs, kind = jax.tree.flatten_with_path(node, is_leaf=lambda x: x is not node)
    if isinstance(node, tuple) and hasattr(node, "_fields"):
        return kind, node._fields, node  # pyright: ignore[reportAttributeAccessIssue]
    keys = (jax.tree_util.keystr(path, simple=True) for path, _ in pairs)
    return kind, [int(key) if key.isdecimal() else key for key in keys], [x for _, x in pairs]


def flatten_tree(
    tree: Any, is_leaf: Callable[[Any], bool], path: str = ""
) -> tuple[list[tuple[str, Any]], Structure]:
    """Each leaf with its path, such as "beam.layers[0].weight", and what `build_tree` needs."""
    container = None if is_leaf(tree) else _entries(tree)
    if container is None:
        return [(path.removeprefix("."), tree)], None
    kind, keys, entries = container
    pairs = zip(keys, entries, strict=True)
    parts = [flatten_tree(entry, is_leaf, path + _step(key)) for key, entry in pairs]
    leaves = [leaf for of_entry, _ in parts for leaf in of_entry]
    return leaves, (kind, tuple(keys), tuple(structure for _, structure in parts))


def leaf_paths(structure: Structure, path: str) -> list[str]:
    if structure is None:
        return [path]
    pairs = zip(*structure[1:], strict=True)
    return [leaf for key, inner in pairs for leaf in leaf_paths(inner, path + _step(key))]


def holds_classes(structure: Structure) -> bool:
    """Whether any of its containers is more than a dict, a list or a tuple."""
    if structure is None:
        return False
    return not isinstance(structure[0], str) or any(map(holds_classes, structure[2]))


def build_tree(structure: Structure, leaves: Iterator[Any]) -> Any:
    if structure is None:
        return next(leaves)
    kind, keys, inner = structure
    entries = [build_tree(entry, leaves) for entry in inner]
    if isinstance(kind, str):
        if kind == "dict":
            return dict(zip(keys, entries, strict=True))
        return entries if kind == "list" else tuple(entries)
    if not isinstance(kind, type):
        return kind.unflatten(entries)
    # Without its __init__, which may check or convert what is now a tracer.
    built = object.__new__(kind)
    for name, entry in zip(keys, entries, strict=True):
        object.__setattr__(built, name, entry)
    return built
