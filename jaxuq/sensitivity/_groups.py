"""Which blocks of the cube each sensitivity measure covers."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from ..distributions import Block
from ..errors import UQError, check_choice, suggest
from ..inputs import as_inputs, by_element

_LABELS = {
    "input": lambda block: block.input,
    "element": lambda block: block.input,
    "source": lambda block: block.label,
    "kind": lambda block: block.kind,
}
Groups = tuple[tuple[str, tuple[bool, ...]], ...]


def inputs_for(inputs: Any, by: Any) -> Any:
    """With their arrays taken apart, if elements are to be measured."""
    return by_element(as_inputs(inputs)) if isinstance(by, str) and by == "element" else inputs


def groups_of(blocks: Sequence[Block], by: Any) -> Groups:
    """For each group, its name and whether each block belongs to it."""
    if not blocks:
        raise UQError("Every input is fixed, so the output has no variance to share out.")
    if isinstance(by, Mapping):
        if not by:
            raise UQError('by must name at least one group, as in by={"loads": ["P", "Q"]}.')
        return tuple((str(name), _members(blocks, name, labels)) for name, labels in by.items())
    check_choice("by", by, _LABELS)
    labels = (
        _owners(blocks) if by in ("input", "element") else [_LABELS[by](block) for block in blocks]
    )
    names = ("aleatory", "epistemic") if by == "kind" else dict.fromkeys(labels)
    return tuple((name, tuple(label == name for label in labels)) for name in names)


def check_disjoint(groups: Groups, what: str) -> None:
    for (first, one), (second, other) in itertools.combinations(groups, 2):
        if any(x and y for x, y in zip(one, other, strict=True)):
            raise UQError(f"{what} need separate groups, but {first!r} and {second!r} overlap.")


def _owners(blocks: Sequence[Block]) -> list[str]:
    """The input of each block, or the dependent group of that input, such as "a+b"."""
    groups = {name: b.input for b in blocks if "+" in b.input for name in b.input.split("+")}
    return [groups.get(block.input, block.input) for block in blocks]


def _split_error(group: Any, tied: str) -> UQError:
    return UQError(
        f"Group {group!r} splits the dependent inputs {tied}. Keep them together. Shapley "
        "effects (shapley) can share out inputs that correlate ties with a fixed copula."
    )


def _members(blocks: Sequence[Block], group: Any, labels: Any) -> tuple[bool, ...]:
    labels = [labels] if isinstance(labels, str) else list(labels)
    inputs = {name for block in blocks for name in block.input.split("+")}
    owners = dict(zip(blocks, _owners(blocks), strict=True))

    def covers(label: str, block: Block) -> bool:
        # An input's name takes precedence over a kind or a source of the same spelling.
        if label in inputs or label == owners[block]:
            return label in (owners[block], *block.input.split("+"))
        return label in (block.label, block.kind, block.source)

    if not labels:
        raise UQError(f"Group {group!r} is empty. List inputs, sources or kinds in it.")
    for label in labels:
        if not any(covers(label, block) for block in blocks):
            for block in blocks:
                if label in (f"{name}.{block.source}" for name in block.input.split("+")):
                    raise _split_error(group, block.input)
            known = dict.fromkeys(x for b in blocks for x in (b.input, b.label, b.kind, b.source))
            raise UQError(
                f"Group {group!r}: {label!r} is no uncertain input, source or kind. "
                f"{suggest(label, known)}"
            )
    for block in blocks:
        tied = set(block.input.split("+"))
        if tied & set(labels) and not tied <= set(labels):
            raise _split_error(group, block.input)
    return tuple(any(covers(label, block) for label in labels) for block in blocks)
