"""The commands for a model that runs elsewhere, or has run already."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

from .. import plot
from ..errors import UQError, collecting_warnings
from ..inputs import Inputs
from ..io import read_design, read_outputs, read_runs, read_salib, write_design
from ..kernels import set_disk_cache
from ..plot import blank_figure
from ..sensitivity import sensitivity_from_runs, sobol_design
from ._console import (
    AsJson,
    Cache,
    DecimalMark,
    Encoding,
    Separator,
    Sheet,
    check_figure,
    one_line_errors,
    save_figure,
    say,
    say_json,
    say_summary,
)
from ._entries import key_for
from ._files import Files
from ._inputs import InputBuilder
from ._reading import read_study
from ._rehearsal import build_inputs
from ._study import Study

_MAX_DRAWN = 12
Bars = Annotated[Path | None, typer.Option(help="Save bars as .png, .svg or .pdf.")]
OnFailure = Annotated[str, typer.Option(help="skip, to go on without failed runs.")]
Seed = Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="0, or the study's.")]


@contextlib.contextmanager
def _command(cache: bool) -> Iterator[list[str]]:
    """In float64, with errors on one line. The list gets the warnings at the end."""
    set_disk_cache(cache)
    notes: list[str] = []
    with one_line_errors(), jax.enable_x64(True), collecting_warnings() as issued:
        try:
            yield notes
        except UQError as error:
            raise type(error)(_in_options(str(error))) from None
    notes += map(_in_options, issued)
    for text in notes:
        say(f"warning: {text}", err=True)


def _in_options(text: str) -> str:
    """A remedy that names an argument of the API, in the words of the command line."""
    return re.sub(
        r'\b(on_failure|intervals|num_samples)="?(\w+)"?|\b(allow_missing|num_bins)\b',
        lambda m: f"--{(m[1] or m[3]).replace('_', '-')} {m[2] or ''}".rstrip(),
        text,
    )


def _study_inputs(path: Path, seed: int | None) -> tuple[Study, Inputs]:
    """The model is never built, so the file need not have one."""
    study, _ = read_study(path, seed)
    builder = InputBuilder(Files(path.parent), study.seed, None, is_rehearsal=False)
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
    reading: Any = {"decimal": decimal, "encoding": encoding}
    options: dict[str, Any]
    with _command(cache):
        if source.suffix.lower() == ".toml":
            study, inputs = _study_inputs(source, seed)
            table, seed = study.tables.get("sobol"), study.seed
            unused = ("convergence", "target_error", "on_failure", "chunk_size")
            options = {} if table is None else table.arguments(*unused)
        else:
            inputs, groups = read_salib(source, **reading)
            options = {"by": groups}
        given = {"num_samples": num_samples, "by": by, "intervals": intervals}
        options |= {name: value for name, value in given.items() if value is not None}
        options |= {"second_order": True} if second_order else {}
        made = sobol_design(inputs, key=key_for(seed or 0, "sobol"), **options)
        write_design(made, out, overwrite=overwrite)
    say(made.summary())
    say(f"Design: {out}")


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
    reading: Any = {
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
        "separator": separator,
    }
    with _command(cache) as notes:
        check_figure(figure)
        made: Any = read_design(design, **(reading if outputs is None else {}))
        found = read_outputs(outputs or design, made, y, allow_missing=allow_missing, **reading)
        result = made.analyze(found, on_failure=on_failure)
    _show(result, "jaxuq.sobol", notes, as_json)
    _draw(result, ["first", "total"], figure)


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
    reading: Any = {
        "sheet": sheet,
        "decimal": decimal,
        "encoding": encoding,
        "separator": separator,
    }
    options: Any = {"num_bins": num_bins, "on_failure": on_failure}
    with _command(cache=False) as notes:
        check_figure(figure)
        outputs, inputs = read_runs(runs, y, **reading), read_runs(runs, x, **reading)
        # By value, since a heading need not be typed exactly as the file spells it.
        inputs = {
            name: column
            for name, column in inputs.items()
            if x or not any(np.array_equal(column, own, equal_nan=True) for own in outputs.values())
        }
        for name in [name for name in inputs if not x and name.casefold() in ("run", "id")]:
            del inputs[name]
            notes.append(f"Left out the column {name!r}, as a label. Name it with --x to keep it.")
        if not inputs:
            raise UQError(f"{runs} has no columns of numbers besides the outputs.")
        key = key_for(seed or 0, "sensitivity_from_runs")
        result = sensitivity_from_runs(inputs, outputs, key=key, **options)
    _show(result, "jaxuq.sensitivity_from_runs", notes, as_json)
    _draw(result, ["first", "delta", "pawn", "pawn_floor"], figure)


def _show(result: Any, kind: str, notes: list[str], as_json: bool) -> None:
    if as_json:
        say_json(kind, result.to_dict() | {"warnings": notes})
        return
    say_summary(result._summary())


def _draw(result: Any, measures: list[str], path: Path | None) -> None:
    if path is None:
        return
    shown = list(result.items())[:_MAX_DRAWN]
    height = 1.5 + 0.18 * len(measures) * min(len(shown[0][1].names), 20)
    figure = blank_figure(7, height * len(shown))
    for (name, own), (ax,) in zip(shown, figure.subplots(len(shown), squeeze=False), strict=True):
        plot.sensitivity(own.aggregated, measures, ax=ax).set_title(name, parse_math=False)
    with one_line_errors():
        save_figure(figure, path)


COMMANDS = {
    "sobol-design": _design,
    "sobol-analyze": _analyze,
    "sensitivity-from-runs": _from_runs,
}
