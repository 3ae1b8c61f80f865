"""One section of the report, and its figures."""

import base64
import io
import itertools
import math
import re
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from ..kernels import kept_on_disk
from ..plot import blank_figure
from ..results import format_number

_MAX_ELEMENTS = 12
_MAX_ROWS = 60
# A long name widens the figure, and is not cut off.
_WHOLE: Any = {"bbox_inches": "tight", "pad_inches": 0.03}
_NOT_XML = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")


class Section(NamedTuple):
    heading: str
    explanation: str
    figures: list[str]
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    notes: list[str]
    markup: str = ""
    """A summary from `summary_html`, which has escaped it, in place of a table."""


def draw_figure(
    draw: Callable[..., Any], result: Any, size: tuple[float, float], **options: Any
) -> str:
    """As a data URL. Drawing takes most of a rerun, so a figure of the same numbers is reused."""
    content = draw, result, size, options, metadata.version("matplotlib")
    return kept_on_disk(lambda: _drawn(draw, result, size, options), content)


def _drawn(draw: Callable[..., Any], result: Any, size: tuple[float, float], options: Any) -> str:
    import matplotlib.style

    picture = io.BytesIO()
    # The browser draws the text, so any script shows; the salt makes the file reproducible.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxuq", "font.size": 11}
    # The user's own style is left out: it may be dark, or hand every name to LaTeX.
    with matplotlib.style.context(["default", style]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        figure = blank_figure(*size)
        draw(result, ax=figure.subplots(), **options)
        figure.savefig(picture, format="svg", metadata={"Date": None}, **_WHOLE)
    return (
        "data:image/svg+xml;base64,"
        + base64.b64encode(_NOT_XML.sub(b"", picture.getvalue())).decode()
    )


def curve_figures(draw: Callable[..., Any], result: Any, tail: float, **options: Any) -> list[str]:
    """The CDF, and beside it the lower tail if a threshold lies there."""
    if tail > 0.05:
        return [draw_figure(draw, result, (7, 3.8), **options)]
    return [draw_figure(draw, result, (4.6, 3.7), log=log, **options) for log in (False, True)]


def element_rows(shape: tuple[int, ...], rows: list[tuple[Any, ...]]) -> list[tuple[str, ...]]:
    """Rows of a label and then (value, digits) cells, spread over the elements of an array."""
    return [
        (
            f"{list(index)} {label}" if shape else label,
            *(format_number(np.asarray(value, float)[index], digits) for value, digits in cells),
        )
        for index in itertools.islice(np.ndindex(shape), _MAX_ELEMENTS)
        for label, *cells in rows[:_MAX_ROWS]
    ]


def cost_notes(result: Any, shape: tuple[int, ...], num_rows: int) -> list[str]:
    is_cut = math.prod(shape) > _MAX_ELEMENTS or num_rows > _MAX_ROWS
    return [f"{result.num_evaluations:,} evaluations."] + is_cut * ["results.json has more rows."]
