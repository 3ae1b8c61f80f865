"""The commands for a model that runs elsewhere, or has run already."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from ... import plot
from ...errors import UQError, collecting_warnings
from ...inputs import Inputs
from ...io import read_design, read_outputs, read_runs, read_salib, write_design
from ...kernels import set_disk_cache
from ...plot import blank_figure
from ...sensitivity import sensitivity_from_runs, sobol_design
from .._dry_run import build_inputs
from .._reading import read_study
from .._study_file import Study
from ..files._data_files import Files
from ..inputs._builder import InputBuilder
from ..schema._entries import key_for
from ._console import (
    AsJson,
    Cache,
    DecimalMark,
    Encoding,
    Separator,
    Sheet,
    check_figure,
    one_line_errors,
    print_json,
    print_line,
    print_summary,
    save_figure,
)

_MAX_DRAWN = 12
Bars = Annotated[Path | None, typer.Option(help="Save bars as .png, .svg or .pdf.")]
OnFailure = Annotated[str, typer.Option(help="skip, to go on without failed runs.")]
Seed = Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="0, or the study's.")]


@contextlib.contextmanager
def _command_context(cache: bool) -> Iterator[list[str]]:
    """Run in float64, with one-line errors. At the end, warnings join the list and are printed."""
    set_disk_cache(cache)
    warnings: list[str] = []
    with one_line_errors(), jax.enable_x64(True), collecting_warnings() as issued:
        try:
            yield warnings
        except UQError as error:
            raise type(error)(_with_option_names(str(error))) from None
    warnings += map(_with_option_names, issued)
    for text in warnings:
        print_line(f"warning: {text}", err=True)


def _with_option_names(text: str) -> str:
    """A message, with the API's arguments replaced by the command line's options."""
    return re.sub(
        r'\b(on_failure|intervals|num_samples)="?(\w+)"?|\b(allow_missing|num_bins)\b',
        lambda m: f"--{(m[1] or m[3]).replace('_', '-')} {m[2] or ''}".rstrip(),
        text,
    )


def _study_inputs(path: Path, seed: int | None) -> tuple[Study, Inputs]:
    """The model is never built, so the file need not have one."""
    study, _ = read_study(path, seed)
    builder = InputBuilder(Files(path.parent), study.seed, None, is_dry_run=False)
    return study, build_inputs(study, builder)


def _design(
    source: Annotated[Path, typer.Argument(help="A .toml study, or a SALib parameter file.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")] = Path("design.csv"),
    num_samples: Annotated[int | None, typer.Option(help="Base points; 256 by default.")] = None,
    by: Annotated[str | None, typer.Option(help="input, source or kind.")] = None,
    second_order: Annotated[bool, typer.Option("--second-order", help="Add pairs.")] = False,
    intervals: Annotated[str | None, typer.Option(help="uniform, to sample intervals.")] = None,
    seed: Seed = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    cache: Cache = True,
) -> None:
    """Write the runs that Sobol indices need, for a model that runs elsewhere."""
    read_options: Any = {"decimal": decimal, "encoding": encoding}
    options: dict[str, Any]
    with _command_context(cache):
        if source.suffix.lower() == ".toml":
            study, inputs = _study_inputs(source, seed)
            table, seed = study.tables.get("sobol"), study.seed
            unused = ("convergence", "target_error", "on_failure", "chunk_size")
            options = {} if table is None else table.arguments(*unused)
        else:
            inputs, groups = read_salib(source, **read_options)
            options = {"by": groups}
        given = {"num_samples": num_samples, "by": by, "intervals": intervals}
        options |= {name: value for name, value in given.items() if value is not None}
        if second_order:
            options["second_order"] = True
        design = sobol_design(inputs, key=key_for(seed or 0, "sobol"), **options)
        write_design(design, out, overwrite=overwrite)
    print_line(design.summary())
    print_line(f"Design: {out}")


def _analyze(
    design: Annotated[Path, typer.Argument(help="The file from sobol-design.")],
    outputs: Annotated[
        Path | None, typer.Argument(help="The column run and the outputs; by default the design.")
    ] = None,
    y: Annotated[list[str] | None, typer.Option(help="An output; by default all.")] = None,
    on_failure: OnFailure = "raise",
    allow_missing: Annotated[
        bool, typer.Option("--allow-missing", help="Count runs with no row as failed.")
    ] = False,
    as_json: AsJson = False,
    figure: Bars = None,
    sheet: Sheet = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    separator: Separator = None,
    cache: Cache = True,
) -> None:
    """Check the outputs of a design's runs against it, and find the Sobol indices."""
    read_options: Any = {
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
        "separator": separator,
    }
    with _command_context(cache) as warnings:
        check_figure(figure)
        plan: Any = read_design(design, **(read_options if outputs is None else {}))
        responses = read_outputs(
            outputs or design, plan, y, allow_missing=allow_missing, **read_options
        )
        result = plan.analyze(responses, on_failure=on_failure)
    _print_result(result, "jaxuq.sobol", warnings, as_json)
    _save_bars(result, ["first", "total"], figure)


def _from_runs(
    runs: Annotated[Path, typer.Argument(help="A table with one row for each run.")],
    y: Annotated[list[str], typer.Option(help="An output's heading. Repeat it for more.")],
    x: Annotated[list[str] | None, typer.Option(help="An input's; by default all others.")] = None,
    num_bins: Annotated[int | None, typer.Option(help="For each input.")] = None,
    on_failure: OnFailure = "raise",
    as_json: AsJson = False,
    figure: Bars = None,
    seed: Seed = None,
    sheet: Sheet = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    separator: Separator = None,
) -> None:
    """Find which inputs matter from runs that exist already, whatever their design."""
    read_options: Any = {
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
        "separator": separator,
    }
    options: Any = {"num_bins": num_bins, "on_failure": on_failure}
    with _command_context(cache=False) as warnings:
        check_figure(figure)
        outputs, inputs = read_runs(runs, y, **read_options), read_runs(runs, x, **read_options)
        # Match outputs by value, since a heading need not be typed exactly as the file spells it.
        inputs = {
            name: column
            for name, column in inputs.items()
            if x
            or not any(
                np.array_equal(column, output, equal_nan=True) for output in outputs.values()
            )
        }
        for name in [name for name in inputs if not x and name.casefold() in ("run", "id")]:
            del inputs[name]
            warnings.append(
                f"Left out the column {name!r}, as a label. Name it with --x to keep it."
            )
        if not inputs:
            raise UQError(f"{runs} has no columns of numbers besides the outputs.")
        key = key_for(seed or 0, "sensitivity_from_runs")
        result = sensitivity_from_runs(inputs, outputs, key=key, **options)
    _print_result(result, "jaxuq.sensitivity_from_runs", warnings, as_json)
    _save_bars(result, ["first", "delta", "pawn", "pawn_floor"], figure)


def _print_result(result: Any, kind: str, warnings: list[str], as_json: bool) -> None:
    if as_json:
        print_json(kind, result.to_dict() | {"warnings": warnings})
        return
    print_summary(result._summary())


def _save_bars(result: Any, measures: list[str], path: Path | None) -> None:
    if path is None:
        return
    shown = list(result.items())[:_MAX_DRAWN]
    height = 1.5 + 0.18 * len(measures) * min(len(shown[0][1].names), 20)
    figure = blank_figure(7, height * len(shown))
    for (name, indices), (ax,) in zip(
        shown, figure.subplots(len(shown), squeeze=False), strict=True
    ):
        plot.sensitivity(indices.aggregated, measures, ax=ax).set_title(name, parse_math=False)
    with one_line_errors():
        save_figure(figure, path)


COMMANDS = {
    "sobol-design": _design,
    "sobol-analyze": _analyze,
    "sensitivity-from-runs": _from_runs,
}
