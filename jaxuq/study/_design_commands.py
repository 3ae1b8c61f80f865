"""The commands for a model that runs elsewhere. They raise `UQError` for the caller to show."""

import contextlib
import json
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from .. import plot
from .._errors import UQError, UQWarning, check_choice
from .._results import Outputs
from ..inputs import Inputs
from ..io import read_design, read_outputs, read_salib, read_text, write_design
from ..sensitivity import sobol_design
from ._entries import key_for
from ._files import Files
from ._inputs import InputBuilder
from ._run import _build_inputs, _parse
from ._study import Study


def _printable(text: str) -> str:
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


@contextlib.contextmanager
def _noting() -> Iterator[list[str]]:
    """In float64. The list gets the warnings at the end, and standard error shows them."""
    notes: list[str] = []
    with jax.enable_x64(True), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UQWarning)
        yield notes
    notes += dict.fromkeys(str(w.message) for w in caught if w.category is UQWarning)
    for text in notes:
        typer.echo(_printable(f"warning: {text}"), err=True)


def _study_inputs(path: Path, seed: int | None) -> tuple[Study, Inputs]:
    """The model is never built, so the file need not have one."""
    text = read_text(path)
    has_model = re.search(r"^\s*\[?\s*model\s*[].=]", text, re.M)
    study = _parse(text if has_model else f"{text}\n[model]", path, seed)
    builder = InputBuilder(Files(path.parent), study.seed, None)
    builder.is_rehearsal = False
    return study, _build_inputs(study, builder)


def design(
    source: Annotated[Path, typer.Argument(help="A .toml study, or a SALib parameter file.")],
    out: Annotated[Path, typer.Option(help="The CSV file to write.")] = Path("design.csv"),
    num_samples: Annotated[int | None, typer.Option(help="Base points; 256 by default.")] = None,
    by: Annotated[str | None, typer.Option(help="input, source or kind.")] = None,
    second_order: Annotated[bool, typer.Option("--second-order", help="Add pairs.")] = False,
    intervals: Annotated[str | None, typer.Option(help="uniform, to sample intervals.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**32 - 1, help="Of the points.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file.")] = False,
) -> None:
    """Write the runs that Sobol indices need, for a model that runs elsewhere."""
    with _noting():
        if source.suffix.lower() == ".toml":
            study, inputs = _study_inputs(source, seed)
            table, seed = study.tables.get("sobol"), study.seed
            unused = ("convergence", "target_error", "on_failure", "chunk_size")
            options = {} if table is None else table.arguments(*unused)
        else:
            inputs, groups = read_salib(source)
            options = {"by": groups}
        given = {"num_samples": num_samples, "by": by, "intervals": intervals}
        options |= {name: value for name, value in given.items() if value is not None}
        options |= {"second_order": True} if second_order else {}
        made = sobol_design(inputs, key=key_for(seed or 0, "sobol"), **options)
        write_design(made, out, overwrite=overwrite)
    typer.echo(_printable(f"{made.summary()}\nDesign: {out}"))


def analyze(
    design: Annotated[Path, typer.Argument(help="The file from sobol-design.")],
    outputs: Annotated[
        Path | None, typer.Argument(help="The column run and the outputs; by default the design.")
    ] = None,
    column: Annotated[list[str] | None, typer.Option(help="An output; by default all.")] = None,
    on_failure: Annotated[str, typer.Option(help="skip, to go on without failed runs.")] = "raise",
    allow_missing: Annotated[
        bool, typer.Option("--allow-missing", help="Count runs with no row as failed.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    figure: Annotated[Path | None, typer.Option(help="Save bars as .png, .svg or .pdf.")] = None,
    sheet: Annotated[str | None, typer.Option(help="Of the outputs, if ambiguous.")] = None,
    decimal: Annotated[str | None, typer.Option(help="Their decimal mark, if ambiguous.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Theirs, if not detected.")] = None,
) -> None:
    """Check the outputs of a design's runs against it, and find the Sobol indices."""
    reading: Any = {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    with _noting() as notes:
        if figure is not None:
            check_choice("--figure's suffix", figure.suffix.lower(), (".png", ".svg", ".pdf"))
        made: Any = read_design(design, **(reading if outputs is None else {}))
        y = read_outputs(outputs or design, made, column, allow_missing=allow_missing, **reading)
        result = made.analyze(y, on_failure=on_failure)
    content = {"format": "jaxuq.sobol", "format_version": 1, **result.to_dict(), "warnings": notes}
    typer.echo(json.dumps(content, allow_nan=False) if as_json else _printable(result.summary()))
    if figure is not None:
        _save_bars(result, figure)


def _save_bars(result: Outputs, path: Path, most: int = 12) -> None:
    from matplotlib.figure import Figure

    shown = list(result.items())[:most]
    height = 1.5 + 0.36 * min(len(shown[0][1].names), 20)
    figure = Figure(figsize=(7, height * len(shown)), layout="constrained")
    for (name, own), (ax,) in zip(shown, figure.subplots(len(shown), squeeze=False), strict=True):
        plot.sobol(own.aggregated, ax=ax).set_title(name, parse_math=False)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise UQError(f"Cannot write {path}: {error.strerror}.") from None


COMMANDS = {"sobol-design": design, "sobol-analyze": analyze}
