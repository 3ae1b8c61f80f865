"""One section of the report, and its figures."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from matplotlib import rc_context
from matplotlib.figure import Figure


class Section(NamedTuple):
    heading: str
    explanation: str
    figures: list[str]
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]
    notes: list[str]
    text: str = ""
    """A printed summary, in place of a table."""


def draw_figure(
    draw: Callable[..., Any], result: Any, size: tuple[float, float], **options: Any
) -> str:
    figure, picture = Figure(figsize=size, layout="constrained"), io.BytesIO()
    # The browser draws the text, so any script shows; the salt makes the file reproducible.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "jaxuq"}
    with rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        draw(result, ax=figure.subplots(), **options)
        figure.savefig(picture, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(picture.getvalue()).decode()
