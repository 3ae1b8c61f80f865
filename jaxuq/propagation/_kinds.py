"""How a p-box depends on which inputs are called aleatory, and which epistemic."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
from jax import Array

from ..distributions import Block
from ..errors import UQError, check_level, suggest
from ..inputs import Belief, Inputs, Part, Relabelled, as_inputs
from ..results import (
    Cost,
    OutputResult,
    Outputs,
    Summary,
    Table,
    format_number,
    jsonable,
    per_output_analysis,
)
from ..runtime import Progress, is_eager
from ._box import PBox
from ._combine import by_output
from ._pbox import BoxPlan

AS_GIVEN = "as given"


class Varying(Relabelled):
    """`about`, drawn afresh for each sample. An interval is drawn uniformly."""

    @property
    def certain_range(self) -> None:
        return None

    @property
    def blocks(self) -> tuple[Block, ...]:
        changes = {"kind": "aleatory", "is_interval": False, "is_free": False}
        return tuple(dataclasses.replace(block, **changes) for block in self.about.blocks)


class KindSwaps(OutputResult):
    """The box as given, and with each input's kind swapped in turn."""

    given: PBox
    """The box with every input as it was given."""
    _swapped: tuple[PBox, ...]
    names: tuple[str, ...] = eqx.field(static=True)
    """The inputs that were swapped."""
    kinds: tuple[str, ...] = eqx.field(static=True)
    """What each of them was made: "epistemic" or "aleatory"."""
    level: float | None = eqx.field(static=True)
    """Of the boxes in the summary; None for the envelope."""

    def box(self, name: str) -> PBox:
        """The box with this input's kind swapped."""
        if name not in self.names:
            raise UQError(f"No input {name!r} was swapped. {suggest(name, self.names)}")
        return self._swapped[self.names.index(name)]

    @property
    def boxes(self) -> dict[str, PBox]:
        """By a label such as "load epistemic", starting with "as given"."""
        labels = map(" ".join, zip(self.names, self.kinds, strict=True))
        return {AS_GIVEN: self.given, **dict(zip(labels, self._swapped, strict=True))}

    def _rows(self) -> dict[str, dict[str, Any]]:
        level = self.level
        return {
            label: {
                "area": box.area(level=level),
                "median": box.quantile(0.5, level=level),
                "thresholds": [
                    {"value": t, "bounds": box._probability(t, level, quietly=True)}
                    for t in box.thresholds.tolist()
                ],
            }
            for label, box in self.boxes.items()
        }

    def _summary(self) -> Summary:
        def span(bounds: Any) -> str:
            return " to ".join(format_number(x, 4) for x in bounds)

        cells = [
            (
                label,
                format_number(row["area"], 4),
                span(row["median"]),
                *(span(t["bounds"]) for t in row["thresholds"][:3]),
            )
            for label, row in self._rows().items()
        ]
        events = (f"P(Y <= {t:g})" for t in self.given.thresholds.tolist()[:3])
        title = f"{100 * self.level:g}% box" if self.level else "envelope"
        return [Table((title, "area", "median", *events), cells), *self._footer()]

    def _main_table(self) -> Table:
        rows = {
            label: {"area": row["area"], "median": tuple(row["median"])}
            | {
                f"probability({entry['value']})": tuple(entry["bounds"])
                for entry in row["thresholds"]
            }
            for label, row in self._rows().items()
        }
        return Table.by_row("box", rows)

    def to_dict(self) -> dict[str, Any]:
        return jsonable({"level": self.level, "boxes": self._rows(), **self._common()})


def swapped_parts(inputs: Inputs, names: Sequence[str] | None) -> dict[str, Part]:
    parts = {"+".join(part.names): part for part in inputs.parts if part.blocks}
    chosen = parts if names is None else [names] if isinstance(names, str) else names
    for name in chosen:
        if name not in parts:
            raise UQError(f"There is no uncertain input {name!r}. {suggest(name, parts)}")
    return {name: parts[name] for name in chosen}


@per_output_analysis
def swap_kinds(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    level: float | None = 0.95,
    names: Sequence[str] | None = None,
    progress: bool | None = None,
    **options: Any,
) -> KindSwaps | Outputs[KindSwaps]:
    """A `pbox` as given, and one more for each input with its kind swapped.

    An input that varies becomes one unknown value, and one that does not becomes variability,
    with the same distribution. An interval becomes uniform. Correlated inputs swap together.

    Args:
        level: of the boxes in the summary.
        names: the inputs to swap, if not all. A correlated group is named like "a+b".
        **options: go to `pbox`, which describes the other arguments too.

    Returns:
        A `KindSwaps`; for a model that returns a dict, one per output, as `result[name]`.
    """
    if level is not None:
        check_level(level)
    original = as_inputs(inputs)
    parts = swapped_parts(original, names)
    chosen, variants, kinds = tuple(parts), [original], []
    for old in parts.values():
        varies = any(block.kind == "aleatory" for block in old.blocks)
        new = Part(old.names, (Belief if varies else Varying)(old.quantity))
        changed = tuple(new if part is old else part for part in original.parts)
        variants.append(eqx.tree_at(lambda inputs: inputs.parts, original, changed))
        kinds.append("epistemic" if varies else "aleatory")
    plans = [BoxPlan.of(model, variant, key=key, progress=False, **options) for variant in variants]
    results = []
    with Progress("swap_kinds", len(plans), progress if is_eager() else False, "boxes") as bar:
        for plan in plans:
            results.append(plan.run())
            bar.update(len(results))

    def build(status: Any, cost: Cost, boxes: Sequence[PBox]) -> KindSwaps:
        return KindSwaps(status, cost, boxes[0], tuple(boxes[1:]), chosen, tuple(kinds), level)

    return by_output(results, build)
