"""The report as one HTML file that needs nothing else."""

from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

from ..results import summary_html
from ._section import Section


class Provenance(NamedTuple):
    """What a reader needs to reproduce the results."""

    command: str
    digests: Mapping[str, str]
    """The SHA-256 of each file that was read, by its name."""
    environment: Mapping[str, Any]
    """Versions, the backend and the precision."""
    source: str
    """The text that defines the problem, which is shown in full."""


class Page(NamedTuple):
    """All that a report shows."""

    title: str
    answer: Sequence[str]
    """Whole sentences, the main one first."""
    description: str
    """The author's own text. Blank lines separate its paragraphs."""
    sections: Sequence[Section]
    warnings: Sequence[str]
    inputs: Mapping[str, str]
    """One line for each input, by its name."""
    provenance: Provenance


def render_page(page: Page) -> str:
    """The HTML, in which all text is escaped and all figures are embedded."""
    import jinja2

    source = resources.files("jaxuq.report").joinpath("page.html.jinja").read_text("utf-8")
    options: Any = {"undefined": jinja2.StrictUndefined, "trim_blocks": True, "lstrip_blocks": True}
    template = jinja2.Environment(autoescape=True, **options).from_string(source)
    return template.render(**page._asdict(), summary_html=summary_html)
