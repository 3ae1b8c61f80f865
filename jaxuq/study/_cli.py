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

from .._errors import UQError, UQWarning
from .._version import __version__
from ..fitting import fit
from ..io import read_data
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


@app.command("fit")
def _fit(
    file: Annotated[Path, typer.Argument(help="A CSV or other delimited text file.")],
    column: Annotated[str | None, typer.Option(help="The heading of the column.")] = None,
    family: Annotated[str, typer.Option(help="Such as normal, lognormal or weibull.")] = "normal",
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    priors: Annotated[str, typer.Option(help="default or flat.")] = "default",
    decimal: Annotated[str | None, typer.Option(help="The decimal mark, if ambiguous.")] = None,
    encoding: Annotated[str | None, typer.Option(help="Such as cp1251, if not detected.")] = None,
    seed: Annotated[int, typer.Option(min=0, max=2**32 - 1, help="For the chains.")] = 0,
    cache: Cache = True,
) -> None:
    """Fit a family to one column of a file."""
    if cache:
        _use_cache()
    with _one_line_errors(), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UQWarning)
        options: Any = {"decimal": decimal, "encoding": encoding}, {"priors": priors}
        data = read_data(file, column, **options[0])
        result = fit(family, data, key=jax.random.key(seed), **options[1])
    notes = [str(w.message) for w in caught if w.category is UQWarning]
    for text in notes:
        if as_json or text not in result.warnings:
            _say(f"warning: {text}", err=True)
    content = {"format": "jaxuq.fit", "format_version": 1, **result.to_dict(), "warnings": notes}
    typer.echo(json.dumps(content, allow_nan=False) if as_json else result.summary())


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="backslashreplace")
    app(prog_name="jaxuq")
