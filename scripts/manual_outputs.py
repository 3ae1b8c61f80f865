"""Rewrites the outputs that the manual shows. Usage: scripts/manual_outputs.py [PAGE ...]

A `text` block right after a `python` block holds what that block prints. To show an output, add
an empty one and run this.
"""

import contextlib
import io
import re
import runpy
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"```python\n(?P<code>.*?)```\n(?:\n```text\n(?P<output>.*?)```\n)?", re.S)
END_OF_BLOCK = "\f"


def printed_by(examples):
    """What each block prints when they run as one program, in a folder of their own."""
    program = f"print(end={END_OF_BLOCK!r})\n".join(example["code"] for example in examples)
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("page.py").write_text(program, "utf-8")
        with contextlib.redirect_stdout(printed):
            runpy.run_path("page.py")
    return printed.getvalue().split(END_OF_BLOCK)


def refresh(page):
    text = page.read_text("utf-8")
    examples = list(EXAMPLE.finditer(text))
    while examples and examples[-1]["output"] is None:
        examples.pop()
    if not examples:
        return
    for example, output in reversed(list(zip(examples, printed_by(examples), strict=True))):
        if example["output"] is not None:
            start, end = example.span("output")
            text = text[:start] + re.sub(r" +\n", "\n", output) + text[end:]
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for page in map(Path, sys.argv[1:] or [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]):
        refresh(page)
