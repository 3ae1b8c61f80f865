"""The [reliability] and [inverse_form] tables."""

import inspect
from collections.abc import Iterator
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, FiniteFloat

from ... import plot
from ...errors import UQError, suggest
from ...failure import (
    FORM,
    SORM,
    ActiveLearning,
    Reliability,
    System,
    inverse_form,
    reliability,
)
from ...results import format_number
from .._analysis import Analysis, Finding, Job
from .._schema import Count, Positive, Table
from .._section import Section, draw_figure
from .._statistics import METHODS
from .._words import chance, numbers, odds, percent

_METHODS: dict[str, Any] = METHODS | {"active_learning": ActiveLearning}
_OWN_KEYS = ("method", "system", "intervals", "num_outer", "on_failure", "level")
_HALF = (4.6, 3.5)
_MAX_ROWS = 20
_MAX_DEPTH = 16
Share = Annotated[float, Field(gt=0, lt=1)]
Natural = Annotated[int, Field(ge=0)]


class _SearchKeys(Table):
    num_starts: Count | None = None
    max_steps: Count | None = None
    tolerance: Positive | None = None
    step: Positive | None = None


class ReliabilityTable(_SearchKeys):
    method: str | None = None
    system: str | dict[str, Any] | None = None
    intervals: Literal["bounds", "uniform"] | None = None
    num_outer: Natural | None = None
    on_failure: Literal["raise", "skip"] = "raise"
    level: Share = 0.95
    # The rest are the arguments of the methods.
    num_samples: Count | None = None
    num_search: Count | None = None
    target_relative_error: Positive | None = None
    sampler: str | None = None
    level_probability: Share | None = None
    num_checks: Natural | None = None
    formula: str | None = None
    max_runs: Count | None = None
    batch_size: Count | None = None
    criterion: str | None = None
    num_initial: Count | None = None


def _method(table: ReliabilityTable) -> Any:
    options = table.arguments(*_OWN_KEYS)
    if table.method is None:
        if options:
            raise UQError(f"{next(iter(options))} belongs to a method. Name one with method.")
        return None
    if (kind := _METHODS.get(table.method.lower())) is None:
        raise UQError(f"method {table.method!r} is not known. {suggest(table.method, _METHODS)}")
    kinds = (kind, FORM) if kind is SORM else (kind,)
    known = [name for own in kinds for name in inspect.signature(own.__init__).parameters]
    known = [name for name in known if name in ReliabilityTable.model_fields]
    for name in options.keys() - known:
        raise UQError(f"{table.method} does not take {name}. It takes {', '.join(known)}.")
    return kind(**options)


def _system(entry: Any, depth: int = 0) -> Any:
    if entry is None or isinstance(entry, str):
        return entry
    kind, members = next(iter(entry.items()), ("", "")) if isinstance(entry, dict) else ("", "")
    is_sound = kind in ("series", "parallel") and len(entry) == 1 and isinstance(members, list)
    if not is_sound or depth > _MAX_DEPTH:
        raise UQError(
            'write a system as "series", "parallel", or as in '
            f'{{ series = ["a", {{ parallel = ["b", "c"] }}] }}, at most {_MAX_DEPTH} deep.'
        )
    return System(kind, tuple(_system(member, depth + 1) for member in members))  # pyright: ignore


class ReliabilityAnalysis(Analysis):
    name, table, order = "reliability", ReliabilityTable, 10

    def check(self, table: ReliabilityTable, job: Job) -> None:
        _method(table)
        _system(table.system)

    def run(self, table: ReliabilityTable, job: Job) -> Any:
        options = {name: getattr(table, name) for name in ("intervals", "num_outer", "on_failure")}
        return job.call(reliability, method=_method(table), system=_system(table.system), **options)

    def sentences(self, finding: Finding) -> Iterator[str]:
        result, spread, level = finding.result, finding.result.spread, finding.table.level
        blocks = [block for block in finding.inputs.blocks if block.kind == "epistemic"]
        is_bounded = finding.table.intervals == "bounds" and any(b.is_interval for b in blocks)
        is_averaged = any(not (block.is_interval and is_bounded) for block in blocks)
        terms = ["averaged over what is not known"] * is_averaged
        terms += ["with the intervals at their worst"] * is_bounded
        opening = f"{', and '.join(terms).capitalize()}, the" if terms else "The"
        yield f"{opening} probability that {_event(finding)} {_amount(result)}"
        if result.crash_bounds is not None and result.num_failed:
            yield (
                f"That counts the {result.num_failed:,} runs that crashed as failures; if all were "
                f"safe it would be {chance(float(result.crash_bounds[0]))}"
            )
        if spread is not None:
            low, high = map(float, spread.bounds(level if spread.has_beliefs else None))
            sure = f", with {100 * level:g}% credibility" * spread.has_beliefs
            ends = f"{chance(low)} and {chance(high)}"
            if (blur := 2 * float(spread._noise)) * high > max((high - low) / 2, 0.02 * high):
                sure += f"; those ends have a sampling error of up to {100 * blur:.0f}%"
            is_surrogate = all(block.source == "surrogate" for block in blocks)
            cause = "the surrogate's error" if is_surrogate else "what the unknowns really are"
            yield f"Depending on {cause}, it lies between {ends}{sure}"
            if spread.driver is not None and len(spread.share) > 1:
                share = percent(spread.share[spread.driver])
                yield f"{spread.driver} is the largest source of that range, with about {share}"

    def sections(self, finding: Finding) -> Iterator[Section]:
        yield _main_section(finding)
        yield from _importance_section(finding.result)
        if finding.result.spread is not None:
            yield _spread_section(finding.result, finding.table.level)

    def to_dict(self, table: ReliabilityTable, result: Any) -> dict[str, Any]:
        return result.to_dict(level=table.level)


def _event(finding: Finding) -> str:
    words = finding.result.event
    words = finding.output + words[1:] if words.startswith("g <=") else words
    return words.replace("<= 0", "is at or below 0")


def _amount(result: Reliability) -> str:
    value, (low, high) = float(result.probability), map(float, result.interval)
    if np.isnan(value):
        return f"was not found, because {result.method} did not converge"
    if value == 0:
        return f"is under {odds(high)}; no failure was seen" if high > 0 else "seems negligible"
    if np.isnan(low):
        return f"is about {odds(value)}, by {result.method}, unchecked"
    if (reach := max(high / value - 1, 1 - low / value)) < 0.1:
        return f"is {odds(value)}, with a sampling error under {np.ceil(100 * reach):.0f}%"
    return f"is {odds(value)}, which {result.method} puts between {chance(low)} and {chance(high)}"


def _end(value: Any) -> str:
    return "not known" if np.isnan(value) else format_number(value, 3)


def _main_section(finding: Finding) -> Section:
    result = finding.result
    named = {"System" if result.components else "Failure": result, **result.components}
    rows = [
        (
            name,
            format_number(own.probability, 4),
            *(_end(x) for x in own.interval),
            format_number(own.beta, 4),
        )
        for name, own in list(named.items())[: _MAX_ROWS + 1]
    ]
    drawn = [plot.failure_convergence] * bool(np.isfinite(result.probability))
    drawn += [plot.limit_state] * (
        len(result._samples.values) > 1 and result._samples.failed.size > 0
    )
    drawn += [plot.first_passage] * (result.first_passage is not None)
    drawn += [plot.failure_distribution] * (result.draws is not None and result.spread is None)
    how = result.method + ", chosen by default" * result._is_chosen
    return Section(
        "Probability of failure",
        f"Failure means that {_event(finding)}. The interval is that of the calculation alone. "
        "Beta is the same probability in standard deviations.",
        [draw_figure(draw, result, _HALF) for draw in drawn],
        ("", "Probability", "95% interval, low", "high", "Beta"),
        rows,
        [f"By {how}, with {result.num_evaluations:,} evaluations."],
    )


def _importance_section(result: Any, suffix: str = "") -> Iterator[Section]:
    shares, point = result.importance, result.design_point
    if np.isnan(list(shares.values())).any():
        return
    ranked = sorted(shares, key=lambda name: -shares[name])[:_MAX_ROWS]
    rows = [
        (name, f"{shares[name]:.3f}", *[result._at_failure(name)] * bool(point)) for name in ranked
    ]
    yield Section(
        "What brings failure about" + suffix,
        "An input is important if it must be far from typical for the failure to happen."
        + " The design point holds the most likely values at failure." * bool(point),
        [draw_figure(plot.importance, result, (7, 0.9 + 0.3 * min(len(shares), _MAX_ROWS)))],
        ("Input", "Importance", *["Design point"] * bool(point)),
        rows,
        [],
    )


def _spread_section(result: Reliability, level: float) -> Section:
    spread = result.spread
    assert spread is not None
    ranked = sorted(spread.share, key=lambda name: -np.nan_to_num(spread.share[name]))
    low, high = (format_number(x, 3) for x in spread.bounds(level if spread.has_beliefs else None))
    over = (
        f"{100 * level:g}% of {len(spread.low):,} draws" if spread.has_beliefs else "The intervals"
    )
    errors = (
        format_number(x, 1) for x in spread.bounds_error(level if spread.has_beliefs else None)
    )
    notes = [f"{over} give {low} to {high}, with standard errors of {' and '.join(errors)}."]
    if worst := ", ".join(
        f"{name} = {format_number(x)}" for name, x in spread.where_greatest.items()
    ):
        notes.append(f"The worst case is at {worst}. It was found by a search, so it may be worse.")
    return Section(
        "How well the probability is known",
        "Each thing that the unknowns might be gives one probability, from variability alone. "
        "Learning more about the source with the largest share would narrow the range most.",
        [draw_figure(plot.failure_distribution, result, (7, 3.5))] * spread.has_beliefs,
        ("Source", "Share of the range", "Standard error"),
        [(n, f"{spread.share[n]:.2f}", f"{spread.share_error[n]:.2f}") for n in ranked[:_MAX_ROWS]],
        notes,
    )


class InverseFormTable(_SearchKeys):
    probability: Share | None = None
    beta: FiniteFloat | None = None
    solve_for: str | None = None
    intervals: Literal["uniform"] | None = None


class InverseFormAnalysis(Analysis):
    name, table, order = "inverse_form", InverseFormTable, 11

    def check(self, table: InverseFormTable, job: Job) -> None:
        if (table.probability is None) == (table.beta is None):
            raise UQError("give either probability or beta.")

    def run(self, table: InverseFormTable, job: Job) -> Any:
        search = table.model_dump(exclude_unset=True, include=set(_SearchKeys.model_fields))
        own = table.arguments(*search)
        return inverse_form(job.model, job.inputs, method=FORM(**search), **own)

    def sentences(self, finding: Finding) -> Iterator[str]:
        result, table = finding.result, finding.table
        target = (
            f"a probability of {odds(table.probability)}"
            if table.beta is None
            else f"beta = {table.beta:g}"
        )
        (value,) = numbers(float(result.value), spread=0) if result.ok else ("",)
        if not result.ok:
            yield f"Inverse FORM did not converge for {finding.output}"
        elif result.solve_for:
            design = f"{result.solve_for} is {value}"
            yield f"To first order, {finding.output} fails with {target} when {design}"
        else:
            yield f"To first order, {finding.output} falls below {value} with {target}"

    def sections(self, finding: Finding) -> Iterator[Section]:
        result = finding.result
        yield Section(
            "Inverse FORM",
            "The least margin that the wanted reliability allows, or the input that makes it zero.",
            [],
            ("", "Value"),
            [
                ("Beta", format_number(result.beta)),
                (result.solve_for or "Least margin", format_number(result.value, 6)),
            ],
            [f"{result.num_evaluations:,} evaluations."],
        )
        yield from _importance_section(result, ", at that point")
