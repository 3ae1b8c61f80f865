"""The command line."""

import contextlib
import json
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import jax
import typer

from .. import plot
from .._errors import UQError, UQWarning, check_choice
from .._version import __version__
from ..fitting import fit, fit_akaike, fit_lots, fit_mixture
from ..io import read_data, read_lots
from ._results import make_folder
from ._run import run_study

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Cache = Annotated[bool, typer.Option(help="Keep compiled kernels on disk for the next run.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxuq {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Uncertainty quantification that keeps variability apart from lack of knowledge."""


def _say(text: str, *, err: bool = False) -> None:
    """One line, without the control characters by which a file's text could steer a terminal."""
    typer.echo("".join(c if c.isprintable() else " " for c in text), err=err)


@contextlib.contextmanager
def _one_line_errors() -> Iterator[None]:
    try:
        yield
    except UQError as error:
        _say(f"error: {error}", err=True)
        raise typer.Exit(1) from None


def _use_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
            folder = make_folder(Path(base) / "jaxuq")
        except (UQError, RuntimeError):
            return  # A cache only saves time, so a home that is read-only or missing is no error.
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@app.command("run")
def _run(
    study: Annotated[Path, typer.Argument(help="The study file, in TOML.")],
    out: Annotated[Path, typer.Option(help="The folder for the two files.")] = Path("results"),
    seed: Annotated[int | None, typer.Option(help="Replaces the study's seed.")] = None,
    float32: Annotated[bool, typer.Option("--float32", help="Sample in single precision.")] = False,
    cache: Cache = True,
) -> None:
    """Run a study, and write results.json and report.html."""
    turned_off = os.environ.get("JAX_ENABLE_X64", "").lower() in ("0", "false")
    if cache:
        _use_cache()
    with _one_line_errors(), jax.enable_x64(not (float32 or turned_off)):
        is_new = not out.exists()
        make_folder(out)  # Now, so that a long run cannot end with nowhere to go.
        if is_new:
            out.rmdir()
        results = run_study(study, seed=seed)
        report = results.write(out)
        for sentence in results.answer:
            _say(sentence)
    for text in results.warnings:
        _say(f"warning: {text}", err=True)
    _say(f"Report: {report}")


Heading = Annotated[str | None, typer.Option(help="A column's heading, or its position from 1.")]
_WEIGHINGS: dict[str, Any] = {"evidence": fit, "akaike": fit_akaike, "mixture": fit_mixture}


@app.command("fit")
def _fit(
    file: Annotated[Path, typer.Argument(help="CSV, TSV, text columns or an .xlsx workbook.")],
    column: Heading = None,
    family: Annotated[
        list[str] | None,
        typer.Option(help="normal by default. Repeat it, or use commas, to weigh several."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    figure: Annotated[Path | None, typer.Option(help="Save figures as .png, .svg or .pdf.")] = None,
    weighing: Annotated[str, typer.Option(help="evidence, akaike or mixture.")] = "evidence",
    priors: Annotated[str, typer.Option(help="default or flat.")] = "default",
    low: Heading = None,
    high: Heading = None,
    count: Heading = None,
    censored: Heading = None,
    lot: Heading = None,
    sheet: Annotated[str | None, typer.Option(help="Of a workbook, if ambiguous.")] = None,
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if ambiguous.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1251, if not detected.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For the draws.")] = 0,
    cache: Cache = True,
) -> None:
    """Fit a family to the observations in a file, or weigh several."""
    if cache:
        _use_cache()
    names = [name.strip().lower() for entry in family or ["normal"] for name in entry.split(",")]
    reading: Any = {"low": low, "high": high, "count": count, "censored": censored}
    reading |= {"sheet": sheet, "decimal": decimal, "encoding": encoding}
    options: Any = {"key": jax.random.key(seed), "priors": None if priors == "default" else priors}
    with _one_line_errors(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UQWarning)
        check_choice("--weighing", weighing, _WEIGHINGS)
        if figure is not None:
            check_choice("--figure's suffix", figure.suffix.lower(), (".png", ".svg", ".pdf"))
        if lot is not None and names[1:]:
            raise UQError("--lot takes one family. Leave out the others.")
        if lot is not None:
            result = fit_lots(names[0], read_lots(file, column, lot=lot, **reading), **options)
        elif names[1:]:
            result = _WEIGHINGS[weighing](names, read_data(file, column, **reading), **options)
        else:
            result = fit(names[0], read_data(file, column, **reading), **options)
    notes = [str(w.message) for w in caught if w.category is UQWarning]
    for text in notes:
        if as_json or text not in result.warnings:
            _say(f"warning: {text}", err=True)
    content = {"format": "jaxuq.fit", "format_version": 1, **result.to_dict(), "warnings": notes}
    if "fits" in content:
        content["mle"] = {name: own["mle"] for name, own in content["fits"].items()}
    typer.echo(json.dumps(content, allow_nan=False) if as_json else result.summary())
    if figure is not None:
        with _one_line_errors():
            _save_figure(result, column or "value", figure)


def _save_figure(result: Any, label: str, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4), layout="constrained")
    for draw, ax in zip(
        (plot.fit, plot.cdfs, plot.probability), figure.subplots(1, 3), strict=True
    ):
        draw(result, ax=ax, label=label)
    try:
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise UQError(f"Cannot write {path}: {error.strerror}.") from None


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    app(prog_name="jaxuq")
