"""Pinching: how much a p-box narrows if one epistemic input is known (Ferson and Tucker 2006)."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import equinox as eqx
import numpy as np
from jax import Array

from ..errors import UQError, check_choice, check_count, check_level
from ..inputs import Inputs, as_inputs, with_draws_matched
from ..results import (
    Cost,
    OutputResult,
    Outputs,
    Summary,
    Table,
    attributes,
    format_number,
    jsonable,
    per_output_analysis,
)
from ..runtime import Progress, host_or_traced, is_eager
from ._box import PBox
from ._combine import by_output
from ._pbox import BoxPlan
from ._reading import unwrap


class Pinching(OutputResult):
    """By what share of its area knowing each unknown would narrow the box."""

    area: Any
    """Of the box as it is."""
    _areas: Any
    """With one unknown known, shaped (name, value that it was given, *output)."""
    names: tuple[str, ...] = eqx.field(static=True)
    """The unknowns that were fixed in turn."""
    level: float | None = eqx.field(static=True)
    """Of the box whose area is compared; None for the envelope."""

    def _shares(self) -> dict[str, Any]:
        xp, (area, areas) = host_or_traced((self.area, self._areas))
        shares = xp.where(area == 0, 0, 1 - areas / xp.where(area == 0, 1, area))
        return dict(zip(self.names, shares, strict=True))

    @property
    def reduction(self) -> dict[str, Any]:
        """By name, averaged over the values tried. Shares need not add up to 1."""
        return {name: unwrap(shares.mean(0)) for name, shares in self._shares().items()}

    @property
    def reduction_range(self) -> dict[str, tuple[Any, Any]]:
        """The least and the greatest reduction, since it depends on what the value proves to be."""
        return {name: (shares.min(0), shares.max(0)) for name, shares in self._shares().items()}

    def ranking(self) -> list[str]:
        """The names, from the most worth knowing down."""
        reduction = self.reduction
        return sorted(self.names, key=lambda name: -np.mean(reduction[name]))

    def _summary(self) -> Summary:
        reduction, ranges = self.reduction, self.reduction_range
        rows = [
            (name, *(format_number(x, 3) for x in (reduction[name], *ranges[name])))
            for name in self.ranking()
        ]
        box = f"{100 * self.level:g}% box" if self.level else "envelope"
        lines = [Table(("if known", "share of area removed", "least", "most"), rows)]
        return [*lines, f"The {box} has an area of {format_number(self.area)}.", *self._footer()]

    def _main_table(self) -> Table:
        return Table.by_column("input", attributes(self, "reduction reduction_range"))

    def to_dict(self) -> dict[str, Any]:
        names = ("area", "level", "reduction", "reduction_range")
        fields = {name: getattr(self, name) for name in names}
        return jsonable({**fields, "ranking": self.ranking(), **self._common()})


@per_output_analysis
def pinch(
    model: Callable[..., Any] | Any,
    inputs: Inputs | Mapping[str, Any],
    *,
    key: Array,
    level: float | None = 0.95,
    by: Literal["input", "source"] = "input",
    num_values: int = 3,
    progress: bool | None = None,
    **options: Any,
) -> Pinching | Outputs[Pinching]:
    """Rank the unknowns by how much knowing each would narrow the p-box.

    Each in turn is fixed, while its input keeps its variability. All runs share their points.

    Args:
        level: of the box whose area is compared. It matters only with beliefs.
        by: "source" keeps an input's parameters, family and imprecision apart.
        num_values: how many values of each unknown to try, spread evenly over its belief or its
            interval. With 1, that is its median or its midpoint.
        **options: go to `pbox`, which describes the other arguments too.

    Returns:
        A `Pinching`; for a model that returns a dict, one per output, as `result[name]`.

    References:
        Ferson and Tucker (2006), Sensitivity analysis using probability bounding.

    Examples:
        The box of a + b is 4 wide, of which 3 are due to a.

        >>> import jax
        >>> import jaxuq as uq
        >>> inputs = {"a": uq.Interval(0.0, 3.0), "b": uq.Interval(0.0, 1.0)}
        >>> pinched = uq.pinch(lambda a, b: a + b, inputs, key=jax.random.key(0))
        >>> print(f"{pinched.reduction['a']:.2f} {pinched.reduction['b']:.2f}")
        0.75 0.25
    """
    check_choice("by", by, ("input", "source"))
    num_values = check_count("num_values", num_values, 1024)
    if level is not None:
        check_level(level)
    inputs = with_draws_matched(as_inputs(inputs))
    plan = BoxPlan.of(model, inputs, key=key, progress=False, **options)
    blocks = plan.loops.blocks("epistemic")
    labels = [block.input if by == "input" else block.label for block in blocks]
    names = tuple(dict.fromkeys(labels))
    if not names:
        raise UQError(
            "Nothing is unknown here, so the box has no width. Use sobol for variability."
        )
    level = level if any(not block.is_interval for block in blocks) else None

    def areas(name: str | None, number: int) -> Any:
        """The area with `name` pinched to its value `number`.

        Its coordinates take the values in different orders, so that they do not move together.
        """
        held, first = [], number
        for block, label in zip(blocks, labels, strict=True):
            cells = (first + np.arange(block.size)).reshape(block.shape) % num_values
            held.append(np.where(label == name, (cells + 0.5) / num_values, np.nan))
            first += block.size * (label == name)
        loops = dataclasses.replace(plan.loops, held=tuple(held))
        result = dataclasses.replace(plan, loops=loops).run()
        return by_output([result], lambda status, cost, boxes: from_box(status, cost, boxes[0]))

    def from_box(status: Any, cost: Cost, box: PBox) -> Pinching:
        return Pinching(status, cost, box.area(level=level), None, (), level)

    def build(status: Any, cost: Cost, runs: Sequence[Pinching]) -> Pinching:
        xp, (area, *others) = host_or_traced([run.area for run in runs])
        stacked = xp.stack(others).reshape(len(names), num_values, *area.shape)
        return Pinching(status, cost, unwrap(area), stacked, names, level)

    cases, runs = [(None, 0), *((name, k) for name in names for k in range(num_values))], []
    with Progress("pinch", len(cases), progress if is_eager() else False, "boxes") as bar:
        for case in cases:
            runs.append(areas(*case))
            bar.update(len(runs))
    return by_output(runs, build)
